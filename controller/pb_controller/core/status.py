"""What displays may say of each device, with what was measured kept apart from what is assumed."""

from dataclasses import dataclass

import numpy as np

from pb_controller.core.outlook import expected_draw_w, other_income_w
from pb_controller.core.state import ENERGY, State
from pb_controller.core.tags import heard_interval_s
from pb_controller.core.troubles import Trouble
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.devices import reserve_j
from pb_controller.model.site import Site


@dataclass(frozen=True, eq=False)
class DeviceStatus:
    energy_j: Floats  # an estimate; only an assumption while `measured_ago_slots` is inf
    error_j: Floats  # its standard error
    reserve_j: Floats
    draw_w: Floats  # learned; the stated one until the device has been measured
    other_income_w: Floats  # learned, and 0 unless it is beyond doubt
    heard_ago_slots: Floats  # since any report or packet; inf for never
    measured_ago_slots: Floats  # since a believed reading that was no repeat; inf for none
    trusted: Flags
    is_tag: Flags  # its energy means nothing
    heard_interval_s: Floats  # of a tag, lately; NaN before its first packet


def device_status(site: Site, state: State) -> DeviceStatus:
    belief = state.belief
    noticed = state.service.trouble & Trouble.OTHER_SOURCE.value > 0
    return DeviceStatus(
        energy_j=belief.mean[:, ENERGY].clip(0.0, site.devices.capacity_j),
        error_j=np.sqrt(np.maximum(belief.covariance[:, ENERGY, ENERGY], 0.0)),
        reserve_j=reserve_j(site.devices, site.settings.control),
        draw_w=expected_draw_w(site, state),
        other_income_w=other_income_w(state) * noticed,
        heard_ago_slots=state.record.silent_slots,
        measured_ago_slots=belief.unseen_slots,
        trusted=state.trust.distrust == 0,
        is_tag=site.devices.is_tag,
        heard_interval_s=heard_interval_s(site, state.service),
    )
