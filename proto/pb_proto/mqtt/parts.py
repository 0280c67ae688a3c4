"""A retained message that is too large for the broker, sent as parts on `<topic>/<index>`.

The message is compressed with zlib, written in base64, and cut into pieces. Part 0 is sent last
and cleared first, so a reader never joins the leftovers of an older message.
"""

import base64
import binascii
import hashlib
import zlib
from typing import Annotated

from pydantic import Field

from pb_proto.mqtt.limits import MAX_PACKET_BYTES, packet_bytes
from pb_proto.mqtt.messages import Message, Name

_MOST_PARTS = 10_000  # enough for the largest message under the smallest limit
_ENVELOPE_BYTES = 80  # a part's JSON without its `data`, and the index in its topic
_FASTEST_COMPRESSION = 1


class Part(Message):
    """`layout/<index>`, `snapshot/<index>`: retained; used where the whole is too large."""

    key: Name
    """The same in all parts of one message."""
    index: Annotated[int, Field(ge=0, lt=_MOST_PARTS)]
    count: Annotated[int, Field(ge=1, le=_MOST_PARTS)]
    data: str
    """Join these in order, decode the base64, and decompress with zlib."""


def part_topic(topic: str, index: int | str) -> str:
    return f"{topic}/{index}"


def split(topic: str, payload: bytes, max_packet_bytes: int) -> list[Part]:
    text = base64.b64encode(zlib.compress(payload, _FASTEST_COMPRESSION)).decode()
    size = max_packet_bytes - packet_bytes(topic, b"") - _ENVELOPE_BYTES
    size = max(size, len(text) // _MOST_PARTS + 1)
    starts = range(0, len(text), size)
    key = hashlib.sha256(f"{size}:{text}".encode()).hexdigest()[:12]
    return [
        Part(key=key, index=index, count=len(starts), data=text[start : start + size])
        for index, start in enumerate(starts)
    ]


class Joiner:
    """Collects the parts of one topic, in any order. Like a broker, it keeps one for each index."""

    def __init__(self) -> None:
        self._parts: dict[int, Part] = {}
        self._indices_of_key: dict[str, set[int]] = {}
        self._held_bytes = 0

    def add(self, part: Part) -> bytes | None:
        """The whole message, if this part completes it and it is sound."""
        if self._held_bytes > 4 * MAX_PACKET_BYTES:  # more than an old and a new message
            self._clear()
        self._drop(part.index)
        self._parts[part.index] = part
        self._held_bytes += len(part.data)
        indices = self._indices_of_key.setdefault(part.key, set())
        indices.add(part.index)
        if len(indices) != part.count or max(indices) != part.count - 1:
            return None
        text = "".join(self._parts[index].data for index in range(part.count))
        self._clear()
        inflater = zlib.decompressobj()
        try:
            payload = inflater.decompress(base64.b64decode(text), MAX_PACKET_BYTES)
        except (binascii.Error, ValueError, zlib.error):
            return None
        return payload if inflater.eof else None

    def _drop(self, index: int) -> None:
        if (old := self._parts.pop(index, None)) is not None:
            self._held_bytes -= len(old.data)
            self._indices_of_key[old.key].discard(index)
            if not self._indices_of_key[old.key]:
                del self._indices_of_key[old.key]

    def _clear(self) -> None:
        self._parts.clear()
        self._indices_of_key.clear()
        self._held_bytes = 0
