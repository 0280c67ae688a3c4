"""Shut out a node that floods, so that the others keep their slot.

Dropping its messages here is not enough, since they would still fill the broker's queue for us. So
for a while the wildcard subscription is swapped for one to each well-behaved sender.
"""

import threading
from collections.abc import Callable, Collection

from pb_proto.mqtt.link import Handler, Link
from pb_proto.mqtt.messages import Event
from pb_proto.mqtt.topics import node_id

BURST_MESSAGES, MESSAGES_PER_S = 100, 20
MUTE_SLOTS = 20
_MAX_STRANGERS = 1000


class FloodGate:
    def __init__(
        self,
        link: Link,
        topic_of: Callable[[str], str],
        handler: Callable[[str, bytes, bool], None],
        tell: Callable[[Event], None],
    ) -> None:
        """`handler` is called like a link's, but with the sender's id in place of the topic."""
        self._link, self._topic_of, self._tell = link, topic_of, tell
        self._handler: Handler = handler
        self._known: Collection[str] = ()
        self._limit = BURST_MESSAGES
        self._counts: dict[str, int] = {}
        self._max_senders = _MAX_STRANGERS
        self._regulars: set[str] = set()
        self._explicit: set[str] = set()
        self._muted: set[str] = set()
        self._mute_slots_left = 0
        self._lock = threading.Lock()
        link.on(topic_of("+"), self._received)

    def open_slot(
        self, known: Collection[str], real_slot_s: float, extra_messages: int = 0
    ) -> None:
        """Start counting anew. With no `known` ids, last slot's senders count as known."""
        with self._lock:
            counts, self._counts = self._counts, {}
            if not known and not self._muted and len(counts) < _MAX_STRANGERS:
                self._regulars = set(counts)
            self._known, self._max_senders = known, len(known) + _MAX_STRANGERS
            self._limit = int(BURST_MESSAGES + MESSAGES_PER_S * real_slot_s) + extra_messages
            self._mute_slots_left -= 1
            if self._muted and self._mute_slots_left <= 0:
                self._link.resubscribe(add=[self._topic_of("+")], drop=self._explicit)
                self._muted, self._explicit = set(), set()

    def _received(self, topic: str, payload: bytes, retained: bool) -> None:
        sender, counts = node_id(topic), self._counts
        # Past a bound on memory, all further unknown senders are counted as one.
        key = sender if len(counts) < self._max_senders or sender in self._known else "+"
        counts[key] = count = counts.get(key, 0) + 1
        if count <= self._limit:
            self._handler(sender, payload, retained)
        elif count == self._limit + 1:
            self._mute(key)

    def _mute(self, sender: str) -> None:
        with self._lock:
            self._muted.add(sender)
            allowed = {
                self._topic_of(n) for n in self._known or self._regulars if n not in self._muted
            }
            self._link.resubscribe(allowed, drop=(self._explicit - allowed) | {self._topic_of("+")})
            self._explicit, self._mute_slots_left = allowed, MUTE_SLOTS
        reason = (
            f"over {self._limit} messages in a slot on {self._topic_of(sender[:128])}; "
            f"it is not listened to for {MUTE_SLOTS} slots"
        )
        self._tell(Event(kind="node_flooding", id=sender[:128], reason=reason))
