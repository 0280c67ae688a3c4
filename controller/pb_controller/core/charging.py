"""What `predictive` asks for each device: its draw, and a correction towards a target level.

    capacity   the target while an area is empty, for devices that go short when it is occupied
    target     above it the device gets less than it draws; below it, gently more
    caution    below it the extra rises steeply, and so does its price
    reserve    below it the device counts as short

The gentle pull lets batteries absorb the noise in consumption, so the beacons stay near their
cheapest mix. All the distances follow from each device's own spread of consumption, so the same
rule serves a 10 mJ capacitor and a 5 kJ cell.

A device whose level is too uncertain to steer gets at least a fixed ration, as one that never
reports does. So no report can leave it worse off than silence.
"""

from dataclasses import dataclass

import numpy as np

from pb_controller.core.allocate import Supply
from pb_controller.core.demand import Demand
from pb_controller.core.forecast import possible_recovery_w
from pb_controller.core.outlook import (
    expected_draw_w,
    is_silent,
    other_income_w,
    slot_noise_j,
    unobserved_drift_j,
)
from pb_controller.core.state import ENERGY, State
from pb_controller.core.tags import is_lost, period_slots, tag_need_j
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.bursts import can_burst
from pb_controller.model.devices import peak_consumption_j, reserve_j
from pb_controller.model.site import Site

# The levels. The figures were tuned for the least power with no outage on the paper's device.
_TARGET_SHARE = 0.63  # of capacity: room above for quiet spells, and more below for busy ones
_BUFFER_BUSY_SLOTS = 30  # a battery that holds this many above its reserve needs no more,
_BUFFER_GAUGE_SD = 3.0  # if its gauge can tell the two levels apart
_CAUTION_SD = 4.0  # of one slot's noise, above the reserve
_MOST_URGENCY = 1.5
_STOCKED_SHARE = 0.98  # of capacity

# The pull closes the gap to the target within a horizon. That is as long as noise allows: the level
# is to stay this many deviations above the reserve. A pull below 5% of the draw would be too slow
# to correct errors in the model.
_BUFFER_SD = 2.5
_SHORTEST_HORIZON_SLOTS = 20.0
_GENTLEST_PULL = 0.05
_STOCKING_HORIZON_SLOTS = 3.0

# The ration, and when it applies. It phases in while three deviations of the unobserved drift grow
# from half of the target level to all of it, or while a level that is not confirmed falls from 10%
# to 20% of capacity below the last reading.
BLIND_RATION = 1.2  # times the draw; the paper's device then runs empty in under 1e-5 of slots
_DRIFT_SD = 3.0
_UNCONFIRMED_FALL = 0.1
_REVIVAL_SLOTS = 10
_TAG_REVIVAL = 4.0  # times the ration: 6 dB, for a tag whose links are worse than the model's
_TAG_DUE = 0.8  # of its draw: a tag that is ahead of its rate is given less, and is not short

# What a device's whole need is worth, in beacons at full power. A beacon is raised for a device
# only if its full power would cover at least 1 / worth of that need, which spares the far ones.
_WORTH_CALM = 10.0
_WORTH_URGENT = 300.0
_WORTH_HOPELESS = 10.0
_WORTH_SACRIFICED = 1.0
_SAFE_SLOTS = 200.0  # of draw in store: several hours at the usual slot
_AMPLE = 2.0  # times the steady need within reach, so that the near beacons alone can charge it


@dataclass(frozen=True, eq=False)
class BatteryLevels:
    reserve_j: Floats
    caution_j: Floats  # above the reserve
    buffer_j: Floats  # from the reserve to the target
    horizon_slots: Floats


def battery_levels(site: Site, state: State) -> BatteryLevels:
    devices = site.devices
    control = site.settings.control
    noise_j = slot_noise_j(site, state) + 1e-30
    reserve = reserve_j(devices, control)
    highest_j = np.maximum(_TARGET_SHARE * devices.capacity_j, (devices.capacity_j + reserve) / 2)
    ample_j = np.maximum(
        _BUFFER_BUSY_SLOTS * _busy_slot_j(site, state), _BUFFER_GAUGE_SD * devices.gauge_j
    )
    buffer_j = np.minimum(highest_j - reserve, ample_j) + 1e-12
    # Pulled by 1 / H a slot, a level with noise s wanders by s sqrt(H / 2): an AR(1) process.
    by_noise_slots = 2 * (buffer_j / (_BUFFER_SD * noise_j)) ** 2
    draw_j = control.slot_s * expected_draw_w(site, state)
    horizon_slots = np.minimum(by_noise_slots, buffer_j / (_GENTLEST_PULL * draw_j + 1e-30))
    return BatteryLevels(
        reserve_j=reserve,
        caution_j=np.minimum(_CAUTION_SD * noise_j, buffer_j / 2),
        buffer_j=buffer_j,
        horizon_slots=np.maximum(horizon_slots, _SHORTEST_HORIZON_SLOTS),
    )


def blindness(site: Site, state: State, levels: BatteryLevels) -> Floats:
    """From 0, for a battery that can be steered by its estimate, to 1 for one that cannot."""
    belief = state.belief
    by_drift = (
        2 * _DRIFT_SD * unobserved_drift_j(site, state) / (levels.reserve_j + levels.buffer_j)
    )
    fall_j = np.nan_to_num(state.record.claim_j - belief.mean[:, ENERGY])
    by_fall = fall_j / (_UNCONFIRMED_FALL * site.devices.capacity_j) * (state.record.repeats > 0)
    blind = (np.maximum(by_drift, by_fall) - 1).clip(0.0, 1.0)
    return np.where(np.isinf(belief.unseen_slots), 1.0, blind)


def can_spare_a_slot(site: Site, state: State) -> Flags:
    """Devices that are well above their reserve after a busy slot with no power at all."""
    levels = battery_levels(site, state)
    left_j = state.belief.mean[:, ENERGY] - _busy_slot_j(site, state)
    known = (blindness(site, state, levels) == 0) & ~state.service.stocks_up
    can_spare: Flags = known & (left_j > levels.reserve_j + levels.caution_j / 2)
    return can_spare


def predictive_demand(site: Site, state: State, supply: Supply) -> Demand:
    devices = site.devices
    slot_s = site.settings.control.slot_s
    draw_j = slot_s * expected_draw_w(site, state)
    net_draw_j = draw_j - slot_s * other_income_w(state)
    levels = battery_levels(site, state)
    unknown = np.isinf(state.belief.unseen_slots)
    reviving = _reviving(site, state, levels)

    error_j = np.sqrt(np.maximum(state.belief.covariance[:, ENERGY, ENERGY], 0.0))
    level_j = state.belief.mean[:, ENERGY] - np.minimum(error_j, levels.caution_j)
    spare_j = np.where(reviving, 0.0, level_j) - levels.reserve_j
    urgency = (1 - spare_j / levels.caution_j).clip(0.0, _MOST_URGENCY) ** 2
    urgency *= ~unknown & ~devices.is_tag

    to_target_j = (levels.buffer_j - spare_j) / levels.horizon_slots
    to_reserve_j = np.where(spare_j < 0, -spare_j / _SHORTEST_HORIZON_SLOTS, -np.inf)
    wanted_j = net_draw_j + np.maximum(to_target_j, to_reserve_j)
    ration_j = BLIND_RATION * np.maximum(draw_j, slot_s * devices.mean_draw_w * ~unknown)
    wanted_j += blindness(site, state, levels) * np.maximum(ration_j - wanted_j, 0.0)
    wanted_j = np.where(unknown, ration_j, wanted_j)
    wanted_j += urgency * np.maximum(_busy_slot_j(site, state) - draw_j, draw_j / 2)
    due_j = np.minimum(np.maximum(net_draw_j - spare_j, 0.0), wanted_j) * ~unknown

    stocking = state.service.stocks_up & ~devices.is_tag
    if stocking.any():
        room_j = _STOCKED_SHARE * devices.capacity_j - np.where(unknown, 0.0, level_j)
        filling_j = net_draw_j + room_j / _STOCKING_HORIZON_SLOTS
        wanted_j = np.where(stocking, np.maximum(wanted_j, filling_j), wanted_j)
    if devices.is_tag.any():
        tag_j = np.where(is_lost(site, state.record), ration_j, tag_need_j(site, state.service))
        tag_j *= np.where(reviving, _TAG_REVIVAL, 1.0)
        wanted_j = np.where(devices.is_tag, tag_j, wanted_j)
        due_j = np.where(devices.is_tag, _TAG_DUE * draw_j, due_j)

    steady_w = _incident_w(site, state, net_draw_j)
    hopeless = _hopeless(site, state, supply, steady_w)
    # A large battery below its reserve is in no danger. It is charged fast, but by near beacons.
    lasts = (level_j > _SAFE_SLOTS * draw_j) & ~reviving & (supply.reach_w > _AMPLE * steady_w)
    danger = np.minimum(urgency * ~lasts + devices.is_tag, 1.0)
    worth = _WORTH_CALM + (_WORTH_URGENT - _WORTH_CALM) * danger
    worth[hopeless] = _WORTH_HOPELESS
    worth[state.service.sacrificed] = _WORTH_SACRIFICED
    # Priced by its whole need, a device out of reach would look cheap once the need is capped.
    worth[hopeless] *= supply.reach_w[hopeless] / steady_w[hopeless]
    need_w = _timed_need_w(site, state, supply, wanted_j, net_draw_j, urgency)
    return Demand(
        need_w=np.minimum(need_w, supply.reach_w),
        worth_w=worth * devices.priority * site.beacons.max_power_w.max(),
        due_j=np.where(hopeless | state.service.sacrificed, net_draw_j, due_j),
    )


def _busy_slot_j(site: Site, state: State) -> Floats:
    """What a busy slot takes, scaled up for a device that draws more than was stated."""
    devices = site.devices
    slot_s = site.settings.control.slot_s
    beyond_w = np.maximum(expected_draw_w(site, state) - devices.mean_draw_w, 0.0)
    return peak_consumption_j(devices, slot_s) + slot_s * beyond_w


def _incident_w(site: Site, state: State, energy_j: Floats) -> Floats:
    """The mean RF power with which each device harvests this much in a slot."""
    seconds = site.settings.control.slot_s * state.service.waveform_yield
    return site.harvesters.required_w(energy_j / seconds)


def _timed_need_w(
    site: Site, state: State, supply: Supply, wanted_j: Floats, draw_j: Floats, urgency: Floats
) -> Floats:
    """The incident power for this slot: steady, or all of it in the slots of a burst."""
    need_w = _incident_w(site, state, wanted_j)
    duty = state.strategy.burst_duty
    if duty >= 1:
        return need_w
    bursting = can_burst(_incident_w(site, state, draw_j / duty), supply.reach_w)
    bursting &= (urgency < 1) & ~state.service.stocks_up
    in_burst = state.strategy.burst_credit >= 1
    return np.where(bursting, _incident_w(site, state, wanted_j * in_burst / duty), need_w)


def _hopeless(site: Site, state: State, supply: Supply, steady_w: Floats) -> Flags:
    """Devices that full power cannot sustain, even if their links are better than learned."""
    hopeless = (steady_w > supply.reach_w) & (not supply.barred.any())
    rows = np.flatnonzero(hopeless & np.isfinite(state.belief.unseen_slots))
    if len(rows):
        recovery_w = possible_recovery_w(site, state.belief, supply.upper_w, rows)
        hopeless[rows] = steady_w[rows] > supply.reach_w[rows] + recovery_w
    return hopeless


def _reviving(site: Site, state: State, levels: BatteryLevels) -> Flags:
    """Devices that fell silent while low have browned out, and their ration was not enough.

    Or they are gone. So much more power is tried on them only in spells, which start when the
    silence has lasted a power of two. The same goes for tags that are not heard.
    """
    record = state.record
    lost = is_silent(site, state) & (record.claim_j < levels.reserve_j)
    lost &= state.trust.distrust == 0
    lost |= is_lost(site, record)
    if not lost.any():
        return lost
    period = np.where(site.devices.is_tag, period_slots(site), 1.0)
    silence = np.maximum(np.minimum(record.silent_slots, state.slot) / period, 1.0)
    reviving: Flags = lost & (silence - 2 ** np.floor(np.log2(silence)) < _REVIVAL_SLOTS)
    return reviving
