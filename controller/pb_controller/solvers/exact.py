"""The optimum of a small problem; or, when time runs out, a safe answer with a proven gap."""

from collections.abc import Mapping

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.solvers.dense import DenseRows
from pb_controller.solvers.limits import within_limits
from pb_controller.solvers.problem import KeepGoing, Problem, Solution, relative_gap, remembered
from pb_controller.solvers.simplex import Ending, pivot

# An interrupted answer is also tried these shares of the way to full power.
_SHARES_TOWARD_FULL = (0.0, 0.1, 1.0)


def solve_exactly(
    problem: Problem, warm_start: Mapping[str, Floats], keep_going: KeepGoing
) -> Solution | None:
    """None if rounding or cycling kept the simplex method from the optimum."""
    rows = DenseRows.of(problem)
    last_state = remembered(warm_start, "row_state", len(rows.floor_w))
    vertex = pivot(rows, problem.upper_w, last_state, keep_going)
    if vertex.ending is Ending.STALLED and last_state is not None:
        vertex = pivot(rows, problem.upper_w, None, keep_going)
    if vertex.ending is Ending.STALLED:
        return None
    if vertex.multipliers is None:
        power_w = within_limits(problem, vertex.power_w)
        gap = 0.0
    else:
        last_w = remembered(warm_start, "power_w", len(problem.upper_w))
        power_w, gap = _best_so_far(problem, rows, vertex.power_w, last_w, vertex.multipliers)
    return Solution(power_w, gap, {"row_state": vertex.row_state, "power_w": power_w})


def _best_so_far(
    problem: Problem, rows: DenseRows, vertex_w: Floats, last_w: Floats | None, multipliers: Floats
) -> tuple[Floats, float]:
    """The best of a few safe answers, and its gap.

    Until it ends, the dual simplex method has good multipliers but powers that break rows. So the
    last slot's answer and full power are tried as well, each cut back to the limits.
    """
    lower_w = problem.lower_w
    upper_w = problem.upper_w
    # The part of a need that full power cannot deliver is the same in every answer: leave it out.
    need_rows = rows.matrix[rows.needs]
    floor_w = rows.floor_w.copy()
    floor_w[rows.needs] = np.minimum(floor_w[rows.needs], need_rows.dot(upper_w))
    price = np.where(floor_w[rows.needs] > 0, rows.price[rows.needs], 0.0)

    def objective_w(power_w: Floats) -> float:
        missed_w = np.maximum(floor_w[rows.needs] - need_rows.dot(power_w), 0.0)
        return float(rows.cost.dot(power_w) + price.dot(missed_w))

    vertex_w = np.clip(vertex_w, lower_w, upper_w)
    tried_w = [vertex_w + share * (upper_w - vertex_w) for share in _SHARES_TOWARD_FULL]
    if last_w is not None:
        tried_w.append(last_w)
    best_w = min((within_limits(problem, power_w) for power_w in tried_w), key=objective_w)

    # Weak duality: any multipliers within their ranges give a lower bound on the optimum.
    others = slice(rows.needs.start, None)
    net_cost = rows.cost - multipliers[others].dot(rows.matrix[others])
    bound_w = multipliers[others].dot(floor_w[others])
    bound_w += np.minimum(net_cost * lower_w, net_cost * upper_w).sum()
    return best_w, relative_gap(objective_w(best_w), float(bound_w))
