"""`approx`: each beacon alone serves the devices to which it is the strongest.

The approximation of Rosabal et al. (arXiv 2106.12968). It needs no solver.
"""

from pb_controller.core.allocate import strongest_beacon_w
from pb_controller.core.demand import threshold_demand
from pb_controller.core.policies.base import Decision, Situation
from pb_controller.solvers.problem import Solution


class Approx:
    learns = False
    strongest_beacon_only = True

    def decide(self, situation: Situation) -> Decision:
        supply = situation.supply
        demand = threshold_demand(situation.site, situation.energy_j, supply.reach_w)
        return Decision(Solution(strongest_beacon_w(supply, demand), 0.0), demand, situation.state)
