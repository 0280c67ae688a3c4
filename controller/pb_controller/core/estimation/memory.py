"""The filters' last step: what is confirmed settles, what is not fades, what is false goes."""

from dataclasses import replace

import numpy as np

from pb_controller.core.estimation.kalman import Filters
from pb_controller.core.estimation.predict import active_span_j
from pb_controller.core.record import measurement_gap_slots
from pb_controller.core.state import (
    ACTIVITY,
    ENERGY,
    FACTOR_RANGE,
    FACTORS,
    INCOME,
    LEARNING_READINGS,
    LINK_FACTORS,
    Belief,
    Record,
    prior_variance,
)
from pb_controller.core.tags import is_lost
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.site import Site

# The settled averages. Gains take longer than a liar lasts undetected; a draw follows within hours.
_FACTOR_SETTLING_SLOTS = 250.0
_LEARNING_SETTLING_SLOTS = 10.0  # while a poor model is being replaced, it is no yardstick
_DRAW_SETTLING_SLOTS = 60.0
_RETRY_SHARE = 0.25  # a lowered gain rises this fast relative to its settling, to be tried again
_LOWERED_SHARE = 0.7  # of its settled gain: a link below this has been held against its beacon

_SOURCE_MEMORY_S = 3 * 86_400.0  # a solar cell is remembered through nights and a dull weekend
_SURE_SD = 3.0

# Knowledge fades once three measurements in a row are missing. It does so within a fifth of the
# time that a full battery lasts at the stated draw.
_OVERDUE_GAPS = 3.0
_FADE_SHARE_OF_ENDURANCE = 0.2


def settle(belief: Belief, filters: Filters, measured: Flags) -> tuple[Floats, Floats, Floats]:
    """The slow averages of the gain factors, the activity and the income, moved on by one slot."""
    mean = filters.mean
    counts = measured.astype(float)
    factor_share = counts / _FACTOR_SETTLING_SLOTS
    retry_share: Floats | float = _RETRY_SHARE
    if belief.lessons.any():
        learning = (belief.lessons > 0) & (belief.lessons < LEARNING_READINGS)
        factor_share[learning] = counts[learning] / _LEARNING_SETTLING_SLOTS
        retry_share = np.where(learning[:, None], 0.0, _RETRY_SHARE)
    pull = np.maximum(mean[:, FACTORS], FACTOR_RANGE[0]) - belief.settled_factor
    pull *= factor_share[:, None]
    mean[:, FACTORS] -= retry_share * np.minimum(pull, 0.0)
    draw_share = counts / _DRAW_SETTLING_SLOTS
    return (
        belief.settled_factor + pull,
        belief.settled_activity + draw_share * (mean[:, ACTIVITY] - belief.settled_activity),
        belief.settled_income_w + draw_share * (mean[:, INCOME] - belief.settled_income_w),
    )


def source_w(site: Site, belief: Belief, filters: Filters, elapsed_slots: float) -> Floats:
    """A fading maximum of the income, counted only while that is surely above zero."""
    income_w = filters.mean[:, INCOME]
    sure = np.square(income_w) > _SURE_SD**2 * filters.variance[:, INCOME]
    kept = np.exp(-elapsed_slots * site.settings.control.slot_s / _SOURCE_MEMORY_S)
    highest_w: Floats = np.maximum(kept * belief.source_w, income_w * sure)
    return highest_w


def fade(
    site: Site,
    filters: Filters,
    belief: Belief,
    record: Record,
    unseen_slots: Floats,
    elapsed_slots: float,
) -> None:
    """Without measurements, give up whatever was learned that lets a device do with less power.

    The draw returns to the stated one, other income to none, and gains to their settled values.
    """
    devices = site.devices
    slot_s = site.settings.control.slot_s
    gap_slots = measurement_gap_slots(site, record)
    overdue = np.isfinite(unseen_slots) & (unseen_slots > _OVERDUE_GAPS * gap_slots)
    (rows,) = np.where(devices.is_tag, is_lost(site, record), overdue).nonzero()
    if not len(rows):
        return
    endurance_slots = devices.capacity_j[rows] / (slot_s * devices.mean_draw_w[rows] + 1e-30)
    fade_slots = np.maximum(gap_slots[rows], _FADE_SHARE_OF_ENDURANCE * endurance_slots)
    share = -np.expm1(-elapsed_slots / fade_slots)

    mean = filters.mean[rows]
    gap = np.zeros(mean.shape)
    gap[:, ACTIVITY] = np.maximum(devices.activity[rows] - mean[:, ACTIVITY], 0.0)
    gap[:, INCOME] = -np.maximum(mean[:, INCOME], 0.0)
    gap[:, FACTORS] = np.minimum(_proven_factors(belief, rows) - mean[:, FACTORS], 0.0)
    # A tag that has gone says nothing about its links, although its silence has lowered them.
    tag = devices.is_tag[rows]
    gap[tag] = 0.0
    gap[tag, FACTORS] = belief.settled_factor[rows[tag]] - mean[tag, FACTORS]
    step = share[:, None] * gap
    mean += step
    # The change may have come right after the last measurement.
    more_j = step[:, ACTIVITY] * active_span_j(site)[rows] - step[:, INCOME] * slot_s
    backdated_j = more_j * np.where(tag, 0.0, unseen_slots[rows])
    mean[:, ENERGY] = np.maximum(mean[:, ENERGY] - backdated_j, 0.0)
    filters.mean[rows] = mean
    filters.variance[rows] += 2 * step * gap  # adds up to the square of the whole gap


def discard_recent(site: Site, filters: Filters, belief: Belief, devices: Flags) -> Belief:
    """Drop what these devices' recent reports have taught, and take their next reading as new.

    `filters` has the belief's mean and covariance, and is changed.
    """
    (rows,) = devices.nonzero()
    if not len(rows):
        return belief
    factors = _proven_factors(belief, rows)
    prior = prior_variance(site, belief.link_beacon.shape[1], rows)
    filters.mean[rows, ACTIVITY] = belief.settled_activity[rows]
    filters.mean[rows, INCOME] = belief.settled_income_w[rows]
    filters.mean[rows, FACTORS] = factors
    filters.covariance[rows] = 0.0
    filters.variance[rows] = prior

    def with_rows(values: Floats, new: Floats | float) -> Floats:
        changed = np.copy(values)
        changed[rows] = new
        return changed

    return replace(
        belief,
        mean=filters.mean,
        covariance=filters.covariance,
        prior_mean=with_rows(belief.prior_mean, factors),
        prior_precision=with_rows(belief.prior_precision, 1 / (prior[:, FACTORS] + 1e-30)),
        lessons=with_rows(belief.lessons, 0.0),
        floor_j=with_rows(belief.floor_j, -np.inf),
        ceiling_j=with_rows(belief.ceiling_j, np.inf),
        unseen_slots=with_rows(belief.unseen_slots, np.inf),
    )


def reset_links_to(site: Site, belief: Belief, beacons: Flags) -> Belief:
    """Undo what was held against the links of beacons that have now spoken for the first time.

    A beacon that never speaks is assumed to obey. These may in fact have been off until now.
    """
    if not beacons.any():
        return belief
    lowered = belief.mean[:, LINK_FACTORS] < belief.settled_factor[:, :-1] * _LOWERED_SHARE
    misjudged = np.asarray((lowered & beacons[belief.link_beacon]).any(axis=1))
    return discard_recent(site, Filters(belief.mean, belief.covariance), belief, misjudged)


def _proven_factors(belief: Belief, rows: Ints) -> Floats:
    """The settled gains. But a refitted one may be high only because it was never tried."""
    highest = np.where(belief.lessons[rows] > 0, 1.0, np.inf)
    return np.minimum(belief.settled_factor[rows], highest[:, None])
