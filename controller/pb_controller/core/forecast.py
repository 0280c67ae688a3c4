"""What each device should have harvested since the last slot, by the gains learned so far."""

from dataclasses import dataclass

import numpy as np

from pb_controller.core.columns import row_dot, row_matvec
from pb_controller.core.inputs import Inputs
from pb_controller.core.per_site import per_site
from pb_controller.core.state import (
    FACTOR_RANGE,
    FACTORS,
    LINK_FACTORS,
    Belief,
    is_learning,
    learned_beacons,
    model_is_poor,
)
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
    higher_j: Floats  # of the expected and the settled
    at_most_j: Floats
    # (devices, factors): the modelled incident power per link while the most was on air. A device
    # that measures the RF power does so while it is being powered.
    peak_parts_w: Floats


def ambient_w(site: Site, inputs: Inputs) -> Floats:
    """The incident power that other zones' beacons give each device, by the model."""
    if site.neighbour_links is None or not len(inputs.neighbour_w):
        return np.zeros(len(site.devices))
    return site.neighbour_links.apply(inputs.neighbour_w)


def forecast_harvest(
    site: Site, belief: Belief, aired: list[tuple[float, Floats]], ambient_w: Floats
) -> Harvest:
    """`aired` lists stretches of constant power: the seconds, and each beacon's watts."""
    factors = belief.mean[:, FACTORS]
    # Where nothing was aired, a stretch of no length gives arrays of the right shapes.
    stretches = (
        _stretch(site, belief, seconds, power_w, ambient_w)
        for seconds, power_w in aired or [(0.0, np.zeros(len(site.beacons)))]
    )
    sums_j, per_factor_j, peak_parts_w = next(stretches)
    for more_j, more_per_factor_j, parts_w in stretches:
        sums_j += more_j
        per_factor_j += more_per_factor_j
        higher = row_dot(parts_w, factors) > row_dot(peak_parts_w, factors)
        np.copyto(peak_parts_w, parts_w, where=higher[:, None])
    expected_j, settled_j, assured_j = sums_j

    higher_j = np.maximum(expected_j, settled_j)
    error_j = _sd_of_sum(belief.covariance[:, FACTORS, FACTORS], per_factor_j)
    at_most_j = _UNFORESEEN_GAIN * higher_j + _PLAUSIBLE_SD * error_j
    if model_is_poor(site):
        at_most_j += is_learning(site, belief) * site.devices.capacity_j
    return Harvest(
        expected_j, per_factor_j, settled_j, assured_j, higher_j, at_most_j, peak_parts_w
    )


def _stretch(
    site: Site, belief: Belief, seconds: float, power_w: Floats, ambient_w: Floats
) -> tuple[Floats, Floats, Floats]:
    """The expected, settled and assured harvest; the first's slope per factor; and the parts.

    The parts are the modelled incident power over each learned link, and then over all the rest.
    """
    parts_w = np.empty(belief.settled_factor.shape, order="F")
    np.multiply(_learned_gain(site), power_w[belief.link_beacon], out=parts_w[:, :-1])
    learned_w = parts_w[:, :-1].sum(axis=1)
    parts_w[:, -1] = np.maximum(site.links.apply(power_w) - learned_w, 0.0) + ambient_w

    least_w = FACTOR_RANGE[0] * (learned_w + parts_w[:, -1])
    incident_w = np.maximum(row_dot(parts_w, belief.mean[:, FACTORS]), least_w)
    settled_parts_w = parts_w * belief.settled_factor
    settled_w = settled_parts_w.sum(axis=1)
    assured_w = settled_w - settled_parts_w[:, :-1].max(axis=1, initial=0.0)
    low_w = (1 - _SLOPE_SPAN) * incident_w
    high_w = (1 + _SLOPE_SPAN) * incident_w
    tried_w = np.array([incident_w, settled_w, assured_w, low_w, high_w])
    harvest_j = seconds * site.harvesters.output_w(tried_w)
    expected_j, _, _, low_j, high_j = harvest_j
    # A harvester that is thought to be saturated has no slope, and wrong gains could then never
    # be corrected. So the slope is at least that of the line from the origin.
    tangent_j = (high_j - low_j) / (2 * _SLOPE_SPAN)
    per_factor_j = parts_w * (np.maximum(tangent_j, expected_j) / (incident_w + 1e-30))[:, None]
    return harvest_j[:3], per_factor_j, parts_w


@per_site
def _learned_gain(site: Site) -> Floats:
    """The modelled gain of each link that is learned."""
    return np.asfortranarray(site.links.near_gain[:, : learned_beacons(site).shape[1]])


def possible_recovery_w(site: Site, belief: Belief, power_w: Floats, rows: Ints) -> Floats:
    """The incident power that these devices may yet get over links lowered on thin evidence."""
    parts_w = _learned_gain(site)[rows] * power_w[belief.link_beacon[rows]]
    error_w = _sd_of_sum(belief.covariance[rows, LINK_FACTORS, LINK_FACTORS], parts_w)
    lost_w = row_dot(parts_w, (1 - belief.mean[rows, LINK_FACTORS]).clip(0.0))
    recovery_w: Floats = np.minimum(_PLAUSIBLE_SD * error_w, lost_w)
    return recovery_w


def learned_links(site: Site, factors: Floats) -> Field:
    """The site's links, corrected by these gain factors."""
    factors = np.maximum(factors, FACTOR_RANGE[0])
    return site.links.times_links(factors[:, :-1], factors[:, -1])


def _sd_of_sum(covariance: Floats, weights: Floats) -> Floats:
    variance = row_dot(weights, row_matvec(covariance, weights))
    sd: Floats = np.sqrt(np.maximum(variance, 0.0))
    return sd
