"""One extended Kalman filter per device, over its energy, activity, other income and link gains.

Over a slot,

    energy += harvest(sum of factor x modelled gain x power) + slot x (income - draw(activity))

and everything else drifts slowly. A reading of the energy corrects all of them at once. At first
only their balance is learned, which is what keeps a battery charged. They come apart as the
beacons' powers vary.

A tag is the same filter with a store of one packet. Each packet that is heard takes `packet_j` out
of the store, and shows that the store was then nearly empty. No packet shows that it is not full.

Each slot: predict, correct by whatever was reported, detect a sudden change, and let knowledge that
is overdue for confirmation fade.
"""

from dataclasses import dataclass, replace

import numpy as np

from pb_controller.core.forecast import Harvest
from pb_controller.core.inputs import Inputs
from pb_controller.core.kalman import Filters, beyond_bound
from pb_controller.core.link_prior import refit_priors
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
    is_learning,
    model_is_poor,
    prior_variance,
)
from pb_controller.core.tags import is_lost
from pb_controller.core.validate import (
    GAUGE_END_SD,
    Readings,
    gauge_end,
    gauge_error_j,
    measurement_gap_slots,
    slot_bounds_j,
)
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.battery import activity_spread, draw_w
from pb_controller.model.devices import peak_consumption_j, reserve_j
from pb_controller.model.site import Site

# The noise of one slot.
HARVEST_ERROR = 0.06  # of the harvest: when setpoints arrive, and ripple in the harvester's curve
_SPREAD_MARGIN = 1.13  # on the spread of activity, which keeps false alarms rare
_RECEIVED_POWER_ERROR = 0.25  # 1 dB, as for a typical signal strength indicator
_PACKET_LOSS = 0.1  # the share of packets that may go unheard without meaning a change of gain
_PACKET_TIMING = 0.1  # of a packet's energy: when in the slot it was sent is not known

# Drift per slot, as shares of the prior variance. A draw may change in days, a room in weeks.
_ACTIVITY_DRIFT = 2e-4
_INCOME_DRIFT = 2e-5
_FACTOR_DRIFT = 2e-5
_SOURCE_DRIFT_SD = 0.03  # of another source's peak, per slot: daylight changes within an hour
_SOURCE_MEMORY_S = 3 * 86_400.0
_SURE_SD = 3.0

# The settled averages. Gains take longer than a liar lasts undetected; a draw follows within hours.
_FACTOR_SETTLING_SLOTS = 250.0
_LEARNING_SETTLING_SLOTS = 10.0  # while a poor model is being replaced, it is no yardstick
_LEARNING_GAPS = 5.0  # between readings, which a store must outlast while hopeful gains are tried
_DRAW_SETTLING_SLOTS = 60.0
_RETRY_SHARE = 0.25  # a lowered gain rises this fast relative to its settling, to be tried again

# A two-sided CUSUM test (Page, 1954). These give a false alarm once in some thousand readings, and
# find a shift of 2 deviations in four.
_ALARM_SLACK_SD = 0.8
_ALARM_LEVEL_SD = 4.5
_OUTLIER_SD = 4.0  # what a reading is off beyond this is a jump in energy, and teaches nothing
_SURPRISE_SLOTS = 50.0
_SURPRISE_RANGE = (1.0, 100.0)
_LOWERED_SHARE = 0.7  # of its settled gain: a link below this has been held against its beacon
_SHARE_IN_USE = 0.05  # of a device's harvest: a link that gave less is not what has changed

# Knowledge fades once three measurements in a row are missing. It does so within a fifth of the
# time that a full battery lasts at the stated draw.
_OVERDUE_GAPS = 3.0
_FADE_SHARE_OF_ENDURANCE = 0.2


@dataclass(frozen=True, eq=False)
class _Flow:
    """The predicted flow of energy since the last slot."""

    net_j: Floats
    drift_j2: Floats  # its variance from what is not known about the device and its links
    activity_error: Floats  # the reported activity less the mean; 0 where none was reported
    activity_told: Flags


def slot_spread(site: Site, activity: Floats) -> Floats:
    """The standard deviation of one slot's active share, for devices learned to be this active."""
    devices = site.devices
    slot_s = site.settings.control.slot_s
    stated = activity_spread(devices.activity, devices.burst_s, slot_s)
    return _SPREAD_MARGIN * np.maximum(stated, activity_spread(activity, devices.burst_s, slot_s))


def active_span_j(site: Site) -> Floats:
    """What a slot of full activity costs more than one asleep."""
    return site.settings.control.slot_s * (site.devices.active_w - site.devices.sleep_w)


def estimate(
    site: Site,
    belief: Belief,
    record: Record,
    harvest: Harvest,
    readings: Readings,
    accepted: Flags,
    inputs: Inputs,
) -> Belief:
    """Move the belief on by the elapsed time, and correct it by the `accepted` readings."""
    devices = site.devices
    elapsed_slots = inputs.elapsed_slots
    filters = Filters(belief.mean, belief.covariance)
    prior = prior_variance(site, belief.link_beacon.shape[1])
    spread = slot_spread(site, belief.mean[:, ACTIVITY])

    flow = _predict(site, filters, belief, harvest, readings, accepted, spread, elapsed_slots)
    _drift(filters, prior, belief.source_w)
    if flow.activity_told.any():
        _correct_by_activity(filters, flow, spread)
    if (readings.received_w >= 0).any():
        _correct_by_received_power(filters, harvest, readings)

    measured = accepted & readings.measured
    age_slots = np.where(measured, readings.age_slots, 0.0)
    evidence = _gauge_evidence(site, belief, record, readings, measured, flow, spread, inputs)
    if devices.is_tag.any():
        evidence = _with_tags(evidence, site, record, harvest, readings, inputs)
    score, error_j = _correct_by_energy(filters, evidence)

    scores = np.column_stack([score, flow.activity_error / (spread + 1e-30)])
    scores = scores.clip(-_OUTLIER_SD, _OUTLIER_SD)
    alarm, changed = _detect_change(belief.alarm, scores, evidence.compared)
    if changed.any():
        beyond_gauge_j = error_j - _OUTLIER_SD * np.sqrt(evidence.noise_j2)
        error_w = beyond_gauge_j / (site.settings.control.slot_s * (belief.unseen_slots + 1))
        error_w *= ~is_learning(site, belief)  # there, a wrong gain is the likelier cause
        _reopen(filters, prior, belief, harvest, flow, changed, error_w)

    if model_is_poor(site):
        belief = _learn_channel(site, filters, belief, record, evidence.compared)
    _keep_in_range(site, filters, evidence, belief.lessons > 0)
    seen = measured | (readings.packets > 0) | (devices.is_tag & (readings.received_w >= 0))
    unseen_slots = np.where(seen, 0.0, belief.unseen_slots + elapsed_slots)
    _fade(site, filters, belief, record, unseen_slots, elapsed_slots)

    lost_j, gained_j = slot_bounds_j(site, belief, harvest, elapsed_slots)
    aged = age_slots / max(elapsed_slots, 1.0)
    surprise = belief.surprise * (1 + evidence.compared * (scores[:, 0] ** 2 - 1) / _SURPRISE_SLOTS)
    return replace(
        _settle(belief, filters, evidence.compared & (evidence.side == 0)),
        source_w=_source_w(site, belief, filters, elapsed_slots),
        alarm=alarm,
        surprise=surprise.clip(*_SURPRISE_RANGE),
        drift_sd_j=np.sqrt(np.maximum(flow.drift_j2, 0.0)) / max(elapsed_slots, 1.0),
        floor_j=np.where(measured, readings.energy_j - aged * lost_j, belief.floor_j - lost_j),
        ceiling_j=np.where(
            measured, readings.energy_j + aged * gained_j, belief.ceiling_j + gained_j
        ),
        unseen_slots=unseen_slots,
    )


def _predict(
    site: Site,
    filters: Filters,
    belief: Belief,
    harvest: Harvest,
    readings: Readings,
    accepted: Flags,
    spread: Floats,
    elapsed_slots: float,
) -> _Flow:
    """Add the harvest and take the draw. A reported activity covers the last slot only."""
    devices = site.devices
    slot_s = site.settings.control.slot_s
    span_j = active_span_j(site)
    told = accepted & (readings.active >= 0) & (readings.age_slots < 1) & (spread > 0)
    guessed_slots = elapsed_slots - told * min(elapsed_slots, 1.0)
    activity_error = np.where(told, readings.active - belief.mean[:, ACTIVITY], 0.0)

    mean_draw_w = draw_w(belief.mean[:, ACTIVITY], devices.sleep_w, devices.active_w)
    spent_j = elapsed_slots * slot_s * (mean_draw_w - belief.mean[:, INCOME])
    spent_j += activity_error * span_j
    spent_j = np.where(devices.is_tag, readings.packets * devices.packet_j, spent_j)

    slope = np.zeros(belief.mean.shape)
    slope[:, ACTIVITY] = -guessed_slots * span_j
    slope[:, INCOME] = elapsed_slots * slot_s
    slope[:, FACTORS] = harvest.per_factor_j
    harvest_j = np.maximum(harvest.expected_j, harvest.settled_j)
    noise_j2 = guessed_slots * (spread * span_j) ** 2 + (HARVEST_ERROR * harvest_j) ** 2
    noise_j2 += _PACKET_LOSS * devices.packet_j * harvest.expected_j
    net_j = harvest.expected_j - spent_j
    drift_j2 = filters.advance(ENERGY, net_j, slope, belief.surprise * noise_j2)
    return _Flow(net_j, drift_j2, activity_error, told)


def _drift(filters: Filters, prior: Floats, source_w: Floats) -> None:
    filters.variance[:, ACTIVITY] += _ACTIVITY_DRIFT * prior[:, ACTIVITY]
    filters.variance[:, INCOME] += _INCOME_DRIFT * prior[:, INCOME]
    filters.variance[:, INCOME] += (_SOURCE_DRIFT_SD * source_w) ** 2
    filters.variance[:, FACTORS] += _FACTOR_DRIFT * prior[:, FACTORS]


def _correct_by_activity(filters: Filters, flow: _Flow, spread: Floats) -> None:
    """One slot's activity is a noisy measurement of the mean activity."""
    total = filters.variance[:, ACTIVITY] + spread**2 + 1e-30
    score = flow.activity_error / np.sqrt(total)
    filters.correct(filters.covariance[:, ACTIVITY], total, score, flow.activity_told.astype(float))


def _correct_by_received_power(filters: Filters, harvest: Harvest, readings: Readings) -> None:
    """A reported RF power measures the gains directly, with no harvester in between."""
    slope = np.zeros(filters.mean.shape)
    slope[:, FACTORS] = harvest.peak_parts_w
    expected_w = np.vecdot(slope, filters.mean)
    told = (readings.received_w >= 0) & (expected_w > 0)
    received_w = np.where(told, readings.received_w, expected_w)
    shared = filters.covariance_with(slope)
    total = np.vecdot(slope, shared) + (_RECEIVED_POWER_ERROR * expected_w) ** 2 + 1e-60
    score = ((received_w - expected_w) / np.sqrt(total)).clip(-_OUTLIER_SD, _OUTLIER_SD)
    filters.correct(shared, total, score, told * 1.0)


@dataclass(frozen=True, eq=False)
class _Evidence:
    """What this slot says about each device's stored energy."""

    compared: Flags  # there is something to set against the prediction
    energy_j: Floats
    noise_j2: Floats
    side: Floats  # 0: it is `energy_j`. 1: it is at least that. -1: at most.
    restart: Flags  # the energy is now `restart_j`, whatever went before
    restart_j: Floats


def _gauge_evidence(
    site: Site,
    belief: Belief,
    record: Record,
    readings: Readings,
    measured: Flags,
    flow: _Flow,
    spread: Floats,
    inputs: Inputs,
) -> _Evidence:
    devices = site.devices
    age_slots = np.where(measured, readings.age_slots, 0.0)
    reading_j = np.where(measured, readings.energy_j, 0.0)
    side = gauge_end(devices, readings.energy_j) * measured
    margin_j = GAUGE_END_SD * devices.gauge_j
    bound_j = np.where(side > 0, devices.capacity_j - margin_j, margin_j)
    now_j = reading_j + age_slots * flow.net_j / max(inputs.elapsed_slots, 1.0)
    # A first reading, or one from a new battery, has no past to be compared with.
    first = measured & (readings.swapped | np.isinf(belief.unseen_slots))
    return _Evidence(
        compared=measured & ~first,
        energy_j=np.where(side == 0, now_j, bound_j),
        noise_j2=gauge_error_j(devices, record) ** 2
        + age_slots * (spread * active_span_j(site)) ** 2,
        side=side,
        restart=first | (side != 0),
        restart_j=reading_j,
    )


def _with_tags(
    gauges: _Evidence,
    site: Site,
    record: Record,
    harvest: Harvest,
    readings: Readings,
    inputs: Inputs,
) -> _Evidence:
    """After a packet, a tag holds up to one slot's harvest. Without one, under a packet's worth."""
    tag = site.devices.is_tag
    packet_j = site.devices.packet_j
    sent = readings.packets > 0
    left_j = np.minimum(harvest.expected_j, packet_j)
    # Silence says nothing if nobody was counting, or if the tag may be gone. A tag that has only
    # ever been known by its received power has no packets to count.
    counted = inputs.elapsed_slots < site.settings.control.lease_slots
    uncounted = tag & (is_lost(site, record) | (not counted) | ((readings.received_w >= 0) & ~sent))
    noise_j2 = sent * left_j**2 / 12 + (_PACKET_TIMING * packet_j) ** 2
    return _Evidence(
        compared=np.where(tag, ~uncounted, gauges.compared),
        energy_j=np.where(tag, np.where(sent, left_j / 2, packet_j), gauges.energy_j),
        noise_j2=np.where(tag, np.where(uncounted, packet_j**2 / 12, noise_j2), gauges.noise_j2),
        side=np.where(tag, -1.0 * ~sent, gauges.side),
        restart=gauges.restart | uncounted,
        restart_j=np.where(tag, packet_j / 2, gauges.restart_j),
    )


def _correct_by_energy(filters: Filters, evidence: _Evidence) -> tuple[Floats, Floats]:
    """Returns how far off the prediction was: in standard deviations, and in J."""
    total_j2 = filters.variance[:, ENERGY] + evidence.noise_j2
    total_j = np.sqrt(total_j2)
    score = (evidence.energy_j - filters.mean[:, ENERGY]) / total_j * evidence.compared
    weight = evidence.compared.astype(float)
    bounded = np.flatnonzero(evidence.compared & (evidence.side != 0))
    side = evidence.side[bounded]
    excess, weight[bounded] = beyond_bound(side * score[bounded])
    score[bounded] = side * excess
    taught = score.clip(-_OUTLIER_SD, _OUTLIER_SD)
    filters.mean[:, ENERGY] += (score - taught) * total_j
    filters.correct(filters.covariance[:, ENERGY], total_j2, taught, weight)
    return score, score * total_j


def _detect_change(alarm: Floats, scores: Floats, compared: Flags) -> tuple[Floats, Flags]:
    """The new cumulative sums, and per device whether its energy or its activity has shifted."""
    pushed = alarm + np.concatenate([scores, -scores], axis=1) - _ALARM_SLACK_SD
    alarm = np.where(compared[:, None], np.maximum(pushed, 0.0), alarm)
    changed = np.maximum(alarm[:, :2], alarm[:, 2:]) > _ALARM_LEVEL_SD
    return alarm * ~changed.any(axis=1, keepdims=True), changed


def _reopen(
    filters: Filters,
    prior: Floats,
    belief: Belief,
    harvest: Harvest,
    flow: _Flow,
    changed: Flags,
    error_w: Floats,
) -> None:
    """Make whatever may have caused a change as uncertain as it was at the start."""
    balance_changed, activity_changed = changed.T
    part_j = harvest.per_factor_j * belief.settled_factor
    in_use = part_j > _SHARE_IN_USE * part_j.sum(axis=1, keepdims=True)
    least = np.zeros(prior.shape)
    least[:, FACTORS] = prior[:, FACTORS] * belief.settled_factor**2 * in_use
    # A source may be of any size, and may stop altogether.
    income_w = np.maximum(np.maximum(error_w, 0.0), filters.mean[:, INCOME])
    least[:, INCOME] = np.maximum(prior[:, INCOME], income_w**2 * (prior[:, INCOME] > 0))
    least[:, ACTIVITY] = prior[:, ACTIVITY] * ~flow.activity_told
    least *= balance_changed[:, None]
    least[:, ACTIVITY] += activity_changed * flow.activity_error**2
    np.maximum(filters.variance, least, out=filters.variance)


def _learn_channel(
    site: Site, filters: Filters, belief: Belief, record: Record, compared: Flags
) -> Belief:
    """Refit the links' priors. That raises untried gains, which a battery must be able to bear."""
    devices = site.devices
    control = site.settings.control
    busy_j = peak_consumption_j(devices, control.slot_s)
    charged = filters.mean[:, ENERGY] > reserve_j(devices, control) + busy_j
    lasts = _LEARNING_GAPS * measurement_gap_slots(site, record) * busy_j < devices.capacity_j
    learning = compared & ~devices.is_tag & lasts & (charged | (belief.lessons > 0))
    prior_mean, prior_precision = refit_priors(
        site, filters, belief.prior_mean, belief.prior_precision, learning, belief.lessons
    )
    lessons = belief.lessons + learning
    return replace(belief, prior_mean=prior_mean, prior_precision=prior_precision, lessons=lessons)


def _keep_in_range(site: Site, filters: Filters, evidence: _Evidence, refitted: Flags) -> None:
    """Apply the limits of the battery, and of what a share and a gain can be."""
    devices = site.devices
    mean = filters.mean
    filters.restart(ENERGY, evidence.restart, evidence.restart_j, evidence.noise_j2)
    unmeasured = ~evidence.compared & ~evidence.restart
    if unmeasured.any():
        filters.saturate(ENERGY, devices.capacity_j, unmeasured)
    mean[:, ENERGY] = mean[:, ENERGY].clip(
        0.0, np.where(devices.is_tag, np.inf, devices.capacity_j)
    )
    mean[:, ACTIVITY] = mean[:, ACTIVITY].clip(0.0, 1.0)
    clipped = mean[:, FACTORS].clip(*FACTOR_RANGE)
    clipped[refitted, :-1] = mean[refitted, LINK_FACTORS]  # their own prior keeps them in range
    mean[:, FACTORS] = clipped


def _fade(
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
    lost_tag = is_lost(site, record)
    if not (overdue | lost_tag).any():
        return
    endurance_slots = devices.capacity_j / (slot_s * devices.mean_draw_w + 1e-30)
    fade_slots = np.maximum(gap_slots, _FADE_SHARE_OF_ENDURANCE * endurance_slots)
    share = -np.expm1(-elapsed_slots / fade_slots)

    mean = filters.mean
    gap = np.zeros(mean.shape)
    gap[:, ACTIVITY] = np.maximum(devices.activity - mean[:, ACTIVITY], 0.0)
    gap[:, INCOME] = -np.maximum(mean[:, INCOME], 0.0)
    gap[:, FACTORS] = np.minimum(_proven_factors(belief) - mean[:, FACTORS], 0.0)
    gap *= (overdue & ~devices.is_tag)[:, None]
    # A tag that has gone says nothing about its links, although its silence has lowered them.
    gap[lost_tag, FACTORS] = (belief.settled_factor - mean[:, FACTORS])[lost_tag]
    step = share[:, None] * gap
    mean += step
    filters.variance += 2 * step * gap  # adds up to the square of the whole gap
    # The change may have come right after the last measurement.
    more_j = step[:, ACTIVITY] * active_span_j(site) - step[:, INCOME] * slot_s
    backdated_j = more_j * np.where(overdue, unseen_slots, 0.0)
    mean[:, ENERGY] = np.maximum(mean[:, ENERGY] - backdated_j, 0.0)


def _source_w(site: Site, belief: Belief, filters: Filters, elapsed_slots: float) -> Floats:
    """A fading maximum of the income, counted only while that is surely above zero."""
    income_w = filters.mean[:, INCOME]
    sure = (income_w > 0) & (income_w**2 > _SURE_SD**2 * filters.variance[:, INCOME])
    kept = np.exp(-elapsed_slots * site.settings.control.slot_s / _SOURCE_MEMORY_S)
    source_w: Floats = np.maximum(kept * belief.source_w, income_w * sure)
    return source_w


def _settle(belief: Belief, filters: Filters, compared: Flags) -> Belief:
    """The belief with the filters' result, and with its slow averages moved on."""
    mean = filters.mean
    learning = (belief.lessons > 0) & (belief.lessons < LEARNING_READINGS)
    slots = np.where(learning, _LEARNING_SETTLING_SLOTS, _FACTOR_SETTLING_SLOTS)
    factors = np.maximum(mean[:, FACTORS], FACTOR_RANGE[0])
    pull = (factors - belief.settled_factor) * (compared / slots)[:, None]
    mean[:, FACTORS] -= _RETRY_SHARE * np.minimum(pull, 0.0) * ~learning[:, None]
    share = compared / _DRAW_SETTLING_SLOTS
    return replace(
        belief,
        mean=mean,
        covariance=filters.covariance,
        settled_factor=belief.settled_factor + pull,
        settled_activity=belief.settled_activity
        + share * (mean[:, ACTIVITY] - belief.settled_activity),
        settled_income_w=belief.settled_income_w
        + share * (mean[:, INCOME] - belief.settled_income_w),
    )


def _proven_factors(belief: Belief) -> Floats:
    """The settled gains. But a refitted one may be high only because it was never tried."""
    highest = np.where(belief.lessons > 0, 1.0, np.inf)
    return np.minimum(belief.settled_factor, highest[:, None])


def discard_recent(site: Site, belief: Belief, devices: Flags) -> Belief:
    """Drop what these devices' recent reports have taught, and take their next reading as new."""
    if not devices.any():
        return belief
    mean = belief.mean.copy()
    mean[devices, ACTIVITY] = belief.settled_activity[devices]
    mean[devices, INCOME] = belief.settled_income_w[devices]
    mean[devices, FACTORS] = _proven_factors(belief)[devices]
    prior = prior_variance(site, belief.link_beacon.shape[1])[devices]
    covariance = belief.covariance.copy()
    covariance[devices] = prior[:, :, None] * np.eye(prior.shape[1])
    precision = belief.prior_precision.copy()
    precision[devices] = 1 / (prior[:, FACTORS] + 1e-30)
    return replace(
        belief,
        mean=mean,
        covariance=covariance,
        prior_mean=np.where(devices[:, None], mean[:, FACTORS], belief.prior_mean),
        prior_precision=precision,
        lessons=belief.lessons * ~devices,
        floor_j=np.where(devices, -np.inf, belief.floor_j),
        ceiling_j=np.where(devices, np.inf, belief.ceiling_j),
        unseen_slots=np.where(devices, np.inf, belief.unseen_slots),
    )


def reset_links_to(site: Site, belief: Belief, beacons: Flags) -> Belief:
    """Undo what was held against the links of beacons that have now spoken for the first time.

    A beacon that never speaks is assumed to obey. These may in fact have been off until now.
    """
    if not beacons.any():
        return belief
    lowered = belief.mean[:, LINK_FACTORS] < belief.settled_factor[:, :-1] * _LOWERED_SHARE
    misjudged = np.asarray((lowered & beacons[belief.link_beacon]).any(axis=1))
    return discard_recent(site, belief, misjudged)
