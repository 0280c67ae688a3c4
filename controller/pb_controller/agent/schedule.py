"""What one transmitter should radiate at each instant, given the leases of its beacons.

A transmitter is one beacon, or all the ports of one reader. `pb_proto.lease` says what each beacon
is allowed. This never adds to its level or duty. It rounds down to a level that the equipment has,
lets ports take turns, and lets a relay rest. Switching off never waits.

There is no I/O here. Times are real seconds on the monotonic clock.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from pb_proto.lease import Answer, Lease
from pb_proto.mqtt.messages import BeaconState, Setpoint

# For ports whose setpoints name no period. A change of port takes a reader four round trips.
TURN_PERIOD_S = 2.0
SHORTEST_PULSE_S = 0.01  # no equipment can be switched on and off faster over a network
# A setpoint comes up to a quarter of a slot late, when reports are slow. A relay waits that long
# before it repeats its pulse, which the next setpoint would probably cut short.
_RELAY_PERIODS = 1.3
_SLACK = 1e-9  # for rounding error, as a share


@dataclass(eq=False)
class Port:
    """One beacon."""

    id: str
    number: int
    lease: Lease
    gain: float  # from the equipment's output to the antenna
    site_level_w: Callable[[float], float]  # rounds down to the levels that the site states
    min_on_s: float = 0.0
    min_off_s: float = 0.0
    # For a relay: a shorter period is lengthened to this, and a renewal does not restart it.
    least_period_s: float = 0.0
    cycle_at: float = 0.0  # when the duty cycle of the newest lease starts


@dataclass(frozen=True)
class Order:
    """What to do now, and until when unless a message comes."""

    port: Port | None  # None for off
    output_w: float  # at the equipment's output
    until: float
    lease_ends_at: float = math.inf


@dataclass
class Schedule:
    ports: Sequence[Port]
    levels_w: Sequence[float] | None = None  # the equipment's own, rising; None for any
    rested_at: float = -math.inf  # when the relay may close again
    _on: Port | None = field(default=None, init=False)

    def renew(self, port: Port, setpoint: Setpoint, now: float) -> Answer:
        lease = port.lease
        in_same_cycle = False
        if setpoint.period_s is not None and setpoint.period_s < port.least_period_s:
            setpoint = setpoint.model_copy(update={"period_s": port.least_period_s})
            before = (lease.run, lease.slot, lease.duty)
            in_same_cycle = before == (setpoint.run, setpoint.slot, setpoint.duty)
        answer = lease.renew(setpoint, now)
        if answer is Answer.TAKEN and not in_same_cycle:
            port.cycle_at = now if self._on else max(now, self.rested_at)
        return answer

    def switched(self, port: Port | None, now: float) -> None:
        """Tell it what the equipment has been set to."""
        if self._on is not None and port is None:
            self.rested_at = now + self._on.min_off_s
        self._on = port

    def order(self, now: float) -> Order:
        """Leases must have been expired up to `now`."""
        next_change_at = min(port.lease.ends_at for port in self.ports)
        if self._on is None and now < self.rested_at:
            return Order(None, 0.0, min(self.rested_at, next_change_at))
        for port, cycle in self._cycles().items():
            power_w, change_at = cycle.output(now)
            if power_w > 0:
                return Order(port, self.output_w(port), change_at, port.lease.ends_at)
            next_change_at = min(next_change_at, change_at)
        return Order(None, 0.0, next_change_at)

    def output_w(self, port: Port) -> float:
        """The equipment's level for this port's lease; 0 if it has none that is low enough."""
        lease = port.lease
        if lease.duty is not None and lease.period_s is not None and lease.duty < 1:
            shortest_s = max(port.min_on_s * (1 - _SLACK), SHORTEST_PULSE_S)
            if lease.duty * lease.period_s < shortest_s:
                return 0.0
        wanted_w = port.site_level_w(lease.power_w) / port.gain
        if self.levels_w is None:
            return wanted_w
        below = bisect_right(self.levels_w, wanted_w * (1 + _SLACK))
        return self.levels_w[below - 1] if below else 0.0

    def state(self, port: Port) -> BeaconState:
        """What the port does under its lease, if the equipment obeys."""
        state = port.lease.state(min(self.output_w(port) * port.gain, port.lease.power_w))
        share = self._shares().get(port)
        if share is not None and share < _duty(port.lease):
            return state.model_copy(update={"duty": share})
        return state

    def _shares(self) -> dict[Port, float]:
        """Each radiating port's share of the time: its duty, scaled down until all fit."""
        duties = {port: _duty(port.lease) for port in self.ports if self.output_w(port) > 0}
        total = sum(duties.values())
        scale = 1 / total if total > 1 + _SLACK else 1.0
        return {port: duty * scale for port, duty in duties.items()}

    def _cycles(self) -> dict[Port, Lease]:
        """The radiating ports' leases, with their duty cycles moved so that none overlap."""
        shares = self._shares()
        periods_s = [port.lease.period_s for port in shares if _duty(port.lease) < 1]
        period_s = min(filter(None, periods_s), default=TURN_PERIOD_S)
        turn_at = max((port.cycle_at for port in shares), default=0.0)
        cycles = {}
        for port, share in shares.items():
            stretch = _RELAY_PERIODS if port.min_on_s and len(shares) == 1 else 1.0
            cycles[port] = replace(
                port.lease,
                duty=share / stretch if share < 1 else None,
                period_s=period_s * stretch,
                began_at=turn_at,
            )
            turn_at += share * period_s
        return cycles


def _duty(lease: Lease) -> float:
    return 1.0 if lease.duty is None or lease.period_s is None else lease.duty
