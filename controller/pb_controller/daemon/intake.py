"""Collects what devices send between slots, in bounded memory.

Only shape and identity are judged here; the core judges the rest.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection
from itertools import compress
from typing import Any

import numpy as np

from pb_controller.core.inputs import Reports
from pb_controller.daemon.flood import FloodGate
from pb_controller.daemon.outbox import Outbox
from pb_controller.ledger.authenticity import Authenticator
from pb_controller.model.devices import voltage_refusal
from pb_controller.model.site import Site
from pb_proto.mqtt.messages import (
    MAX_BATCH_BYTES,
    BadMessage,
    Batch,
    Event,
    Packet,
    RelayedReport,
    Report,
    SoundBatch,
)
from pb_proto.mqtt.topics import Topics

KEPT_PER_DEVICE = 4  # its newest reports of a slot
_MAX_TOLD_PER_SLOT = 200
_UNKNOWN_ID = "no device of this site has that id"

# energy_j, seq, slot, active, arrival time, x, y, z
_Entry = tuple[float | None, ...]


class Intake:
    def __init__(self, site: Site, out: Outbox, tell: Callable[[Event], None]) -> None:
        self.site = site
        self.authenticator: Authenticator | None = None  # on a site where devices have keys
        self.heard_any = False  # in what was last taken
        self._out = out
        self._tell = tell
        self._entries: dict[str, tuple[_Entry, ...]] = {}
        self._packets: Counter[str] = Counter()
        self._received_w: dict[str, float] = {}
        self._awaited: set[str] = set()
        self._slot = 0
        self._refused = 0
        topics = Topics(site.settings.name)
        self._devices = FloodGate(out, topics.battery, self._on_report, tell)
        self._tags = FloodGate(out, topics.packet, self._on_packet, tell)
        self._gateways = FloodGate(out, topics.batteries, self._on_batch, tell)

    @property
    def complete(self) -> bool:
        """Every device that answers announcements has answered this one."""
        return not self._awaited

    def open_slot(self, site: Site, slot: int) -> None:
        self.site = site
        self._slot = slot
        devices = site.devices
        answers = ~devices.is_tag & (devices.expected_gap_s <= site.settings.control.slot_s)
        self._awaited = set(compress(devices.ids, answers.tolist()))
        real_slot_s = site.settings.real_slot_s
        self._devices.open_slot(devices.row_of, real_slot_s)
        self._tags.open_slot(devices.row_of, real_slot_s)
        self._gateways.open_slot((), real_slot_s, extra_messages=len(devices))

    def senders(self) -> Collection[str]:
        """The devices whose reports are waiting to be taken."""
        return self._entries

    def take(self, announced_at: float) -> tuple[dict[str, Any], int]:
        """All since the last call, as fields of the core's `Inputs`; and how much was refused."""
        row_of = self.site.devices.row_of
        kept = {row_of[name]: own for name, own in self._entries.items() if name in row_of}
        rows = np.array([row for row, own in kept.items() for _ in own], dtype=np.int64)
        table = np.array([entry for own in kept.values() for entry in own], dtype=float)
        energy_j, seq, slot, active, arrived_at, *position = table.reshape(-1, 8).T.copy()
        age_slots = np.maximum(announced_at - arrived_at, 0.0) / self.site.settings.real_slot_s
        position_m = np.column_stack(position)
        fields: dict[str, Any] = {
            "reports": Reports(rows, energy_j, seq, slot, active, age_slots, position_m)
        }
        if self._packets:
            ids = self.site.devices.ids
            fields["packets"] = np.array([self._packets[name] for name in ids], dtype=float)
            fields["received_w"] = np.array([self._received_w.get(name, math.nan) for name in ids])
        refused = self._refused
        self.heard_any = bool(kept or self._packets)
        self._entries = {}
        self._packets = Counter()
        self._received_w = {}
        self._refused = 0
        return fields, refused

    def add(self, device_id: str, report: Report) -> None:
        site = self.site
        row = site.devices.row_of.get(device_id)
        if row is None:
            return self.refuse(device_id, _UNKNOWN_ID)
        if self.authenticator and (
            why := self.authenticator.refusal(device_id, report, self._slot)
        ):
            return self.refuse(device_id, why)
        energy_j = report.energy_j
        if energy_j is None:
            voltage_v = report.voltage_v or 0.0
            if why := voltage_refusal(site.devices, site.voltage_tables, row, voltage_v):
                return self.refuse(device_id, why)
            energy_j = site.energy_from_voltage_j(row, voltage_v)
            if math.isnan(energy_j):
                return self.refuse(device_id, "voltage_v needs its capacitance_f or voltage_table")
        slot = report.slot
        now = self._out.now
        entry = (energy_j, report.seq, slot, report.active, now, report.x, report.y, report.z)
        earlier = self._entries.get(device_id)
        self._entries[device_id] = (*earlier[1 - KEPT_PER_DEVICE :], entry) if earlier else (entry,)
        if slot is None or slot == self._slot:
            self._awaited.discard(device_id)
        return None

    def add_packet(self, device_id: str, packet: Packet) -> None:
        if device_id not in self.site.devices.row_of:
            return self.refuse(device_id, _UNKNOWN_ID)
        self._packets[device_id] += packet.count
        if packet.received_w is not None:
            self._received_w[device_id] = packet.received_w
        return None

    def refuse(self, sender: str, reason: str) -> None:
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

    def _on_packet(self, device_id: str, payload: bytes, retained: bool) -> None:
        if self.is_live(device_id, retained):
            try:
                self.add_packet(device_id, Packet.decode(payload))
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
