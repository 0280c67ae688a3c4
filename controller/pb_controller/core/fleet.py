"""What the beacons really did, and which of them can be counted on."""

from dataclasses import replace

import numpy as np

from pb_controller.core.inputs import Inputs
from pb_controller.core.state import Fleet
from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_controller.model.waveform import Levels, Waveform

MISSED_ACKNOWLEDGEMENTS = 2
# A beacon that applied less than it was told is asked for this share more each slot.
_CEILING_RECOVERY = 0.02
_OBEYED = 0.9  # of a setpoint: hardware may round down by this much without being at a limit


def observe_fleet(
    site: Site, fleet: Fleet, inputs: Inputs
) -> tuple[Fleet, list[tuple[float, Floats]]]:
    """The fleet as now known, and what it aired since the last slot as (seconds, watts)."""
    beacons = site.beacons
    control = site.settings.control
    acknowledged = inputs.acknowledged_w >= 0
    speaks = fleet.speaks | acknowledged | inputs.online | inputs.offline
    # Nobody can acknowledge setpoints that were never sent, or whose time has long passed.
    awaited = inputs.held_slots > 0 and inputs.elapsed_slots < control.lease_slots
    missed = (fleet.missed + (speaks & awaited)) * ~acknowledged
    down = inputs.offline | (missed >= MISSED_ACKNOWLEDGEMENTS)
    level_w = np.where(
        acknowledged, np.minimum(inputs.acknowledged_w, beacons.max_power_w), fleet.level_w * ~down
    )
    held_back = acknowledged & (level_w < _OBEYED * fleet.level_w) & (not inputs.stopped)
    recovered_w = np.minimum(
        fleet.ceiling_w + _CEILING_RECOVERY * beacons.max_power_w, beacons.max_power_w
    )

    lapsed_slots = inputs.elapsed_slots - inputs.held_slots - inputs.carried_slots
    kept_w = level_w * inputs.kept_share if len(inputs.kept_share) else level_w
    stretches = []
    if inputs.carried_slots > 0:
        former = Waveform(fleet.former_level_w * ~down, fleet.former_duty)
        stretches.append((inputs.carried_slots, former))
    if inputs.held_slots > 0:
        stretches.append((inputs.held_slots, Waveform(kept_w, fleet.duty)))
    if lapsed_slots > 1e-6 and not inputs.stopped:
        stretches.append((lapsed_slots, Waveform.steady(beacons.failsafe_w * ~down)))
    aired = [
        (slots * share * control.slot_s, power_w)
        for slots, waveform in stretches
        for share, power_w in Levels.of(beacons).phases(waveform)
    ]
    known = replace(
        fleet,
        level_w=level_w,
        speaks=speaks,
        missed=missed,
        down=down,
        ceiling_w=np.where(held_back, level_w, recovered_w),
    )
    return known, aired


def commanded(fleet: Fleet, setpoints: Waveform) -> Fleet:
    return replace(
        fleet,
        level_w=setpoints.level_w,
        duty=setpoints.duty,
        former_level_w=fleet.level_w,
        former_duty=fleet.duty,
    )
