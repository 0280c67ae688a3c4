"""The long run: the least power that covers every device's mean draw, and the room to spare."""

from dataclasses import dataclass, replace

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site
from pb_controller.solvers.problem import ESSENTIAL_W, Problem
from pb_controller.solvers.solve import solve

# A need counts as met within the solvers' tolerance.
MET = 1 - 1e-4
# Under limits the common margin is found by bisection, to this ratio.
_MARGIN_PRECISION = 1.002
_LARGE_SITE_PRECISION = 1.05
_LARGE_SITE_DEVICES = 2000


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


def steady_state(site: Site) -> SteadyState:
    peak_w = peak_power_w(site)
    margin = margin_at(site, peak_w)
    need_w = np.where(margin < 0, 0.0, incident_need_w(site))
    return SteadyState(solve(least_power_problem(site, need_w)).power_w, peak_w, margin)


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
        upper_w=site.beacons.max_power_w,
        exposure=exposure,
        allowance_w_m2=None if exposure is None else np.full(len(exposure.near_gain), limit_w_m2),
        budget_w=site.settings.control.budget_w,
    )


def peak_power_w(site: Site) -> Floats:
    """Full power; under limits, the allowed powers that give the weakest device the most."""
    full_w = site.beacons.max_power_w
    budget_w = site.settings.control.budget_w
    if site.exposure is None and (budget_w is None or budget_w >= full_w.sum()):
        return full_w
    full_margin = margin_at(site, full_w)
    required = (1 + site.settings.plan.margin) / MET**2
    problem = least_power_problem(site, np.where(full_margin < 0, 0.0, incident_need_w(site)))
    power_w = solve(problem).power_w
    served = (problem.need_w > 0) & (margin_at(site, power_w) + 1 >= MET)
    if served.any():
        problem = replace(problem, need_w=np.where(served, problem.need_w, 0.0))
        power_w = _raise_together(problem, power_w, 1 + float(full_margin[served].min()))
        if margin_at(site, power_w)[served].min() < site.settings.plan.margin:
            power_w = _margin_for_most(problem, power_w, required)
    # What the limits still allow goes first to the required margin, then toward full power.
    for need_w in (problem.need_w * required, site.links.apply(full_w)):
        power_w = solve(replace(problem, need_w=need_w, lower_w=power_w)).power_w
    return power_w


def _margin_for_most(problem: Problem, level_w: Floats, required: float) -> Floats:
    """One tight spot holds all at `level_w`. Give most their margin, and still feed the rest."""
    wanted_w = solve(replace(problem, need_w=problem.need_w * required)).power_w
    level = problem.links.apply(level_w)
    wanted = problem.links.apply(wanted_w)
    tight = wanted < problem.need_w * required * MET
    need_w = problem.need_w * required
    need_w[tight] = (problem.need_w + np.minimum(level, need_w))[tight] / 2
    worth_w = problem.worth_w * np.where(tight, 10, 1)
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
