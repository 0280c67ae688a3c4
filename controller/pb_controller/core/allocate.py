"""Turn demand into a level and a duty cycle for every beacon."""

from dataclasses import dataclass

import numpy as np

from pb_controller.core.demand import Demand
from pb_controller.core.forecast import ambient_w, learned_links
from pb_controller.core.inputs import Inputs
from pb_controller.core.state import FACTORS, State
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.field import Field
from pb_controller.model.site import Site
from pb_controller.model.waveform import Levels, Waveform
from pb_controller.safety.limits import Limits, OnAir
from pb_controller.solvers.problem import Problem

_YIELD_SLOTS = 5.0  # follows a change of levels quickly, yet smooths the steps of the duty
_YIELD_RANGE = (0.1, 10.0)  # near a harvester's threshold, one slot's ratio can be anything


@dataclass(frozen=True, eq=False)
class Supply:
    """What the beacons can do in this slot."""

    limits: Limits
    links: Field
    lower_w: Floats
    upper_w: Floats
    reach_w: Floats  # each device's incident power with every beacon at `upper_w`
    ambient_w: Floats  # what other zones add to each device's incident power
    barred: Flags  # beacons that safety holds at zero for now, but not for good

    def incident_w(self, power_w: Floats) -> Floats:
        return self.links.apply(power_w) + self.ambient_w

    def left_w(self, need_w: Floats) -> Floats:
        """The part of each need that our own beacons must meet."""
        return np.maximum(need_w - self.ambient_w, 0.0)

    def problem(self, site: Site, need_w: Floats, worth_w: Floats) -> Problem:
        exposure = self.limits.exposure
        # Beacons that cannot be given their failsafe power may fall to it all the same.
        absent_w = np.maximum(site.beacons.failsafe_w - self.upper_w, 0.0)
        allowance_w_m2 = None
        if exposure is not None:
            allowance_w_m2 = np.maximum(
                site.settings.exposure_limit_w_m2 - exposure.at_most(absent_w),
                exposure.at_most(self.lower_w),
            )
        budget_w = site.settings.control.budget_w
        if budget_w is not None:
            budget_w = max(budget_w - absent_w.sum(), self.lower_w.sum())
        left_w = self.left_w(need_w)
        return Problem(
            self.links,
            left_w,
            worth_w * np.divide(left_w, need_w, out=np.ones(len(need_w)), where=left_w > 0),
            self.lower_w,
            self.upper_w,
            exposure,
            allowance_w_m2,
            budget_w,
        )


def available_supply(
    site: Site, state: State, inputs: Inputs, on_air: OnAir, learned: bool
) -> Supply:
    """With the model's gains, or with those that have been `learned`."""
    beacons = site.beacons
    levels = Levels.of(beacons)
    links = site.links
    others_w = ambient_w(site, inputs)
    if learned:
        links = learned_links(site, state.belief.mean[:, FACTORS])
        others_w = others_w * state.belief.mean[:, -1]
    limits = Limits.of(site, inputs.vacant)
    barred = on_air.barred | limits.barred
    usable = ~state.fleet.down & ~barred & (not inputs.stopped)
    lower_w = np.zeros(len(beacons))
    upper_w = state.fleet.ceiling_w * usable
    if limits.exposure is not None and levels.coarse:
        # A beacon whose lowest level is too much by itself is of no use at any duty.
        peak_w_m2 = np.zeros(len(beacons))
        np.maximum.at(peak_w_m2, limits.exposure.near_source, limits.exposure.near_gain)
        alone_w = np.minimum(site.settings.exposure_limit_w_m2 / (peak_w_m2 + 1e-30), upper_w)
        upper_w = levels.below_w(alone_w)
    upper_w = upper_w * levels.max_duty
    fixed = inputs.fixed_w >= 0
    if fixed.any():
        lower_w = np.minimum(limits.granted_w(inputs.fixed_w), levels.max_mean_w) * usable
        upper_w = np.where(fixed, lower_w, upper_w)
    reach_w = links.at_least(upper_w) + others_w
    return Supply(limits, links, lower_w, upper_w, reach_w, others_w, barred & ~site.barred)


def strongest_beacon_w(supply: Supply, demand: Demand) -> Floats:
    """The paper's approximation, and the fallback: each device counts on one beacon alone."""
    links = supply.links
    devices = np.arange(len(demand.need_w))
    gain = links.near_gain * (supply.upper_w[links.near_source] > 0)
    best = gain.argmax(axis=1)
    power_w = supply.lower_w.copy()
    alone_w = supply.left_w(demand.need_w) / (gain[devices, best] + 1e-300)
    np.maximum.at(power_w, links.near_source[devices, best], alone_w)
    return np.minimum(power_w, supply.upper_w)


def shape(site: Site, limits: Limits, power_w: Floats, on_air: OnAir) -> Waveform:
    """The next level up at a shorter duty; or the next one down, where exposure forbids that."""
    levels = Levels.of(site.beacons)
    if not levels.coarse:
        return Waveform.steady(power_w)
    while_on_w = power_w / levels.max_duty
    level_w = levels.above_w(while_on_w)
    standing_w = np.maximum(on_air.standing.level_w, site.beacons.failsafe_w)
    allowed = limits.within_exposure_w(level_w, standing_w) >= level_w
    level_w = np.where(allowed, level_w, levels.below_w(while_on_w))
    return levels.with_mean(level_w, power_w, site.settings.control.slot_s)


def harvest_w(site: Site, supply: Supply, setpoints: Waveform) -> Floats:
    """Each device's mean DC power under this waveform."""
    total_w = np.zeros(len(site.devices))
    for share, power_w in Levels.of(site.beacons).phases(setpoints):
        total_w += share * site.harvesters.output_w(supply.incident_w(power_w))
    return total_w


def waveform_yield(
    site: Site, state: State, supply: Supply, setpoints: Waveform, harvested_w: Floats
) -> Floats:
    """The solver sees mean powers; this running ratio corrects later needs for the switching."""
    known = state.service.waveform_yield
    if setpoints.duty.min() >= 1 and (known == 1).all():
        return known
    steady_w = site.harvesters.output_w(supply.incident_w(setpoints.mean_w))
    ratio = np.divide(harvested_w, steady_w, out=known.copy(), where=steady_w > 0)
    updated: Floats = known + (ratio.clip(*_YIELD_RANGE) - known) / _YIELD_SLOTS
    return updated
