"""What each device should have harvested since the last slot, by the gains learned so far."""

from dataclasses import dataclass

import numpy as np

from pb_controller.core.inputs import Inputs
from pb_controller.core.state import FACTOR_RANGE, FACTORS, LINK_FACTORS, Belief, is_learning
from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.field import Field
from pb_controller.model.site import Site

# The harvester's slope is taken this far to either side, since measured curves are jagged up close.
_SLOPE_SPAN = 0.15
# Gains wrong by this factor, beyond the belief's own error, still leave a report honest.
_UNFORESEEN_GAIN = 2.0
_PLAUSIBLE_SD = 3.0


@dataclass(frozen=True, eq=False)
class Harvest:
    expected_j: Floats
    per_factor_j: Floats  # (devices, factors): how it changes with each gain factor
    settled_j: Floats  # by the settled gains, which recent false reports have barely moved
    assured_j: Floats  # the same without its largest link, which may be blocked
    at_most_j: Floats
    # (devices, factors): the modelled incident power per link while the most was on air. A device
    # that measures the RF power does so while it is being powered.
    peak_parts_w: Floats


def ambient_w(site: Site, inputs: Inputs) -> Floats:
    """The incident power that other zones' beacons give each device, by the model."""
    if site.neighbour_links is None or not len(inputs.neighbour_w):
        return np.zeros(len(site.devices))
    return site.neighbour_links.apply(inputs.neighbour_w)


def modelled_parts_w(site: Site, learned: int, power_w: Floats, ambient_w: Floats) -> Floats:
    """The modelled incident power over each of the `learned` links, and then over all the rest."""
    links = site.links
    parts_w = links.near_gain[:, :learned] * power_w[links.near_source[:, :learned]]
    rest_w = np.maximum(links.apply(power_w) - parts_w.sum(axis=1), 0.0) + ambient_w
    return np.column_stack([parts_w, rest_w])


def forecast_harvest(
    site: Site, belief: Belief, aired: list[tuple[float, Floats]], ambient_w: Floats
) -> Harvest:
    """`aired` lists stretches of constant power: the seconds, and each beacon's watts."""
    factors = belief.mean[:, FACTORS]
    expected_j, settled_j, assured_j = np.zeros((3, len(site.devices)))
    per_factor_j = np.zeros(factors.shape)
    peak_parts_w = np.zeros(factors.shape)
    for seconds, power_w in aired:
        parts_w = modelled_parts_w(site, belief.link_beacon.shape[1], power_w, ambient_w)
        incident_w = np.maximum(np.vecdot(parts_w, factors), FACTOR_RANGE[0] * parts_w.sum(axis=1))
        settled_parts_w = parts_w * belief.settled_factor
        settled_w = settled_parts_w.sum(axis=1)
        assured_w = settled_w - settled_parts_w[:, :-1].max(axis=1, initial=0.0)
        span_w = _SLOPE_SPAN * incident_w
        tried_w = [incident_w, incident_w - span_w, incident_w + span_w, settled_w, assured_w]
        middle_j, low_j, high_j, by_settled_j, by_others_j = seconds * site.harvesters.output_w(
            np.array(tried_w)
        )
        expected_j += middle_j
        settled_j += by_settled_j
        assured_j += by_others_j
        # A harvester that is thought to be saturated has no slope, and wrong gains could then never
        # be corrected. So the slope is at least that of the line from the origin.
        tangent_j = (high_j - low_j) / (2 * _SLOPE_SPAN)
        per_factor_j += parts_w * (np.maximum(tangent_j, middle_j) / (incident_w + 1e-30))[:, None]
        higher = incident_w > np.vecdot(peak_parts_w, factors)
        peak_parts_w[higher] = parts_w[higher]
    error_j = _sd_of_sum(belief.covariance[:, FACTORS, FACTORS], per_factor_j)
    at_most_j = _UNFORESEEN_GAIN * np.maximum(expected_j, settled_j) + _PLAUSIBLE_SD * error_j
    at_most_j += is_learning(site, belief) * site.devices.capacity_j
    return Harvest(expected_j, per_factor_j, settled_j, assured_j, at_most_j, peak_parts_w)


def possible_recovery_w(site: Site, belief: Belief, power_w: Floats, rows: Ints) -> Floats:
    """The incident power that these devices may yet get over links lowered on thin evidence."""
    learned = belief.link_beacon.shape[1]
    parts_w = site.links.near_gain[rows, :learned] * power_w[belief.link_beacon[rows]]
    error_w = _sd_of_sum(belief.covariance[rows, LINK_FACTORS, LINK_FACTORS], parts_w)
    lost_w = np.vecdot(parts_w, (1 - belief.mean[rows, LINK_FACTORS]).clip(0.0))
    recovery_w: Floats = np.minimum(_PLAUSIBLE_SD * error_w, lost_w)
    return recovery_w


def learned_links(site: Site, factors: Floats) -> Field:
    """The site's links, corrected by these gain factors."""
    factors = np.maximum(factors, FACTOR_RANGE[0])
    modelled = site.links.near_gain
    learned = factors.shape[1] - 1
    gain = modelled * factors[:, -1:]
    gain[:, :learned] = modelled[:, :learned] * factors[:, :learned]
    return site.links.with_gains(gain, factors[:, -1])


def _sd_of_sum(covariance: Floats, weights: Floats) -> Floats:
    variance = np.vecdot(weights, (covariance @ weights[:, :, None])[:, :, 0])
    sd: Floats = np.sqrt(np.maximum(variance, 0.0))
    return sd
