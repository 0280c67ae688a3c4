"""What each device should get in this slot, by policy."""

from dataclasses import dataclass

import numpy as np

from pb_controller.core.forecast import doubt_w
from pb_controller.core.state import ACTIVITY, ENERGY, State
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.battery import draw_w
from pb_controller.model.bursts import can_burst
from pb_controller.model.site import Site
from pb_controller.solvers.problem import ESSENTIAL_W

TARGET_SHARE = 0.63  # of capacity: room above for quiet spells, and more below for busy ones
_TARGET_BUSY_SLOTS = 30  # a battery that holds this many above its reserve needs no more
_HORIZON_SLOTS = 20.0
_CAUTION_SHARE = 0.5  # of the way from reserve to target: below it, urgency rises from 0 to 1
BLIND_RATION = 1.2  # times the expected draw, for a device whose level is unknown
_SILENT_GAPS = 6.0
_REVIVAL_SLOTS = 10
# What a device's whole need is worth, in beacons at full power. A beacon is raised for a device
# only if its full power would cover at least 1 / worth of that need, which spares the far ones.
_WORTH_CALM, _WORTH_URGENT, _WORTH_HOPELESS, _WORTH_SACRIFICED = 10.0, 300.0, 10.0, 1.0


@dataclass(frozen=True, eq=False)
class Demand:
    need_w: Floats  # incident power, at most what the beacons can deliver
    worth_w: Floats
    due_j: Floats  # a device that harvests less than this is short


def threshold_demand(site: Site, energy_j: Floats, reach_w: Floats) -> Demand:
    """The paper's: back to the threshold within the slot, or as near as full power gets."""
    control = site.settings.control
    due_j = np.maximum(np.minimum(control.threshold_j, site.devices.capacity_j) - energy_j, 0.0)
    need_w = np.minimum(site.harvesters.required_w(due_j / control.slot_s), reach_w)
    return Demand(need_w, ESSENTIAL_W * site.devices.priority, due_j)


def expected_draw_w(site: Site, state: State) -> Floats:
    return draw_w(state.belief.mean[:, ACTIVITY], site.devices.sleep_w, site.devices.active_w)


def silent(state: State) -> Flags:
    """Never heard, or not for several of its usual gaps between reports."""
    return state.record.silent_slots > _SILENT_GAPS * state.record.usual_gap_slots


def _reviving(state: State, reserve_j: Floats) -> Flags:
    """Devices that fell silent while low have browned out, and their ration was not enough.

    Or they are gone, so all the power is tried on them in spells that get ever rarer.
    """
    lost = silent(state)
    if not lost.any():
        return lost
    lost &= (state.record.claim_j < reserve_j) & (state.trust.distrust == 0)
    slots = state.record.silent_slots[lost]
    lost[lost] = slots - 2 ** np.floor(np.log2(slots)) < _REVIVAL_SLOTS
    return lost


def predictive_demand(site: Site, state: State, reach_w: Floats, upper_w: Floats) -> Demand:
    """The expected draw, a slow pull towards the target, and a hard one near the reserve.

    Batteries then absorb the noise in consumption, and the beacons stay near their cheapest mix.
    """
    devices, control, belief = site.devices, site.settings.control, state.belief
    mean_w = expected_draw_w(site, state)
    mean_j, busy_j = control.slot_s * mean_w, control.slot_s * devices.active_w
    reserve_j = np.minimum(control.threshold_j, 0.8 * devices.capacity_j)
    above_j = np.maximum(TARGET_SHARE * devices.capacity_j, (devices.capacity_j + reserve_j) / 2)
    buffer_j = np.minimum(above_j - reserve_j, _TARGET_BUSY_SLOTS * busy_j) + 1e-12
    error_j = np.sqrt(np.maximum(belief.covariance[:, ENERGY, ENERGY], 0.0))
    spare_j = belief.mean[:, ENERGY] - np.minimum(error_j, buffer_j / 2) - reserve_j

    reviving = _reviving(state, reserve_j)
    spare_j[reviving] = -reserve_j[reviving]
    blind = (silent(state) | np.isinf(belief.unseen_slots)) & ~reviving
    urgency = (1 - spare_j / (_CAUTION_SHARE * buffer_j)).clip(0.0, 1.5) ** 2 * ~blind
    routine_j = np.where(
        blind, BLIND_RATION * mean_j, mean_j + (buffer_j - spare_j) / _HORIZON_SLOTS
    )
    rescue_j = urgency * np.maximum(busy_j - mean_j, mean_j / 2)

    def incident_w(energy_j: Floats) -> Floats:
        return site.harvesters.required_w(
            energy_j / (control.slot_s * state.service.waveform_yield)
        )

    need_w, steady_w = incident_w(np.array([routine_j + rescue_j, mean_j]))
    due_j = np.minimum(np.maximum(mean_j - spare_j, 0.0), routine_j + rescue_j)
    duty = state.strategy.burst_duty
    if duty < 1:
        bursting = can_burst(incident_w(mean_j / duty), reach_w) & (urgency < 1)
        in_burst = state.strategy.burst_credit >= 1
        need_w = np.where(bursting, incident_w((routine_j + rescue_j) * in_burst / duty), need_w)

    hopeless = steady_w > reach_w
    if len(rows := (hopeless & ~blind).nonzero()[0]):
        hopeless[rows] = steady_w[rows] > reach_w[rows] + doubt_w(site, belief, upper_w, rows)
    worth = _WORTH_CALM + (_WORTH_URGENT - _WORTH_CALM) * np.minimum(urgency, 1.0)
    worth[hopeless] = _WORTH_HOPELESS
    worth[state.service.sacrificed] = _WORTH_SACRIFICED
    # Priced by its whole need, a device out of reach would look cheap once the need is capped.
    worth *= np.where(hopeless, reach_w / (steady_w + 1e-30), 1.0)
    return Demand(
        need_w=np.minimum(need_w, reach_w),
        worth_w=worth * devices.priority * site.beacons.max_power_w.max(),
        due_j=np.where(hopeless | state.service.sacrificed, mean_j, due_j * ~blind),
    )
