"""The filters' second step: correct the prediction by whatever was reported."""

from dataclasses import dataclass

import numpy as np

from pb_controller.core.columns import row_dot, row_matvec
from pb_controller.core.estimation.kalman import Filters, beyond_bound
from pb_controller.core.estimation.predict import Flow
from pb_controller.core.forecast import Harvest
from pb_controller.core.gauge import gauge_ends_j, gauge_error_j
from pb_controller.core.per_site import per_site
from pb_controller.core.readings import Readings
from pb_controller.core.state import (
    ACTIVITY,
    ENERGY,
    FACTOR_RANGE,
    FACTORS,
    LINK_FACTORS,
    Belief,
    Record,
)
from pb_controller.core.tags import is_lost
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site

OUTLIER_SD = 4.0  # what a reading is off beyond this is a jump in energy, and teaches nothing
_RECEIVED_POWER_ERROR = 0.25  # 1 dB, as for a typical signal strength indicator
_PACKET_TIMING = 0.1  # of a packet's energy: when in the slot it was sent is not known


@dataclass(frozen=True, eq=False)
class Evidence:
    """What this slot says about each device's stored energy."""

    compared: Flags  # there is something to set against the prediction
    exact: Flags  # and it is `energy_j` itself. Otherwise that is only a bound,
    at_least: Flags  # from below for these, and from above for the others
    energy_j: Floats
    noise_j2: Floats
    restart: Flags  # the energy is now `restart_j`, whatever went before
    restart_j: Floats


def by_activity(filters: Filters, flow: Flow) -> None:
    """One slot's activity is a noisy measurement of the mean activity."""
    if not flow.activity_told.any():
        return
    sd = np.sqrt(filters.variance[:, ACTIVITY] + flow.spread**2 + 1e-30)
    weight = flow.activity_told.astype(float)
    filters.correct(filters.covariance[:, :, ACTIVITY], sd, flow.activity_error / sd, weight)


def by_received_power(filters: Filters, harvest: Harvest, readings: Readings) -> None:
    """A reported RF power measures the gains directly, with no harvester in between."""
    told = readings.received_w >= 0
    if not told.any():
        return
    parts_w = harvest.peak_parts_w
    expected_w = row_dot(parts_w, filters.mean[:, FACTORS])
    told &= expected_w > 0
    error_w = np.where(told, readings.received_w - expected_w, 0.0)
    shared = row_matvec(filters.covariance[:, :, FACTORS], parts_w)
    noise_w2 = (_RECEIVED_POWER_ERROR * expected_w) ** 2 + 1e-60
    sd_w = np.sqrt(row_dot(parts_w, shared[:, FACTORS]) + noise_w2)
    filters.correct(shared, sd_w, within_outliers(error_w / sd_w), told.astype(float))


def gauge_evidence(
    site: Site,
    belief: Belief,
    record: Record,
    readings: Readings,
    measured: Flags,
    age_slots: Floats,
    flow: Flow,
) -> Evidence:
    """A reading at an end of the gauge says only "at most" or "at least".

    "Full" does not restart the energy. That would forget that the bound was met before, so each
    further reading would count as a new rise, and a large battery would seem to have an income.
    """
    empty_j, full_j = gauge_ends_j(site.devices)
    energy_j = np.where(measured, readings.energy_j + age_slots * flow.net_j, 0.0)
    np.copyto(energy_j, full_j, where=readings.full)
    np.copyto(energy_j, empty_j, where=readings.empty)
    # A first reading, or one from a new battery, has no past to be compared with.
    first = measured & (readings.swapped | np.isinf(belief.unseen_slots))
    compared = measured & ~first
    return Evidence(
        compared=compared,
        exact=compared & ~(readings.full | readings.empty),
        at_least=readings.full,
        energy_j=energy_j,
        noise_j2=np.square(gauge_error_j(site.devices, record)) + age_slots * flow.consumption_j2,
        restart=first | (measured & readings.empty),
        restart_j=readings.energy_j,
    )


def with_tags(
    gauges: Evidence,
    site: Site,
    record: Record,
    harvest: Harvest,
    readings: Readings,
    elapsed_slots: float,
) -> Evidence:
    """After a packet, a tag holds up to one slot's harvest. Without one, under a packet's worth."""
    tag = site.devices.is_tag
    packet_j = site.devices.packet_j
    sent = readings.packets > 0
    left_j = np.minimum(harvest.expected_j, packet_j)
    # Silence says nothing if nobody was counting, or if the tag may be gone. A tag that has only
    # ever been known by its received power has no packets to count.
    counted = elapsed_slots < site.settings.control.lease_slots
    uncounted = tag & (is_lost(site, record) | (not counted) | ((readings.received_w >= 0) & ~sent))
    noise_j2 = sent * left_j**2 / 12 + (_PACKET_TIMING * packet_j) ** 2
    return Evidence(
        compared=np.where(tag, ~uncounted, gauges.compared),
        exact=np.where(tag, ~uncounted & sent, gauges.exact),
        at_least=gauges.at_least,
        energy_j=np.where(tag, np.where(sent, left_j / 2, packet_j), gauges.energy_j),
        noise_j2=np.where(tag, np.where(uncounted, packet_j**2 / 12, noise_j2), gauges.noise_j2),
        restart=gauges.restart | uncounted,
        restart_j=np.where(tag, packet_j / 2, gauges.restart_j),
    )


def by_energy(filters: Filters, evidence: Evidence) -> tuple[Floats, Floats]:
    """Returns how far off the prediction was: in deviations, up to `OUTLIER_SD`, and in J."""
    sd_j = np.sqrt(filters.variance[:, ENERGY] + evidence.noise_j2)
    weight = evidence.compared.astype(float)
    score = (evidence.energy_j - filters.mean[:, ENERGY]) / sd_j * weight
    (bounded,) = (evidence.compared & ~evidence.exact).nonzero()
    if len(bounded):
        side = np.where(evidence.at_least[bounded], 1.0, -1.0)
        excess, weight[bounded] = beyond_bound(side * score[bounded])
        score[bounded] = side * excess
    taught = within_outliers(score)
    filters.mean[:, ENERGY] += (score - taught) * sd_j
    filters.correct(filters.covariance[:, :, ENERGY], sd_j, taught, weight)
    return taught, score * sd_j


def within_outliers(score: Floats) -> Floats:
    return np.minimum(np.maximum(score, -OUTLIER_SD), OUTLIER_SD)


def keep_in_range(site: Site, filters: Filters, evidence: Evidence, lessons: Floats) -> None:
    """Apply the limits of the battery, and of what a share and a gain can be."""
    filters.restart(ENERGY, evidence.restart, evidence.restart_j, evidence.noise_j2)
    may_have_spilt = (evidence.at_least | ~evidence.compared) & ~evidence.restart
    filters.saturate(ENERGY, site.devices.capacity_j, may_have_spilt)
    mean = filters.mean
    (refitted,) = lessons.nonzero()
    refitted_links = mean[refitted, LINK_FACTORS]  # their own prior keeps them in range
    _clip(mean[:, ENERGY], 0.0, _highest_j(site))
    _clip(mean[:, ACTIVITY], 0.0, 1.0)
    _clip(mean[:, FACTORS], *FACTOR_RANGE)
    mean[refitted, LINK_FACTORS] = refitted_links


def _clip(values: Floats, lowest: float, highest: Floats | float) -> None:
    np.minimum(np.maximum(values, lowest, out=values), highest, out=values)


@per_site
def _highest_j(site: Site) -> Floats:
    """A tag whose packet was lost seems to hold more than one."""
    return np.where(site.devices.is_tag, np.inf, site.devices.capacity_j)
