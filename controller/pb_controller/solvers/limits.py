"""The last step of every solver: powers that keep the bounds, the exposure and the budget."""

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.solvers.problem import Problem

# Keeps a sum that is rounded another way on the safe side too.
_CLEARANCE = 1e-12


def within_limits(problem: Problem, power_w: Floats) -> Floats:
    """Move all powers toward their lower bounds, no further than the tightest limit asks."""
    lower_w = problem.lower_w
    power_w = np.minimum(np.maximum(power_w, lower_w), problem.upper_w)
    for field, allowance in problem.limits:
        load = field.at_most(power_w)
        over = load > allowance * (1 - _CLEARANCE)
        if over.any():
            base = field.at_most(lower_w)[over]
            added = load[over] - base
            room = np.maximum(allowance[over] * (1 - 2 * _CLEARANCE) - base, 0.0)
            share = (room[added > 0] / added[added > 0]).min(initial=1.0)
            power_w = np.minimum(lower_w + share * (power_w - lower_w), power_w)
    return power_w
