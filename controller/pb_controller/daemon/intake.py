"""Collects devices' reports between slots, on the network thread, in bounded memory.

Only shape and identity are judged here; the core judges the rest.
"""

import math
import threading
import time
from collections.abc import Callable, Collection

import numpy as np

from pb_controller.core.inputs import Reports
from pb_controller.daemon.flood import FloodGate
from pb_controller.ledger.authenticity import Authenticator
from pb_controller.model.site import Site
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import (
    MAX_BATCH_BYTES,
    BadMessage,
    Batch,
    Event,
    RelayedReport,
    Report,
    SoundBatch,
)
from pb_proto.mqtt.topics import Topics

KEPT_PER_DEVICE = 4  # its newest reports of a slot
_MAX_TOLD_PER_SLOT = 200

# energy_j, seq, slot, active, arrival time, x, y, z
_Entry = tuple[float | None, ...]


class Intake:
    def __init__(
        self, site: Site, link: Link, tell: Callable[[Event], None], wake: Callable[[], None]
    ) -> None:
        """`wake` is called once every device has answered the slot's announcement."""
        self.site, self._tell, self._wake = site, tell, wake
        self._lock = threading.Lock()
        self._entries: dict[str, tuple[_Entry, ...]] = {}
        self._awaited: set[str] = set()
        self._slot, self._refused = 0, 0
        self.authenticator: Authenticator | None = None  # on a site where devices have keys
        topics = Topics(site.settings.name)
        self._devices = FloodGate(link, topics.battery, self._on_report, tell)
        self._gateways = FloodGate(link, topics.batteries, self._on_batch, tell)

    @property
    def complete(self) -> bool:
        return not self._awaited

    def open_slot(self, site: Site, slot: int) -> None:
        with self._lock:
            self.site, self._slot, self._awaited = site, slot, set(site.devices.ids)
        self._devices.open_slot(site.devices.row_of, site.settings.real_slot_s)
        self._gateways.open_slot((), site.settings.real_slot_s, extra_messages=len(site.devices))

    def senders(self) -> Collection[str]:
        """The devices whose reports are waiting to be taken."""
        return self._entries

    def take(self, announced_at: float) -> tuple[Reports, int]:
        """The reports since the last call, and how many more were refused unread."""
        with self._lock:
            entries, refused = self._entries, self._refused
            self._entries, self._refused = {}, 0
        row_of = self.site.devices.row_of
        kept = {row_of[name]: own for name, own in entries.items() if name in row_of}
        rows = np.array([row for row, own in kept.items() for _ in own], dtype=np.int64)
        table = np.array([entry for own in kept.values() for entry in own], dtype=float)
        energy_j, seq, slot, active, arrived_at, *position = table.reshape(-1, 8).T.copy()
        age_slots = np.maximum(announced_at - arrived_at, 0.0) / self.site.settings.real_slot_s
        reports = Reports(rows, energy_j, seq, slot, active, age_slots, np.column_stack(position))
        return reports, refused

    def add(self, device_id: str, report: Report) -> None:
        row, energy_j = self.site.devices.row_of.get(device_id), report.energy_j
        if row is None:
            return self.refuse(device_id, "no device of this site has that id")
        if self.authenticator is not None:
            with self._lock:
                refusal = self.authenticator.refusal(device_id, report, self._slot)
            if refusal is not None:
                return self.refuse(device_id, refusal)
        if energy_j is None:
            energy_j = self.site.energy_from_voltage_j(row, report.voltage_v or 0.0)
            if math.isnan(energy_j):
                return self.refuse(device_id, "voltage_v needs its capacitance_f or voltage_table")
        slot, now = report.slot, time.monotonic()
        entry = (energy_j, report.seq, slot, report.active, now, report.x, report.y, report.z)
        with self._lock:
            earlier = self._entries.get(device_id)
            self._entries[device_id] = (
                (*earlier[1 - KEPT_PER_DEVICE :], entry) if earlier else (entry,)
            )
            if self._awaited and (slot is None or slot == self._slot):
                self._awaited.discard(device_id)
                if not self._awaited:
                    self._wake()
        return None

    def refuse(self, sender: str, reason: str) -> None:
        with self._lock:
            self._refused += 1
        if self._refused <= _MAX_TOLD_PER_SLOT:
            self._tell(Event(kind="report_rejected", id=sender[:128], reason=reason))

    def is_live(self, sender: str, retained: bool) -> bool:
        if retained:
            self.refuse(sender, "a retained report is of unknown age; publish without retain")
        return not retained

    def _on_report(self, device_id: str, payload: bytes, retained: bool) -> None:
        if self.is_live(device_id, retained):
            try:
                self.add(device_id, Report.decode(payload))
            except BadMessage as error:
                self.refuse(device_id, str(error))

    def _on_batch(self, gateway_id: str, payload: bytes, retained: bool) -> None:
        if self.is_live(gateway_id, retained):
            try:
                reports = SoundBatch.decode(payload, MAX_BATCH_BYTES).reports
            except BadMessage:
                reports = self._salvage(gateway_id, payload)
            for report in reports:
                self.add(report.id, report)

    def _salvage(self, gateway_id: str, payload: bytes) -> list[RelayedReport]:
        """One bad entry must not cost a batch its good ones."""
        try:
            items = Batch.decode(payload, MAX_BATCH_BYTES).reports
        except BadMessage as error:
            self.refuse(gateway_id, str(error))
            return []
        reports = []
        for item in items:
            try:
                reports.append(RelayedReport.parse(item))
            except BadMessage as error:
                named = item.get("id") if isinstance(item, dict) else None
                self.refuse(named if isinstance(named, str) else gateway_id, str(error))
        return reports
