"""The last step of `lp` and `predictive`: the linear program, and what stands in if it fails."""

from dataclasses import replace

from pb_controller.core.allocate import strongest_beacon_w
from pb_controller.core.demand import Demand
from pb_controller.core.policies.base import Decision, Situation
from pb_controller.model.arrays import Floats
from pb_controller.solvers.problem import Solution, SolverError
from pb_controller.solvers.solve import solve


def least_power(situation: Situation, demand: Demand, cost: Floats | None = None) -> Decision:
    """`cost` is each beacon's price for one radiated watt; the same for all if None."""
    state = situation.state
    problem = situation.supply.problem(situation.site, demand.need_w, demand.worth_w)
    problem = replace(problem, cost=cost)
    try:
        return Decision(solve(problem, state.warm_start, situation.keep_going), demand, state)
    except SolverError as error:
        fallback = Solution(strongest_beacon_w(situation.supply, demand), gap=1.0)
        return Decision(fallback, demand, state, solver_failure=str(error))
