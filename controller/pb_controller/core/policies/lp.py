"""`lp`: the least summed power that brings every battery back to the threshold within the slot.

From Rosabal et al. (arXiv 2106.12968). Each need is capped at what full power delivers.
"""

from pb_controller.core.demand import threshold_demand
from pb_controller.core.policies.base import Decision, Situation
from pb_controller.core.policies.least_power import least_power
from pb_controller.solvers.problem import Solution


class Lp:
    learns = False
    strongest_beacon_only = False

    def decide(self, situation: Situation) -> Decision:
        site = situation.site
        state = situation.state
        supply = situation.supply
        demand = threshold_demand(site, situation.energy_j, supply.reach_w)
        unlimited = site.settings.control.budget_w is None and supply.limits.exposure is None
        capped = (demand.need_w >= supply.reach_w) & (supply.reach_w > 0)
        if unlimited and capped.any():
            # Every beacon adds something, so only full power meets a need that was capped at it.
            return Decision(Solution(supply.upper_w, 0.0, state.warm_start), demand, state)
        return least_power(situation, demand)
