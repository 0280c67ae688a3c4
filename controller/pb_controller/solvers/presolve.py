"""Take out the beacons that an exposure limit leaves no room to rise.

Power density has no least distance, so a beacon inside an occupied cell has an enormous gain
there. Left in, that gain would drown the cell's other links in rounding, and a picowatt of error
at that beacon would break the limit. A cell with no allowance left has the same effect.
"""

from dataclasses import replace

import numpy as np

from pb_controller.solvers.problem import Problem

# A rise of less than this charges nothing, and the solvers' tolerances are a millionth of it.
_LEAST_USEFUL_RISE_W = 1e-6


def without_blocked_beacons(problem: Problem) -> Problem:
    """The same problem, with each such beacon fixed at its lower bound."""
    exposure = problem.exposure
    allowance_w_m2 = problem.allowance_w_m2
    if exposure is None or allowance_w_m2 is None:
        return problem
    lower_w = problem.lower_w
    room_w_m2 = np.maximum(allowance_w_m2 - exposure.at_most(lower_w), 0.0)
    if exposure.far is not None and (room_w_m2[exposure.far.factor > 0] == 0).any():
        # The far field carries some of every beacon's power to a cell that is already full.
        return replace(problem, upper_w=lower_w, exposure=None, allowance_w_m2=None)
    blocking = exposure.near_gain > room_w_m2[:, None] / _LEAST_USEFUL_RISE_W
    if not blocking.any():
        return problem

    blocked = exposure.near_source[blocking]
    upper_w = problem.upper_w.copy()
    upper_w[blocked] = lower_w[blocked]
    # What those links carry is now a constant, which moves to the other side of the limit.
    cell = np.nonzero(blocking)[0]
    fixed_w_m2 = np.bincount(cell, exposure.near_gain[blocking] * lower_w[blocked], len(room_w_m2))
    return replace(
        problem,
        upper_w=upper_w,
        exposure=exposure.with_gains(np.where(blocking, 0.0, exposure.near_gain)),
        allowance_w_m2=np.maximum(allowance_w_m2 - fixed_w_m2, 0.0),
    )
