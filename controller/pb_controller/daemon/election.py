"""One controller at a time. MQTT has no locks, so controllers watch each other's announcements.

A newcomer waits while another controller is online and announcing slots. It takes over with a term
above any that it has seen. Controllers are ranked by term, and then by run. One that sees a higher
rank gives way, and beacons that have obeyed a higher rank ignore it meanwhile.
"""

from collections.abc import Callable
from contextlib import suppress

from pb_controller.daemon.outbox import Outbox
from pb_proto.mqtt.messages import OFFLINE, ONLINE, BadMessage, SlotStart, Status, Summary
from pb_proto.mqtt.topics import Topics

# A controller counts as gone when it has missed one announcement by half a slot.
_SILENT_SLOTS = 1.5
_LEAST_SILENCE_S = 1.0  # a busy machine can pause a process for a good part of this
_LONGEST_SLOT_S = 86400.0
_PLAUSIBLE_COUNT = 2**48  # a higher term or slot would soon overflow its counter


class Election:
    """What this process has seen of controllers, itself included."""

    def __init__(self, out: Outbox, topics: Topics, slot_s: float, process_id: str) -> None:
        self._out = out
        self._topics = topics
        self._process_id = process_id
        self._runs = 0
        self.run = ""  # the name of our spell of control; empty on standby
        self.term = 0
        self.highest_slot = 0
        self.longest_slot_s = slot_s  # of any controller, which bounds its leases
        self.echoed_slot = 0  # our newest announcement that has come back from the broker
        self.outranked = False
        self._highest_term = 0
        self._their_slot_s = slot_s
        self._present = False  # a controller's status says that it is online
        self._heard_at = out.now
        self._settled = False  # this connection has had its retained messages
        self._on_rival: Callable[[], None] = lambda: None

    def stand_by(self) -> None:
        self.run = ""
        self._listen()

    def lead(self, on_rival: Callable[[], None]) -> None:
        """`on_rival` is called when a controller of lower rank announces a slot."""
        self._on_rival = on_rival
        self.begin_run()
        self._listen()

    def begin_run(self, above_term: int = 0) -> None:
        self._runs += 1
        self.run = f"{self._process_id}{self._runs:x}"
        self.term = max(self._highest_term, above_term) + 1
        self._highest_term = self.term

    def is_below(self, term: int, run: str) -> bool:
        return term <= _PLAUSIBLE_COUNT and (self.term, self.run) < (term, run)

    def connected(self) -> None:
        self._settled = True
        self._heard_at = self._out.now

    @property
    def vacant_at(self) -> float:
        """The time from which the site counts as having no controller."""
        silence_s = max(_SILENT_SLOTS * self._their_slot_s, _LEAST_SILENCE_S)
        return self._heard_at + silence_s if self._present else self._heard_at

    def declare_vacant(self) -> None:
        """Clear the status of a controller that fell silent. A live one sets it again."""
        if self._present:
            self._out.publish(self._topics.controller_status, OFFLINE, retain=True)

    def _listen(self) -> None:
        self.outranked = False
        self._settled = False
        self._out.on(self._topics.slot, self._on_slot)
        self._out.on(self._topics.summary, self._on_summary)
        self._out.on(self._topics.controller_status, self._on_status)

    def _saw(self, term: int, run: str, slot: int) -> None:
        if max(term, slot) <= _PLAUSIBLE_COUNT:
            self._highest_term = max(self._highest_term, term)
            self.highest_slot = max(self.highest_slot, slot)
            self.outranked |= bool(self.run) and self.is_below(term, run)

    def _on_slot(self, _topic: str, payload: bytes, retained: bool) -> None:
        with suppress(BadMessage):
            start = SlotStart.decode(payload)
            if retained or start.run is None or start.term is None:
                return
            if start.run == self.run:
                self.echoed_slot = start.slot
            elif not start.run.startswith(self._process_id):
                self._present = True
                self._heard_at = self._out.now
                self._saw(start.term, start.run, start.slot)
                if self.run:
                    self._on_rival()

    def _on_summary(self, _topic: str, payload: bytes, retained: bool) -> None:
        with suppress(BadMessage):
            summary = Summary.decode(payload)
            if 0 < summary.slot_real_s <= _LONGEST_SLOT_S:
                # Silence is measured in that controller's slots, which may be longer than ours.
                self._their_slot_s = summary.slot_real_s
                self.longest_slot_s = max(self.longest_slot_s, summary.slot_real_s)
            if retained:
                self._saw(summary.term, "", summary.slot)

    def _on_status(self, _topic: str, payload: bytes, retained: bool) -> None:
        with suppress(BadMessage):
            self._present = Status.decode(payload).state == "online"
            if not self.run or self.outranked:
                return
            if self._present and retained and not self._settled:
                self.outranked = True  # another took over since we found the site vacant
            elif not (self._present or retained):
                # A late last will, of a predecessor or of our own last connection.
                self._out.publish(self._topics.controller_status, ONLINE, retain=True)
