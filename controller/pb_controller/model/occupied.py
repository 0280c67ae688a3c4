"""Occupied points and areas as boxes, each judged at its nearest point to every beacon.

That over-estimates the density everywhere in the box, so no spot between samples escapes.
"""

import math
from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.settings.exposure import ExposureSettings

FINEST_CELL_M = 0.5
# Past this count cells grow, which is only more cautious.
MAX_CELLS = 200_000
# A point without a height stands for a person: a column from the floor up to this.
COLUMN_HEIGHT_M = 2.0
NO_AREA = -1


@dataclass(frozen=True, eq=False)
class Occupied:
    centre_m: Floats  # (boxes, 3)
    half_extent_m: Floats  # (boxes, 3)
    area: Ints  # each box's place in `exposure.areas`, or NO_AREA for one of `exposure.points`


def occupied_places(exposure: ExposureSettings) -> Occupied:
    """One box for each point, and then one for each area."""
    spans = [
        [(x, x), (y, y), (z[0], z[0]) if z else (0.0, COLUMN_HEIGHT_M)]
        for x, y, *z in exposure.points
    ]
    spans += [[area.x, area.y, area.z] for area in exposure.areas]
    spans_m = np.array(spans, dtype=float).reshape(-1, 3, 2)
    area = np.r_[np.full(len(exposure.points), NO_AREA), np.arange(len(exposure.areas))]
    return Occupied(spans_m.mean(axis=2), np.ptp(spans_m, axis=2) / 2, area)


def occupied_cells(exposure: ExposureSettings) -> Occupied:
    """The same, with each area cut into upright cells."""
    places = occupied_places(exposure)
    is_point = places.area == NO_AREA
    centres = [places.centre_m[is_point]]
    halves = [places.half_extent_m[is_point]]
    numbers = [places.area[is_point]]
    sizes_m = [(a.x[1] - a.x[0], a.y[1] - a.y[0]) for a in exposure.areas]
    cell_m = max(
        FINEST_CELL_M,
        math.sqrt(sum(width * depth for width, depth in sizes_m) / MAX_CELLS),
        sum(width + depth for width, depth in sizes_m) / MAX_CELLS,
    )
    for number, area in enumerate(exposure.areas):
        x, half_x = _split(area.x, cell_m)
        y, half_y = _split(area.y, cell_m)
        z, half_z = _split(area.z, math.inf)
        centres.append(np.stack(np.meshgrid(x, y, z), axis=-1).reshape(-1, 3))
        halves.append(np.tile([half_x, half_y, half_z], (len(centres[-1]), 1)))
        numbers.append(np.full(len(centres[-1]), number))
    return Occupied(np.concatenate(centres), np.concatenate(halves), np.concatenate(numbers))


def _split(span: tuple[float, float], cell_m: float) -> tuple[Floats, float]:
    """Cell centres along one axis, and half a cell's length."""
    count = max(math.ceil((span[1] - span[0]) / cell_m), 1)
    length_m = (span[1] - span[0]) / count
    return span[0] + (np.arange(count, dtype=float) + 0.5) * length_m, length_m / 2
