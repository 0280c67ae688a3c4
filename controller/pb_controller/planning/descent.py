"""Slide many trial layouts downhill at once, positions and powers together.

Adam needs no line search, so all trials share each array operation. Steps shrink and penalties
stiffen along the way.
"""

from dataclasses import dataclass, replace

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.planning.objective import LEAST_W, Aim, Objective
from pb_controller.planning.patch import PEAK, Trials

_MOMENTUM = 0.8
_MEMORY = 0.9
_HOT_CELL_REFRESH_STEPS = 8
# A beacon that is as good as off, relative to the strongest. From here it can still come back.
_IDLE_SHARE = 1e-3


@dataclass(frozen=True)
class Schedule:
    steps: int
    stride: tuple[float, float]  # first and last step: in spacings, and in log power
    stiffness: tuple[float, float]  # first and last


def descend(
    objective: Objective, trials: Trials, movable: Flags, aim: Aim, schedule: Schedule
) -> Trials:
    """`movable` is (trials, beacons). Every result stands where the floor allows."""
    floor = objective.patch.floor
    moved = _slide(objective, trials, movable, aim, schedule)
    if floor.mounts_m is None:
        return moved
    mounted_m = [floor.settle(*each) for each in zip(moved.position_m, movable, strict=True)]
    mounted = replace(moved, position_m=np.array(mounted_m))
    return _slide(objective, mounted, np.zeros_like(movable), aim, schedule)


def _slide(
    objective: Objective, trials: Trials, movable: Flags, aim: Aim, schedule: Schedule
) -> Trials:
    patch, real = objective.patch, objective.real
    position_m = trials.position_m.astype(real)
    highest_w = np.maximum(patch.max_power_w, LEAST_W).astype(real)
    power_w = trials.power_w.clip(LEAST_W, highest_w).astype(real)
    lowest_w = np.ones_like(power_w) * _IDLE_SHARE * power_w.max(axis=2, keepdims=True)
    lowest_w[:, PEAK] = np.maximum(lowest_w[:, PEAK], patch.failsafe_w)
    limited = patch.people is not None or patch.budget_w is not None
    if not limited:
        lowest_w[:, PEAK] = highest_w
    moving = movable[..., None] & np.array([True, True, not patch.floor.level])
    by_position, by_power = _Adam(position_m), _Adam(power_w)
    cells = None
    strides = np.geomspace(*schedule.stride, schedule.steps).tolist()
    stiffnesses = np.geomspace(*schedule.stiffness, schedule.steps).tolist()
    for step, (stride, stiffness) in enumerate(zip(strides, stiffnesses, strict=True)):
        if patch.people is not None and step % _HOT_CELL_REFRESH_STEPS == 0:
            cells = objective.hot_cells(position_m)
        position_slope, power_slope = objective.slopes(position_m, power_w, aim, stiffness, cells)
        stepped_m = position_m - stride * patch.spacing_m * by_position.direction(position_slope)
        np.copyto(position_m, patch.floor.nearest(stepped_m), where=moving)
        power_w *= np.exp(-stride * by_power.direction(power_slope))
        np.minimum(np.maximum(power_w, lowest_w, out=power_w), highest_w, out=power_w)
    return Trials(np.where(moving, position_m, trials.position_m), power_w.astype(float))


class _Adam:
    def __init__(self, like: Floats) -> None:
        self._mean, self._square = np.zeros_like(like), np.zeros_like(like)

    def direction(self, slope: Floats) -> Floats:
        self._mean += (1 - _MOMENTUM) * (slope - self._mean)
        self._square += (1 - _MEMORY) * (slope * slope - self._square)
        return self._mean / np.sqrt(self._square + 1e-12)
