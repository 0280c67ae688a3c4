"""The filters' third step: notice that a device's world has changed, and learn it anew."""

import numpy as np

from pb_controller.core.estimation.correct import OUTLIER_SD, Evidence, within_outliers
from pb_controller.core.estimation.kalman import Filters
from pb_controller.core.estimation.predict import Flow
from pb_controller.core.forecast import Harvest
from pb_controller.core.state import (
    ACTIVITY,
    ENERGY,
    FACTORS,
    INCOME,
    Belief,
    is_learning,
    prior_variance,
)
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site

# A two-sided CUSUM test (Page, 1954). These give a false alarm once in some thousand readings, and
# find a shift of 2 deviations in four.
_ALARM_SLACK_SD = 0.8
_ALARM_LEVEL_SD = 4.5
_SHARE_IN_USE = 0.05  # of a device's harvest: a link that gave less is not what has changed

_SURPRISE_SLOTS = 50.0  # long enough that one change is found by the alarm, not taken for noise
_MOST_SURPRISE = 100.0  # ten times the expected error


def detect_change(
    alarm: Floats, energy_score: Floats, flow: Flow, compared: Flags
) -> tuple[Floats, Flags]:
    """The new cumulative sums, and per device whether its energy and its activity have shifted."""
    pushed = np.empty(alarm.shape, order="F")
    pushed[:, 0] = energy_score
    pushed[:, 1] = within_outliers(flow.activity_error / (flow.spread + 1e-30))
    np.negative(pushed[:, :2], out=pushed[:, 2:])
    pushed += alarm - _ALARM_SLACK_SD
    np.maximum(pushed, 0.0, out=pushed)
    np.copyto(pushed, alarm, where=~compared[:, None])
    changed = np.maximum(pushed[:, :2], pushed[:, 2:]) > _ALARM_LEVEL_SD
    np.copyto(pushed, 0.0, where=changed[:, :1] | changed[:, 1:])
    return pushed, changed


def reopen(
    site: Site,
    filters: Filters,
    belief: Belief,
    harvest: Harvest,
    flow: Flow,
    evidence: Evidence,
    changed: Flags,
    error_j: Floats,
) -> None:
    """Make whatever may have caused a change as uncertain as it was at the start."""
    (rows,) = (changed[:, 0] | changed[:, 1]).nonzero()
    if not len(rows):
        return
    balance_changed, activity_changed = changed[rows].T
    settled = belief.settled_factor[rows]
    part_j = harvest.per_factor_j[rows] * settled
    in_use = part_j > _SHARE_IN_USE * part_j.sum(axis=1, keepdims=True)
    least = prior_variance(site, belief.link_beacon.shape[1], rows)
    least[:, ENERGY] = 0.0
    least[:, FACTORS] *= settled**2 * in_use
    least[:, ACTIVITY] *= ~flow.activity_told[rows]

    # A source may be of any size, and may stop altogether.
    beyond_gauge_j = error_j[rows] - OUTLIER_SD * np.sqrt(evidence.noise_j2[rows])
    gained_w = beyond_gauge_j / (site.settings.control.slot_s * (belief.unseen_slots[rows] + 1))
    gained_w *= ~is_learning(site, belief)[rows]  # there, a wrong gain is the likelier cause
    income_w = np.maximum(np.maximum(gained_w, 0.0), filters.mean[rows, INCOME])
    least[:, INCOME] = np.maximum(least[:, INCOME], income_w**2 * (least[:, INCOME] > 0))

    least *= balance_changed[:, None]
    least[:, ACTIVITY] += activity_changed * flow.activity_error[rows] ** 2
    filters.variance[rows] = np.maximum(filters.variance[rows], least)


def next_surprise(surprise: Floats, energy_score: Floats, compared: Flags) -> Floats:
    """The factor on the noise of later predictions that would make their errors as expected."""
    factor: Floats = 1 + (np.square(energy_score) - compared) / _SURPRISE_SLOTS
    return np.minimum(np.maximum(surprise * factor, 1.0), _MOST_SURPRISE)
