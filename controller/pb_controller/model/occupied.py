"""Occupied points and areas as boxes, each judged at its nearest point to every beacon.

That over-estimates the density everywhere in the box, so no spot between samples escapes.
"""

import math
from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.model.settings.exposure import ExposureSettings

FINEST_CELL_M = 0.5
# Past this count cells grow, which is only more cautious.
MAX_CELLS = 200_000


@dataclass(frozen=True, eq=False)
class Occupied:
    centre_m: Floats  # (cells, 3)
    half_extent_m: Floats  # (cells, 3)


def occupied_cells(exposure: ExposureSettings) -> Occupied:
    centres = [np.array([[*point, 0.0][:3] for point in exposure.points]).reshape(-1, 3)]
    halves = [np.zeros_like(centres[0])]
    sizes_m = [(a.x[1] - a.x[0], a.y[1] - a.y[0]) for a in exposure.areas]
    cell_m = max(
        FINEST_CELL_M,
        math.sqrt(sum(width * depth for width, depth in sizes_m) / MAX_CELLS),
        sum(width + depth for width, depth in sizes_m) / MAX_CELLS,
    )
    for area in exposure.areas:
        (x, half_x), (y, half_y) = _split(area.x, cell_m), _split(area.y, cell_m)
        z, half_z = _split(area.z, math.inf)
        centres.append(np.stack(np.meshgrid(x, y, z), axis=-1).reshape(-1, 3))
        halves.append(np.tile([half_x, half_y, half_z], (len(centres[-1]), 1)))
    return Occupied(np.concatenate(centres), np.concatenate(halves))


def _split(span: tuple[float, float], cell_m: float) -> tuple[Floats, float]:
    """Cell centres along one axis, and half a cell's length."""
    count = max(math.ceil((span[1] - span[0]) / cell_m), 1)
    length_m = (span[1] - span[0]) / count
    return span[0] + (np.arange(count, dtype=float) + 0.5) * length_m, length_m / 2
