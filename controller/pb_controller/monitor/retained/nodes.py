"""One slot's outcome, told node by node and on demand: a large site has too many to do them all."""

import math
from functools import cached_property

import numpy as np

from pb_controller.core.demand import expected_draw_w
from pb_controller.core.explain import Trouble
from pb_controller.core.slot import Outcome
from pb_controller.core.state import ENERGY
from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.nodes import Nodes
from pb_controller.model.site import Site
from pb_proto.mqtt.telemetry import BeaconInfo, DeviceInfo, NodeKind

_NAMED_SETTERS = 3
_LINKS_SEARCHED, _LEAST_LINKS_PER_DEVICE = 100_000, 6
# A device that gets no more than this over its need gets just enough. Switching blurs the figure.
_JUST_ENOUGH, _JUST_ENOUGH_SWITCHED = 1.01, 1.15


def nodes_of(site: Site, kind: NodeKind) -> Nodes:
    return site.devices if kind == "device" else site.beacons


def rounded(value: float) -> float:
    """To four digits, which keeps the topics readable."""
    return float(f"{value:.4g}")


class NodeStories:
    def __init__(self, outcome: Outcome) -> None:
        self.outcome, self.site, self._state = outcome, outcome.site, outcome.state

    @cached_property
    def power_w(self) -> Floats:
        return self.outcome.setpoints.mean_w

    @cached_property
    def override_w(self) -> Floats:
        """NaN for a beacon that has none."""
        return self.outcome.explainer.inputs.fixed_w

    def trouble_bits(self, kind: NodeKind) -> Ints:
        return self._state.service.trouble if kind == "device" else self._state.fleet.trouble

    def trouble(self, kind: NodeKind, row: int) -> tuple[str, str]:
        """What is wrong, and why."""
        troubles = list(Trouble(int(self.trouble_bits(kind)[row])))
        return (
            ",".join(str(trouble.name).lower() for trouble in troubles),
            "; ".join(self.outcome.explainer.reason(trouble, row) for trouble in troubles),
        )

    def info(self, kind: NodeKind, row: int) -> DeviceInfo | BeaconInfo:
        return self._device(row) if kind == "device" else self._beacon(row)

    def _device(self, row: int) -> DeviceInfo:
        state, slot_s = self._state, self.site.settings.control.slot_s
        energy_j, draw_w = max(float(state.belief.mean[row, ENERGY]), 0.0), float(self._draw_w[row])
        silent_s = float(state.record.silent_slots[row]) * slot_s
        empty_in_s = energy_j / draw_w if draw_w > 0 else math.inf
        capacity_j = float(self.site.devices.capacity_j[row])
        error_j = math.sqrt(max(state.belief.covariance[row, ENERGY, ENERGY], 0.0))
        trouble, reason = self.trouble("device", row)
        return DeviceInfo(
            slot=state.slot,
            energy_j=rounded(energy_j),
            error_j=rounded(min(error_j, capacity_j / 2)),
            capacity_j=capacity_j,
            draw_w=rounded(draw_w),
            harvest_w=rounded(self.outcome.harvest_j[row] / slot_s),
            shortfall_j=rounded(self.outcome.shortfall_j[row]),
            empty_in_s=rounded(empty_in_s) if math.isfinite(empty_in_s) else None,
            trusted=int(state.trust.distrust[row] == 0),
            heard_ago_s=rounded(silent_s) if math.isfinite(silent_s) else None,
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
            trouble=trouble,
            reason=reason,
        )

    @cached_property
    def _draw_w(self) -> Floats:
        return expected_draw_w(self.site, self._state)

    def _setters(self, beacon_row: int) -> list[str]:
        device, beacon, gain = self._taut_links
        own = np.flatnonzero(beacon == beacon_row)
        strongest = own[np.argsort(-gain[own])[:_NAMED_SETTERS]]
        return [self.site.devices.ids[row] for row in device[strongest]]

    @cached_property
    def _taut_links(self) -> tuple[Ints, Ints, Floats]:
        """Device, beacon and gain of the links to devices that get no more than they need."""
        site, outcome = self.site, self.outcome
        links, need_w = outcome.explainer.supply.links, outcome.need_w
        nearest = max(_LINKS_SEARCHED // len(need_w), _LEAST_LINKS_PER_DEVICE)
        beacon, gain = links.near_source[:, :nearest], links.near_gain[:, :nearest]
        if site.settings.control.policy == "approx":
            # It counts on each device's strongest beacon alone, whatever the others add.
            usable_gain = gain * (outcome.explainer.supply.upper_w[beacon] > 0)
            strongest = usable_gain == usable_gain.max(axis=1, keepdims=True)
            taut = strongest & (gain * self.power_w[beacon] <= _JUST_ENOUGH * need_w[:, None])
        else:
            needed_j = site.settings.control.slot_s * site.harvesters.output_w(need_w)
            margin = _JUST_ENOUGH_SWITCHED if site.coarse else _JUST_ENOUGH
            enough_j = margin * needed_j * self._state.service.waveform_yield
            taut = np.broadcast_to((outcome.harvest_j <= enough_j)[:, None], gain.shape)
        device, link = np.nonzero(taut & (need_w > 0)[:, None])
        return device, beacon[device, link], gain[device, link]
