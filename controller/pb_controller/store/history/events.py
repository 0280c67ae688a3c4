"""Events as the history keeps them: with a time, and with a count once several are merged."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

from pb_proto.mqtt.messages import Event

SEVERAL_NODES = ""  # the `node_id` of events that were merged across nodes
# Events can quote what a client sent, so their length is bounded.
_MAX_ID_LENGTH = 128
_MAX_REASON_LENGTH = 400
# Merging so few saves little, and would blur what an operator did on one day.
_MOST_KEPT_APART = 4


class PastEvent(NamedTuple):
    unix_s: float
    slot: int | None
    kind: str
    node_id: str | None
    reason: str
    times: int = 1  # how many events it stands for; the time and reason are the first's

    @staticmethod
    def of(event: Event, unix_s: float, slot: int | None) -> "PastEvent":
        """`slot` is used if the event names none."""
        return PastEvent(
            unix_s=unix_s,
            slot=slot if event.slot is None else event.slot,
            kind=event.kind,
            node_id=_storable(event.id, _MAX_ID_LENGTH) if event.id else None,
            reason=_storable(event.reason, _MAX_REASON_LENGTH),
        )


def merge_events(
    events: Iterable[PastEvent], period: Callable[[float], Hashable], across_nodes: bool
) -> list[PastEvent]:
    """One event for those of a kind and a node within one `period`; oldest first."""
    groups = defaultdict(list)
    for event in events:
        subject = event.node_id is None if across_nodes else event.node_id
        groups[period(event.unix_s), event.kind, subject].append(event)
    merged = []
    for group in groups.values():
        if len(group) <= _MOST_KEPT_APART:
            merged += group
            continue
        first = group[0]._replace(times=sum(event.times for event in group))
        if first.node_id and any(event.node_id != first.node_id for event in group):
            reason = f"several nodes, first {first.node_id}: {first.reason}"
            first = first._replace(node_id=SEVERAL_NODES, reason=reason)
        merged.append(first)
    return sorted(merged, key=lambda event: event.unix_s)


def _storable(text: str, max_length: int) -> str:
    """JSON can carry half a surrogate pair, which SQLite refuses."""
    return text[:max_length].encode(errors="replace").decode()
