"""Beacons as receivers: what each hears of the devices, what it makes of it, and what it relays."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from pb_controller.core.gauge import GAUGE_TOLERANCE_SD, in_range
from pb_controller.core.validate import most_spent_j
from pb_controller.model.arrays import Floats, Ints
from pb_emulator.world.chance import dice
from pb_emulator.world.scenario import Truth, UplinkTruth
from pb_proto.mqtt.messages import Heard, HeardReport, WitnessVerdict

_FALL_OFF = 8  # the power of distance by which the chance of being heard falls, past the range
_UNFORESEEN_GAIN = 10.0  # a beacon learns no gains, so its bound on harvesting is generous
_LIE_SHARE = 0.15
_INVENTED_SEQ_STEP = 1000


class Witnesses:
    def __init__(self, truth: Truth, uplink: UplinkTruth) -> None:
        self._truth = truth
        self._uplink = uplink
        site = truth.site
        self._tolerance_j = GAUGE_TOLERANCE_SD * site.devices.gauge_j
        self._spent_j = most_spent_j(site)
        incident_w = _UNFORESEEN_GAIN * site.links.apply(site.beacons.max_power_w)
        self._gained_j = site.settings.control.slot_s * site.harvesters.output_w(incident_w)
        self._last: dict[int, dict[int, tuple[int, HeardReport]]] = {}  # by beacon and device

    def relay(
        self, slot: int, sent: Sequence[HeardReport], beacons: Iterable[int], beacons_m: Floats
    ) -> list[tuple[int, Heard]]:
        """What each of the `beacons` publishes when the devices have `sent` these reports."""
        devices = self._truth.site.devices
        sent = [report for report in sent if report.id in devices.row_of]
        rows = np.array([devices.row_of[report.id] for report in sent], dtype=np.int64)
        devices_m = devices.position_m[rows]
        for place, report in enumerate(sent):
            if report.x is not None:
                devices_m[place, :2] = report.x, report.y
        messages = []
        for beacon in beacons:
            chance = self._chance(
                beacon, np.linalg.norm(devices_m - beacons_m[beacon], axis=1), rows
            )
            luck = dice(self._truth.seed, f"uplink {beacon}", slot).random(len(devices))[rows]
            copies = [self._judged(slot, beacon, sent[n]) for n in np.flatnonzero(luck < chance)]
            messages.append(
                (beacon, Heard.model_construct(reports=self._told(slot, beacon, copies)))
            )
        return messages

    def _chance(self, beacon: int, distance_m: Floats, rows: Ints) -> Floats:
        truth = self._truth
        uplink = self._uplink
        if spread_db := truth.scenario.radio.shadowing_db:
            draws = dice(truth.seed, f"uplink shadowing {beacon}")
            loss_db = draws.normal(0, spread_db, len(truth.site.devices))[rows]
            distance_m = distance_m * 10 ** (
                loss_db / 10 / truth.site.settings.radio.path_loss_exponent
            )
        return (1 - uplink.loss) / (1 + (distance_m / uplink.range_m) ** _FALL_OFF)

    def _judged(self, slot: int, beacon: int, report: HeardReport) -> HeardReport:
        device = self._truth.site.devices.row_of[report.id]
        memory = self._last.setdefault(beacon, {})
        verdict = self._verdict(slot, device, report, memory.get(device))
        if verdict not in ("out_of_range", "replayed"):
            memory[device] = slot, report
        return report if verdict == "ok" else report.model_copy(update={"verdict": verdict})

    def _verdict(
        self, slot: int, device: int, report: HeardReport, last: tuple[int, HeardReport] | None
    ) -> WitnessVerdict:
        energy_j = report.energy_j or 0.0
        tolerance_j = self._tolerance_j[device]
        if not in_range(self._truth.site.devices, np.array([device]), np.array([energy_j])):
            return "out_of_range"
        if last is None:
            return "ok"
        heard_in, before = last
        if report.slot is not None and before.slot is not None and heard_in <= slot:
            if (report.slot, report.seq) < (before.slot, before.seq):
                return "replayed"
            slot = report.slot
            heard_in = before.slot
        slots = max(slot - heard_in, 1) if heard_in <= slot else math.inf  # a new controller
        step_j = energy_j - (before.energy_j or 0.0)
        if (-step_j - tolerance_j) / slots > self._spent_j[device]:
            return "fell_too_fast"
        return "rose_too_fast" if (step_j - tolerance_j) / slots > self._gained_j[device] else "ok"

    def _told(self, slot: int, beacon: int, copies: list[HeardReport]) -> list[HeardReport]:
        """The copies as they are, unless a fault makes this beacon dishonest."""
        truth = self._truth
        faults = truth.scenario.faults_in(slot)
        share = {f.kind: f.size for f in faults if f.beacon == truth.site.beacons.ids[beacon]}
        if not share:
            return copies
        luck = dice(truth.seed, f"dishonesty {beacon}", slot).random
        return [
            self._fuller(copy) if luck() < share.get("beacon_alters", 0) else copy
            for copy in copies
            if luck() >= share.get("beacon_withholds", 0)
        ] + [
            self._fuller(known, slot=slot, seq=known.seq + _INVENTED_SEQ_STEP + slot - heard_in)
            for heard_in, known in self._last.get(beacon, {}).values()
            if 0 <= slot - heard_in < 10 and luck() < share.get("beacon_invents", 0)
        ]

    def _fuller(self, report: HeardReport, **changes: int) -> HeardReport:
        devices = self._truth.site.devices
        capacity_j = float(devices.capacity_j[devices.row_of[report.id]])
        energy_j = round(min((report.energy_j or 0.0) + _LIE_SHARE * capacity_j, capacity_j), 6)
        return report.model_copy(update={"energy_j": energy_j, "verdict": "ok", **changes})
