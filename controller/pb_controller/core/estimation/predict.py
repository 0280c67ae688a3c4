"""The filters' first step: move each device on by the elapsed time, before any reading of it."""

from dataclasses import dataclass

import numpy as np

from pb_controller.core.estimation.kalman import Filters
from pb_controller.core.forecast import Harvest
from pb_controller.core.per_site import per_site
from pb_controller.core.readings import Readings
from pb_controller.core.state import (
    ACTIVITY,
    ENERGY,
    FACTORS,
    INCOME,
    LINK_FACTORS,
    Belief,
    prior_variance,
)
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.battery import activity_spread
from pb_controller.model.site import Site

# The noise of one slot.
HARVEST_ERROR = 0.06  # of the harvest: when setpoints arrive, and ripple in the harvester's curve
_SPREAD_MARGIN = 1.13  # on the spread of activity, which keeps false alarms rare
_PACKET_LOSS = 0.1  # the share of packets that may go unheard without meaning a change of gain

# Drift per slot, as shares of the prior variance. A draw may change in days, a room in weeks.
_ACTIVITY_DRIFT = 2e-4
_INCOME_DRIFT = 2e-5
_FACTOR_DRIFT = 2e-5
_SOURCE_DRIFT_SD = 0.03  # of another source's peak, per slot: daylight changes within an hour


@dataclass(frozen=True, eq=False)
class Flow:
    """The predicted flow of energy since the last slot. Figures are for one slot."""

    net_j: Floats
    drift_sd_j: Floats  # its error from what is not known about the device and its links
    spread: Floats  # the standard deviation of the active share
    consumption_j2: Floats  # the variance that this gives the consumption
    activity_error: Floats  # the reported activity less the mean; 0 where none was reported
    activity_told: Flags


def slot_spread(site: Site, activity: Floats) -> Floats:
    """The standard deviation of one slot's active share, for devices learned to be this active."""
    learned = activity_spread(activity, site.devices.burst_s, site.settings.control.slot_s)
    return _SPREAD_MARGIN * np.maximum(_stated_spread(site), learned)


@per_site
def _stated_spread(site: Site) -> Floats:
    devices = site.devices
    return activity_spread(devices.activity, devices.burst_s, site.settings.control.slot_s)


@per_site
def active_span_j(site: Site) -> Floats:
    """What a slot of full activity costs more than one asleep."""
    return site.settings.control.slot_s * (site.devices.active_w - site.devices.sleep_w)


def predict(
    site: Site,
    filters: Filters,
    belief: Belief,
    harvest: Harvest,
    readings: Readings,
    accepted: Flags,
    elapsed_slots: float,
) -> Flow:
    """Add the harvest and take the draw. A reported activity covers the last slot only."""
    devices = site.devices
    elapsed_s = elapsed_slots * site.settings.control.slot_s
    span_j = active_span_j(site)
    activity = belief.mean[:, ACTIVITY]
    spread = slot_spread(site, activity)
    consumption_j2 = np.square(spread * span_j)

    guessed_slots: Floats | float = elapsed_slots  # in which only the mean activity is known
    spent_j = elapsed_s * (devices.sleep_w - belief.mean[:, INCOME])
    spent_j += elapsed_slots * activity * span_j
    activity_error = np.zeros(len(devices))
    told = readings.active >= 0
    if told.any():
        told &= accepted & (readings.age_slots < 1) & (spread > 0)
        guessed_slots = elapsed_slots - told * min(elapsed_slots, 1.0)
        np.subtract(readings.active, activity, out=activity_error, where=told)
        spent_j += activity_error * span_j

    noise_j2 = np.square(HARVEST_ERROR * harvest.higher_j) + guessed_slots * consumption_j2
    if devices.is_tag.any():
        spent_j = np.where(devices.is_tag, readings.packets * devices.packet_j, spent_j)
        noise_j2 += _PACKET_LOSS * devices.packet_j * harvest.expected_j

    slope = np.zeros(belief.mean.shape, order="F")
    slope[:, ACTIVITY] = -guessed_slots * span_j
    slope[:, INCOME] = elapsed_s
    slope[:, FACTORS] = harvest.per_factor_j
    net_j = harvest.expected_j - spent_j
    drift_j2 = filters.advance(ENERGY, net_j, slope, belief.surprise * noise_j2)
    _drift(site, filters, belief.source_w)

    slots = max(elapsed_slots, 1.0)
    drift_sd_j = np.sqrt(np.maximum(drift_j2, 0.0)) / slots
    return Flow(net_j / slots, drift_sd_j, spread, consumption_j2, activity_error, told)


def _drift(site: Site, filters: Filters, source_w: Floats) -> None:
    activity, income_w2, link, rest = _drift_variance(site)
    filters.variance[:, ACTIVITY] += activity
    filters.variance[:, INCOME] += income_w2 + np.square(_SOURCE_DRIFT_SD * source_w)
    filters.variance[:, LINK_FACTORS] += link
    filters.variance[:, -1] += rest


@per_site
def _drift_variance(site: Site) -> tuple[Floats, Floats, float, float]:
    """Of each device's activity and income; of any one link's factor, and of the rest's."""
    prior = prior_variance(site, links=1)
    link, rest = _FACTOR_DRIFT * prior[0, FACTORS]
    return _ACTIVITY_DRIFT * prior[:, ACTIVITY], _INCOME_DRIFT * prior[:, INCOME], link, rest
