"""One slot's outcome, node by node and on demand: a large site has too many to do them all."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pb_controller.core.slot import Outcome
from pb_controller.core.status import device_status
from pb_controller.core.troubles import HARMLESS, Trouble
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.nodes import Nodes
from pb_controller.model.site import Site
from pb_controller.model.waveform import Waveform
from pb_controller.monitor.retained.safety_notes import SafetyNotes
from pb_controller.planning.supply import has_supply_model
from pb_proto.mqtt.telemetry import Basis, BeaconInfo, DeviceInfo, NodeKind

# The one trouble that `safety/` finds and the core does not. Its bit is above all of the core's.
OVERPOWER = "overpower"
OVERPOWER_BIT = 1 << 32

_NAMED_SETTERS = 3
# To find who sets a beacon's power, search about this many links, but some of every device's.
_LINKS_SEARCHED = 100_000
_LEAST_LINKS_PER_DEVICE = 6
# A device that gets no more than this over its need gets just enough. Switching blurs the figure.
_JUST_ENOUGH = 1.01
_JUST_ENOUGH_SWITCHED = 1.15


def nodes_of(site: Site, kind: NodeKind) -> Nodes:
    return site.devices if kind == "device" else site.beacons


def with_setpoints(outcome: Outcome, sent: Waveform | None) -> Outcome:
    """The same object unless `sent` differs. After a reload it may be for other beacons."""
    if sent is None or sent.level_w.shape != outcome.setpoints.level_w.shape:
        return outcome
    if np.array_equal(sent.mean_w, outcome.setpoints.mean_w):
        return outcome
    return replace(outcome, setpoints=sent)


def rounded(value: float) -> float:
    """To four digits, which keeps the topics readable."""
    return float(f"{value:.4g}")


def trouble_name(trouble: Trouble) -> str:
    return str(trouble.name).lower()


def _if_finite(value: float) -> float | None:
    return rounded(value) if math.isfinite(value) else None


class NodeFacts:
    def __init__(self, outcome: Outcome, safety: SafetyNotes | None = None) -> None:
        self.outcome = outcome
        self.site = outcome.site
        self.safety = safety or SafetyNotes()
        self.devices = device_status(outcome.site, outcome.state)
        self._state = outcome.state

    @cached_property
    def power_w(self) -> Floats:
        return self.outcome.setpoints.mean_w

    @cached_property
    def supply_w(self) -> Floats | None:
        """None where the site does not say what its beacons draw."""
        beacons = self.site.beacons
        setpoints = self.outcome.setpoints
        if not has_supply_model(beacons):
            return None
        return beacons.supply_w(setpoints.level_w, setpoints.duty)

    @cached_property
    def override_w(self) -> Floats:
        """NaN for a beacon that has none."""
        return self.outcome.explainer.inputs.fixed_w

    @cached_property
    def unheard(self) -> Flags:
        """The devices from which nothing has ever come."""
        return np.isinf(self.devices.heard_ago_slots)

    @cached_property
    def assumed(self) -> Flags:
        """The devices whose figures rest on the model alone, and on no recent, believed message."""
        doubts = Trouble.SILENT | Trouble.DISTRUSTED
        doubted: Flags = self.trouble_bits("device") & doubts.value > 0
        unread = np.isinf(self.devices.measured_ago_slots)
        return doubted | np.where(self.site.devices.is_tag, self.unheard, unread)

    @cached_property
    def known_batteries(self) -> Ints:
        return np.flatnonzero(~self.assumed & ~self.site.devices.is_tag)

    def trouble_bits(self, kind: NodeKind) -> Ints:
        return self._device_trouble_bits if kind == "device" else self._beacon_trouble_bits

    def trouble(self, kind: NodeKind, row: int) -> tuple[str, str]:
        """What is wrong, and why."""
        bits = int(self.trouble_bits(kind)[row])
        reasons = {}
        if bits & OVERPOWER_BIT:
            reported_w = self.safety.excess_w[self.site.beacons.ids[row]]
            reasons[OVERPOWER] = (
                f"it reports {reported_w:.3g} W, more than it was told; cut its supply"
            )
        for trouble in Trouble(bits & ~OVERPOWER_BIT):
            reasons[trouble_name(trouble)] = self.outcome.explainer.reason(trouble, row)
        return ",".join(reasons), "; ".join(reasons.values())

    def info(self, kind: NodeKind, row: int) -> DeviceInfo | BeaconInfo:
        return self._device(row) if kind == "device" else self._beacon(row)

    @cached_property
    def _device_trouble_bits(self) -> Ints:
        """Without what is mere news: the device's draw and other income already show that."""
        return self._state.service.trouble & ~HARMLESS.value

    @cached_property
    def _beacon_trouble_bits(self) -> Ints:
        row_of = self.site.beacons.row_of
        bits = self._state.fleet.trouble.astype(np.int64)
        bits[[row_of[name] for name in self.safety.excess_w if name in row_of]] |= OVERPOWER_BIT
        return bits

    def _basis(self, row: int) -> Basis:
        if self.assumed[row]:
            return "assumed"
        return "measured" if self.devices.measured_ago_slots[row] == 0 else "estimated"

    def _device(self, row: int) -> DeviceInfo:
        status = self.devices
        slot_s = self.site.settings.control.slot_s
        is_tag = self.site.devices.is_tag[row]
        energy_j = max(float(status.energy_j[row]), 0.0)
        capacity_j = float(self.site.devices.capacity_j[row])
        draw_w = float(status.draw_w[row])
        trouble, reason = self.trouble("device", row)
        return DeviceInfo(
            slot=self._state.slot,
            energy_j=rounded(energy_j),
            error_j=rounded(min(status.error_j[row], capacity_j / 2)),
            capacity_j=capacity_j,
            draw_w=rounded(draw_w),
            harvest_w=rounded(self.outcome.harvest_j[row] / slot_s),
            shortfall_j=rounded(self.outcome.shortfall_j[row]),
            empty_in_s=_if_finite(energy_j / draw_w) if draw_w > 0 and not is_tag else None,
            trusted=int(status.trusted[row]),
            heard_ago_s=_if_finite(status.heard_ago_slots[row] * slot_s),
            basis=self._basis(row),
            measured_ago_s=_if_finite(status.measured_ago_slots[row] * slot_s),
            reserve_j=None if is_tag else rounded(status.reserve_j[row]),
            ambient_w=rounded(status.other_income_w[row]) or None,
            interval_s=float(self.site.devices.interval_s[row]) if is_tag else None,
            heard_interval_s=_if_finite(status.heard_interval_s[row]) if is_tag else None,
            trouble=trouble,
            reason=reason,
        )

    def _beacon(self, row: int) -> BeaconInfo:
        held = self.override_w[row] >= 0
        trouble, reason = self.trouble("beacon", row)
        return BeaconInfo(
            slot=self._state.slot,
            power_w=rounded(self.power_w[row]),
            duty=rounded(self.outcome.setpoints.duty[row]),
            max_power_w=float(self.site.beacons.max_power_w[row]),
            down=int(self._state.fleet.down[row]),
            override_w=rounded(self.override_w[row]) if held else None,
            set_by=self._setters(row) if self.power_w[row] > 0 and not held else [],
            heard=int(self._state.fleet.speaks[row]),
            supply_w=None if self.supply_w is None else rounded(self.supply_w[row]),
            excess_w=self.safety.excess_w.get(self.site.beacons.ids[row]),
            trouble=trouble,
            reason=reason,
        )

    def _setters(self, beacon_row: int) -> list[str]:
        device, beacon, gain = self._binding_links
        own = np.flatnonzero(beacon == beacon_row)
        strongest = own[np.argsort(-gain[own])[:_NAMED_SETTERS]]
        return [self.site.devices.ids[row] for row in device[strongest]]

    @cached_property
    def _binding_links(self) -> tuple[Ints, Ints, Floats]:
        """Device, beacon and gain of the links to devices that get no more than they need."""
        site = self.site
        outcome = self.outcome
        supply = outcome.explainer.supply
        need_w = outcome.need_w
        searched = max(_LINKS_SEARCHED // len(need_w), _LEAST_LINKS_PER_DEVICE)
        beacon = supply.links.near_source[:, :searched]
        gain = supply.links.near_gain[:, :searched]
        if outcome.explainer.policy.strongest_beacon_only:
            usable_gain = gain * (supply.upper_w[beacon] > 0)
            strongest = usable_gain == usable_gain.max(axis=1, keepdims=True)
            binding = strongest & (gain * self.power_w[beacon] <= _JUST_ENOUGH * need_w[:, None])
        else:
            needed_j = site.settings.control.slot_s * site.harvesters.output_w(need_w)
            margin = _JUST_ENOUGH_SWITCHED if site.coarse else _JUST_ENOUGH
            enough_j = margin * needed_j * self._state.service.waveform_yield
            binding = np.broadcast_to((outcome.harvest_j <= enough_j)[:, None], gain.shape)
        device, link = np.nonzero(binding & (need_w > 0)[:, None])
        return device, beacon[device, link], gain[device, link]
