"""Solve a problem with whichever solver suits its size."""

from collections.abc import Callable, Mapping
from importlib import import_module

from pb_controller.model.arrays import Floats
from pb_controller.model.field import keeps_every_link
from pb_controller.solvers.exact import solve_exactly
from pb_controller.solvers.problem import Problem, Solution

MAX_EXACT_BEACONS = 200
MAX_EXACT_LINKS = 8_000_000


def solve(
    problem: Problem,
    warm_start: Mapping[str, Floats] | None = None,
    keep_going: Callable[[], bool] = lambda: True,
) -> Solution:
    """The same arguments, and the same answers from `keep_going`, give the same bits."""
    if len(problem.upper_w) == 0:
        return Solution(problem.lower_w, 0.0)
    if _is_small(problem):
        return solve_exactly(problem, warm_start or {})
    # Imported late: a small site's daemon would pay for these parts of scipy in memory.
    from pb_controller.solvers.large.solve import solve_large

    return solve_large(problem, warm_start or {}, keep_going)


def preload(devices: int, beacons: int) -> None:
    """Import now what a site of this size would import during its first slot."""
    if beacons > MAX_EXACT_BEACONS or not keeps_every_link(devices, beacons):
        import_module("pb_controller.model.far.field")
        import_module("pb_controller.solvers.large.solve")


def _is_small(problem: Problem) -> bool:
    fields = [problem.links, *(field for field, _ in problem.limits)]
    return (
        len(problem.upper_w) <= MAX_EXACT_BEACONS
        and all(field.far is None for field in fields)
        and sum(field.near_gain.size for field in fields) <= MAX_EXACT_LINKS
    )
