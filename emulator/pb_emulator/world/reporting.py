"""What devices say about their batteries, and what of it arrives."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from pb_controller.core.inputs import Reports
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site
from pb_emulator.world.chance import dice
from pb_emulator.world.devices import DeviceWorld
from pb_proto.ledger.mac import report_mac
from pb_proto.mqtt.messages import Report


class Reporter:
    def __init__(self, world: DeviceWorld) -> None:
        self._world = world
        self._seq = np.zeros(len(world.rows))
        self._delayed: list[Reports] = []
        self._charge_at_fault: dict[tuple[int, int], float] = {}
        self._cached_j = np.full(len(world.rows), np.nan)

    def arrivals(self, slot: int) -> Reports:
        """The reports that reach the broker in `slot`; `device` holds rows of the whole site."""
        world = self._world
        habits = world.truth.scenario.reports
        devices = world.site.devices
        stated_slots = np.round(devices.expected_gap_s / world.site.settings.control.slot_s)
        turn = (slot + world.rows) % np.maximum(stated_slots, habits.every_slots) == 0
        due = world.awake & turn & ~devices.is_tag
        self._seq = (self._seq + due) * world.awake
        due &= ~self._unheard(slot)
        refreshed = ((slot + world.rows) % habits.refresh_slots == 0) | np.isnan(self._cached_j)
        self._cached_j = np.where(refreshed, self._readings_j(slot), self._cached_j)
        absent = np.full(len(due), np.nan)
        made = Reports.of(
            world.rows,
            self._cached_j,
            seq=self._seq if habits.numbered else absent,
            slot=np.full(len(due), float(slot)) if habits.numbered else absent,
            active=world.activity if habits.activity else absent,
            position_m=np.where(devices.speed_m_s[:, None] > 0, devices.position_m, np.nan),
        )
        if not (habits.lost or habits.late or habits.duplicated):
            return _chosen(made, due)
        luck = dice(world.truth.seed, "delivery", slot).random((3, len(world.truth.site.devices)))
        lost = luck[0, world.rows] < habits.lost
        late = luck[1, world.rows] < habits.late
        twice = luck[2, world.rows] < habits.duplicated
        on_time = due & ~lost & ~late
        parts = [*self._delayed, _chosen(made, on_time), _chosen(made, on_time & twice)]
        self._delayed = [_chosen(made, due & ~lost & late)]
        return Reports(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(made)))

    def packets(self, slot: int) -> tuple[Floats, Floats]:
        """Per device: a tag's packets that were heard since the last slot, and its RF power."""
        world = self._world
        habits = world.truth.scenario.reports
        if not world.site.devices.is_tag.any():
            return np.zeros(0), np.zeros(0)
        heard = world.packets * ~self._unheard(slot)
        if habits.lost:
            luck = dice(world.truth.seed, f"packets from {world.rows[0]}", slot)
            heard = luck.binomial(heard.astype(np.int64), 1 - habits.lost).astype(float)
        return heard, np.where((heard > 0) & habits.received_power, world.peak_incident_w, np.nan)

    def _unheard(self, slot: int) -> Flags:
        devices = self._world.site.devices
        unheard = np.zeros(len(devices), dtype=bool)
        for fault in self._world.truth.scenario.faults_in(slot):
            if fault.kind == "device_unheard" and fault.device in devices.row_of:
                unheard[devices.row_of[fault.device]] = True
        return unheard

    def _readings_j(self, slot: int) -> Floats:
        world = self._world
        truth = world.truth
        gauge = truth.scenario.devices
        devices = world.site.devices
        error = np.zeros(len(world.rows))
        if gauge.gauge_noise:
            draws = dice(truth.seed, "gauge", slot).standard_normal(len(truth.site.devices))
            error = gauge.gauge_noise * draws[world.rows]
        charge = world.energy_j / devices.capacity_j + error
        for fault in truth.scenario.faults_in(slot):
            if (row := devices.row_of.get(fault.device or "")) is None:
                continue
            at_start = self._charge_at_fault.setdefault((row, fault.slot), charge[row])
            if fault.kind == "device_stuck":
                charge[row] = at_start
            elif fault.kind == "device_claims":
                charge[row] = fault.size + error[row]
            elif fault.kind == "device_fakes_drain":
                charge[row] = at_start - fault.size * (slot - fault.slot) + error[row]
        if gauge.gauge_step:
            charge = np.round(charge / gauge.gauge_step) * gauge.gauge_step
        reading_j: Floats = charge.clip(0.0, 1.0) * devices.capacity_j * gauge.gauge_scale
        return reading_j


def as_entries(
    site: Site, reports: Reports, keys: Mapping[str, str], tagged: bool = True
) -> list[dict[str, Any]]:
    """Each report as JSON with its `id`; with a `mac` from a device that is in `keys`."""
    columns = {
        "energy_j": reports.energy_j.round(9),
        "seq": reports.seq,
        **({"slot": reports.slot} if tagged else {}),
        "active": reports.active.round(4),
        **dict(zip("xyz", reports.position_m.round(3).T, strict=True)),
    }
    given = {key: values.tolist() for key, values in columns.items() if np.isfinite(values).any()}
    entries = [
        {key: value for key, value in zip(given, values, strict=True) if math.isfinite(value)}
        for values in zip(*given.values(), strict=True)
    ]
    for row, entry in zip(reports.device.tolist(), entries, strict=True):
        entry |= {key: int(entry[key]) for key in ("seq", "slot") if key in entry}
        if (name := site.devices.ids[row]) in keys:
            entry["mac"] = report_mac(keys[name], site.settings.name, name, Report(**entry))
        entry["id"] = name
    return entries


def _chosen(reports: Reports, which: Flags) -> Reports:
    return Reports(*(getattr(reports, part.name)[which] for part in fields(reports)))
