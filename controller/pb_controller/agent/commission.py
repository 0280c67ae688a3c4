"""`pbctl commission`: raise one beacon at a time, and measure its links from what devices report.

It is only an operator, who asks the running controller for overrides. So every limit, occupancy
sensor and stop holds as always, it works with any kind of beacon, and if it is killed its overrides
run out within a step.

For each beacon the steps are: all off, which shows the devices' draw and makes room in their
stores; a low power, for links so strong that full power would fill a store at once; full power.
"""

import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from pb_controller.agent.survey import Survey
from pb_controller.files.foreign import ForeignReader
from pb_controller.model.arrays import Flags
from pb_controller.model.site import Site
from pb_controller.model.waveform import Levels
from pb_controller.monitor.console.session import Session, wait_until
from pb_controller.monitor.console.story import duration
from pb_proto.errors import InputError, RunError
from pb_proto.mqtt.messages import (
    MAX_BATCH_BYTES,
    BadMessage,
    Batch,
    BeaconState,
    Packet,
    Payload,
    RelayedReport,
    Report,
    Request,
    Setpoint,
    SlotStart,
    Status,
    StopFlag,
)
from pb_proto.mqtt.topics import node_id

MAX_BEACONS = 500  # every step overrides each of them
_SHARES = (0.0, 0.125, 1.0)  # of the beacon's highest mean power
# An override starts with the next slot, and the first reading after it covers part of the last.
_SETTLING_SLOTS = 2
_MOST_RECHARGE_SLOTS = 20
_PATIENCE_SLOTS = 4

Heard = TypeVar("Heard", bound=Payload)


@dataclass(frozen=True)
class Row:
    """One of the gains table."""

    device: str
    beacon: str
    gain_db: float
    model_db: float
    measured: bool  # if not, it is the most that the gain can be, which is below the model's


class Commissioning:
    def __init__(
        self, site: Site, slots: int, timeout_s: float, say: Callable[[str], object]
    ) -> None:
        if len(site.beacons) > MAX_BEACONS:
            raise InputError(f"at most {MAX_BEACONS} beacons can be commissioned as one site")
        self._site = site
        self._step_slots = slots + _SETTLING_SLOTS
        self._say = say
        self._session = Session(site.settings, timeout_s)
        self._held: list[str] = []
        self._beyond_help = np.zeros(len(site.devices), dtype=bool)
        self._finished: list[int] = []
        # Written by the network thread, under the lock.
        self._lock = threading.Lock()
        self._survey = Survey(site)
        self._slots_seen = 0
        self._controller_online = False
        self._stopped = False
        self._answering: set[int] = set()  # beacons that say what they do; others obey
        self._listen()

    def run(self, beacons: Sequence[int]) -> None:
        """If it is cut short, `rows` still has the beacons that were finished."""
        with self._session as session:
            if not session.link.ready.is_set():
                raise RunError(session.no_broker)
            self._check()
            slots = len(beacons) * len(_SHARES) * self._step_slots
            seconds = slots * self._site.settings.real_slot_s
            self._say(f"This takes {slots} slots, or {duration(seconds)}.")
            try:
                for beacon in beacons:
                    self._measure(beacon)
            finally:
                with suppress(RunError):  # they run out by themselves
                    self._release()

    def rows(self) -> list[Row]:
        return [row for beacon in self._finished for row in self._rows_of(beacon)]

    def _measure(self, beacon: int) -> None:
        name = self._site.beacons.ids[beacon]
        highest_w = float(Levels.of(self._site.beacons).max_mean_w[beacon])
        for share in _SHARES:
            self._hold(name, share * highest_w)
            self._wait(self._step_slots, until=lambda: bool(self._newly_low().any()))
            if self._newly_low().any():
                self._recharge()
        self._finished.append(beacon)
        rows = self._rows_of(beacon)
        measured = sum(row.measured for row in rows)
        if not measured:
            self._say(f"{name}: no link was measured. Does it radiate, and do devices report?")
            return
        mean_db = np.mean([row.gain_db - row.model_db for row in rows if row.measured])
        weaker = f"; {len(rows) - measured} more too weak to measure, and below the model"
        self._say(
            f"{name}: {measured} of {len(self._site.devices)} links measured, on average "
            f"{mean_db:+z.1f} dB from what was assumed{weaker * (measured < len(rows))}"
        )

    def _rows_of(self, beacon: int) -> list[Row]:
        site = self._site
        with self._lock:
            gains = self._survey.gains(beacon)
        if not any(gain.measured for gain in gains.values()):
            return []  # a dead beacon says nothing about its links
        model = site.links.apply(1.0 * (np.arange(len(site.beacons)) == beacon))
        rows = []
        for device, gain in gains.items():
            model_db = 10 * math.log10(max(model[device], 1e-20))
            if gain.measured or gain.highest_db < model_db:
                gain_db = gain.gain_db if gain.measured else gain.highest_db
                names = site.devices.ids[device], site.beacons.ids[beacon]
                rows.append(Row(*names, gain_db, model_db, gain.measured))
        return rows

    def _hold(self, raised: str, power_w: float) -> None:
        """The others first, so that the limits leave this one all the room."""
        duration_s = (self._step_slots + _SETTLING_SLOTS) * self._site.settings.real_slot_s
        for name in sorted(self._site.beacons.ids, key=lambda name: name == raised):
            self._check()
            its_w = power_w * (name == raised)
            self._held += [name] * (name not in self._held)
            self._ask(Request(action="override", id=name, power_w=its_w, duration_s=duration_s))

    def _release(self) -> None:
        while self._held:
            self._ask(Request(action="release", id=self._held.pop()))

    def _recharge(self) -> None:
        names = [self._site.devices.ids[row] for row in np.flatnonzero(self._newly_low())]
        self._say(f"{', '.join(names[:5])} running low; the controller recharges for a while")
        self._release()
        self._wait(self._step_slots)
        self._wait(_MOST_RECHARGE_SLOTS, until=lambda: not self._newly_low().any())
        self._beyond_help |= self._newly_low()

    def _newly_low(self) -> Flags:
        return self._survey.running_low() & ~self._beyond_help

    def _ask(self, request: Request) -> None:
        session = self._session
        session.send(request)
        wait_until(lambda: session.reply, session.timeout_s)
        if session.reply is None:
            raise RunError(
                f"the controller did not answer within {session.timeout_s:g} s; "
                f"may this login write {session.topics.request}?"
            )
        if not session.reply.ok and request.action != "release":  # it may have run out
            raise RunError(f"the controller refused: {session.reply.detail}")

    def _wait(self, slots: int, until: Callable[[], bool] = lambda: False) -> None:
        patience_s = _PATIENCE_SLOTS * self._site.settings.real_slot_s + self._session.timeout_s
        for _ in range(slots):
            seen = self._slots_seen

            def next_slot(seen: int = seen) -> bool:
                self._check()
                return self._slots_seen > seen or until()

            if not wait_until(next_slot, patience_s):
                raise RunError("the controller announces no slots")

    def _check(self) -> None:
        if self._stopped:
            raise RunError("the site is stopped; only `pbctl resume` ends that")
        if not self._controller_online:
            raise RunError(
                f"no controller is running {self._site.settings.name}; start `pbctl run`"
            )

    def _listen(self) -> None:
        topics = self._session.topics
        self._on(topics.stop, StopFlag, self._on_stop_flag)
        self._on(topics.controller_status, Status, self._on_controller_status)
        self._on(topics.slot, SlotStart, self._on_slot)
        self._on(topics.setpoint("+"), Setpoint, self._on_beacon)
        self._on(topics.beacon_state("+"), BeaconState, self._on_beacon)
        self._on(topics.beacon_status("+"), Status, self._on_beacon)
        self._on(topics.battery("+"), Report, self._on_device)
        self._on(topics.packet("+"), Packet, self._on_device)
        self._on(topics.batteries("+"), Batch, self._on_batch)
        foreign = ForeignReader(self._site)
        for pattern in foreign.patterns:
            self._session.link.on(pattern, partial(self._on_foreign, foreign))

    def _on(self, pattern: str, kind: type[Heard], handler: Callable[[str, Heard], None]) -> None:
        """`handler` gets the id in the topic, or "", and each sound payload."""

        def decode(topic: str, payload: bytes, retained: bool) -> None:
            if not retained or kind in (Status, StopFlag):
                with suppress(BadMessage), self._lock:
                    name = node_id(topic) if "+" in pattern else ""
                    handler(name, kind.decode(payload, MAX_BATCH_BYTES))

        self._session.link.on(pattern, decode)

    def _on_stop_flag(self, _: str, flag: StopFlag) -> None:
        self._stopped |= flag.stopped

    def _on_controller_status(self, _: str, status: Status) -> None:
        self._controller_online = status.state == "online"

    def _on_slot(self, _: str, __: SlotStart) -> None:
        self._slots_seen += 1

    def _on_beacon(self, name: str, message: Setpoint | BeaconState | Status) -> None:
        row = self._site.beacons.row_of.get(name)
        if row is None or (isinstance(message, Setpoint) and row in self._answering):
            return
        if not isinstance(message, Setpoint):
            self._answering.add(row)
        if not isinstance(message, Status):
            self._survey.radiates(row, message.power_w, message.duty)
        elif message.state == "offline":
            self._survey.radiates(row, float(self._site.beacons.failsafe_w[row]), None)

    def _on_device(self, name: str, message: Report | Packet) -> None:
        row = self._site.devices.row_of.get(name)
        at_s = time.monotonic() * self._site.settings.speed
        if row is not None and isinstance(message, Report):
            self._survey.report(row, message, at_s)
        elif row is not None and isinstance(message, Packet):
            self._survey.packet(row, message, at_s)

    def _on_foreign(
        self, reader: ForeignReader, topic: str, payload: bytes, retained: bool
    ) -> None:
        with self._lock:
            for reading in [] if retained else reader.read(topic, payload):
                if (message := reading.report or reading.packet) is not None:
                    self._on_device(reading.device_id, message)

    def _on_batch(self, _: str, batch: Batch) -> None:
        for entry in batch.reports:
            with suppress(BadMessage):
                report = RelayedReport.parse(entry)
                self._on_device(report.id, report)
