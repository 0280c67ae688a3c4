"""From the lines of a drawing to walls: two faces of one wall must not count as two walls.

Lines are taken in order of loss, and then of length. Where a line runs beside a wall that is
already known, it is that wall's other face. Only what is left of it becomes a new wall.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.walls import Walls

_PARALLEL_SINE = math.sin(math.radians(3))  # drawn by hand, two faces differ this much
_TOLERANCE_M = 0.01
# A wall moves to the middle of its faces if it has a second one along this share of its length.
_DOUBLED_SHARE = 0.3
_CAP_TOLERANCE_M = 0.05


@dataclass
class _Axis:
    """A straight line that one or more walls lie on, and the faces found beside it."""

    origin_m: Floats
    direction: Floats
    length_m: float
    faces: list[tuple[float, float]] = field(default_factory=list)  # (offset, length), in m

    def along_m(self, points_m: Floats) -> Floats:
        return (points_m - self.origin_m) @ self.direction

    def beside_m(self, points_m: Floats) -> Floats:
        return (points_m - self.origin_m) @ self.normal

    @property
    def normal(self) -> Floats:
        return np.array([-self.direction[1], self.direction[0]])

    @property
    def to_middle_m(self) -> Floats:
        beside_m = sum(length_m for _, length_m in self.faces)
        if beside_m < _DOUBLED_SHARE * self.length_m:
            return np.zeros(2)
        mean_m = sum(offset_m * length_m for offset_m, length_m in self.faces) / beside_m
        return self.normal * mean_m / 2


def merged(lines: Walls, thickness_m: float) -> tuple[Walls, int]:
    """The walls, and the number of lines that ran beside another within `thickness_m`."""
    length_m = np.linalg.norm(lines.segments_m[:, 1] - lines.segments_m[:, 0], axis=1)
    found = _Found(thickness_m)
    doubles = 0
    for line in np.lexsort((-length_m, -lines.loss_db)):
        if length_m[line] > _TOLERANCE_M:
            doubles += found.add(lines.segments_m[line], int(line))
    if not doubles:
        return _rows(lines, np.flatnonzero(length_m > _TOLERANCE_M)), 0
    shift_m = np.array([axis.to_middle_m for axis in found.axes])
    source = np.array(found.lines)
    walls = Walls(found.ends_m + shift_m[:, None], lines.loss_db[source], lines.material[source])
    return _rows(walls, _without_caps(walls, shift_m, thickness_m)), doubles


class _Found:
    """The walls so far, each on the axis of its first face."""

    def __init__(self, thickness_m: float) -> None:
        self._thickness_m = thickness_m
        self._ends_m = np.empty((64, 2, 2))
        self._boxes_m = np.empty((4, 64))  # lowest x and y, and highest x and y
        self.axes: list[_Axis] = []
        self.lines: list[int] = []

    @property
    def ends_m(self) -> Floats:
        return self._ends_m[: len(self.lines)]

    def add(self, ends_m: Floats, line: int) -> bool:
        """Returns whether any of this line is the face of a known wall."""
        length_m = math.dist(*ends_m)
        own = _Axis(ends_m[0], (ends_m[1] - ends_m[0]) / length_m, length_m)
        covered = self._covered(own, ends_m)
        if not covered:
            self._append(ends_m, own, line)
            return False
        # What is left continues the wall that it shares most with, in line with it.
        axis = max(covered, key=lambda span: span[1] - span[0])[2]
        reached_m = 0.0
        for start_m, stop_m, _ in [*sorted(covered, key=lambda span: span[0]), (length_m,) * 3]:
            if start_m - reached_m > _TOLERANCE_M:
                rest_m = own.origin_m + np.outer([reached_m, start_m], own.direction)
                self._append(rest_m - np.outer(axis.beside_m(rest_m), axis.normal), axis, line)
            reached_m = max(reached_m, stop_m)
        return True

    def _covered(self, own: _Axis, ends_m: Floats) -> list[tuple[float, float, _Axis]]:
        """From where to where along `own` each known wall runs beside it, and that wall's axis."""
        low_m = ends_m.min(axis=0) - self._thickness_m
        high_m = ends_m.max(axis=0) + self._thickness_m
        boxes_m = self._boxes_m[:, : len(self.lines)]
        near = (boxes_m[0] <= high_m[0]) & (boxes_m[2] >= low_m[0])
        near &= (boxes_m[1] <= high_m[1]) & (boxes_m[3] >= low_m[1])
        covered = []
        for wall in np.flatnonzero(near).tolist():
            axis = self.axes[wall]
            if abs(own.normal @ axis.direction) > _PARALLEL_SINE:
                continue
            start_m, stop_m = np.sort(own.along_m(self._ends_m[wall])).clip(0, own.length_m)
            offset_m = float(axis.beside_m(own.origin_m + own.direction * (start_m + stop_m) / 2))
            if stop_m - start_m > _TOLERANCE_M and abs(offset_m) <= self._thickness_m:
                covered.append((start_m, stop_m, axis))
                if abs(offset_m) > _TOLERANCE_M:
                    axis.faces.append((offset_m, stop_m - start_m))
        return covered

    def _append(self, ends_m: Floats, axis: _Axis, line: int) -> None:
        count = len(self.lines)
        if count == len(self._ends_m):
            self._ends_m = np.concatenate([self._ends_m, self._ends_m])
            self._boxes_m = np.hstack([self._boxes_m, self._boxes_m])
        self._ends_m[count] = ends_m
        self._boxes_m[:, count] = *ends_m.min(axis=0), *ends_m.max(axis=0)
        self.axes.append(axis)
        self.lines.append(line)


def _without_caps(walls: Walls, shift_m: Floats, thickness_m: float) -> Ints:
    """The rows of all walls but the short lines that close the end of a double line."""
    from scipy.spatial import KDTree  # a plain site's daemon is spared its memory

    ends_m = walls.segments_m
    length_m = np.linalg.norm(ends_m[:, 1] - ends_m[:, 0], axis=1)
    doubled = shift_m.any(axis=1)
    gap_m = KDTree(ends_m[doubled].reshape(-1, 2)).query(ends_m.mean(axis=1))[0]
    return np.flatnonzero(doubled | (length_m > thickness_m) | (gap_m > _CAP_TOLERANCE_M))


def _rows(walls: Walls, rows: Ints) -> Walls:
    return Walls(walls.segments_m[rows], walls.loss_db[rows], walls.material[rows])
