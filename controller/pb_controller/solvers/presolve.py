"""Lower each beacon's upper bound towards what the exposure limit allows it alone.

Power density has no least distance, so a beacon close to an occupied cell has a huge gain there.
The large solver sizes its steps by a beacon's range, and would stall on one that can use only a
thousandth of it. A beacon with no useful range left is fixed and its link removed, or that gain
would drown the cell's other links in rounding.
"""

from dataclasses import replace

import numpy as np

from pb_controller.solvers.problem import Problem

# A rise of less than this charges nothing, and the solvers' tolerances are a millionth of it.
_LEAST_USEFUL_RISE_W = 1e-6
_BOUND_OVER_LIMIT = 2.0


def with_tight_bounds(problem: Problem) -> Problem:
    """A problem with the same optimum, to within a microwatt per beacon."""
    exposure = problem.exposure
    allowance_w_m2 = problem.allowance_w_m2
    if exposure is None or allowance_w_m2 is None:
        return problem
    lower_w = problem.lower_w
    room_w_m2 = np.maximum(allowance_w_m2 - exposure.at_most(lower_w), 0.0)
    if exposure.far is not None and (room_w_m2[exposure.far.factor > 0] == 0).any():
        # The far field carries some of every beacon's power to a cell that is already full.
        return replace(problem, upper_w=lower_w, exposure=None, allowance_w_m2=None)

    span_w = problem.upper_w - lower_w
    steep = exposure.near_gain > room_w_m2[:, None] / max(span_w.max(), _LEAST_USEFUL_RISE_W)
    if not steep.any():
        return problem
    cell, link = np.nonzero(steep)
    beacon = exposure.near_source[cell, link]
    gain = exposure.near_gain[cell, link]
    link_rise_w = room_w_m2[cell] / gain
    blocking = link_rise_w < _LEAST_USEFUL_RISE_W
    # The bound is left above what the limit allows, so that the two never tie.
    np.minimum.at(span_w, beacon, np.where(blocking, 0.0, _BOUND_OVER_LIMIT * link_rise_w))
    upper_w = np.where(span_w < problem.upper_w - lower_w, lower_w + span_w, problem.upper_w)
    if not blocking.any():
        return replace(problem, upper_w=upper_w)

    # What a fixed beacon sends down such a link is a constant, and moves to the allowance.
    near_gain = exposure.near_gain.copy()
    near_gain[cell[blocking], link[blocking]] = 0.0
    fixed_w_m2 = np.bincount(cell, gain * lower_w[beacon] * blocking, len(room_w_m2))
    return replace(
        problem,
        upper_w=upper_w,
        exposure=exposure.with_gains(near_gain),
        allowance_w_m2=np.maximum(allowance_w_m2 - fixed_w_m2, 0.0),
    )
