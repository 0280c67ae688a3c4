"""Events go to the log and to the broker, at a rate that a person can follow."""

import re
from collections import Counter, deque

import structlog

from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import Event

MAX_EVENTS_PER_SLOT = 200
REPEAT_AFTER_SLOTS = 20
_GOOD_NEWS = re.compile(r"_(served|trusted|heard|usable|accepted|up|effective|unlimited|restored)$")

log = structlog.get_logger()


class Events:
    def __init__(self, link: Link, topic: str) -> None:
        self._link, self._topic = link, topic
        self._waiting: deque[Event] = deque(maxlen=10 * MAX_EVENTS_PER_SLOT)
        self._told_in_slot: dict[tuple[str, str | None, str], int] = {}
        self.counts: Counter[str] = Counter()

    def tell(self, event: Event) -> None:
        """From any thread. It goes out with the next `flush`."""
        self._waiting.append(event)

    def announce(self, event: Event, slot: int) -> None:
        """Now, and however often: for what an operator did."""
        write = log.info if _GOOD_NEWS.search(event.kind) else log.warning
        write(
            event.kind, **event.model_dump(include={"id", "reason"}, exclude_none=True), slot=slot
        )
        self._link.publish(self._topic, event.model_copy(update={"slot": slot}).encode())

    def flush(self, slot: int) -> None:
        told = {key: n for key, n in self._told_in_slot.items() if slot - n < REPEAT_AFTER_SLOTS}
        self._told_in_slot, fresh = told, {}
        for _ in range(len(self._waiting)):
            event = self._waiting.popleft()
            self.counts[event.kind] += 1
            key = (event.kind, event.id, re.sub(r"[-+\d.]+(e[-+]\d+)?", "", event.reason))
            if key not in told:
                fresh[key] = event
        # Rejections are the commonest and the least urgent, so they are cut first.
        ordered = sorted(fresh, key=lambda key: key[0] == "report_rejected")
        for key in ordered[:MAX_EVENTS_PER_SLOT]:
            told[key] = slot
            self.announce(fresh[key], slot)
        if (left_out := len(ordered) - MAX_EVENTS_PER_SLOT) > 0:
            self.announce(Event(kind="events_dropped", reason=f"{left_out} more this slot"), slot)
