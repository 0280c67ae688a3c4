"""Gradient descent on many trial placements at once, positions and powers together.

The method is Adam (Kingma and Ba, 2015). It needs no line search, so all trials share each array
operation. Steps shrink and penalties stiffen along the way.
"""

from dataclasses import dataclass, replace

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.planning.gradient.objective import LEAST_W, Descendable, Goal
from pb_controller.planning.gradient.patch import PEAK, Trials

# Adam's two decay rates. They are below the usual 0.9 and 0.999, as a descent has few steps.
_MOMENTUM = 0.8
_MEMORY = 0.9
# Finding each beacon's nearest occupied cell costs more than a step, and it rarely changes.
_NEAREST_CELL_REFRESH_STEPS = 8
# The lowest power, as a share of the strongest beacon's. From zero it could never rise again.
_IDLE_SHARE = 1e-3


@dataclass(frozen=True)
class Schedule:
    steps: int
    stride: tuple[float, float]  # first and last step: in spacings, and in log power
    stiffness: tuple[float, float]  # first and last


def descend(
    objective: Descendable, trials: Trials, movable: Flags, goal: Goal, schedule: Schedule
) -> Trials:
    """`movable` is (trials, beacons). Every result stands where the floor allows."""
    floor = objective.patch.floor
    moved = _run_adam(objective, trials, movable, goal, schedule)
    if floor.mounts_m is None:
        return moved
    mounted_m = [floor.settle(*each) for each in zip(moved.position_m, movable, strict=True)]
    mounted = replace(moved, position_m=np.array(mounted_m))
    return _run_adam(objective, mounted, np.zeros_like(movable), goal, schedule)


def _run_adam(
    objective: Descendable, trials: Trials, movable: Flags, goal: Goal, schedule: Schedule
) -> Trials:
    patch = objective.patch
    dtype = objective.dtype
    position_m = trials.position_m.astype(dtype)
    highest_w = np.maximum(patch.max_power_w, LEAST_W).astype(dtype)
    power_w = trials.power_w.clip(LEAST_W, highest_w).astype(dtype)
    lowest_w = np.ones_like(power_w) * _IDLE_SHARE * power_w.max(axis=2, keepdims=True)
    lowest_w[:, PEAK] = np.maximum(lowest_w[:, PEAK], patch.failsafe_w)
    limited = patch.people is not None or patch.budget_w is not None
    if not limited:
        lowest_w[:, PEAK] = highest_w
    lowest_w = np.where(patch.held, power_w, lowest_w)
    highest_w = np.where(patch.held, power_w, highest_w)
    moving = movable[..., None] & np.array([True, True, not patch.floor.level])
    by_position = _Adam(position_m)
    by_power = _Adam(power_w)
    cells = None
    strides = np.geomspace(*schedule.stride, schedule.steps).tolist()
    stiffnesses = np.geomspace(*schedule.stiffness, schedule.steps).tolist()
    for step, (stride, stiffness) in enumerate(zip(strides, stiffnesses, strict=True)):
        if patch.people is not None and step % _NEAREST_CELL_REFRESH_STEPS == 0:
            cells = objective.nearest_cells(position_m)
        position_slope, power_slope = objective.gradient(
            position_m, power_w, goal, stiffness, cells
        )
        stride_m = stride * objective.spacing_m
        stepped_m = position_m - stride_m * by_position.direction(position_slope)
        np.copyto(position_m, patch.floor.nearest(stepped_m), where=moving)
        power_w *= np.exp(-stride * by_power.direction(power_slope))
        np.minimum(np.maximum(power_w, lowest_w, out=power_w), highest_w, out=power_w)
    return Trials(np.where(moving, position_m, trials.position_m), power_w.astype(float))


class _Adam:
    """Running means of a gradient and of its square."""

    def __init__(self, like: Floats) -> None:
        self._mean = np.zeros_like(like)
        self._square = np.zeros_like(like)

    def direction(self, slope: Floats) -> Floats:
        self._mean += (1 - _MOMENTUM) * (slope - self._mean)
        self._square += (1 - _MEMORY) * (slope * slope - self._square)
        return self._mean / np.sqrt(self._square + 1e-12)
