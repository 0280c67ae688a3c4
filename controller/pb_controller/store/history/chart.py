"""A node's past in a size that a page can draw."""

import math
from pathlib import Path
from typing import Any

from pb_controller.store.history.reader import Period, reading_history
from pb_controller.store.history.timeline import (
    Sample,
    Values,
    make_timeline,
    node_values,
    rounded,
    site_values,
)

_MAX_SLOTS = 1000  # more take too long to read for a click
_MAX_LISTED = 100  # events, and outages


def node_chart(
    state_dir: Path,
    node_id: str | None,
    from_unix_s: float,
    to_unix_s: float,
    max_points: int = 400,
) -> dict[str, Any]:
    """As JSON values; the whole site's without a `node_id`. Safe from any thread or process.

    Raises InputError if `state_dir` has no history or journal, and RunError if they are unreadable.
    """
    with reading_history(state_dir) as reader:
        past = reader.read(Period(from_unix_s, to_unix_s), node_id, _MAX_SLOTS)
        per_point = max(math.ceil(len(past.summaries) / max_points), 1)
        timeline = make_timeline(past, node_id, "slot" if past.by_slot else "hour", per_point)
    whole: Values = {}
    if node_id is None and timeline.summary is not None:
        whole = site_values(timeline.summary)
    elif node_id and timeline.detail and (found := node_values(timeline.detail, node_id)):
        whole = found[1]
    return {
        "id": node_id,
        "type": timeline.node_type,
        "availability": rounded(whole.get("availability")),
        "samples": [_point(sample) for sample in timeline.samples],
        "outages": [
            {
                "from_unix_s": outage.start_unix_s,
                "to_unix_s": outage.end_unix_s,
                "id": outage.node_id,
                "reason": outage.reason,
            }
            for outage in timeline.outages[-_MAX_LISTED:]
        ],
        "events": [
            {
                "unix_s": event.unix_s,
                "kind": event.kind,
                "id": event.node_id or None,
                "reason": event.reason,
                "count": event.times,
            }
            for event in timeline.events[-_MAX_LISTED:]
        ],
    }


def _point(sample: Sample) -> dict[str, Any]:
    times = {"unix_s": sample.end_unix_s, "span_s": sample.end_unix_s - sample.start_unix_s}
    return times | {key: rounded(value) for key, value in sample.values.items()}
