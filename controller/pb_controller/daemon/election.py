"""One controller at a time. A client id is no lock, so controllers watch each other's slots.

A newcomer waits while another is online and announcing slots. When it takes over, it does so with
a higher term; and whoever sees a higher term than its own gives way before it commands again.
Of two that take over at once, the later finds the other's status online, or they see each other.
"""

import secrets
import time
from collections.abc import Callable
from contextlib import suppress

from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import OFFLINE, ONLINE, BadMessage, SlotStart, Status, Summary
from pb_proto.mqtt.topics import Topics

_SILENT_SLOTS, _LEAST_SILENCE_S = 1.5, 1.0
_CATCH_UP_S = 2.0
_LONGEST_SLOT_S = 86400.0
_PLAUSIBLE_COUNT = 2**48  # anything higher would soon overflow a counter


class Rivals:
    """What one connection has seen of other controllers."""

    def __init__(self, link: Link, topics: Topics, slot_s: float, wake: Callable[[], None]) -> None:
        self.run = secrets.token_hex(4)
        self.highest_term, self.highest_slot = 0, 0
        self.own_term: int | None = None  # set while this process is in control
        self._outranked, self.echoed_slot = False, 0
        self._asked_at = time.monotonic()
        self._link, self._topics, self._slot_s, self._wake = link, topics, slot_s, wake
        self._present, self._heard_at = False, time.monotonic()
        self._connections = 0
        link.on(topics.slot, self._on_slot)
        link.on(topics.summary, self._on_summary)
        link.on(topics.controller_status, self._on_status)
        link.on_ready += [self._connected, wake]

    @property
    def outranked(self) -> bool:
        """For the main thread. After a freeze, a rival's word may still be unread, so it waits."""
        if time.monotonic() - self._asked_at > self._silence_s / 2:
            self._link.catch_up(_CATCH_UP_S)
        self._asked_at = time.monotonic()
        return self._outranked

    @property
    def _silence_s(self) -> float:
        return max(_SILENT_SLOTS * self._slot_s, _LEAST_SILENCE_S)

    @property
    def vacant_at(self) -> float:
        """The monotonic time from which the site counts as having no controller."""
        return self._heard_at + self._silence_s * self._present

    def declare_vacant(self) -> None:
        """Take back the status of a controller that fell silent. A live one puts it up again."""
        if self._present:
            self._link.publish(self._topics.controller_status, OFFLINE, retain=True)

    def _connected(self) -> None:
        self._connections += 1
        self._heard_at = time.monotonic()

    def _saw(self, term: int, run: str, slot: int) -> None:
        if max(term, slot) > _PLAUSIBLE_COUNT:
            return
        self.highest_term = max(self.highest_term, term)
        self.highest_slot = max(self.highest_slot, slot)
        if self.own_term is not None and (term, run) > (self.own_term, self.run):
            self._outranked = True

    def _on_slot(self, _topic: str, payload: bytes, retained: bool) -> None:
        with suppress(BadMessage):
            start = SlotStart.decode(payload)
            if start.run == self.run:
                self.echoed_slot = start.slot
            elif start.run is not None and start.term is not None and not retained:
                self._present, self._heard_at = True, time.monotonic()
                self._saw(start.term, start.run, start.slot)
            self._wake()

    def _on_summary(self, _topic: str, payload: bytes, retained: bool) -> None:
        with suppress(BadMessage):
            summary = Summary.decode(payload)
            # Silence is measured in the rival's slots, which may be longer than ours.
            if 0 < summary.slot_real_s <= _LONGEST_SLOT_S:
                self._slot_s = summary.slot_real_s
            if retained:
                self._saw(summary.term, "", summary.slot)

    def _on_status(self, _topic: str, payload: bytes, retained: bool) -> None:
        with suppress(BadMessage):
            self._present = Status.decode(payload).state == "online"
            if self.own_term is not None and not self._outranked:
                if self._present and retained and not self._connections:
                    self._outranked = True  # another took over since we found the site vacant
                elif not (self._present or retained):
                    # The will of a predecessor, or of our own last connection, came in late.
                    self._link.publish(self._topics.controller_status, ONLINE, retain=True)
            self._wake()
