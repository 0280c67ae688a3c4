"""The metrics, worked out when they are scraped so that the control loop pays nothing for them."""

from collections.abc import Iterator
from importlib.metadata import version

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    InfoMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

from pb_controller.core.slot import Outcome
from pb_controller.monitor.health import Health
from pb_controller.monitor.prometheus.tally import Tally
from pb_proto.mqtt.messages import Summary

MAX_LABELLED_NODES = 256  # a site with more of a kind has no series for each


class SiteCollector(Collector):
    def __init__(self, host: Health, tally: Tally) -> None:
        self._host, self._tally, self._version = host, tally, version("pb-controller")

    def collect(self) -> Iterator[Metric]:
        settings, tally = self._host.site.settings, self._tally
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
            yield from _last_slot(*tally.latest)


def _last_slot(outcome: Outcome, summary: Summary) -> Iterator[Metric]:
    devices, beacons = outcome.site.devices, outcome.site.beacons
    overridden = (outcome.explainer.inputs.fixed_w >= 0).sum()
    yield _gauge("slot", "The number of the last slot.", summary.slot)
    yield _gauge("stopped", "1 during an emergency stop.", summary.stopped)
    yield _gauge("power_watts", "Summed mean power of the setpoints.", summary.total_power_w)
    yield _gauge("max_power_watts", "Summed highest power.", beacons.max_power_w.sum())
    yield _gauge("min_energy_joules", "The lowest battery.", summary.min_energy_j)
    yield _gauge("shortfall_joules", "Energy due but not given.", outcome.shortfall_j.sum())
    yield _gauge("optimality_gap_ratio", "The solver's proven gap.", summary.optimality_gap)
    yield _gauge("devices", "Devices in the site.", summary.devices)
    yield _gauge("devices_short", "Devices that get less than is due.", summary.devices_short)
    yield _gauge("devices_silent", "Devices not heard of late.", summary.devices_silent)
    yield _gauge("devices_distrusted", "Devices not believed.", summary.devices_distrusted)
    yield _gauge("beacons", "Beacons in the site.", summary.beacons)
    yield _gauge("beacons_down", "Beacons not counted on.", summary.beacons_down)
    yield _gauge("beacons_overridden", "Beacons held by an operator.", overridden)
    for name, meaning, label, ids, values in (
        ("power_watts", "A beacon's mean power.", "beacon", beacons.ids, outcome.setpoints.mean_w),
        ("energy_joules", "A device's battery.", "device", devices.ids, outcome.seen.energy_j),
    ):
        if len(ids) <= MAX_LABELLED_NODES:
            family = GaugeMetricFamily(f"pb_{label}_{name}", meaning, labels=[label])
            for node_id, value in zip(ids, values.tolist(), strict=True):
                family.add_metric([node_id], value)
            yield family


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"pb_{name}", meaning, float(value))
