"""The last step of `lp` and `predictive`: the linear program, and what stands in if it fails."""

from pb_controller.core.allocate import strongest_beacon_w
from pb_controller.core.demand import Demand
from pb_controller.core.policies.base import Decision, Situation
from pb_controller.solvers.problem import Solution, SolverError
from pb_controller.solvers.solve import solve


def least_power(situation: Situation, demand: Demand) -> Decision:
    state = situation.state
    problem = situation.supply.problem(situation.site, demand.need_w, demand.worth_w)
    try:
        return Decision(solve(problem, state.warm_start, situation.keep_going), demand, state)
    except SolverError as error:
        fallback = Solution(strongest_beacon_w(situation.supply, demand), gap=1.0)
        return Decision(fallback, demand, state, solver_failure=str(error))
