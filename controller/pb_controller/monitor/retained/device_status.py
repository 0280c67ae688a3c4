"""What the core believes of each device, as arrays for the displays."""

from dataclasses import dataclass

import numpy as np

from pb_controller.core.demand import expected_draw_w
from pb_controller.core.slot import Outcome
from pb_controller.core.state import ENERGY
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.devices import reserve_j


@dataclass(frozen=True, eq=False)
class DeviceStatus:
    energy_j: Floats
    error_j: Floats
    draw_w: Floats
    reserve_j: Floats
    heard_ago_slots: Floats
    measured_ago_slots: Floats
    trusted: Flags
    ambient_w: Floats
    heard_interval_s: Floats


def device_status(outcome: Outcome) -> DeviceStatus:
    site = outcome.site
    state = outcome.state
    return DeviceStatus(
        energy_j=state.belief.mean[:, ENERGY],
        error_j=np.sqrt(np.maximum(state.belief.covariance[:, ENERGY, ENERGY], 0.0)),
        draw_w=expected_draw_w(site, state),
        reserve_j=reserve_j(site.devices, site.settings.control),
        heard_ago_slots=state.record.silent_slots,
        measured_ago_slots=state.belief.unseen_slots,
        trusted=state.trust.distrust == 0,
        ambient_w=np.zeros(len(site.devices)),
        heard_interval_s=np.full(len(site.devices), np.nan),
    )
