"""The metrics, worked out when they are scraped so that the control loop pays nothing for them."""

from collections.abc import Iterator, Sequence
from importlib.metadata import version

import numpy as np
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    InfoMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

from pb_controller.model.arrays import Floats
from pb_controller.monitor.health import Health
from pb_controller.monitor.prometheus.tally import Tally
from pb_controller.monitor.retained.bulk import take_census
from pb_controller.monitor.retained.nodes import NodeFacts
from pb_controller.monitor.retained.safety_notes import sensed_area_count
from pb_proto.mqtt.messages import Summary

MAX_LABELLED_NODES = 256  # a site with more of a kind has no series for each


class SiteCollector(Collector):
    def __init__(self, host: Health, tally: Tally) -> None:
        self._host = host
        self._tally = tally
        self._version = version("pb-controller")

    def collect(self) -> Iterator[Metric]:
        settings = self._host.site.settings
        tally = self._tally
        about = {"site": settings.name, "policy": settings.control.policy, "version": self._version}
        yield InfoMetricFamily("pb_site", "The site and its controller.", about)
        yield _gauge("healthy", "1 while slots complete.", self._host.healthy)
        yield _gauge("slot_length_seconds", "The real length of a slot.", settings.real_slot_s)
        yield _gauge("threshold_joules", "The reserve.", settings.control.threshold_j)
        yield CounterMetricFamily("pb_slots", "Slots completed.", tally.slots)
        yield CounterMetricFamily(
            "pb_radiated_joules", "Energy radiated, over site time.", tally.radiated_j
        )
        yield SummaryMetricFamily(
            "pb_solve_seconds", "Time spent in the core.", tally.slots, tally.solve_s
        )
        verdicts = {"accepted": tally.reports_accepted, "rejected": tally.reports_rejected}
        reports = CounterMetricFamily("pb_reports", "Battery reports.", labels=["verdict"])
        events = CounterMetricFamily("pb_events", "Events, before rate limits.", labels=["kind"])
        for family, counts in ((reports, verdicts), (events, tally.events)):
            for label, count in counts.items():
                family.add_metric([label], count)
            yield family
        if tally.latest is not None:
            yield _gauge(
                "last_slot_timestamp_seconds", "When a slot last completed.", tally.done_unix_s
            )
            outcome, summary = tally.latest
            facts = NodeFacts(outcome, tally.safety)
            yield from _last_slot(facts, summary)
            yield from _each_node(facts)
            if facts.supply_w is not None:
                yield _gauge(
                    "supply_watts", "The beacons' draw from the mains.", facts.supply_w.sum()
                )
                yield CounterMetricFamily(
                    "pb_supply_joules", "Energy from the mains, over site time.", tally.supply_j
                )


def _last_slot(facts: NodeFacts, summary: Summary) -> Iterator[Metric]:
    outcome = facts.outcome
    exposure = facts.site.settings.exposure
    census = take_census(facts)
    full_power_w = facts.site.beacons.max_power_w.sum()
    yield _gauge("slot", "The number of the last slot.", summary.slot)
    yield _gauge("stopped", "1 during an emergency stop.", summary.stopped)
    yield _gauge("power_watts", "Summed mean power of the setpoints.", facts.power_w.sum())
    yield _gauge("max_power_watts", "Summed highest power.", full_power_w)
    yield _gauge("min_energy_joules", "The lowest battery, known or not.", summary.min_energy_j)
    known = facts.known_batteries
    known = known[facts.devices.reserve_j[known] > 0]
    ratios = facts.devices.energy_j[known] / facts.devices.reserve_j[known]
    ratio = ratios.min() if len(ratios) else np.nan
    yield _gauge("min_reserve_ratio", "The lowest known battery, over its reserve.", ratio)
    yield _gauge("shortfall_joules", "Energy due but not given.", outcome.shortfall_j.sum())
    yield _gauge("optimality_gap_ratio", "The solver's proven gap.", summary.optimality_gap)
    yield _gauge("devices", "Devices in the site.", summary.devices)
    yield _gauge("devices_short", "Devices that get less than is due.", summary.devices_short)
    yield _gauge("devices_silent", "Devices not heard of late.", summary.devices_silent)
    yield _gauge("devices_distrusted", "Devices not believed.", summary.devices_distrusted)
    yield _gauge("devices_assumed", "Devices known from the model alone.", census.devices_assumed)
    yield _gauge("beacons", "Beacons in the site.", summary.beacons)
    yield _gauge("beacons_down", "Beacons not counted on.", summary.beacons_down)
    yield _gauge(
        "beacons_overridden", "Beacons held by an operator.", (facts.override_w >= 0).sum()
    )
    yield _gauge(
        "beacons_excess",
        "Beacons that report more than they were told.",
        len(facts.safety.excess_w),
    )
    if sensed := sensed_area_count(exposure):
        occupied = sensed - len(facts.safety.vacant_areas(exposure))
        yield _gauge("areas_occupied", "Areas with a sensor whose limit is in force.", occupied)


def _each_node(facts: NodeFacts) -> Iterator[Metric]:
    devices = facts.site.devices
    beacon_ids = facts.site.beacons.ids
    energy_j = np.where(devices.is_tag, np.nan, facts.outcome.seen.energy_j)
    interval_s = np.where(devices.is_tag, facts.devices.heard_interval_s, np.nan)
    yield from _by_id("beacon", "power_watts", "A beacon's mean power.", beacon_ids, facts.power_w)
    yield from _by_id("device", "energy_joules", "A device's battery.", devices.ids, energy_j)
    yield from _by_id(
        "device", "packet_interval_seconds", "How often a tag is heard.", devices.ids, interval_s
    )


def _by_id(
    kind: str, name: str, meaning: str, ids: Sequence[str], values: Floats
) -> Iterator[Metric]:
    """A node whose value is NaN has no series."""
    if len(ids) <= MAX_LABELLED_NODES and len(rows := np.flatnonzero(np.isfinite(values))):
        family = GaugeMetricFamily(f"pb_{kind}_{name}", meaning, labels=[kind])
        for row in rows.tolist():
            family.add_metric([ids[row]], float(values[row]))
        yield family


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"pb_{name}", meaning, float(value))
