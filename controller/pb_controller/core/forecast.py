"""What each device should have harvested since the last slot, by the gains learned so far."""

from dataclasses import dataclass

import numpy as np

from pb_controller.core.inputs import Inputs
from pb_controller.core.state import FACTORS, LEARNED_LINKS, Belief
from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.field import Field
from pb_controller.model.site import Site

# The harvester's slope is taken across this span, since measured curves are jagged up close.
_SLOPE_SPAN = np.array([1.0, 0.85, 1.15])[:, None]
# Gains wrong by this factor, beyond the belief's own error, still leave a report honest.
_UNFORESEEN_GAIN = 2.0
_DOUBT_SD = 3.0


@dataclass(frozen=True, eq=False)
class Harvest:
    expected_j: Floats
    per_factor_j: Floats  # (devices, 5): how it changes with each gain factor
    settled_j: Floats  # by the settled gains, which recent false reports have barely moved
    assured_j: Floats  # the same without its largest link, which may be blocked
    at_most_j: Floats


def ambient_w(site: Site, inputs: Inputs) -> Floats:
    """The incident power that other zones' beacons give each device, by the model."""
    if site.neighbour_links is None or not len(inputs.neighbour_w):
        return np.zeros(len(site.devices))
    return site.neighbour_links.apply(inputs.neighbour_w)


def forecast_harvest(
    site: Site, belief: Belief, aired: list[tuple[float, Floats]], ambient_w: Floats
) -> Harvest:
    """`aired` lists stretches of constant power: the seconds, and each beacon's watts."""
    links, count = site.links, len(site.devices)
    near = min(LEARNED_LINKS, links.near_gain.shape[1])
    factors = belief.mean[:, FACTORS]
    (expected_j, settled_j, assured_j), per_factor_j = np.zeros((3, count)), np.zeros(factors.shape)
    for seconds, power_w in aired:
        parts_w = np.zeros(factors.shape)
        parts_w[:, :near] = links.near_gain[:, :near] * power_w[links.near_source[:, :near]]
        parts_w[:, -1] = np.maximum(links.apply(power_w) - parts_w.sum(axis=1), 0.0) + ambient_w
        incident_w = np.vecdot(parts_w, factors)
        settled_parts_w = parts_w * belief.settled_factor
        settled_w = settled_parts_w.sum(axis=1)
        assured_w = settled_w - settled_parts_w[:, :-1].max(axis=1)
        middle_j, low_j, high_j, by_settled_j, by_others_j = seconds * site.harvesters.output_w(
            np.concatenate([incident_w * _SLOPE_SPAN, [settled_w, assured_w]])
        )
        assured_j += by_others_j
        expected_j += middle_j
        settled_j += by_settled_j
        per_factor_j += parts_w * ((high_j - low_j) / (0.3 * incident_w + 1e-30))[:, None]
    spread = (belief.covariance[:, FACTORS, FACTORS] @ per_factor_j[:, :, None])[:, :, 0]
    error_j = np.sqrt(np.maximum(np.vecdot(per_factor_j, spread), 0.0))
    at_most_j = _UNFORESEEN_GAIN * np.maximum(expected_j, settled_j) + 3 * error_j
    return Harvest(expected_j, per_factor_j, settled_j, assured_j, at_most_j)


def doubt_w(site: Site, belief: Belief, power_w: Floats, rows: Ints) -> Floats:
    """What these devices may yet get over links that were written down on thin evidence."""
    near = min(LEARNED_LINKS, site.links.near_gain.shape[1])
    parts_w = site.links.near_gain[rows, :near] * power_w[site.links.near_source[rows, :near]]
    covariance = belief.covariance[rows][:, FACTORS, FACTORS][:, :near, :near]
    error_w = np.sqrt(np.einsum("di,dij,dj->d", parts_w, covariance, parts_w).clip(0.0))
    lost_w = np.vecdot(parts_w, (1 - belief.mean[rows][:, FACTORS][:, :near]).clip(0.0))
    doubt: Floats = np.minimum(_DOUBT_SD * error_w, lost_w)
    return doubt


def learned_links(site: Site, factors: Floats) -> Field:
    """The site's links, corrected by these gain factors."""
    nominal = site.links.near_gain
    near = min(LEARNED_LINKS, nominal.shape[1])
    gain = nominal * factors[:, -1:]
    gain[:, :near] = nominal[:, :near] * factors[:, :near]
    return site.links.with_gains(gain, factors[:, -1])
