"""What `pbctl commission` has heard: who radiates, and what each device gathered meanwhile.

There is no I/O here. Times are site seconds.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from pb_controller.agent.gains import Gain, Run, draw_error_w, fit_gain, received_gain
from pb_controller.model.arrays import Flags
from pb_controller.model.battery import draw_w
from pb_controller.model.devices import consumption_sd_j, voltage_refusal
from pb_controller.model.site import Site
from pb_controller.model.waveform import READER_DRIVER
from pb_proto.mqtt.messages import Packet, Report

NO_BEACON = -1
# Three standard deviations of the default gauge: a store this near an end may be clipped by it.
_CLEAR_OF_ENDS = 0.03
_PACKET_SD = 12**-0.5  # the energy gathered towards the next packet is uniform over one packet
_LOW_SHARE = 0.05
_REACTION_SLOTS = 3  # from a low reading until beacons are under control again, with a busy slot


@dataclass(frozen=True)
class _Reading:
    energy_j: float
    at_s: float
    slot: int | None
    change: int  # how often the air had changed before it


class Survey:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._slot_s = site.settings.control.slot_s
        self._consumption_sd_j = consumption_sd_j(site.devices, self._slot_s)
        self.energy_j = np.full(len(site.devices), np.nan)
        self._air = dict.fromkeys(range(len(site.beacons)), (math.nan, 1.0))  # level and duty
        self._changes = 0
        self._alone: int | None = None  # the only beacon that is on; None for several, or unknown
        self._last: dict[int, _Reading] = {}
        self._open: dict[int, Run] = {}
        self._packet_change: dict[int, int] = {}  # `_changes` at each tag's last packet
        self._sent_j = np.zeros(len(site.devices))  # by tags
        self._runs: dict[tuple[int, int], list[Run]] = defaultdict(list)  # by device and beacon
        self._received: dict[tuple[int, int], list[float]] = defaultdict(list)

    def radiates(self, beacon: int, level_w: float, duty: float | None) -> None:
        waveform = level_w, 1.0 if duty is None or level_w == 0 else duty
        if waveform == self._air[beacon]:
            return
        self._air[beacon] = waveform
        self._changes += 1
        on = [row for row, (its_w, _) in self._air.items() if its_w != 0]
        unknown = any(math.isnan(self._air[row][0]) for row in on)
        self._alone = None if len(on) > 1 or unknown else on[0] if on else NO_BEACON

    def report(self, device: int, report: Report, at_s: float) -> None:
        devices = self._site.devices
        energy_j = report.energy_j
        if energy_j is None:
            voltage_v = report.voltage_v or 0.0
            if voltage_refusal(devices, self._site.voltage_tables, device, voltage_v):
                return
            energy_j = self._site.energy_from_voltage_j(device, voltage_v)
        self.energy_j[device] = energy_j
        margin_j = _CLEAR_OF_ENDS * devices.capacity_j[device]
        # A store that filled early in a slot has been drawn on since.
        full_j = devices.capacity_j[device] - margin_j - self._slot_s * devices.mean_draw_w[device]
        if not margin_j < energy_j < full_j:
            self._last.pop(device, None)
            self._open.pop(device, None)
            return
        reading = _Reading(energy_j, at_s, report.slot, self._changes)
        run, slots = self._extend(device, reading, devices.gauge_j[device])
        if run is None:
            return
        if report.active is not None and slots == 1:
            its_w = draw_w(
                np.array(report.active), devices.sleep_w[device], devices.active_w[device]
            )
            run.gathered_j += self._slot_s * float(its_w)
        else:
            run.gathered_j += slots * self._slot_s * devices.mean_draw_w[device]
            run.variance_j2 += slots * self._consumption_sd_j[device] ** 2

    def packet(self, device: int, packet: Packet, at_s: float) -> None:
        beacon = self._alone
        if beacon is None or beacon == NO_BEACON:
            return
        level_w, duty = self._air[beacon]
        packet_j = self._site.devices.packet_j[device]
        settled = self._packet_change.get(device) == self._changes  # not measured before the change
        self._packet_change[device] = self._changes
        # Under a duty cycle it is not known whether a tag gives the mean or the peak.
        if packet.received_w is not None and duty == 1 and settled:
            self._received[device, beacon].append(packet.received_w / level_w)
        # How often a reader reads a tag says nothing about the energy that the tag gathers.
        if packet_j > 0 and self._site.beacons.driver[beacon] != READER_DRIVER:
            self._sent_j[device] += packet.count * packet_j
            reading = _Reading(self._sent_j[device], at_s, None, self._changes)
            self._extend(device, reading, _PACKET_SD * packet_j)

    def running_low(self) -> Flags:
        devices = self._site.devices
        needed_j = _REACTION_SLOTS * self._slot_s * devices.mean_draw_w
        return self.energy_j < _LOW_SHARE * devices.capacity_j + needed_j

    def gains(self, beacon: int) -> dict[int, Gain]:
        """By device, for those that said anything about this beacon."""
        site = self._site
        found = {}
        for device in range(len(site.devices)):
            curve = site.curves[site.devices.harvester[device]]
            stated_w = site.devices.mean_draw_w[device] * (not site.devices.is_tag[device])
            draw_error = draw_error_w(self._runs.get((device, NO_BEACON), []), stated_w)
            gain = received_gain(self._received.get((device, beacon), [])) or fit_gain(
                self._runs.get((device, beacon), []), curve, draw_error
            )
            if gain is not None:
                found[device] = gain
        return found

    def _extend(self, device: int, reading: _Reading, sd_j: float) -> tuple[Run | None, float]:
        """Add the time since the device's last reading to its run. Returns that, and the slots."""
        before = self._last.get(device)
        self._last[device] = reading
        beacon = self._alone
        if beacon is None or before is None or before.change != reading.change:
            self._open.pop(device, None)
            return None, 0.0
        slots = (reading.at_s - before.at_s) / self._slot_s
        if reading.slot is not None and before.slot is not None:
            slots = reading.slot - before.slot
        if slots <= 0:  # a duplicate, or one that came late
            self._last[device] = before
            return None, 0.0
        if device not in self._open:
            level_w, duty = self._air.get(beacon, (0.0, 1.0))
            self._open[device] = Run(level_w, duty, variance_j2=2 * sd_j**2)
            self._runs[device, beacon].append(self._open[device])
        run = self._open[device]
        run.seconds += slots * self._slot_s
        run.gathered_j += reading.energy_j - before.energy_j
        return run, slots
