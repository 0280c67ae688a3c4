"""The long run: the least power that covers every device's mean draw, and the room to spare."""

from dataclasses import dataclass, replace

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site
from pb_controller.model.waveform import Levels
from pb_controller.planning.risk import IncidentPower
from pb_controller.planning.supply import cost_per_w
from pb_controller.safety.limits import Limits
from pb_controller.solvers.limits import within_limits
from pb_controller.solvers.problem import ESSENTIAL_W, Problem
from pb_controller.solvers.solve import solve

# A need counts as met within the solvers' tolerance.
MET = 1 - 1e-4
# Under limits the common margin is found by bisection, to this ratio.
_MARGIN_PRECISION = 1.002
_LARGE_SITE_PRECISION = 1.05
_LARGE_SITE_DEVICES = 2000
# Feeding a device counts this many times as much as giving another its margin.
_FEEDING_WEIGHT = 10
# Above this many devices a bisection takes minutes, and every solve may stop at this gap.
_VAST_SITE_DEVICES = 10_000
_VAST_SITE_GAP = 0.03
# There, peak powers are first looked for at this coverage. Plans aim a little higher, and the
# default store needs a little less.
_VAST_SITE_COVERAGE = 1.18


@dataclass(frozen=True, eq=False)
class SteadyState:
    power_w: Floats  # per beacon: the cheapest constant powers for the devices not starved
    peak_w: Floats  # per beacon: full power, or what exposure and the budget leave of it
    # Per device: incident power at `peak_w` over what its mean draw takes, less 1.
    margin: Floats

    @property
    def starved(self) -> Flags:
        return self.margin < 0


def incident_need_w(site: Site) -> Floats:
    """The RF power that covers each device's mean draw; inf where its harvester cannot."""
    return site.harvesters.required_w(site.devices.mean_draw_w)


def can_be_helped(need_w: Floats) -> Flags:
    """The devices that draw something, and no more than their harvester can give."""
    return np.isfinite(need_w) & (need_w > 0)


def typical_need_w(site: Site) -> float:
    """The median need of the devices that a beacon can help; 1 mW if there are none."""
    need_w = incident_need_w(site)
    helpable = can_be_helped(need_w)
    return float(np.median(need_w[helpable])) if helpable.any() else 1e-3


def highest_mean_w(site: Site) -> Floats:
    """Each beacon's mean power at its highest level and longest duty."""
    return Levels.of(site.beacons).max_mean_w


def steady_state(site: Site, peak_w: Floats | None = None) -> SteadyState:
    peak_w = peak_power_w(site) if peak_w is None else peak_w
    margin = margin_at(site, peak_w)
    problem = least_power_problem(site, np.where(margin < 0, 0.0, incident_need_w(site)))
    if site.coarse and site.exposure is not None:  # some may have no level that is allowed
        problem = replace(problem, upper_w=np.where(peak_w > 0, problem.upper_w, 0.0))
    problem = replace(problem, cost=cost_per_w(site.beacons, problem.upper_w))
    return SteadyState(solve(problem).power_w, peak_w, margin)


def share_of_requirement(site: Site, peak_w: Floats | None = None) -> Floats:
    """Each device's power over what `plan.margin` and `plan.confidence` ask: below 1 is short."""
    plan = site.settings.plan
    peak_w = peak_power_w(site) if peak_w is None else peak_w
    share = (1 + margin_at(site, peak_w)) / (1 + plan.margin)
    if plan.confidence is None:
        return share
    need_w = incident_need_w(site)
    assured_w = IncidentPower.at(site, peak_w).assured_w(plan.confidence)
    return np.minimum(share, np.divide(assured_w, need_w, out=share.copy(), where=need_w > 0))


def margin_at(site: Site, power_w: Floats) -> Floats:
    """Inf for a device that draws nothing; -1 for one whose harvester cannot cover its draw."""
    need_w = incident_need_w(site)
    coverage: Floats = np.full(len(need_w), np.inf)
    np.divide(site.links.apply(power_w), need_w, out=coverage, where=need_w > 0)
    return coverage - 1


def least_power_problem(site: Site, need_w: Floats) -> Problem:
    """Meet these needs within the site's limits."""
    exposure = site.exposure
    limit_w_m2 = site.settings.exposure_limit_w_m2
    return Problem(
        links=site.links,
        need_w=need_w,
        worth_w=ESSENTIAL_W * site.devices.priority,
        lower_w=np.zeros(len(site.beacons)),
        upper_w=highest_mean_w(site) * ~site.barred,
        exposure=exposure,
        allowance_w_m2=None if exposure is None else np.full(len(exposure.near_gain), limit_w_m2),
        budget_w=site.settings.control.budget_w,
    )


def peak_is_cautious(site: Site) -> bool:
    """Whether the limits may allow better powers than `peak_power_w` looks for."""
    return len(site.devices) > _VAST_SITE_DEVICES and _is_limited(site)


def _is_limited(site: Site) -> bool:
    budget_w = site.settings.control.budget_w
    full_w = highest_mean_w(site) * ~site.barred
    return site.exposure is not None or (budget_w is not None and budget_w < full_w.sum())


def peak_power_w(site: Site) -> Floats:
    """Full power; under limits, the allowed powers that give the weakest device the most."""
    full_w = highest_mean_w(site) * ~site.barred
    if not _is_limited(site):
        return full_w
    full_margin = margin_at(site, full_w)
    required = (1 + site.settings.plan.margin) / MET**2
    problem = least_power_problem(site, np.where(full_margin < 0, 0.0, incident_need_w(site)))
    highest = 1 + full_margin
    power_w = None
    if peak_is_cautious(site):
        problem = replace(problem, enough_gap=_VAST_SITE_GAP)
        power_w = _with_margin_for_all(problem, required)
        highest = np.minimum(highest, required)
    if power_w is None:
        power_w = _best_for_the_weakest(site, problem, highest, required)
    return _at_real_levels(site, power_w) if site.coarse else power_w


def _best_for_the_weakest(site: Site, problem: Problem, highest: Floats, required: float) -> Floats:
    """`highest` is the most coverage to try for, and `required` that of the margin."""
    power_w = solve(problem).power_w
    served = (problem.need_w > 0) & (margin_at(site, power_w) + 1 >= MET)
    if served.any():
        problem = replace(problem, need_w=np.where(served, problem.need_w, 0.0))
        power_w = _raise_together(problem, power_w, float(highest[served].min()))
        if margin_at(site, power_w)[served].min() < site.settings.plan.margin:
            power_w = _margin_for_most(problem, power_w, required)
    # What the limits still allow goes first to the required margin, then toward full power.
    for need_w in (problem.need_w * required, site.links.apply(problem.upper_w)):
        power_w = solve(replace(problem, need_w=need_w, lower_w=power_w)).power_w
    return power_w


def _with_margin_for_all(problem: Problem, required: float) -> Floats | None:
    """Powers that give every need `required` times over, and then rise as far as the limits allow.

    The best powers may give the weakest device more. None if these were not found.
    """
    full_w = problem.links.apply(problem.upper_w)
    just_enough = required * _MARGIN_PRECISION
    for coverage in sorted({max(_VAST_SITE_COVERAGE, just_enough), just_enough}, reverse=True):
        need_w = problem.need_w * coverage
        if (need_w > full_w).any():
            continue
        power_w = solve(replace(problem, need_w=need_w)).power_w
        if (problem.links.apply(power_w) >= problem.need_w * required).all():
            load = max(
                float((field.at_most(power_w) / most).max()) for field, most in problem.limits
            )
            if 0 < load < MET:
                power_w = np.minimum(power_w * MET / load, problem.upper_w)
            return within_limits(replace(problem, lower_w=power_w), problem.upper_w)
    return None


def _at_real_levels(site: Site, power_w: Floats) -> Floats:
    """Exposure is judged at a beacon's level, however short its duty. Some levels are too high."""
    levels = Levels.of(site.beacons)
    wanted_w = levels.above_w(power_w / levels.max_duty)
    allowed_w = Limits.of(site, site.sensed).within_exposure_w(wanted_w, site.beacons.failsafe_w)
    return np.minimum(power_w, levels.below_w(allowed_w) * levels.max_duty)


def _margin_for_most(problem: Problem, level_w: Floats, required: float) -> Floats:
    """Where a few devices keep all from the margin: give it to the others, and still feed those.

    `level_w` are the powers that give all devices the same, lower margin.
    """
    wanted_w = solve(replace(problem, need_w=problem.need_w * required)).power_w
    level = problem.links.apply(level_w)
    wanted = problem.links.apply(wanted_w)
    tight = wanted < problem.need_w * required * MET
    need_w = problem.need_w * required
    need_w[tight] = (problem.need_w + np.minimum(level, need_w))[tight] / 2
    worth_w = problem.worth_w * np.where(tight, _FEEDING_WEIGHT, 1)
    power_w = solve(replace(problem, need_w=need_w, worth_w=worth_w)).power_w
    return power_w if (problem.links.apply(power_w) >= problem.need_w).all() else level_w


def _raise_together(problem: Problem, power_w: Floats, highest: float) -> Floats:
    """Powers that meet the largest multiple of all needs, between 1 and `highest`."""
    large = len(problem.need_w) > _LARGE_SITE_DEVICES
    lowest = 1.0
    while highest > lowest * (_LARGE_SITE_PRECISION if large else _MARGIN_PRECISION):
        factor = (lowest * highest) ** 0.5
        tried_w = solve(replace(problem, need_w=problem.need_w * factor)).power_w
        if (problem.links.apply(tried_w) >= problem.need_w * factor * MET).all():
            lowest = factor
            power_w = tried_w
        else:
            highest = factor
    return power_w
