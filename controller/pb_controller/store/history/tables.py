"""A timeline and its report for programs: as JSON values, and as rows for CSV."""

from collections.abc import Iterable, Mapping
from typing import Any

from pb_controller.store.history.report import Report
from pb_controller.store.history.timeline import Timeline, Values, rounded
from pb_controller.store.times import show_local

Row = dict[str, Any]


def as_json(site_name: str, timeline: Timeline, report: Report, with_timeline: bool) -> Row:
    summary = timeline.summary
    document: Row = {
        "v": 1,
        "site": site_name,
        "id": timeline.node_id,
        "type": timeline.node_type,
        "from": summary and show_local(summary.start_unix_s),
        "to": summary and show_local(summary.end_unix_s),
        "every": timeline.every,
        "report": _rounded(report.site)
        | {
            "worst_devices": report.worst_devices,
            "devices": _node_rows(report.devices),
            "beacons": _node_rows(report.beacons),
        },
        "notes": timeline.notes + report.notes,
    }
    if with_timeline:
        document["timeline"] = timeline_rows(timeline)
    return document


def timeline_rows(timeline: Timeline) -> list[Row]:
    """Samples at their ends, outages at their starts and events, in order of time."""
    rows = [
        _row(sample.end_unix_s, "sample", timeline.node_id)
        | {"span_s": rounded(sample.end_unix_s - sample.start_unix_s)}
        | _rounded(sample.values)
        for sample in timeline.samples
    ]
    rows += [
        _row(outage.start_unix_s, "outage", outage.node_id)
        | {
            "until": show_local(outage.end_unix_s),
            "duration_s": rounded(outage.duration_s),
            "reason": outage.reason,
        }
        for outage in timeline.outages
    ]
    rows += [
        _row(event.unix_s, "event", event.node_id or None)
        | {"kind": event.kind, "reason": event.reason, "count": event.times, "slot": event.slot}
        for event in timeline.events
    ]
    return sorted(rows, key=lambda row: row["unix_s"])


def report_rows(report: Report) -> list[Row]:
    """The site's totals, and then each node's."""
    return [
        {"type": "site", "id": None} | _rounded(report.site),
        *({"type": "beacon"} | row for row in _node_rows(report.beacons)),
        *({"type": "device"} | row for row in _node_rows(report.devices)),
    ]


def as_table(rows: list[Row]) -> tuple[list[str], Iterable[list[Any]]]:
    """A heading for every key that any row has, and the cells."""
    headings = list(dict.fromkeys(key for row in rows for key in row)) or list(_row(0, "", None))
    return headings, ([row.get(key) for key in headings] for row in rows)


def _row(unix_s: float, row_type: str, node_id: str | None) -> Row:
    return {"time": show_local(unix_s), "unix_s": round(unix_s, 3), "type": row_type, "id": node_id}


def _rounded(values: Values) -> Row:
    return {key: rounded(value) for key, value in values.items()}


def _node_rows(nodes: Mapping[str, Values]) -> list[Row]:
    return [{"id": name} | _rounded(values) for name, values in nodes.items()]
