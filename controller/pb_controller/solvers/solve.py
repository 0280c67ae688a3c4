"""Solve a problem with whichever solver suits its size."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.optimize import linprog

from pb_controller.solvers.problem import Problem, Solution, SolverError
from pb_proto.arrays import Floats


def solve(
    problem: Problem,
    warm_start: Mapping[str, Floats] | None = None,
    keep_going: Callable[[], bool] = lambda: True,
) -> Solution:
    """The same arguments, and the same answers from `keep_going`, give the same bits."""
    rows = np.flatnonzero(problem.need_w > 0)
    beacons = len(problem.upper_w)
    gains = problem.links._matrix[rows] / problem.need_w[rows, None]
    matrix, bound = [np.hstack([-gains, -np.eye(len(rows))])], [-np.ones(len(rows))]
    if problem.exposure is not None and problem.allowance_w_m2 is not None:
        matrix.append(np.pad(problem.exposure._matrix, ((0, 0), (0, len(rows)))))
        bound.append(problem.allowance_w_m2)
    if problem.budget_w is not None:
        matrix.append(np.pad(np.ones((1, beacons)), ((0, 0), (0, len(rows)))))
        bound.append(np.array([problem.budget_w]))
    result = linprog(
        np.concatenate([np.ones(beacons), problem.worth_w[rows]]),
        np.vstack(matrix),
        np.concatenate(bound),
        bounds=[*zip(problem.lower_w, problem.upper_w, strict=True)] + [(0, 1)] * len(rows),
    )
    if not result.success:
        raise SolverError(result.message)
    return Solution(result.x[:beacons].clip(problem.lower_w, problem.upper_w), 0.0)
