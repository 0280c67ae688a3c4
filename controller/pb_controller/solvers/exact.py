"""The exact optimum of a small problem."""

from collections.abc import Mapping

from pb_controller.model.arrays import Floats
from pb_controller.solvers.dense import DenseRows
from pb_controller.solvers.limits import within_limits
from pb_controller.solvers.problem import Problem, Solution
from pb_controller.solvers.simplex import solve_by_pivoting


def solve_exactly(problem: Problem, warm_start: Mapping[str, Floats]) -> Solution:
    rows = DenseRows.of(problem)
    solution = solve_by_pivoting(rows, problem.upper_w, warm_start)
    if solution is None and warm_start:
        solution = solve_by_pivoting(rows, problem.upper_w, {})
    if solution is None:
        # Imported late: most daemons never need it, and would pay for it in memory.
        from pb_controller.solvers.highs import solve_with_highs

        solution = solve_with_highs(rows, problem.lower_w, problem.upper_w)
    return Solution(within_limits(problem, solution.power_w), 0.0, solution.warm_start)
