"""The lease rules: what a beacon radiates, given the setpoints that have reached it.

A setpoint holds for `valid_s` from its receipt. After that the beacon falls to its failsafe power,
so a dead controller or network ends in a known state. Setpoints can also arrive late, from a
controller that has since been replaced; those are ignored. docs/protocol.md numbers the rules.

There is no I/O here. Times are in seconds, from the beacon's own monotonic clock.
"""

import math
from dataclasses import dataclass, field
from enum import Enum

from pb_proto.mqtt.messages import BeaconState, Setpoint

# Late setpoints are seconds old, and controllers do not change this often in that time.
REMEMBERED_RUNS = 8


class Answer(Enum):
    TAKEN = "taken"  # apply it, then publish the state
    STALE = "older than the one in force"  # publish nothing
    OUTRANKED = "from a controller with a lower term"  # publish the state, which names our term


@dataclass
class Lease:
    failsafe_w: float = 0.0
    # What to radiate. A beacon starts silent, and limits this to what its hardware can do.
    power_w: float = 0.0
    duty: float | None = None
    period_s: float | None = None
    began_at: float = 0.0
    ends_at: float = math.inf  # while no lease is in force
    stopped: bool = False
    on_failsafe: bool = False  # the power comes from a lease's end or the stop flag
    # Where the newest setpoint came from.
    slot: int | None = None
    run: str | None = None
    term: int | None = None
    last_slot_of_run: dict[str | None, int] = field(default_factory=dict)  # of former runs

    def renew(self, setpoint: Setpoint, now: float) -> Answer:
        """Take a setpoint that was received `now`, unless it is too old. A stop never is."""
        answer = self._judge(setpoint, in_force=now < self.ends_at < math.inf)
        if answer is Answer.TAKEN:
            self._follow(setpoint)
        elif not setpoint.stop:
            return answer
        self.stopped = bool(setpoint.stop)
        self.on_failsafe = False
        self.power_w = 0.0 if self.stopped else setpoint.power_w
        self.duty = setpoint.duty
        self.period_s = setpoint.period_s
        self.began_at = now
        self.ends_at = now + setpoint.valid_s
        return Answer.TAKEN

    def stop(self) -> None:
        """Obey `{"stopped":true}` on `controller/stop`. Only a newer setpoint ends this."""
        self.stopped = True
        self._fall_back()

    def expire(self, now: float) -> bool:
        """Call this by `ends_at`. True if the lease has just ended; publish the state then."""
        if now < self.ends_at:
            return False
        self.ends_at = math.inf
        self._fall_back()
        return True

    def output(self, now: float) -> tuple[float, float]:
        """The watts to radiate at this instant of the duty cycle, and when that next changes."""
        if self.duty is None or self.period_s is None:
            return self.power_w, self.ends_at
        period_began_at = now - (now - self.began_at) % self.period_s
        off_at = period_began_at + self.duty * self.period_s
        if now < off_at:
            return self.power_w, min(off_at, self.ends_at)
        return 0.0, min(period_began_at + self.period_s, self.ends_at)

    def state(self, applied_w: float) -> BeaconState:
        """What to publish, once the hardware is at the level `applied_w`."""
        return BeaconState(
            slot=self.slot,
            run=self.run,
            term=self.term,
            power_w=applied_w,
            duty=self.duty,
            failsafe=self.on_failsafe or None,
        )

    def _fall_back(self) -> None:
        self.on_failsafe = True
        self.power_w = 0.0 if self.stopped else self.failsafe_w
        self.duty = None

    def _follow(self, setpoint: Setpoint) -> None:
        if setpoint.run not in (None, self.run):
            self.last_slot_of_run.pop(setpoint.run, None)
            if self.slot is not None:
                self.last_slot_of_run[self.run] = self.slot
            if len(self.last_slot_of_run) > REMEMBERED_RUNS:
                del self.last_slot_of_run[next(iter(self.last_slot_of_run))]
            self.run = setpoint.run
            self.term = setpoint.term
        self.slot = setpoint.slot

    def _judge(self, setpoint: Setpoint, in_force: bool) -> Answer:
        if self.slot is None:
            return Answer.TAKEN
        if setpoint.run is None:
            # A sender that names no run may have restarted its count, so any slot will do later.
            first_slot = self.slot if in_force else 0
        elif setpoint.run == self.run:
            # A controller may amend the lease in force. A late copy must neither bring back a
            # lease that has ended nor lift a stop.
            first_slot = self.slot if in_force and not self.stopped else self.slot + 1
        else:
            # A former controller counts again only with a setpoint newer than its last one here.
            first_slot = self.last_slot_of_run.get(setpoint.run, -1) + 1
            if setpoint.term is not None and self.term is not None:
                if (setpoint.term, setpoint.run) < (self.term, self.run):
                    return Answer.OUTRANKED
            elif in_force and setpoint.run in self.last_slot_of_run:
                # Without terms, a successor is known by its higher slot numbers.
                first_slot = max(first_slot, self.slot + 1)
        return Answer.TAKEN if setpoint.slot >= first_slot else Answer.STALE
