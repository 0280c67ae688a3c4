"""HiGHS, for the small problems on which plain pivoting gives up."""

import highspy
import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.solvers.dense import DenseRows
from pb_controller.solvers.problem import Solution, SolverError

# A need of a picowatt is worth 1e15 per beacon watt, which is beyond what HiGHS can weigh.
_PRICE_CEILINGS = (1e13, 1e10, 1e7)
_ITERATIONS_PER_ROW = 50


def solve_with_highs(rows: DenseRows, lower_w: Floats, upper_w: Floats) -> Solution:
    can_bind = np.minimum(rows.matrix * lower_w, rows.matrix * upper_w).sum(axis=1) < rows.floor_w
    can_bind[: rows.needs.start] = False
    matrix, floor_w, price = rows.matrix[can_bind], rows.floor_w[can_bind], rows.price[can_bind]
    soft = np.flatnonzero(np.isfinite(price)).astype(np.int32)
    beacons, row_count = len(upper_w), len(floor_w)
    for ceiling in _PRICE_CEILINGS:
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        options: dict[str, bool | float | str] = {
            "output_flag": False,
            "solver": "simplex",
            "presolve": "off",
            "simplex_iteration_limit": _ITERATIONS_PER_ROW * (row_count + beacons),
            "primal_feasibility_tolerance": 1e-10,
            "small_matrix_value": 1e-12,
        }
        for option, value in options.items():
            highs.setOptionValue(option, value)
        highs.addVars(beacons, lower_w, upper_w)
        highs.changeColsCost(beacons, np.arange(beacons, dtype=np.int32), np.ones(beacons))
        highs.addRows(
            row_count,
            floor_w,
            np.full(row_count, np.inf),
            matrix.size,
            np.arange(row_count, dtype=np.int32) * beacons,
            np.tile(np.arange(beacons, dtype=np.int32), row_count),
            matrix.ravel(),
        )
        highs.addCols(  # the unmet part of each need
            len(soft),
            np.minimum(price[soft], ceiling),
            np.zeros(len(soft)),
            floor_w[soft],
            len(soft),
            np.arange(len(soft), dtype=np.int32),
            soft,
            np.ones(len(soft)),
        )
        highs.run()
        status = highs.getModelStatus()
        if status == highspy.HighsModelStatus.kOptimal:
            return Solution(np.array(highs.getSolution().col_value[:beacons]), 0.0)
    raise SolverError(f"HiGHS ended with: {highs.modelStatusToString(status)}")
