"""Devices that harvest what is really radiated, consume, brown out, come back, and move."""

from dataclasses import replace

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.battery import draw_w, in_outage, next_energy_j
from pb_emulator.world.chance import dice
from pb_emulator.world.channel import real_links
from pb_emulator.world.scenario import Truth

# An empty device is silent until it holds this share of its capacity; then it boots. Meanwhile
# its attempts to work go on draining it, as in the paper's battery equation.
BOOT_CHARGE = 0.04


class DeviceWorld:
    """The site's devices `rows`. Draws are made for all, so sharing out rows changes nothing."""

    def __init__(self, truth: Truth, rows: Ints) -> None:
        self.truth, self.rows = truth, rows
        self.site = replace(truth.site, devices=truth.site.devices.take(rows))
        self.energy_j = truth.scenario.devices.start_charge * self.site.devices.capacity_j
        self.awake: Flags = self.energy_j > 0
        self.activity = np.full(len(rows), np.nan)  # of the last slot
        self.in_outage = np.zeros(len(rows), dtype=bool)  # in the last slot

    def live(self, slot: int, phases: list[tuple[float, Floats]], beacons_m: Floats) -> None:
        """Live through `slot`; each phase is a share of it and every beacon's power then."""
        self._move(slot, beacons_m)
        site, scenario = self.site, self.truth.scenario
        devices, slot_s = site.devices, site.settings.control.slot_s
        links = real_links(self.truth, site.links, self.rows, slot)
        harvested_j = np.zeros(len(self.rows))
        for share, power_w in phases:
            harvested_j += share * slot_s * site.harvesters.output_w(links.apply(power_w))
        self.activity = self._draw_activity(slot)
        consumed_j = slot_s * draw_w(self.activity, devices.sleep_w, devices.active_w)
        self.in_outage = in_outage(self.energy_j, consumed_j)
        lost_j = consumed_j + slot_s * scenario.devices.self_discharge_w
        self.energy_j = next_energy_j(self.energy_j, harvested_j, lost_j, devices.capacity_j)
        for fault in scenario.faults:
            row = devices.row_of.get(fault.device or "")
            if fault.kind == "battery_swapped" and fault.slot == slot + 1 and row is not None:
                self.energy_j[row] = min(fault.size, 1.0) * devices.capacity_j[row]
        self.awake = self.energy_j > BOOT_CHARGE * devices.capacity_j * ~self.awake

    def _draw_activity(self, slot: int) -> Floats:
        truth, habits = self.truth, self.truth.scenario.devices
        if truth.trace is not None:
            steps = truth.site.settings.control.slot_s / habits.trace_step_s
            starts = dice(truth.seed, "shift").integers(
                len(truth.trace), size=len(truth.site.devices)
            )
            first = starts[self.rows] * habits.trace_shifted + int((slot - 1) * steps)
            covered = first[:, None] + np.arange(min(max(round(steps), 1), len(truth.trace)))
            traced: Floats = truth.trace[covered % len(truth.trace)].mean(axis=1)
            return traced
        # Beta(a, 1 - a) has the mean a, and is the paper's Beta(0.5, 0.5) at the default.
        mean, fresh = truth.site.devices.activity.clip(1e-9, 1 - 1e-9), habits.activity == "fresh"
        share = dice(truth.seed, "activity", slot * fresh).beta(mean, 1 - mean)
        if not fresh:
            share = (dice(truth.seed, "waking", slot).random(len(mean)) < share).astype(float)
        return share[self.rows]

    def _move(self, slot: int, beacons_m: Floats) -> None:
        site, habits = self.site, self.truth.scenario.devices
        if not site.moving:
            return
        shape = (len(self.truth.site.devices), 2)
        wander_m_s = dice(self.truth.seed, "wander", slot).normal(0, habits.wander_m_s, shape)
        velocity_m_s = np.pad(wander_m_s[self.rows] + habits.drift_m_s, ((0, 0), (0, 1)))
        speed_m_s = np.linalg.norm(velocity_m_s, axis=1) + 1e-30
        moving_s = site.settings.control.slot_s * np.minimum(site.devices.speed_m_s / speed_m_s, 1)
        devices_m = site.devices.position_m + velocity_m_s * moving_s[:, None]
        self.site = replace(
            site,
            devices=replace(site.devices, position_m=devices_m),
            beacons=replace(site.beacons, position_m=beacons_m),
        )
