"""An upper bound on what each beacon may be radiating, at any time.

Every round of setpoints is a grant. A grant counts for a beacon until its lease has certainly
ended, or the beacon has acknowledged a setpoint of a later slot, after which it ignores older ones.

Leases that another controller may have given count as one more grant, of full power. Nothing here
is stored on disk: no file could tell who has commanded the beacons since it was written.
"""

from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.waveform import Waveform
from pb_controller.safety.limits import Load
from pb_proto.mqtt.messages import BeaconState

# Firmware rounds what it reports: to a float32, or to three decimals.
_ROUNDING_SHARE = 1.001
_ROUNDING_W = 0.001


@dataclass
class _Grant:
    slot: int
    load: Load  # set to zero for a beacon when the grant has ended for it
    ends_at: float
    foreign: bool


class Air:
    def __init__(self, beacon_count: int) -> None:
        self._grants: list[_Grant] = []
        self._awaited_slot = np.full(beacon_count, np.nan)  # of its newest unanswered setpoint
        # A beacon's last report, if that was more than we granted. It counts until the given time.
        self._excess = Load(np.zeros(beacon_count), np.zeros(beacon_count))
        self._excess_until = np.zeros(beacon_count)

    @property
    def alarmed(self) -> Flags:
        """Beacons that last reported more than any controller can have told them."""
        return np.isposinf(self._excess_until)

    def grant(self, slot: int, setpoints: Waveform, rows: Flags, ends_at: float) -> None:
        """Count setpoints that are about to be sent to `rows`."""
        load = Load(setpoints.level_w * rows, setpoints.mean_w * rows)
        self._grants.append(_Grant(slot, load, ends_at, foreign=False))
        self._awaited_slot[rows] = slot

    def assume_foreign(self, slot: int, level_w: Floats, ends_at: float) -> None:
        """Count these levels for each beacon until it acknowledges `slot` or a later one."""
        self._grants.append(_Grant(slot - 1, Load(level_w.copy(), level_w.copy()), ends_at, True))
        self._awaited_slot[level_w > 0] = slot

    def acknowledge(self, row: int, slot: int) -> None:
        for grant in self._grants:
            if grant.slot < slot:
                grant.load.level_w[row] = 0.0
                grant.load.mean_w[row] = 0.0
        if slot >= self._awaited_slot[row]:
            self._awaited_slot[row] = np.nan

    def report(self, row: int, state: BeaconState, failsafe_w: float, until: float) -> bool:
        """Count a beacon at what it says, if that is more than we granted.

        If another controller's lease explains it, it counts `until` then. Otherwise the beacon
        disobeys, so no lease is trusted to end it: it counts until the beacon reports less, and the
        answer is True.
        """
        own = [grant for grant in self._grants if not grant.foreign]
        if _explains(own, row, state, failsafe_w):
            self._excess_until[row] = -np.inf
            return False
        self._excess.level_w[row] = state.power_w
        self._excess.mean_w[row] = state.power_w * (1.0 if state.duty is None else state.duty)
        foreign = _explains(self._grants, row, state, failsafe_w)
        self._excess_until[row] = until if foreign else np.inf
        return not foreign

    def standing(self, now: float) -> Load:
        """The most that each beacon may radiate from `now` on, if it is sent nothing more."""
        self._grants = [g for g in self._grants if now < g.ends_at and g.load.level_w.any()]
        load = self._reported(now)
        for grant in self._grants:
            load = load.raised_to(grant.load.level_w, grant.load.mean_w)
        return load

    def stuck(self, now: float, standing: Load) -> Load:
        """The part of `standing` that a new setpoint cannot be counted on to end."""
        silent = ~np.isnan(self._awaited_slot)
        return self._reported(now).raised_to(standing.level_w * silent, standing.mean_w * silent)

    def reorder(self, old_row: Ints) -> None:
        """Follow a changed list of beacons: each one's former row, or -1 for a new one."""

        def moved(values: Floats, absent: float = 0.0) -> Floats:
            return np.where(old_row >= 0, values[old_row], absent)

        for grant in self._grants:
            grant.load = Load(moved(grant.load.level_w), moved(grant.load.mean_w))
        self._awaited_slot = moved(self._awaited_slot, np.nan)
        self._excess = Load(moved(self._excess.level_w), moved(self._excess.mean_w))
        self._excess_until = moved(self._excess_until)

    def _reported(self, now: float) -> Load:
        counts = now < self._excess_until
        return Load(self._excess.level_w * counts, self._excess.mean_w * counts)


def _explains(grants: list[_Grant], row: int, state: BeaconState, failsafe_w: float) -> bool:
    level_w = max([failsafe_w, *(grant.load.level_w[row] for grant in grants)])
    mean_w = max([failsafe_w, *(grant.load.mean_w[row] for grant in grants)])
    # Firmware that does not report its duty is taken to keep the one that it was told.
    too_long = state.duty is not None and _exceeds(state.power_w * state.duty, mean_w)
    return not (too_long or _exceeds(state.power_w, level_w))


def _exceeds(reported_w: float, granted_w: float) -> bool:
    return reported_w > granted_w * _ROUNDING_SHARE + _ROUNDING_W
