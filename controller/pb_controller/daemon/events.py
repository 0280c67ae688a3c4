"""Events go to the log and to the broker, at a rate that a person can follow."""

import re
from collections import Counter, deque
from typing import Literal

from pb_controller.core.explain import EVENT_KINDS
from pb_controller.daemon.interface import Remember
from pb_controller.daemon.outbox import Outbox
from pb_proto.mqtt.messages import Event

MAX_EVENTS_PER_SLOT = 200
REPEAT_AFTER_SLOTS = 20
_END_OF = dict(EVENT_KINDS.values()) | {
    "beacon_overpower": "beacon_obeys",
    "area_occupied": "area_vacant",
    "history_failed": "history_restored",
    "zone_silent": "zone_heard",
    "journal_failed": "journal_restored",
    "beacon_dishonest": "beacon_trusted",
    "ledger_stalled": "ledger_restored",
}

_Key = tuple[str, str | None, str]  # kind, id, and the reason without its numbers
_Subject = tuple[str, str | None]  # the same for a trouble's start and its end


class Events:
    def __init__(self, out: Outbox, topic: str) -> None:
        self._out = out
        self._topic = topic
        self._waiting: deque[Event] = deque(maxlen=10 * MAX_EVENTS_PER_SLOT)
        self._told_in_slot: dict[_Key, int] = {}
        # Changes that came too soon. They wait, or the last word on a flapping node could be wrong.
        self._held: list[Event] = []
        self._counts: Counter[str] = Counter()
        self.slot = 0  # the newest that was announced

    def tell(self, event: Event) -> None:
        """It goes out with the next `flush`."""
        self._waiting.append(event)

    def announce(self, event: Event) -> None:
        """Now, and however often: for what an operator did."""
        event = event.model_copy(update={"slot": self.slot})
        level: Literal["info", "warning"] = "info" if event.kind in _END_OF.values() else "warning"
        fields = event.model_dump(include={"id", "reason", "slot"}, exclude_none=True)
        self._out.log(level, event.kind, **fields)
        self._out.publish(self._topic, event.encode(), monitoring=True)
        self._out.do(Remember(event))

    def take_counts(self) -> Counter[str]:
        """Of all events since the last call, by kind; also those that were not published."""
        counts = self._counts
        self._counts = Counter()
        return counts

    def flush(self) -> None:
        slot = self.slot
        told = {key: n for key, n in self._told_in_slot.items() if slot - n < REPEAT_AFTER_SLOTS}
        arrived = [self._waiting.popleft() for _ in range(len(self._waiting))]
        self._counts.update(event.kind for event in arrived)
        # `told` is in the order of telling, so a subject's newest kind wins.
        last_kind = {_subject(kind, name): kind for kind, name, _ in told}
        fresh: dict[_Key, Event] = {}
        held: dict[_Subject, Event] = {}
        for event in self._held + arrived:
            key = (event.kind, event.id, re.sub(r"[-+\d.]+(e[-+]\d+)?", "", event.reason))
            subject = _subject(event.kind, event.id)
            held.pop(subject, None)
            if key not in told and key not in fresh:
                fresh[key] = event
                last_kind[subject] = event.kind
            elif last_kind[subject] != event.kind:
                held[subject] = event
        self._told_in_slot = told
        self._held = list(held.values())
        # Rejections are the commonest and the least urgent, so they are cut first.
        ordered = sorted(fresh, key=lambda key: key[0] == "report_rejected")
        for key in ordered[:MAX_EVENTS_PER_SLOT]:
            told[key] = slot
            self.announce(fresh[key])
        if (left_out := len(ordered) - MAX_EVENTS_PER_SLOT) > 0:
            self.announce(Event(kind="events_dropped", reason=f"{left_out} more this slot"))


def _subject(kind: str, node_id: str | None) -> _Subject:
    return _END_OF.get(kind, kind), node_id
