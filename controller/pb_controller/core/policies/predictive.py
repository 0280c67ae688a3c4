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
    if not beacons.idle_w.any():
        return decision
    return replace(decision, waveform=_least_supply_power(situation, decision))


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
