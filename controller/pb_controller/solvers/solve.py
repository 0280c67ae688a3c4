"""Solve a problem with whichever solver suits its size."""

from collections.abc import Callable, Mapping

from pb_controller.solvers.exact import solve_exactly
from pb_controller.solvers.problem import Problem, Solution
from pb_proto.arrays import Floats


def solve(
    problem: Problem,
    warm_start: Mapping[str, Floats] | None = None,
    keep_going: Callable[[], bool] = lambda: True,
) -> Solution:
    """The same arguments, and the same answers from `keep_going`, give the same bits."""
    if len(problem.upper_w) == 0:
        return Solution(problem.lower_w, 0.0)
    return solve_exactly(problem, warm_start or {})
