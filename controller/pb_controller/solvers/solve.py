"""Solve a problem with whichever method suits its size."""

from collections.abc import Mapping
from importlib import import_module

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.model.field import keeps_every_link
from pb_controller.solvers.exact import solve_exactly
from pb_controller.solvers.presolve import with_tight_bounds
from pb_controller.solvers.problem import ESSENTIAL_W, KeepGoing, Problem, Solution, SolverError

# A pivot costs beacons squared, and a slot takes more of them as the site grows.
MAX_EXACT_BEACONS = 200
# The large solver is quicker from here on, if no need is essential and there is no limit. That is
# the usual slot of `predictive`, whose needs are estimates that the last 0.4% adds nothing to.
_MAX_EXACT_BEACONS_SOFT = 120
# The exact solver copies every link into one matrix: 64 MB at this size.
MAX_EXACT_LINKS = 8_000_000


def solve(
    problem: Problem,
    warm_start: Mapping[str, Floats] | None = None,
    keep_going: KeepGoing = lambda: True,
) -> Solution:
    """The same arguments, and the same answers from `keep_going`, give the same bits."""
    if len(problem.upper_w) == 0:
        return Solution(problem.lower_w, 0.0)
    problem = with_tight_bounds(problem)
    solution = None
    if _is_small(problem):
        solution = solve_exactly(problem, warm_start or {}, keep_going)
    if solution is None:
        # Imported late: a small site's daemon would pay for these parts of scipy in memory.
        from pb_controller.solvers.large.solve import solve_large

        solution = solve_large(problem, warm_start or {}, keep_going)
    if not np.isfinite(solution.power_w).all():
        raise SolverError("the solver's powers are not finite numbers")
    return solution


def preload(devices: int, beacons: int) -> None:
    """Import now what a site of this size would import during its first slot."""
    if beacons > _MAX_EXACT_BEACONS_SOFT or not keeps_every_link(devices, beacons):
        import_module("pb_controller.model.far.field")
        import_module("pb_controller.solvers.large.solve")


def _is_small(problem: Problem) -> bool:
    fields = [problem.links, *(field for field, _ in problem.limits)]
    soft = not problem.limits and not (problem.worth_w >= ESSENTIAL_W).any()
    return (
        len(problem.upper_w) <= (_MAX_EXACT_BEACONS_SOFT if soft else MAX_EXACT_BEACONS)
        and all(field.far is None for field in fields)
        and sum(len(field.near_gain) for field in fields) * len(problem.upper_w) <= MAX_EXACT_LINKS
    )
