"""`predictive`: the least summed power that covers each device's learned draw.

Batteries absorb the noise in consumption, so the beacons stay near their cheapest mix.
"""

from dataclasses import replace

import numpy as np

from pb_controller.core.charging import predictive_demand
from pb_controller.core.demand import Demand
from pb_controller.core.policies.base import Decision, Situation
from pb_controller.core.policies.least_power import least_power
from pb_controller.core.policies.probing import probe, with_pauses
from pb_controller.core.strategy import review
from pb_controller.model.arrays import Floats
from pb_controller.model.waveform import Levels, Waveform
from pb_controller.planning.supply import cheapest_waveform, cost_per_w
from pb_controller.solvers.problem import SolverError

# Of the way to the optimum, per slot, under a spent budget. From 0.1 to 0.3 the paper's site gets
# 98% of its budget; at 1 it gets 80%.
_MOVED_SHARE = 0.2


class Predictive:
    learns = True
    strongest_beacon_only = False

    def decide(self, situation: Situation) -> Decision:
        site = situation.site
        supply = situation.supply
        failure = None
        try:
            state = review(site, situation.state, supply, situation.inputs, situation.keep_going)
        except SolverError as error:
            state = situation.state
            failure = str(error)
        demand = predictive_demand(site, state, supply)
        situation = replace(situation, state=state)
        if (trial := probe(situation)) is None:
            decision = _cheapest(situation, with_pauses(situation, demand))
        else:
            probed, discount = trial
            probed_demand = predictive_demand(site, probed.state, probed.supply)
            decision = _cheapest(probed, probed_demand, discount)
            decision = replace(decision, demand=demand, state=state)
        return replace(decision, solver_failure=decision.solver_failure or failure)


def _cheapest(situation: Situation, demand: Demand, discount: Floats | None = None) -> Decision:
    """Meet the demand with the least power from the mains; by default, that is what is radiated."""
    beacons = situation.site.beacons
    cost = cost_per_w(beacons, situation.supply.upper_w)
    if discount is not None:
        cost = discount if cost is None else cost * discount
    decision = least_power(situation, demand, cost)
    if (eased_w := _eased_under_budget_w(situation, decision.solution.power_w)) is not None:
        decision = replace(decision, solution=replace(decision.solution, power_w=eased_w))
    if not beacons.idle_w.any():
        return decision
    return replace(decision, waveform=_least_supply_power(situation, decision))


def _eased_under_budget_w(situation: Situation, wanted_w: Floats) -> Floats | None:
    """A step towards these powers, where a spent budget forbids a leap; else None.

    Safety lets no beacon rise until another has been seen to fall, so whatever is moved from one
    to another is lost for a slot. Following every swing of the optimum would waste much of it.
    """
    supply = situation.supply
    budget_w = situation.site.settings.control.budget_w
    if budget_w is None:
        return None
    last_w = situation.state.fleet.setpoints.mean_w.clip(supply.lower_w, supply.upper_w)
    rise_w = np.maximum(wanted_w - last_w, 0.0)
    room_w = max(budget_w - last_w.sum(), 0.0)
    if rise_w.sum() <= room_w:
        return None
    fall_w = np.maximum(last_w - wanted_w, 0.0)
    eased_w: Floats = last_w - _MOVED_SHARE * fall_w + rise_w * (room_w / rise_w.sum())
    return eased_w


def _least_supply_power(situation: Situation, decision: Decision) -> Waveform:
    """The decided mean powers as high levels for short times, which spares the idle draw."""
    site = situation.site
    supply = situation.supply
    mean_w = decision.solution.power_w
    served_w = np.minimum(supply.left_w(decision.demand.need_w), supply.links.apply(mean_w))
    wanted_w = site.harvesters.output_w(served_w) * decision.state.service.waveform_yield
    highest_w = supply.upper_w / Levels.of(site.beacons).max_duty
    standing_w = np.maximum(situation.on_air.standing.level_w, site.beacons.failsafe_w)

    def allowed_w(level_w: Floats) -> Floats:
        return supply.limits.within_exposure_w(np.minimum(level_w, highest_w), standing_w)

    return cheapest_waveform(site, supply.links, mean_w, wanted_w, allowed_w)
