"""Where mobile beacons should head: a short descent from where they are. No I/O and no clock."""

from itertools import islice

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site
from pb_controller.planning.descent import Schedule, descend
from pb_controller.planning.floor import Floor
from pb_controller.planning.layout import Layout
from pb_controller.planning.objective import Aim, Objective

_SCHEDULE = Schedule(100, stride=(0.2, 0.004), stiffness=(3, 60))
# Travel must save about this share of the patch's power, or improve its weakest devices.
_WORTH_TRAVELLING = 0.01
# A call stays quick on a large site; the patches around short devices go first.
_MOST_PATCHES = 32


def relocate(site: Site, movable: Flags, turn: int = 0) -> Floats:
    """A target for every beacon. Only movable ones change, and each keeps its height.

    On a site too large for one call, `turn` picks the patches, so that all get theirs in time.
    """
    layout = Layout(site, Floor.of(site).levelled(), movable)
    urgent = layout.beside_short_devices(layout.headroom)
    for cut, _ in islice(layout.sweep(movable, np.random.default_rng(turn), urgent), _MOST_PATCHES):
        patch, objective = cut.patch, Objective(cut.patch)
        # The first trial stays put and only adjusts its powers; the last leaves the hopeless.
        free = np.array([np.zeros_like(patch.movable), patch.movable, patch.movable])
        aim = Aim.of(np.full(3, patch.headroom), np.array([np.inf, np.inf, 0.3]))
        trials = descend(objective, cut.start.take([0, 0, 0]), free, aim, _SCHEDULE)
        cost = objective.judge(trials, _SCHEDULE.stiffness[1]).cost
        cost[0] -= _WORTH_TRAVELLING * len(patch.movable)
        if layout.floor.kept_out(layout.position_m[cut.beacons[patch.movable]]).any():
            cost[0] = np.inf
        layout.adopt(cut, trials.take([int(cost.argmin())]))
    return layout.as_site().beacons.position_m
