"""Publishes the layout and the snapshot whole where the broker takes them, and else in parts.

A broker has two ways to refuse a size. If it announces a limit or hangs up, the link learns of it.
If it drops the message in silence, as Mosquitto's `message_size_limit` does, only a subscriber
can tell; so we subscribe to our own layout, and send smaller parts if it does not come back.
"""

import time

import structlog

from pb_proto.mqtt.limits import ALWAYS_SAFE_BYTES, MAX_PACKET_BYTES, packet_bytes
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.parts import part_topic, split

ECHO_PATIENCE_S = 10.0  # for the largest layout to go out and come back at about 7 Mbit/s
_SHRINK_FACTOR = 8  # each lost layout costs a slot, so the size falls fast

log = structlog.get_logger()


class LargeTopics:
    def __init__(self, link: Link, echoed_topic: str) -> None:
        self._link = link
        self._echoed_topic = echoed_topic
        self._part_counts: dict[str, int] = {}  # by topic: 0 where the whole is retained
        self._silent_limit_bytes = MAX_PACKET_BYTES
        self._awaited: tuple[float, int] | None = None  # when it was sent, and the packets' size
        for topic in (echoed_topic, part_topic(echoed_topic, 0)):
            link.on(topic, self._on_echo)

    def connected(self) -> None:
        """What the broker retains is no longer known."""
        self._part_counts.clear()
        self._awaited = None

    def publish(self, topic: str, payload: bytes) -> None:
        limit_bytes = min(self._link.safe_bytes, self._silent_limit_bytes)
        size_bytes = packet_bytes(topic, payload)
        parts = split(topic, payload, limit_bytes) if size_bytes > limit_bytes else []
        if topic == self._echoed_topic:
            self._awaited = (time.monotonic(), min(size_bytes, limit_bytes))
        former_count = self._part_counts.get(topic)
        self._part_counts[topic] = len(parts)
        for index in range(len(parts), 1 if former_count is None else former_count):
            self._link.publish(part_topic(topic, index), b"", retain=True)
        if not parts:
            self._link.publish(topic, payload, retain=True)
        elif not former_count:
            self._link.publish(topic, b"", retain=True)
        for part in reversed(parts):
            self._link.publish(part_topic(topic, part.index), part.encode(), retain=True)

    def shrink_if_lost(self) -> bool:
        """True if the echoed topic did not come back, and should be published again."""
        awaited = self._awaited
        if awaited is None or time.monotonic() < awaited[0] + ECHO_PATIENCE_S:
            return False
        self._awaited = None
        size_bytes = awaited[1]
        if size_bytes <= ALWAYS_SAFE_BYTES:
            self._silent_limit_bytes = MAX_PACKET_BYTES  # the size was not the cause
            log.warning("the broker does not pass this on; check its ACL", topic=self._echoed_topic)
            return False
        self._silent_limit_bytes = max(size_bytes // _SHRINK_FACTOR, ALWAYS_SAFE_BYTES)
        log.warning(
            "the broker dropped a message in silence, perhaps for its size "
            "(Mosquitto: message_size_limit); sending smaller parts",
            topic=self._echoed_topic,
            bytes=size_bytes,
        )
        return True

    def _on_echo(self, _topic: str, payload: bytes, retained: bool) -> None:
        if payload and not retained:
            self._awaited = None
