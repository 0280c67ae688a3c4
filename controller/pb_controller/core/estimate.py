"""One extended Kalman filter per device, over its energy, its mean activity and its link gains.

With only energy reported, activity and gains cannot be told apart at once; but their balance can,
and the balance is what keeps a battery charged. A sudden change reopens what was settled.
"""

import math
from dataclasses import replace

import numpy as np

from pb_controller.core.forecast import Harvest
from pb_controller.core.inputs import Inputs
from pb_controller.core.state import (
    ACTIVITY,
    ACTIVITY_PRIOR_SD,
    ENERGY,
    FACTORS,
    Belief,
    factor_prior_variance,
    nearest_beacons,
)
from pb_controller.core.validate import Readings, most_spent_j
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.battery import draw_w
from pb_controller.model.site import Site

ACTIVITY_SPREAD = 0.4  # of one slot around the mean; 0.5 is the most that a share can have
_HARVEST_ERROR = 0.06
_ACTIVITY_DRIFT_SD = 0.002  # per slot
_FACTOR_DRIFT = 2e-5  # per slot, as a share of the prior variance
_SETTLING_SLOTS, _ACTIVITY_SETTLING_SLOTS = 250.0, 60.0
_FACTOR_RANGE = (0.01, 16.0)
_ALARM_SLACK_SD, _ALARM_LEVEL_SD = 0.8, 4.5
_GAUGE_END_SD = 2.5  # a reading this close to empty or full only says "at most" or "at least"
# The mean of a standard normal beyond a bound: the inverse Mills ratio. As a table, it spares a
# small site's daemon the import of scipy.
_BOUNDS_SD = np.linspace(-8.0, 24.0, 1601)
_MEAN_BEYOND_SD = np.array(
    [math.exp(-x * x / 2) / math.erfc(x / math.sqrt(2)) for x in _BOUNDS_SD]
) * math.sqrt(2 / math.pi)


def estimate(
    site: Site,
    belief: Belief,
    harvest: Harvest,
    readings: Readings,
    accepted: Flags,
    inputs: Inputs,
) -> Belief:
    """Move the belief on by the elapsed time, and correct it by the accepted readings."""
    devices, slot_s, elapsed = site.devices, site.settings.control.slot_s, inputs.elapsed_slots
    gauge_j = devices.gauge_j
    span_j = slot_s * (devices.active_w - devices.sleep_w)
    mean, covariance = belief.mean.copy(), belief.covariance.copy()
    variance = np.einsum("dii->di", covariance)  # a writable view of the diagonals
    prior_variance = factor_prior_variance(site)
    age_slots = np.where(accepted, readings.age_slots, 0.0)

    # Predict. A reported activity covers the last slot; other slots are taken at the mean.
    told = accepted & (readings.active >= 0) & (age_slots < 1)
    guessed_slots = elapsed - told * min(elapsed, 1.0)
    activity_error = np.where(told, readings.active - mean[:, ACTIVITY], 0.0)
    mean_spent_j = slot_s * draw_w(mean[:, ACTIVITY], devices.sleep_w, devices.active_w)
    net_j = harvest.expected_j - elapsed * mean_spent_j - activity_error * span_j
    mean[:, ENERGY] += net_j
    slope = np.column_stack([np.ones(len(mean)), -guessed_slots * span_j, harvest.per_factor_j])
    with_energy = (covariance @ slope[:, :, None])[:, :, 0]
    slot_noise_j2 = (ACTIVITY_SPREAD * span_j) ** 2
    with_energy[:, ENERGY] = np.vecdot(slope, with_energy) + belief.surprise * (
        guessed_slots * slot_noise_j2 + (_HARVEST_ERROR * harvest.settled_j) ** 2
    )
    covariance[:, ENERGY], covariance[:, :, ENERGY] = with_energy, with_energy
    variance[:, ACTIVITY] += _ACTIVITY_DRIFT_SD**2
    variance[:, FACTORS] += _FACTOR_DRIFT * prior_variance

    # Correct by the activity, and then by the energy.
    if told.any():
        total = variance[:, ACTIVITY] + ACTIVITY_SPREAD**2
        _correct(mean, covariance, ACTIVITY, activity_error / total, told / total)
    restart = accepted & (readings.swapped | np.isinf(belief.unseen_slots))
    compared = accepted & ~restart
    reading_j = np.where(accepted, readings.energy_j, mean[:, ENERGY])
    noise_j2 = gauge_j * gauge_j + age_slots * slot_noise_j2
    total_j = np.sqrt(variance[:, ENERGY] + noise_j2)
    aged_j = reading_j + age_slots * net_j / max(elapsed, 1.0)
    score, information = (aged_j - mean[:, ENERGY]) / total_j * compared, compared * 1.0
    end_j = _GAUGE_END_SD * gauge_j
    side = (reading_j >= devices.capacity_j - end_j) * 1.0 - (reading_j <= end_j)
    at_end = (compared & (side != 0)).nonzero()[0]
    if len(at_end):
        bound_j = np.where(side > 0, devices.capacity_j - end_j, end_j)
        beyond = (side * (bound_j - mean[:, ENERGY]) / total_j)[at_end]
        excess = np.interp(beyond, _BOUNDS_SD, _MEAN_BEYOND_SD) + (beyond - _BOUNDS_SD[-1]).clip(0)
        score[at_end], information[at_end] = side[at_end] * excess, excess * (excess - beyond)
    _correct(mean, covariance, ENERGY, score / total_j, information.clip(0, 1) / total_j**2)

    scores = np.column_stack([score, activity_error / ACTIVITY_SPREAD]).clip(-4, 4)
    pushed = belief.alarm + np.concatenate([scores, -scores], axis=1) - _ALARM_SLACK_SD
    alarm = np.where(compared[:, None], np.maximum(pushed, 0.0), belief.alarm)
    if alarm.max(initial=0.0) > _ALARM_LEVEL_SD:
        balance_changed, habit_changed = (
            np.maximum(alarm[:, :2], alarm[:, 2:]) > _ALARM_LEVEL_SD
        ).T
        room = prior_variance * belief.settled_factor**2
        variance[:, FACTORS] += balance_changed[:, None] * np.maximum(
            room - variance[:, FACTORS], 0
        )
        variance[:, ACTIVITY] += habit_changed * 0.25 + (balance_changed & ~told) * 0.04
        alarm[balance_changed | habit_changed] = 0.0

    # At either end of the battery, and after a restart, the energy says nothing about the past.
    anew = (restart | (side != 0)).nonzero()[0]
    if len(anew):
        kept_j2 = np.where(accepted, noise_j2, variance[:, ENERGY])[anew]
        covariance[anew, ENERGY], covariance[anew, :, ENERGY] = 0.0, 0.0
        mean[anew, ENERGY], variance[anew, ENERGY] = reading_j[anew], kept_j2
    mean[:, ENERGY] = mean[:, ENERGY].clip(0.0, devices.capacity_j)
    mean[:, ACTIVITY] = mean[:, ACTIVITY].clip(0.0, 1.0)
    mean[:, FACTORS] = mean[:, FACTORS].clip(*_FACTOR_RANGE)

    # The two averages draw together, so a link written off and no longer used is tried again.
    pull = (mean[:, FACTORS] - belief.settled_factor) * (compared / _SETTLING_SLOTS)[:, None]
    mean[:, FACTORS] -= 0.25 * np.minimum(pull, 0.0)
    spent_j = most_spent_j(site)
    return Belief(
        mean=mean,
        covariance=covariance,
        link_beacon=belief.link_beacon,
        settled_factor=belief.settled_factor + pull,
        settled_activity=belief.settled_activity
        + (mean[:, ACTIVITY] - belief.settled_activity) * compared / _ACTIVITY_SETTLING_SLOTS,
        alarm=alarm,
        surprise=(belief.surprise * (1 + 0.02 * compared * (scores[:, 0] ** 2 - 1))).clip(1, 100),
        floor_j=np.where(
            accepted, reading_j - age_slots * spent_j, belief.floor_j - elapsed * spent_j
        ),
        ceiling_j=np.where(
            accepted,
            reading_j + age_slots * harvest.at_most_j,
            belief.ceiling_j + harvest.at_most_j,
        ),
        unseen_slots=np.where(accepted, 0.0, belief.unseen_slots + elapsed),
    )


def _correct(mean: Floats, covariance: Floats, column: int, push: Floats, shrink: Floats) -> None:
    """A measurement of one column: `push` is error / variance, `shrink` 1 / variance."""
    with_column = covariance[:, column].copy()
    mean += with_column * push[:, None]
    scaled = with_column * np.sqrt(shrink)[:, None]
    covariance -= scaled[:, :, None] * scaled[:, None, :]


def unlearn(site: Site, belief: Belief, devices: Flags) -> Belief:
    """Drop what these devices' recent reports have taught, and take their next reading as new."""
    if not devices.any():
        return belief
    mean, covariance = belief.mean.copy(), belief.covariance.copy()
    mean[devices, ACTIVITY] = belief.settled_activity[devices]
    mean[devices, FACTORS] = belief.settled_factor[devices]
    covariance[devices] = np.diag([0.0, ACTIVITY_PRIOR_SD**2, *factor_prior_variance(site)])
    return replace(
        belief,
        mean=mean,
        covariance=covariance,
        floor_j=np.where(devices, -np.inf, belief.floor_j),
        ceiling_j=np.where(devices, np.inf, belief.ceiling_j),
        unseen_slots=np.where(devices, np.inf, belief.unseen_slots),
    )


def forgive(site: Site, belief: Belief, beacons: Flags) -> Belief:
    """Beacons that speak for the first time may have been off, so their links were not at fault."""
    if not beacons.any():
        return belief
    faded = (belief.mean[:, FACTORS] < 0.5 * belief.settled_factor)[:, :-1]
    return unlearn(site, belief, (faded & beacons[belief.link_beacon]).sum(axis=1) > 0)


def relink(site: Site, belief: Belief) -> Belief:
    """After nodes have moved, come or gone: let each gain factor follow its own beacon."""
    link_beacon = nearest_beacons(site)
    rows = (link_beacon != belief.link_beacon).any(axis=1).nonzero()[0]
    if not len(rows):
        return belief
    new, old = link_beacon[rows, :, None], belief.link_beacon[rows, None, :]
    same = (new == old) & (new >= 0)
    move = np.tile(np.eye(belief.mean.shape[1]), (len(rows), 1, 1))
    move[:, 2:-1, 2:-1] = same
    unknown = move.sum(axis=2) == 0
    mean, covariance = belief.mean.copy(), belief.covariance.copy()
    settled = belief.settled_factor.copy()
    mean[rows] = np.einsum("dij,dj->di", move, mean[rows]) + unknown
    settled[rows] = np.einsum("dij,dj->di", move[:, 2:, 2:], settled[rows]) + unknown[:, FACTORS]
    prior = unknown[:, None, :] * np.diag([0.0, 0.0, *factor_prior_variance(site)])
    covariance[rows] = move @ covariance[rows] @ move.transpose(0, 2, 1) + prior
    return replace(
        belief, mean=mean, covariance=covariance, settled_factor=settled, link_beacon=link_beacon
    )
