"""A timeline and its report for a person at a terminal."""

import math
import time
from functools import partial

from pb_controller.process.terminal import printable
from pb_controller.store.history.events import PastEvent, merge_events
from pb_controller.store.history.report import Report
from pb_controller.store.history.timeline import Outage, Timeline, Values
from pb_controller.store.times import calendar_key, show_duration

_MAX_EVENTS = 100  # more are merged by day, and then by month
_MAX_OUTAGES = 40
_HEADINGS = {
    "energy_j": "reading J",
    "min_energy_j": "lowest J",
    "readings": "reports",
    "rejected": "rejected",
    "packets": "packets",
    "harvest_w": "harvest W",
    "power_w": "radiated W",
    "availability": "available",
}
_OF_READINGS = ("energy_j", "min_energy_j", "readings", "rejected")
_COLUMN_WIDTH = 11
_UNKNOWN = "-"


def as_text(
    site_name: str, timeline: Timeline, report: Report, currency: str, with_timeline: bool
) -> str:
    subject = site_name if timeline.node_id is None else f"{timeline.node_id} of {site_name}"
    notes = timeline.notes + report.notes
    lines = [subject]
    if (summary := timeline.summary) is not None:
        zone = time.strftime("%Z", time.localtime(summary.end_unix_s))
        lines[0] += f", {_clock(summary.start_unix_s)} to {_clock(summary.end_unix_s)} {zone}"
    if with_timeline:
        lines += ["", *_timeline_lines(timeline, notes)]
    if summary is not None:
        lines += ["", *_report_lines(timeline, report, currency)]
    if notes:
        lines += ["", *notes]
    return "\n".join(map(printable, lines)) + "\n"


def _timeline_lines(timeline: Timeline, notes: list[str]) -> list[str]:
    present = timeline.samples[0].values if timeline.samples else {}
    hidden = _OF_READINGS if timeline.is_tag else ("packets",)
    keys = [key for key in _HEADINGS if key in present and key not in hidden]
    rows = [
        (sample.end_unix_s, _columns([_cell(key, sample.values.get(key)) for key in keys]))
        for sample in timeline.samples
    ]
    rows += [(o.start_unix_s, _outage_words(o)) for o in _listed_outages(timeline.outages, notes)]
    rows += [(e.unix_s, _event_words(e)) for e in _listed_events(timeline.events, notes)]
    rows.sort(key=lambda row: row[0])
    heading = f"{timeline.every} up to".ljust(len(_clock(0)))
    lines = [f"{heading}  {_columns([_HEADINGS[key] for key in keys])}"] if keys else []
    return lines + [f"{_clock(unix_s)}  {words}" for unix_s, words in rows]


def _listed_outages(outages: list[Outage], notes: list[str]) -> list[Outage]:
    if len(outages) > _MAX_OUTAGES:
        notes.append(f"Of {len(outages)} outages, the longest are shown; --csv has more.")
    return sorted(outages, key=lambda outage: -outage.duration_s)[:_MAX_OUTAGES]


def _listed_events(events: list[PastEvent], notes: list[str]) -> list[PastEvent]:
    listed = events
    for unit, across_nodes in (("day", False), ("day", True), ("month", True)):
        if len(listed) > _MAX_EVENTS:
            listed = merge_events(events, partial(calendar_key, unit=unit), across_nodes)
    if len(listed) < len(events):
        notes.append("Events that repeat are shown once, with a count; --csv has each.")
    return listed


def _outage_words(outage: Outage) -> str:
    until = _clock(outage.end_unix_s)
    if outage.node_id is None:
        return f"! no control for {show_duration(outage.duration_s)}, until {until}"
    return f"! outage of {outage.node_id}, until {until}: {outage.reason}"


def _event_words(event: PastEvent) -> str:
    node = f" {event.node_id}" if event.node_id else ""
    count = f" ({event.times} times)" if event.times > 1 else ""
    return f"* {event.kind}{node}{count}: {event.reason}"


def _report_lines(timeline: Timeline, report: Report, currency: str) -> list[str]:
    site = report.site
    control = f"{show_duration(site['controlled_s'] or 0)} in {site['slots']} slots"
    control += _durations(site, {"stopped_s": "stopped", "no_control_s": "no control"})
    rows = [("control", control)]
    if timeline.node_id is None:
        rows += _energy_rows(site, site["tariff_per_kwh"], currency)
        rows.append(("available", f"{_percent(site['availability'])} of the devices' time"))
        for place, name in enumerate(report.worst_devices):
            rows.append(("" if place else "worst", f"{name}: {_service(report.devices[name])}"))
    elif (device := report.devices.get(timeline.node_id)) is not None:
        rows.append(("device", _service(device)))
        if not timeline.is_tag:
            counts = f"{device['readings']} accepted, {device['rejected']} rejected"
            rows.append(("reports", counts))
        rows.append(("harvest", f"{_number(device['delivered_j'])} J, by the controller's model"))
    elif (beacon := report.beacons.get(timeline.node_id)) is not None:
        times = _durations(beacon, {"on_s": "on", "down_s": "down"})
        rows.append(("beacon", f"{_percent(beacon['availability'])} available{times}"))
        rows += _energy_rows(beacon, site["tariff_per_kwh"], currency)
    return [f"{label:<10} {words}" for label, words in rows]


def _energy_rows(values: Values, tariff: float | None, currency: str) -> list[tuple[str, str]]:
    radiated = f"{_number(values['radiated_kwh'])} kWh, a mean of {_number(values['power_w'])} W"
    if values["supply_kwh"] is None:
        return [("radiated", radiated), ("supply", "not known")]
    cost = "give --tariff, or history.tariff_per_kwh"
    if (amount := values["cost"]) is not None:
        figure = f"{amount:,.2f}" if amount >= 0.1 else _number(amount)
        cost = f"{figure} {currency}".rstrip() + f" at {tariff:g} a kWh"
    supply = f"{_number(values['supply_kwh'])} kWh, from idle_w and efficiency"
    return [("radiated", radiated), ("supply", supply), ("cost", cost)]


def _service(device: Values) -> str:
    causes = {f"{cause}_s": cause for cause in ("empty", "silent", "short", "distrusted")}
    lowest_j = device["min_energy_j"]
    if lowest_j is not None:
        heard = f"lowest reading {_number(lowest_j)} J"
    else:
        heard = f"{device['packets']} packets" if device["packets"] else "no reading"
    return f"{_percent(device['availability'])} available{_durations(device, causes)}, {heard}"


def _durations(values: Values, names: dict[str, str]) -> str:
    found = ((name, values[key]) for key, name in names.items())
    return "".join(f", {name} for {show_duration(seconds)}" for name, seconds in found if seconds)


def _columns(cells: list[str]) -> str:
    return "".join(cell.rjust(_COLUMN_WIDTH) for cell in cells)


def _cell(key: str, value: float | None) -> str:
    return _percent(value) if key == "availability" else _number(value)


def _number(value: float | None) -> str:
    if value is None:
        return _UNKNOWN
    return f"{value:.0f}" if isinstance(value, int) or value >= 1000 else f"{value:.3g}"


def _percent(share: float | None) -> str:
    """Rounded down, so that only a period with no outage shows 100%."""
    return _UNKNOWN if share is None else f"{math.floor(share * 1e4 + 1e-6) / 100:g}%"


def _clock(unix_s: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(unix_s))
