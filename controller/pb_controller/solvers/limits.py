"""The last step of every solver: powers that keep the bounds, the exposure and the budget.

This repairs a solver's own answer. What goes on air is checked again, independently, in `safety`.
"""

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.model.field import Field
from pb_controller.solvers.problem import Problem

# Of an allowance: keeps a sum that is rounded another way on the safe side too.
_CLEARANCE = 1e-12
# A cut of less than this share is not worth aiming at the beacons that cause it.
_SMALL_CUT = 1e-3
# Each pass removes most of what is over. On a fully occupied floor more passes gain under 1%.
_LOCAL_PASSES = 6


def within_limits(problem: Problem, power_w: Floats) -> Floats:
    """Lower `power_w` until every limit holds: first where it is over, then all beacons alike."""
    lower_w = problem.lower_w
    power_w = np.minimum(np.maximum(power_w, lower_w), problem.upper_w)
    for field, allowance in problem.limits:
        share = _fitting_share(field, allowance, lower_w, power_w)
        for _ in range(_LOCAL_PASSES):
            if share.min(initial=1.0) > 1 - _SMALL_CUT:
                break
            power_w = _cut_main_contributors(field, share, lower_w, power_w)
            share = _fitting_share(field, allowance, lower_w, power_w)
        if (least := share.min(initial=1.0)) < 1:
            power_w = np.minimum(lower_w + least * (power_w - lower_w), power_w)
    return power_w


def _fitting_share(field: Field, allowance: Floats, lower_w: Floats, power_w: Floats) -> Floats:
    """Per row: the share of every beacon's rise above `lower_w` that its allowance can take."""
    share = np.ones(len(allowance))
    load = field.at_most(power_w)
    over = load > allowance * (1 - _CLEARANCE)
    if over.any():
        base = field.at_most(lower_w)
        over &= load > base
        room = np.maximum(allowance[over] * (1 - 2 * _CLEARANCE) - base[over], 0.0)
        share[over] = np.minimum(room / (load - base)[over], 1.0)
    return share


def _cut_main_contributors(field: Field, share: Floats, lower_w: Floats, power_w: Floats) -> Floats:
    """Each row that is over cuts its largest contributor to `share`, and lesser ones by less."""
    over = np.flatnonzero(share < 1)
    rise_w = power_w - lower_w
    source = field.near_source[over]
    contribution = field.near_gain[over] * rise_w[source]
    largest = contribution.max(axis=1)
    cut_per_contribution = (1 - share[over]) / np.where(largest > 0, largest, np.inf)
    cut = np.zeros(len(power_w))
    np.maximum.at(cut, source.ravel(), (contribution * cut_per_contribution[:, None]).ravel())
    return np.clip(power_w - cut * rise_w, lower_w, power_w)
