"""Devices that harvest what is really radiated, consume, brown out, come back, and move.

A tag has no battery: it gathers energy, and spends it on a packet whenever it has enough.
"""

from dataclasses import replace

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.battery import activity_spread, draw_w, in_outage, next_energy_j
from pb_emulator.world.chance import dice
from pb_emulator.world.channel import real_links
from pb_emulator.world.scenario import Truth, trace_rows

# An empty device is silent until it holds this share of its capacity; then it boots. Meanwhile
# its attempts to work go on draining it, as in the paper's battery equation.
BOOT_CHARGE = 0.04
_DAY_S = 86_400.0


class DeviceWorld:
    """The site's devices `rows`. Draws are made for all, so sharing out rows changes nothing."""

    def __init__(self, truth: Truth, rows: Ints) -> None:
        self.truth = truth
        self.rows = rows
        self.site = replace(truth.site, devices=truth.site.devices.take(rows))
        self.energy_j = truth.scenario.devices.start_charge * self.site.devices.capacity_j
        self._swap_batteries_before(1)
        self.awake: Flags = self.energy_j > 0
        # Of the last slot:
        self.activity = np.full(len(rows), np.nan)
        self.in_outage = np.zeros(len(rows), dtype=bool)
        self.packets = np.zeros(len(rows))  # sent by each tag
        self.peak_incident_w = np.zeros(len(rows))

    def live(self, slot: int, phases: list[tuple[float, Floats]], beacons_m: Floats) -> None:
        """Live through `slot`; each phase is a share of it and every beacon's power then."""
        self._move(slot, beacons_m)
        devices = self.site.devices
        habits = self.truth.scenario.devices
        slot_s = self.site.settings.control.slot_s
        gained_j = self._harvest_j(slot, phases)
        daylight = max(np.sin(2 * np.pi * (slot - 0.5) * slot_s / _DAY_S), 0.0)
        gained_j += slot_s * habits.solar_w * daylight

        self.activity = self._draw_activity(slot)
        consumed_j = slot_s * draw_w(self.activity, devices.sleep_w, devices.active_w)
        consumed_j *= habits.draw_scale * ~devices.is_tag
        self.in_outage = in_outage(self.energy_j, consumed_j)
        lost_j = consumed_j + slot_s * habits.self_discharge_w
        capacity_j = np.where(devices.is_tag, np.inf, devices.capacity_j)
        self.energy_j = next_energy_j(self.energy_j, gained_j, lost_j, capacity_j)

        packet_j = habits.draw_scale * devices.packet_j
        self.packets = np.floor(self.energy_j / np.where(packet_j > 0, packet_j, np.inf))
        self.energy_j -= self.packets * packet_j
        self._swap_batteries_before(slot + 1)
        self.awake = self.energy_j > BOOT_CHARGE * devices.capacity_j * ~self.awake

    def _swap_batteries_before(self, slot: int) -> None:
        devices = self.site.devices
        for fault in self.truth.scenario.faults:
            row = devices.row_of.get(fault.device or "")
            if fault.kind == "battery_swapped" and fault.slot == slot and row is not None:
                self.energy_j[row] = min(fault.size, 1.0) * devices.capacity_j[row]

    def _harvest_j(self, slot: int, phases: list[tuple[float, Floats]]) -> Floats:
        site = self.site
        links = real_links(self.truth, site.links, self.rows, slot)
        harvested_j = np.zeros(len(self.rows))
        self.peak_incident_w = np.zeros(len(self.rows))
        for share, power_w in phases:
            incident_w = links.apply(power_w)
            harvested_j += (
                share * site.settings.control.slot_s * site.harvesters.output_w(incident_w)
            )
            self.peak_incident_w = np.maximum(self.peak_incident_w, incident_w)
        return harvested_j

    def _draw_activity(self, slot: int) -> Floats:
        trace = self.truth.trace
        share = self._random_activity(slot) if trace is None else self._traced_activity(slot, trace)
        for fault in self.truth.scenario.faults_in(slot):
            if fault.kind == "device_activity":
                share[self.truth.site.devices.row_of[fault.device or ""]] = min(fault.size, 1.0)
        return share[self.rows]

    def _traced_activity(self, slot: int, trace: Floats) -> Floats:
        truth = self.truth
        habits = truth.scenario.devices
        rows = trace_rows(
            slot, truth.site.settings.control.slot_s / habits.trace_step_s, len(trace)
        )
        starts = dice(truth.seed, "shift").integers(len(trace), size=len(truth.site.devices))
        covered = starts[:, None] * habits.trace_shifted + rows
        share: Floats = trace[covered % len(trace)].mean(axis=1)
        return share

    def _random_activity(self, slot: int) -> Floats:
        truth = self.truth
        devices = truth.site.devices
        slot_s = truth.site.settings.control.slot_s
        mean = devices.activity.clip(1e-9, 1 - 1e-9)
        if truth.scenario.devices.activity == "persistent":
            chance = dice(truth.seed, "activity", 0).beta(mean, 1 - mean)
            return (dice(truth.seed, "waking", slot).random(len(mean)) < chance).astype(float)
        # The Beta distribution with this mean and spread. At the default it is the paper's.
        spread = activity_spread(mean, 0 * mean, slot_s)
        size = np.round(mean * (1 - mean) / spread**2 - 1, 9)
        share = dice(truth.seed, "activity", slot).beta(size * mean, size * (1 - mean))
        timed = devices.burst_s > 0
        if timed.any():
            chances = np.round(slot_s / np.where(timed, devices.burst_s, slot_s)).clip(1, 1e12)
            bursts = dice(truth.seed, "bursts", slot).binomial(chances.astype(np.int64), mean)
            share = np.where(timed, bursts / chances, share)
        return np.asarray(share, dtype=float)

    def _move(self, slot: int, beacons_m: Floats) -> None:
        site = self.site
        habits = self.truth.scenario.devices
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
