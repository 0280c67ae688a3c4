"""Where mobile beacons should head: a short descent from where they are. No I/O and no clock."""

from itertools import islice

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site
from pb_controller.planning.floor import Floor
from pb_controller.planning.gradient.descent import Schedule, descend
from pb_controller.planning.gradient.objective import Goal, Objective
from pb_controller.planning.gradient.placement import Placement
from pb_controller.planning.steady import highest_mean_w, margin_at

_SCHEDULE = Schedule(100, stride=(0.2, 0.004), stiffness=(3, 60))
# Travel must save about this share of the patch's power, or improve its weakest devices.
_WORTH_TRAVELLING = 0.01
# A call stays quick on a large site; the patches around short devices go first.
_MOST_PATCHES = 32
# One trial gives up on devices that lack this much log coverage.
_GIVE_UP = 0.3


def relocate(site: Site, movable: Flags, turn: int = 0) -> Floats:
    """A target for every beacon. Only movable ones change, and each keeps its height.

    On a site too large for one call, `turn` picks the patches, so that all get theirs in time.
    """
    placement = Placement(site, Floor.of(site).levelled(), movable)
    urgent = placement.beside_short_devices(placement.headroom)
    for part, _ in islice(
        placement.sweep(movable, np.random.default_rng(turn), urgent), _MOST_PATCHES
    ):
        patch = part.patch
        objective = Objective(part.patch)
        # The first trial stays put and only adjusts its powers; the last leaves the hopeless.
        free = np.array([np.zeros_like(patch.movable), patch.movable, patch.movable])
        goal = Goal.of(np.full(3, patch.headroom), np.array([np.inf, np.inf, _GIVE_UP]))
        trials = descend(objective, part.start.take([0, 0, 0]), free, goal, _SCHEDULE)
        cost = objective.evaluate(trials, _SCHEDULE.stiffness[1]).cost
        cost[0] -= _WORTH_TRAVELLING * len(patch.movable)
        if placement.floor.kept_out(placement.position_m[part.beacons[patch.movable]]).any():
            cost[0] = np.inf
        placement.adopt(part, trials.take([int(cost.argmin())]))
    moved = placement.as_site()
    # The descent knows only distances. With beams or walls, the channel must agree with it.
    if site.channel.distance_law(site.antennas) is None and _weakness(moved) >= _weakness(site):
        return site.beacons.position_m
    return moved.beacons.position_m


def _weakness(site: Site) -> float:
    """The summed square of need over incident power at full power; weak devices count most."""
    coverage = 1 + margin_at(site, highest_mean_w(site))
    return float(np.square(1 / coverage[coverage > 0]).sum())
