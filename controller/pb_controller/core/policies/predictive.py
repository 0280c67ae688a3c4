"""`predictive`: the least summed power that covers each device's learned draw.

Batteries absorb the noise in consumption, so the beacons stay near their cheapest mix.
"""

from dataclasses import replace

from pb_controller.core.charging import predictive_demand
from pb_controller.core.policies.base import Decision, Situation
from pb_controller.core.policies.least_power import least_power
from pb_controller.core.policies.probing import probe
from pb_controller.core.strategy import review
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
        if (probed := probe(situation)) is None:
            decision = least_power(situation, demand)
        else:
            decision = least_power(probed, predictive_demand(site, probed.state, probed.supply))
            decision = replace(decision, demand=demand, state=state)
        return replace(decision, solver_failure=decision.solver_failure or failure)
