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

    def arrivals(self, slot: int) -> Reports:
        """The reports that reach the broker in `slot`; `device` holds rows of the whole site."""
        world, habits = self._world, self._world.truth.scenario.reports
        devices = world.site.devices
        due = world.awake & ((slot + world.rows) % habits.every_slots == 0)
        self._seq = (self._seq + due) * world.awake
        made = Reports.of(
            world.rows,
            self._readings_j(slot),
            seq=self._seq,
            slot=np.full(len(due), float(slot)),
            active=world.activity if habits.activity else np.full(len(due), np.nan),
            position_m=np.where(devices.speed_m_s[:, None] > 0, devices.position_m, np.nan),
        )
        if not (habits.lost or habits.late or habits.duplicated):
            return _chosen(made, due)
        luck = dice(world.truth.seed, "delivery", slot).random((3, len(world.truth.site.devices)))
        lost, late, twice = luck[:, world.rows] < [
            [habits.lost],
            [habits.late],
            [habits.duplicated],
        ]
        on_time = due & ~lost & ~late
        parts = [*self._delayed, _chosen(made, on_time), _chosen(made, on_time & twice)]
        self._delayed = [_chosen(made, due & ~lost & late)]
        return Reports(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(made)))

    def _readings_j(self, slot: int) -> Floats:
        world, truth = self._world, self._world.truth
        gauge, devices = truth.scenario.devices, world.site.devices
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
        reading_j: Floats = charge.clip(0.0, 1.0) * devices.capacity_j
        return reading_j


def as_entries(
    site: Site, reports: Reports, keys: Mapping[str, str], tagged: bool = True
) -> list[dict[str, Any]]:
    """Each report as JSON with its `id`; with a `mac` from a device that is in `keys`."""
    columns = {
        "energy_j": reports.energy_j.round(6),
        "seq": reports.seq.astype(np.int64),
        **({"slot": reports.slot.astype(np.int64)} if tagged else {}),
        "active": reports.active.round(4),
        **dict(zip("xyz", reports.position_m.round(3).T, strict=True)),
    }
    given = {key: values.tolist() for key, values in columns.items() if np.isfinite(values).any()}
    entries = [
        {key: value for key, value in zip(given, values, strict=True) if math.isfinite(value)}
        for values in zip(*given.values(), strict=True)
    ]
    for row, entry in zip(reports.device.tolist(), entries, strict=True):
        if (name := site.devices.ids[row]) in keys:
            entry["mac"] = report_mac(keys[name], site.settings.name, name, Report(**entry))
        entry["id"] = name
    return entries


def _chosen(reports: Reports, which: Flags) -> Reports:
    return Reports(*(getattr(reports, part.name)[which] for part in fields(reports)))
