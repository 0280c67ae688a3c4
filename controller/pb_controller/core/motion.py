"""Moving sites: take plausible new positions, and send mobile beacons where they do more good."""

from dataclasses import replace

import numpy as np

from pb_controller.core.inputs import Inputs
from pb_controller.core.readings import Readings, picked
from pb_controller.core.state import State, learned_beacons, with_links
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import MOBILE_HOP_M, Site

POSITION_TOLERANCE_M = 0.5
_STEERING_SLOTS = 3
_FILE_AGE_SLOTS = 100.0  # a position in the file counts as confirmed this long before slot 0


def follow(
    site: Site, state: State, readings: Readings, accepted: Flags, inputs: Inputs
) -> tuple[State, Flags]:
    """The state with this slot's positions, and the devices whose position was refused."""
    service = state.service
    fleet = state.fleet
    slot_s = site.settings.control.slot_s
    if not site.moving and np.isnan(inputs.reports.position_m[:, 0]).all():
        return state, np.zeros(len(accepted), dtype=bool)
    claimed_m = picked(inputs.reports.position_m, readings.report)
    claimed = accepted & ~np.isnan(claimed_m[:, 0])
    position_m = np.where(np.isnan(claimed_m), service.position_m, claimed_m)
    since_slots = service.located_slots + inputs.elapsed_slots
    roamed_slots = np.minimum(since_slots, inputs.slot + _FILE_AGE_SLOTS)
    range_m = site.devices.speed_m_s * slot_s * roamed_slots
    distance_m = np.linalg.norm(position_m - service.position_m, axis=1)
    plausible = claimed & (distance_m <= range_m + POSITION_TOLERANCE_M)
    moved = plausible & (site.devices.speed_m_s > 0)
    told = site.beacons.mobile[:, None] & ~np.isnan(inputs.beacon_position_m)
    located = replace(
        state,
        service=replace(
            service,
            position_m=np.where(moved[:, None], position_m, service.position_m),
            located_slots=np.where(moved, 0.0, since_slots),
        ),
        fleet=replace(fleet, position_m=np.where(told, inputs.beacon_position_m, fleet.position_m)),
    )
    return located, claimed & ~plausible


def locate(site: Site, state: State) -> tuple[Site, State]:
    """The site with its nodes where the state has them, and the state with that site's links."""
    devices_m = state.service.position_m
    beacons_m = state.fleet.position_m
    if not (
        np.array_equal(devices_m, site.devices.position_m)
        and np.array_equal(beacons_m, site.beacons.position_m)
    ):
        site = replace(
            site,
            devices=replace(site.devices, position_m=devices_m),
            beacons=replace(site.beacons, position_m=beacons_m),
        )
    return site, replace(state, belief=with_links(site, state.belief, learned_beacons(site)))


def steer(site: Site, state: State, inputs: Inputs) -> Floats:
    """Every beacon's target position. Only those that say where they are get a new one."""
    fleet = state.fleet
    near_people = len(site.occupied.centre_m) > 0
    movable = site.beacons.mobile & ~fleet.down & ~np.isnan(inputs.beacon_position_m[:, 0])
    if near_people:
        movable &= site.beacons.failsafe_w == 0
    if inputs.stopped or not movable.any():
        return fleet.position_m
    target_m = fleet.target_m
    if inputs.slot % _STEERING_SLOTS == 0:
        from pb_controller.planning.relocate import relocate  # heavy, and few sites need it

        working = replace(site.beacons, max_power_w=site.beacons.max_power_w * ~fleet.down)
        target_m = relocate(replace(site, beacons=working), movable, inputs.slot)
    hop_m = (target_m - fleet.position_m) * movable[:, None]
    if near_people:  # safety/ allows no longer hop
        length_m = np.linalg.norm(hop_m, axis=1, keepdims=True)
        hop_m *= MOBILE_HOP_M / np.maximum(length_m, MOBILE_HOP_M)
    result: Floats = fleet.position_m + hop_m
    return result
