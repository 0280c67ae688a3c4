"""Subscribing to a topic's decoded payloads, for clients that pass over what they cannot read."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from pb_proto.mqtt.link import MAX_PACKET_BYTES, Link
from pb_proto.mqtt.messages import BadMessage, Payload
from pb_proto.mqtt.parts import Joiner, Part, part_topic

Decoded = TypeVar("Decoded", bound=Payload)


def listen(
    link: Link, topic: str, kind: type[Decoded], handler: Callable[[Decoded, bool], object]
) -> None:
    """`handler` gets each sound payload, and whether it was retained."""

    def decode(_topic: str, payload: bytes, retained: bool) -> None:
        with suppress(BadMessage):
            handler(kind.decode(payload, MAX_PACKET_BYTES), retained)

    link.on(topic, decode)


def listen_whole_or_in_parts(
    link: Link, topic: str, kind: type[Decoded], handler: Callable[[Decoded, bool], object]
) -> None:
    joiner = Joiner()

    def join(part: Part, retained: bool) -> None:
        if (payload := joiner.add(part)) is not None:
            handler(kind.decode(payload, MAX_PACKET_BYTES), retained)

    listen(link, topic, kind, handler)
    listen(link, part_topic(topic, "+"), Part, join)
