"""The maker of every setpoint that a controller sends.

The guard trusts neither the policy nor the network. It is told what happens, with the time, and
answers with setpoints:

    assume_worst, probe   after a start, a takeover, or anything else that hid the beacons from us
    command               a slot's powers, cut to what is safe beside all that may be on air
    review                mid-slot: cuts when a limit tightens, and renews short leases
    stop, release         an emergency stop; a shutdown
    adopt                 a changed site, with what its removed beacons are sent
    hear                  what a beacon says that it applied

`air.py` bounds what may be on air, `limits.py` makes the cut, and `timing.py` has the assumptions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site
from pb_controller.model.waveform import Waveform
from pb_controller.safety.air import Air
from pb_controller.safety.holds import Holds
from pb_controller.safety.limits import Limits, Load, OnAir
from pb_controller.safety.presence import Presence
from pb_controller.safety.timing import Timing
from pb_controller.safety.travel import Travel
from pb_proto.mqtt.messages import BeaconState, Setpoint

_RENEWALS_PER_LEASE = 3  # a short lease then survives one lost renewal
_NOTICEABLE_CUT = 1 - 1e-6  # a smaller one is rounding
# Firmware that does not know the key `stop` stays at zero for the length of the lease.
_UNATTENDED_STOP_S = 7 * 86400.0


@dataclass(frozen=True)
class Orders:
    """Setpoints by beacon id. Those that cannot be sent by `send_by` must be dropped."""

    setpoints: dict[str, Setpoint]
    send_by: float = np.inf


class Guard:
    def __init__(self, site: Site, holds: Holds, run: str, term: int, slot: int) -> None:
        """`slot` is the last one that any controller is known to have used, or -1."""
        self.site = site
        self.run = run
        self.term = term
        self.presence = Presence(site.settings)
        self.newest = Waveform.steady(np.zeros(len(site.beacons)))  # what each was last sent
        self._holds = holds
        self._timing = Timing.of(site)
        self._air = Air(len(site.beacons))
        self._travel = Travel(site)
        self._slot = slot  # of the newest setpoints
        self._unprobed: set[str] = set()  # unknown beacons that have been sent nothing yet
        self._removed_until: dict[str, float] = {}  # beacons that may still hold a lease
        self._removed_in_slot = 0
        self._known_limits: dict[tuple[Site, bytes], Limits] = {}  # the newest only
        self._commanded_until = -np.inf  # when the last slot's setpoints run out
        self.renew_at = np.inf  # when short leases are next due

    @cached_property
    def limited(self) -> bool:
        """Whether any powers at all could break the budget or the exposure limit."""
        full_w = self.site.beacons.max_power_w
        return not Limits.of(self.site).hold_for(Load(full_w, full_w))

    @property
    def alarmed(self) -> Flags:
        return self._air.alarmed

    def assume_worst(self, now: float, foreign_slot_s: float, rows: Flags | None = None) -> None:
        """Another controller, with slots of up to that length, may have commanded the beacons."""
        rows = self._all if rows is None else rows
        ends_at = now + self._timing.foreign_lease_s(foreign_slot_s)
        self._air.assume_foreign(self._slot + 1, self.site.beacons.max_power_w * rows, ends_at)
        self._travel = Travel(self.site)
        self._unprobed.update(compress(self.site.beacons.ids, rows))

    @property
    def wants_probe(self) -> bool:
        return bool(self._unprobed) and self.limited

    @property
    def next_slot(self) -> int:
        """The lowest slot that may be announced. A probe takes a slot number of its own."""
        return self._slot + 1 + self.wants_probe

    def probe(self, now: float, announced_slot: int) -> Orders:
        """Send unknown beacons to their failsafe power, so that they answer before `command`."""
        if not self.wants_probe or announced_slot < self.next_slot:
            return Orders({})
        rows = np.array([name in self._unprobed for name in self.site.beacons.ids])
        self._unprobed = set()
        self._slot = announced_slot - 1
        self._commanded_until = -np.inf
        return self._send(now, Waveform.steady(self.site.beacons.failsafe_w), rows)

    def on_air(self, now: float) -> OnAir:
        site = self.site
        standing = self._air.standing(now)
        lost = self._travel.lost(site)
        # Exposure is worked out only for the site's beacons, in their places, up to full power.
        unjudged = (lost & (standing.level_w > 0)) | (standing.level_w > site.beacons.max_power_w)
        blind = bool(self._removed(now)) or (site.settings.exposure.has_places and unjudged.any())
        barred = lost | self._air.alarmed | blind | self._limits(now).barred | self._holds.stopped
        return OnAir(standing, self._air.stuck(now, standing), barred)

    def command(
        self, now: float, slot: int, site: Site, wanted: Waveform, target_m: Floats
    ) -> Orders:
        """`site` is the same as before, with its nodes where they now are."""
        self.site = site
        limits = self._limits(now)
        on_air = self.on_air(now)
        setpoints = limits.permit(wanted, on_air)
        if site.beacons.mobile.any():
            # Travel changes what old leases do too, so it waits until they are within the limits.
            on_air_then = on_air.standing.raised_to(setpoints.level_w, setpoints.mean_w)
            failsafe_w = site.beacons.failsafe_w
            may_move = limits.hold_for(on_air_then.raised_to(failsafe_w, failsafe_w))
            self._travel.steer(site, slot, target_m, may_move)
        self._slot = slot
        self._unprobed = set()
        self._commanded_until = now + self._timing.lease_s
        self.renew_at = np.inf
        orders = self._send(now, setpoints, self._all)
        # A removed beacon may have missed its stop, and holds all others back until it answers.
        stop = Setpoint(power_w=0.0, **self._lease(slot, self._timing.lease_s, stop=True))
        return replace(orders, setpoints=orders.setpoints | dict.fromkeys(self._removed(now), stop))

    def review(self, now: float) -> Orders:
        """Call this when an area fills, when an alarm starts, and by `renew_at`."""
        if now >= self._commanded_until:
            self.renew_at = np.inf
            return Orders({})
        setpoints = self._limits(now).permit(self.newest, self.on_air(now))
        rows = setpoints.mean_w < self.newest.mean_w * _NOTICEABLE_CUT
        if now >= self.renew_at:
            self.renew_at = np.inf
            rows = self._all
        return self._send(now, setpoints, rows)

    def suspend(self) -> None:
        """The connection is lost: renew nothing until the next `command`."""
        self._commanded_until = -np.inf

    def stop(self, now: float) -> Orders:
        """For a stop that `holds` already has. It can never be too late to send."""
        self._commanded_until = -np.inf
        return replace(self._send(now, self.newest, self._all), send_by=np.inf)

    def release(self, now: float) -> Orders:
        """On shutdown: every beacon to its failsafe power, or to zero during a stop."""
        return self._send(now, Waveform.steady(self.site.beacons.failsafe_w), self._all)

    def refusal(self, site: Site) -> str | None:
        """Why a running controller must not change to this site."""
        old = self.site.beacons
        for name, failsafe_w in zip(old.ids, old.failsafe_w, strict=True):
            if failsafe_w and name not in site.beacons.row_of and _has_limits(site):
                return (
                    f"{name} was removed, but falls to failsafe_w = {failsafe_w:g} by itself, "
                    "where no limit would count it. Unplug it or set its failsafe to 0, reload "
                    "with failsafe_w = 0, and then remove it"
                )
        return None

    def adopt(self, now: float, site: Site, foreign_slot_s: float) -> Orders:
        """Change to `site` before the next slot. Returns what its removed beacons are sent."""
        old = self.site.beacons
        removed = np.array([name not in site.beacons.row_of for name in old.ids])
        leased = self._air.standing(now).level_w > 0
        ends_at = now + self._timing.foreign_lease_s(foreign_slot_s)
        for row in np.flatnonzero(removed & leased):
            self._removed_until[old.ids[row]] = ends_at
            self._removed_in_slot = self._slot + 1
        # Where limits apply, a stop keeps a removed beacon at zero even after its lease.
        stop = self._holds.stopped or _has_limits(site)
        farewells = {
            old.ids[row]: Setpoint(
                power_w=0.0 if stop else float(old.failsafe_w[row]),
                **self._lease(self._slot + 1, self._timing.lease_s, stop),
            )
            for row in np.flatnonzero(removed)
        }

        old_row = np.array([old.row_of.get(name, -1) for name in site.beacons.ids])
        self.site = site
        vars(self).pop("limited", None)
        self._timing = Timing.of(site)
        self._air.reorder(old_row)
        self.newest = Waveform(self.newest.level_w[old_row], self.newest.duty[old_row])
        self.presence = Presence(site.settings)
        self._commanded_until = -np.inf
        self.assume_worst(now, foreign_slot_s, old_row < 0)
        return Orders(farewells)

    def hear(self, now: float, name: str, state: BeaconState) -> bool:
        """True if the beacon reports more than it was told. It may have left the site."""
        answers_us = state.run in (None, self.run) and not state.failsafe
        slot = state.slot if answers_us else None
        row = self.site.beacons.row_of.get(name)
        if row is None:
            if slot is not None and slot >= self._removed_in_slot and state.power_w == 0:
                self._removed_until.pop(name, None)
            return False
        if slot is not None and slot <= self._slot:  # a higher one answers another controller
            self._air.acknowledge(row, slot)
            if state.x is not None and state.y is not None:
                height_m = self.site.beacons.position_m[row, 2] if state.z is None else state.z
                self._travel.heard(row, slot, np.array([state.x, state.y, height_m]))
        failsafe_w = float(self.site.beacons.failsafe_w[row])
        return self._air.report(row, state, failsafe_w, until=now + self._timing.lease_s)

    @property
    def _all(self) -> Flags:
        return np.ones(len(self.site.beacons), dtype=bool)

    def _removed(self, now: float) -> list[str]:
        """Beacons that have left a site with limits, and may still hold a lease."""
        return [
            name
            for name, until in self._removed_until.items()
            if now < until and name not in self.site.beacons.row_of and _has_limits(self.site)
        ]

    def _limits(self, now: float) -> Limits:
        vacant = self.presence.vacant(now)
        key = (self.site, vacant.tobytes())
        if key not in self._known_limits:
            self._known_limits = {key: Limits.of(self.site, vacant)}
        return self._known_limits[key]

    def _lease(self, slot: int, valid_s: float, stop: bool) -> dict[str, Any]:
        return {
            "slot": slot,
            "valid_s": valid_s,
            "stop": stop or None,
            "run": self.run,
            "term": self.term,
        }

    def _send(self, now: float, setpoints: Waveform, rows: Flags) -> Orders:
        """Count these setpoints as on air, and put those of `rows` into messages."""
        beacons = self.site.beacons
        timing = self._timing
        if self._holds.stopped:
            setpoints = Waveform.steady(np.zeros(len(beacons)))
        valid_s = timing.lease_s
        period_s = min(timing.slot_s, self.site.settings.radio.caps.period_s or np.inf)
        short_s = self.site.settings.exposure.vacancy_lease_s
        # Power that is safe only in an empty room must end soon if we lose touch with its beacon.
        if short_s < valid_s and setpoints.level_w.any() and self.presence.vacant(now).any():
            valid_s = short_s
            renewal_s = short_s / _RENEWALS_PER_LEASE
            self.renew_at = min(self.renew_at, now + renewal_s)
            period_s = min(period_s, renewal_s)  # a renewal starts a new duty cycle
        self._air.grant(self._slot, setpoints, rows, now + timing.latest_receipt_s + valid_s)
        self.newest = Waveform(
            np.where(rows, setpoints.level_w, self.newest.level_w),
            np.where(rows, setpoints.duty, self.newest.duty),
        )

        lease = self._lease(max(self._slot, 0), valid_s, self._holds.stopped)
        target_m = self._travel.targets_m(self._slot)
        level_w = setpoints.level_w.tolist()
        duty = setpoints.duty.tolist()
        messages = {}
        for row in np.flatnonzero(rows).tolist():
            more = {"duty": duty[row], "period_s": period_s} if duty[row] < 1 else {}
            if target_m is not None and beacons.mobile[row]:
                more |= dict(zip("xyz", target_m[row].tolist(), strict=True))
            messages[beacons.ids[row]] = Setpoint(power_w=level_w[row], **lease, **more)
        return Orders(messages, send_by=now + timing.freeze_s)


def _has_limits(site: Site) -> bool:
    return site.settings.exposure.has_places or site.settings.control.budget_w is not None


def unattended_stop(slot: int) -> Setpoint:
    """What `pbctl stop` sends straight to the beacons when no controller reacts."""
    return Setpoint(slot=slot, power_w=0.0, valid_s=_UNATTENDED_STOP_S, stop=True)
