"""The search of one tile: descents, with exchanges of beacons between them."""

from collections.abc import Sequence
from threading import Event

import numpy as np

from pb_controller.planning.gradient.descent import Schedule, descend
from pb_controller.planning.gradient.objective import Goal
from pb_controller.planning.gradient.patch import Patch, Trials
from pb_controller.planning.tiles.exchange import merge, split
from pb_controller.planning.tiles.objective import TileObjective

# Soft penalties let beacons trade devices, so they stiffen only at the end.
_SETTLE = Schedule(30, stride=(0.25, 0.04), stiffness=(3, 10))
_AFTER_EXCHANGE = Schedule(15, stride=(0.2, 0.05), stiffness=(3, 10))
FINISH = (
    Schedule(40, stride=(0.1, 0.02), stiffness=(8, 40)),
    Schedule(40, stride=(0.03, 0.004), stiffness=(40, 150)),
)
# A tile only estimates distant beacons, so it aims for this factor more than the headroom.
_ALLOWANCE = 1.04


def search(
    tile: Patch,
    start: Trials,
    shares: Sequence[float],
    last: Sequence[Schedule],
    rng: np.random.Generator,
    stop: Event,
) -> Trials:
    """An exchange for each of these shares of the movable beacons, and then the `last` descents.

    Movable beacons are all alike, and may change rows among themselves.
    """
    trials = _descend(tile, start, _SETTLE)
    for share in shares:
        count = int(share * tile.movable.sum())
        if count and not stop.is_set():
            larger, grown = split(tile, trials, count, rng)
            grown = _descend(larger, grown, _AFTER_EXCHANGE)
            smaller, merged = merge(larger, grown, count)
            trials.position_m[0, tile.movable] = merged.position_m[0, smaller.movable]
            trials.power_w[:, :, tile.movable] = merged.power_w[:, :, smaller.movable]
            trials = _descend(tile, trials, _AFTER_EXCHANGE)
    for schedule in last:
        trials = _descend(tile, trials, schedule)
    return trials


def _descend(tile: Patch, trials: Trials, schedule: Schedule) -> Trials:
    headroom = _ALLOWANCE * (1 + tile.headroom) - 1
    goal = Goal.of(np.array([headroom], np.float32), np.array([np.inf], np.float32))
    return descend(TileObjective(tile, trials), trials, tile.movable[None], goal, schedule)
