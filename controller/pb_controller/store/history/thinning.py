"""Keep the history within its size by cutting detail first, and age last.

Nothing is cut while there is room, and the clock only chooses what is merged first. So a clock
that jumps years ahead deletes nothing.
"""

import math
import time
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import reduce
from itertools import groupby

from pb_controller.store.history.events import merge_events
from pb_controller.store.history.file import DetailSpan, HistoryFile
from pb_controller.store.history.rollup import Detail
from pb_controller.store.times import DAY_S, calendar_key

# Of the size limit. The rest is for the write-ahead log, and for growth between two calls.
_KEPT_SHARE = 0.75
# The table that is furthest over its share is cut. What one leaves unused goes to the others.
_TABLE_SHARES = {"summary": 0.4, "detail": 0.4, "event": 0.2}
_SHARE_CUT_AT_ONCE = 0.05  # of the limit, before the tables are weighed again
_SUMMARIES_DROPPED_AT_ONCE = 24

_WEEK_DAYS = 8  # the dashboard shows a week
_TWO_MONTHS_DAYS = 62
_PROMISED_DAYS = 400  # 13 months
# In this order, the details older than so many days are merged into one a day or a month.
_DETAIL_STEPS = (
    (_PROMISED_DAYS, "month"),
    (_WEEK_DAYS, "day"),
    (_TWO_MONTHS_DAYS, "month"),
    (-math.inf, "day"),
    (-math.inf, "month"),
)
# Likewise a day's events of one kind: for each node, and then across nodes.
_PER_NODE = 1
_ACROSS_NODES = 2
_EVENT_STEPS = (
    (_WEEK_DAYS, _PER_NODE),
    (_WEEK_DAYS, _ACROSS_NODES),
    (-math.inf, _PER_NODE),
    (-math.inf, _ACROSS_NODES),
)


def thin(file: HistoryFile, max_bytes: float, now_unix_s: float, budget_s: float) -> None:
    """Makes at least one cut if the file is too large, and goes on for about `budget_s`."""
    kept_bytes = _KEPT_SHARE * max_bytes
    give_up_at = time.monotonic() + budget_s
    while file.used_bytes() > kept_bytes:
        sizes = file.table_bytes()
        table = max(sizes, key=lambda name: sizes[name] / _TABLE_SHARES[name])
        enough_bytes = max(kept_bytes, file.used_bytes() - _SHARE_CUT_AT_ONCE * max_bytes)
        reached = False
        with file.transaction():
            for _ in _CUTS[table](file, now_unix_s):
                reached = file.used_bytes() <= enough_bytes
                if reached or time.monotonic() > give_up_at:
                    break
            file.drop_unused_rosters()
        if not reached or time.monotonic() > give_up_at:
            break
    file.limit_files(max_bytes)


def _cut_details(file: HistoryFile, now_unix_s: float) -> Iterator[None]:
    """Each of these generators yields after every cut. The newest roll-up is still growing."""
    for age_days, unit in _DETAIL_STEPS:
        for run in _runs(file.detail_spans()[:-1], unit):
            if len(run) > 1 and run[-1].end_unix_s < now_unix_s - age_days * DAY_S:
                first_id = run[0].first_id
                last_id = run[-1].last_id
                details = (detail for _, detail in file.details(first_id, last_id))
                file.put_detail(reduce(Detail.plus, details), first_id, last_id)
                yield
    for span in file.detail_spans()[:-1]:
        file.drop_details(span.last_id)
        yield


def _runs(spans: list[DetailSpan], unit: str) -> list[list[DetailSpan]]:
    return [list(run) for _, run in groupby(spans, lambda s: calendar_key(s.end_unix_s, unit))]


def _cut_events(file: HistoryFile, now_unix_s: float) -> Iterator[None]:
    for age_days, step in _EVENT_STEPS:
        while (oldest_s := file.oldest_event_unix_s(merged_below=step)) is not None:
            if oldest_s >= now_unix_s - age_days * DAY_S:
                break
            day = _day_around(oldest_s)
            events = merge_events(file.events(*day), lambda _: None, step == _ACROSS_NODES)
            file.drop_events(*day)
            file.add_events(events, merged=step)
            yield
    while (oldest_s := file.oldest_event_unix_s(merged_below=_ACROSS_NODES + 1)) is not None:
        file.drop_events(*_day_around(oldest_s))
        yield


def _cut_summaries(file: HistoryFile, _now_unix_s: float) -> Iterator[None]:
    while file.drop_oldest_summaries(_SUMMARIES_DROPPED_AT_ONCE):
        yield


def _day_around(unix_s: float) -> tuple[float, float]:
    """It always includes `unix_s`, also where daylight saving time moves midnight."""
    start = datetime.fromtimestamp(unix_s).replace(hour=0, minute=0, second=0, microsecond=0)
    end = start + timedelta(days=1)
    return min(start.timestamp(), unix_s), max(end.timestamp(), unix_s + 1)


_CUTS: dict[str, Callable[[HistoryFile, float], Iterator[None]]] = {
    "summary": _cut_summaries,
    "detail": _cut_details,
    "event": _cut_events,
}
