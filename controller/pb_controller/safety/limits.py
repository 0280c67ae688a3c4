"""The site's limits, and the cut that brings any wanted powers within them.

Setpoints reach beacons one by one, or never. So at any instant each beacon may be on its new
setpoint, on an older lease, or on its failsafe power. `Limits.permit` keeps the budget and the
exposure limit for every such mix, by judging each beacon at the highest of these.

Exposure is judged at a beacon's level, as if its duty were 1. The budget is on mean power.
"""

from dataclasses import dataclass, field

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.field import Field
from pb_controller.model.rules import highest_w
from pb_controller.model.site import Site
from pb_controller.model.waveform import DUTY_STEPS, Levels, Waveform

# Cuts aim this far inside a limit, so that a sum that is rounded another way is within it too.
_CLEARANCE = 1 - 1e-9
# A cell that is over the limit first costs its nearest beacon, then its nearest four, and only
# then all of them. Distant beacons add little to it, and have devices of their own to feed.
_NEAREST_CUT_FIRST = (1, 4, None)


def _no_beacons() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Load:
    """An upper bound on what each beacon radiates."""

    level_w: Floats = field(default_factory=_no_beacons)
    mean_w: Floats = field(default_factory=_no_beacons)

    def raised_to(self, level_w: Floats, mean_w: Floats) -> "Load":
        return Load(np.maximum(self.level_w, level_w), np.maximum(self.mean_w, mean_w))


@dataclass(frozen=True, eq=False)
class OnAir:
    """What new setpoints have to leave room for. Its arrays are empty where nobody kept track."""

    standing: Load = field(default_factory=Load)  # if the new setpoints never arrive
    stuck: Load = field(default_factory=Load)  # even if they do: from beacons that do not answer
    barred: Flags = field(default_factory=lambda: np.zeros(0, dtype=bool))  # must be sent zero

    @staticmethod
    def after(setpoints: Waveform) -> "OnAir":
        """Every beacon has acknowledged these setpoints."""
        zero_w = np.zeros(len(setpoints.level_w))
        return OnAir(
            Load(setpoints.level_w, setpoints.mean_w), Load(zero_w, zero_w), zero_w.astype(bool)
        )


@dataclass(frozen=True, eq=False)
class Limits:
    site: Site
    exposure: Field | None  # from beacon levels to W/m2 in the cells that are at risk
    barred: Flags  # beacons inside an occupied place; all, while a limit of zero is in force

    @staticmethod
    def of(site: Site, vacant: Flags | None = None) -> "Limits":
        """`vacant` marks the occupied areas whose sensors say that nobody is there."""
        areas = site.settings.exposure.areas
        if vacant is None or not len(vacant):
            vacant = np.zeros(len(areas), dtype=bool)
        return Limits(site, site.exposure_when(vacant), site.barred_when(vacant))

    def permit(self, wanted: Waveform, on_air: OnAir) -> Waveform:
        """As much of `wanted` as is safe. It may hold anything, also NaN."""
        beacons = self.site.beacons
        levels = Levels.of(beacons)
        caps = self.site.settings.radio.caps
        most_w = np.minimum(beacons.max_power_w, highest_w(caps, self.site.antennas.gain))
        most_duty = np.minimum(levels.max_duty, caps.max_duty)
        usable = (wanted.level_w > 0) & (wanted.level_w < np.inf) & (wanted.duty > 0)
        usable &= ~(on_air.barred | self.barred)
        level_w = np.where(usable, np.minimum(wanted.level_w, most_w), 0.0)
        duty = np.where(usable, np.minimum(wanted.duty, most_duty), 1.0)

        stuck = on_air.stuck.raised_to(beacons.failsafe_w, beacons.failsafe_w)
        if not self.hold_for(stuck):
            # The bound may be far above the truth, so no power is known to be safe beside it,
            # except the failsafe power, for which every controller leaves room.
            level_w = np.minimum(level_w, beacons.failsafe_w)
        # The first pass makes the setpoints safe once they have arrived, even where limits have
        # just been tightened. The second keeps them from adding to a mix with the older ones.
        for others in (stuck, stuck.raised_to(on_air.standing.level_w, on_air.standing.mean_w)):
            level_w = self.within_exposure_w(level_w, others.level_w)
            level_w, duty = self._within_budget(Waveform(level_w, duty), others.mean_w)

        level_w = levels.below_w(level_w)
        return Waveform(level_w, np.where(level_w > 0, duty, 1.0))

    def hold_for(self, load: Load) -> bool:
        settings = self.site.settings
        budget_w = settings.control.budget_w
        if budget_w is not None and load.mean_w.sum() * _CLEARANCE > budget_w:
            return False
        if self.exposure is None:
            return True
        worst_w_m2 = self.exposure.at_most(load.level_w).max()
        return bool(worst_w_m2 * _CLEARANCE <= settings.exposure_limit_w_m2)

    def granted_w(self, asked_w: Floats) -> Floats:
        """As much of these steady powers as the limits allow in the long run; NaN asks for 0."""
        beacons = self.site.beacons
        power_w = np.minimum(np.nan_to_num(asked_w), beacons.max_power_w) * ~self.barred
        power_w = self.within_exposure_w(power_w, beacons.failsafe_w)
        return self._within_budget_w(power_w, beacons.failsafe_w)

    def within_exposure_w(self, level_w: Floats, others_w: Floats) -> Floats:
        """Cut what each level adds to `others_w`, until no occupied cell is over the limit."""
        exposure = self.exposure
        if exposure is None:
            return level_w
        limit_w_m2 = self.site.settings.exposure_limit_w_m2 * _CLEARANCE
        room_w_m2 = limit_w_m2 - exposure.at_most(others_w)
        rise_w = np.maximum(level_w - others_w, 0.0)
        for nearest in _NEAREST_CUT_FIRST:
            share = _fitting_share(exposure.at_most(rise_w), room_w_m2)
            over = share < 1
            if not over.any():
                break
            sources = exposure.near_source[over, :nearest]
            cut = np.ones(len(level_w))
            np.minimum.at(cut, sources, np.broadcast_to(share[over, None], sources.shape))
            rise_w = rise_w * cut
        else:
            # On a large site the beacons beyond each cell's near ones have not been cut yet.
            rise_w = rise_w * _fitting_share(exposure.at_most(rise_w), room_w_m2).min()
        return np.minimum(level_w, others_w + rise_w)

    def _within_budget_w(self, mean_w: Floats, others_w: Floats) -> Floats:
        """Cut what each mean power adds to `others_w`, all by one share, to fit the budget."""
        budget_w = self.site.settings.control.budget_w
        if budget_w is None:
            return mean_w
        rise_w = np.maximum(mean_w - others_w, 0.0)
        room_w = budget_w * _CLEARANCE - others_w.sum(keepdims=True)
        share = _fitting_share(rise_w.sum(keepdims=True), room_w)
        return mean_w - rise_w * (1 - share)

    def _within_budget(self, wanted: Waveform, others_w: Floats) -> tuple[Floats, Floats]:
        """Levels and duties. A beacon that has no such lower level gets a shorter duty instead."""
        allowed_w = self._within_budget_w(wanted.mean_w, others_w)
        cut = allowed_w < wanted.mean_w
        if not cut.any():
            return wanted.level_w, wanted.duty
        share = np.divide(allowed_w, wanted.mean_w, out=np.ones(len(cut)), where=cut)
        lower_w = wanted.level_w * share
        settable_w = Levels.of(self.site.beacons).below_w(lower_w)
        switched = cut & (settable_w < lower_w)
        shorter = np.floor(wanted.duty * share * DUTY_STEPS) / DUTY_STEPS
        level_w = np.where(switched, wanted.level_w * (shorter > 0), lower_w)
        return level_w, np.where(switched, shorter, wanted.duty)


def _fitting_share(added: Floats, room: Floats) -> Floats:
    """The share of each `added` that fits into its `room`, from 0 to 1."""
    room = np.maximum(room, 0.0)
    share: Floats = np.divide(room, added, out=np.ones(len(added)), where=added > room)
    return share
