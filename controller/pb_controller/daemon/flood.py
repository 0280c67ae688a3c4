"""Shut out a sender that floods, so that the others keep their slot.

Dropping its messages here is not enough, since they would still fill the broker's queue for us. So
it is also unsubscribed from for a while. `FloodMeter` has the rule, for every kind of topic.
"""

from collections.abc import Callable, Collection

from pb_controller.daemon.outbox import Outbox
from pb_proto.mqtt.messages import Event
from pb_proto.mqtt.router import Handler
from pb_proto.mqtt.topics import MAX_LEVEL_BYTES, node_id

# What one sender may publish in a slot: far more than any honest node, at any length of slot.
BURST_MESSAGES = 100
MESSAGES_PER_S = 20
BYTES_PER_MESSAGE = 64 * 1024  # a longer payload counts as several messages
MUTE_SLOTS = 20
_MAX_STRANGERS = 1000  # unknown senders that are counted one by one, which bounds the memory
_OTHERS = "+"  # all further unknown senders are counted as this one


class FloodMeter:
    """Counts each sender's messages in a slot, and mutes those that send too many."""

    def __init__(self, on_mute: Callable[[str, int], None]) -> None:
        """`on_mute` gets the sender and the limit that it broke."""
        self.counts: dict[str, int] = {}
        self.muted: dict[str, int] = {}  # the slots that each has left
        self._limit = BURST_MESSAGES
        self._on_mute = on_mute

    def open_slot(self, real_slot_s: float) -> set[str]:
        """Start counting anew. Returns the senders that are listened to again."""
        self.counts = {}
        self._limit = int(BURST_MESSAGES + MESSAGES_PER_S * real_slot_s)
        released = {sender for sender, slots in self.muted.items() if slots <= 1}
        self.muted = {sender: slots - 1 for sender, slots in self.muted.items() if slots > 1}
        return released

    def admits(self, sender: str, payload: bytes, extra_messages: int = 0) -> bool:
        count = self.counts.get(sender, 0) + 1 + len(payload) // BYTES_PER_MESSAGE
        self.counts[sender] = count
        if sender in self.muted:
            return False
        limit = self._limit + extra_messages
        if count > limit:
            self.muted[sender] = MUTE_SLOTS
            self._on_mute(sender, limit)
        return count <= limit


def flood_event(sender: str | None, topic: str, limit: int) -> Event:
    reason = (
        f"over {limit} messages in a slot on {topic}; it is not listened to for {MUTE_SLOTS} slots"
    )
    return Event(kind="node_flooding", id=sender, reason=reason)


class FloodGate:
    """One kind of node topic, behind a meter.

    While any sender is muted, the wildcard subscription is swapped for one to each of the others.
    """

    def __init__(
        self,
        out: Outbox,
        topic_of: Callable[[str], str],
        handler: Handler,
        tell: Callable[[Event], None],
    ) -> None:
        """`handler` gets the sender's id in place of the topic."""
        self._out = out
        self._topic_of = topic_of
        self._handler = handler
        self._tell = tell
        self._meter = FloodMeter(self._mute)
        self._known: Collection[str] = ()
        self._extra_messages = 0
        self._regulars: dict[str, None] = {}  # the least recently heard first
        self._subscribed = {topic_of("+")}
        out.on(topic_of("+"), self._received)

    def open_slot(
        self, known: Collection[str], real_slot_s: float, extra_messages: int = 0
    ) -> None:
        """With no `known` ids, recent senders count as known."""
        if not known:
            heard = dict.fromkeys(name for name in self._meter.counts if name != _OTHERS)
            recent = [*(name for name in self._regulars if name not in heard), *heard]
            self._regulars = dict.fromkeys(recent[-_MAX_STRANGERS:])
        changed = not known or known is not self._known
        self._known = known
        self._extra_messages = extra_messages
        if self._meter.open_slot(real_slot_s) or (self._meter.muted and changed):
            self._subscribe()

    def _received(self, topic: str, payload: bytes, retained: bool) -> None:
        sender = node_id(topic)
        counts = self._meter.counts
        counted_as = sender
        if sender not in counts and sender not in self._known:
            crowded = len(counts) >= len(self._known) + _MAX_STRANGERS
            if (crowded and sender not in self._regulars) or not 0 < len(sender) <= MAX_LEVEL_BYTES:
                counted_as = _OTHERS
        if self._meter.admits(counted_as, payload, self._extra_messages):
            self._handler(sender, payload, retained)

    def _mute(self, sender: str, limit: int) -> None:
        self._subscribe()
        self._tell(flood_event(sender, self._topic_of(sender), limit))

    def _subscribe(self) -> None:
        muted = self._meter.muted
        allowed = set(self._known or self._regulars).difference(muted) if muted else {"+"}
        topics = {self._topic_of(name) for name in allowed}
        self._out.resubscribe(add=topics, drop=self._subscribed - topics)
        self._subscribed = topics
