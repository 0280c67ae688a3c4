"""A small problem written out as one matrix, in the form both exact methods read."""

from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.solvers.problem import Problem


@dataclass(frozen=True, eq=False)
class DenseRows:
    """Minimise `sum(power) + sum(price * max(floor - matrix @ power, 0))`.

    The rows are the lower bounds, the upper bounds, the needs and the limits, in that order.
    Upper bounds and limits are negated, and a row that must hold has an infinite price. Each row
    is scaled to sum to one, so that it reads in beacon watts and no tolerance decides the answer.
    """

    matrix: Floats
    floor_w: Floats
    price: Floats
    needs: slice

    @staticmethod
    def of(problem: Problem) -> "DenseRows":
        beacons = len(problem.upper_w)
        identity = np.eye(beacons)
        blocks = [identity, -identity, problem.links.matrix]
        floors = [problem.lower_w, -problem.upper_w, problem.need_w]
        for field, allowance in problem.limits:
            blocks.append(-field.matrix)
            # Lower bounds right at a limit would leave rounding to decide if anything is feasible.
            floors.append(-np.maximum(allowance, field.apply(problem.lower_w) * (1 + 1e-9)))
        matrix, floor_w = np.concatenate(blocks), np.concatenate(floors)
        scale = np.abs(matrix.dot(np.ones(beacons)))
        scale[scale == 0] = 1.0
        matrix /= scale[:, None]
        floor_w /= scale
        needs = slice(2 * beacons, 2 * beacons + len(problem.need_w))
        price = np.full(len(floor_w), np.inf)
        # No need is a row that always holds: it keeps its place, so the last basis still fits.
        np.divide(problem.worth_w, floor_w[needs], out=price[needs], where=floor_w[needs] > 0)
        return DenseRows(matrix, floor_w, price, needs)
