"""A small problem written out as one matrix, in the form that the simplex method reads."""

from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.solvers.problem import Problem

# Lower bounds right at a limit would leave rounding to decide whether anything is feasible.
_ROOM_ABOVE_LOWER_BOUNDS = 1e-9


@dataclass(frozen=True, eq=False)
class DenseRows:
    """Minimise `cost @ power + sum(price * max(floor_w - matrix @ power, 0))`.

    The rows are the lower bounds, the upper bounds, the needs and the limits, in that order.
    Upper bounds and limits are negated, and a row that must hold has an infinite price. Each row
    is scaled to sum to one, so that it reads in beacon watts and no tolerance decides the answer.
    """

    cost: Floats  # per beacon
    matrix: Floats  # (rows, beacons)
    floor_w: Floats
    price: Floats  # of one watt below the floor
    needs: slice  # which rows they are

    @staticmethod
    def of(problem: Problem) -> "DenseRows":
        beacons = len(problem.upper_w)
        identity = np.eye(beacons)
        blocks = [identity, -identity, problem.links.matrix]
        floors = [problem.lower_w, -problem.upper_w, problem.need_w]
        for field, allowance in problem.limits:
            least = field.apply(problem.lower_w) * (1 + _ROOM_ABOVE_LOWER_BOUNDS)
            blocks.append(-field.matrix)
            floors.append(-np.maximum(allowance, least))
        matrix = np.concatenate(blocks)
        floor_w = np.concatenate(floors)
        scale = np.abs(matrix.dot(np.ones(beacons)))
        scale[scale == 0] = 1.0
        matrix /= scale[:, None]
        floor_w /= scale
        needs = slice(2 * beacons, 2 * beacons + len(problem.need_w))
        price = np.full(len(floor_w), np.inf)
        # A device that needs nothing keeps its row, so that the last slot's basis still fits.
        np.divide(problem.worth_w, floor_w[needs], out=price[needs], where=floor_w[needs] > 0)
        return DenseRows(problem.cost_per_w, matrix, floor_w, price, needs)
