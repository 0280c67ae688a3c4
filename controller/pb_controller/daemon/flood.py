"""Shut out a node that floods, so that the others keep their slot.

Dropping its messages here is not enough, since they would still fill the broker's queue for us. So
for a while the wildcard subscription is swapped for one to each well-behaved sender.
"""

import threading
from collections.abc import Callable, Collection

from pb_proto.mqtt.link import Handler, Link
from pb_proto.mqtt.messages import Event
from pb_proto.mqtt.topics import MAX_LEVEL_BYTES, node_id

BURST_MESSAGES, MESSAGES_PER_S = 100, 20
BYTES_PER_MESSAGE = 64 * 1024  # a longer payload counts as several messages
MUTE_SLOTS = 20
_MAX_STRANGERS = 1000
_OTHERS = "+"  # past a bound on memory, all further unknown senders are counted as this one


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
        self._regulars: dict[str, None] = {}  # the least recently heard first
        self._subscribed = {topic_of("+")}
        self._muted: set[str] = set()
        self._mute_slots_left = 0
        self._lock = threading.Lock()
        link.on(topic_of("+"), self._received)

    def open_slot(
        self, known: Collection[str], real_slot_s: float, extra_messages: int = 0
    ) -> None:
        """Start counting anew. With no `known` ids, recent senders count as known."""
        with self._lock:
            counts, self._counts = self._counts, {}
            if not known:
                heard = dict.fromkeys(name for name in counts.copy() if name != _OTHERS)
                recent = [*(name for name in self._regulars if name not in heard), *heard]
                self._regulars = dict.fromkeys(recent[-_MAX_STRANGERS:])
            changed = not known or known is not self._known
            self._known = known
            self._limit = int(BURST_MESSAGES + MESSAGES_PER_S * real_slot_s) + extra_messages
            self._mute_slots_left -= 1
            if self._muted and self._mute_slots_left <= 0:
                self._muted = set()
                self._subscribe()
            elif self._muted and changed:
                self._subscribe()

    def _received(self, topic: str, payload: bytes, retained: bool) -> None:
        sender, counts, known = node_id(topic), self._counts, self._known
        key = sender
        if sender not in counts and sender not in known:
            crowded = len(counts) >= len(known) + _MAX_STRANGERS and sender not in self._regulars
            key = _OTHERS if crowded or not 0 < len(sender) <= MAX_LEVEL_BYTES else sender
        counts[key] = count = counts.get(key, 0) + 1 + len(payload) // BYTES_PER_MESSAGE
        if key in self._muted:
            return
        if count <= self._limit:
            self._handler(sender, payload, retained)
        else:
            self._mute(key)

    def _mute(self, sender: str) -> None:
        with self._lock:
            if len(self._muted) >= len(self._known) + _MAX_STRANGERS:
                return
            self._muted.add(sender)
            self._subscribe()
            self._mute_slots_left = MUTE_SLOTS
        reason = (
            f"over {self._limit} messages in a slot on {self._topic_of(sender)}; "
            f"it is not listened to for {MUTE_SLOTS} slots"
        )
        self._tell(Event(kind="node_flooding", id=sender, reason=reason))

    def _subscribe(self) -> None:
        allowed = set(self._known or self._regulars) - self._muted if self._muted else {"+"}
        topics = {self._topic_of(name) for name in allowed}
        self._link.resubscribe(add=topics, drop=self._subscribed - topics)
        self._subscribed = topics
