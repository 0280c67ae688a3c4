"""Seeded device positions on a rectangular floor."""

import math
from typing import Literal

import numpy as np

from pb_controller.model.arrays import Floats

LayoutKind = Literal["uniform", "clustered", "grid"]

PAPER_DEVICES = 64
PAPER_WIDTH_M = 30.0
PAPER_DEPTH_M = 15.0
DEVICES_PER_CLUSTER = 12


def floor_m(
    count: int, width_m: float | None = None, depth_m: float | None = None
) -> tuple[float, float]:
    """Width and depth; a side that is not given keeps the paper's density of devices."""
    area_m2 = PAPER_WIDTH_M * PAPER_DEPTH_M * count / PAPER_DEVICES
    if width_m is None:
        width_m = area_m2 / depth_m if depth_m else PAPER_WIDTH_M * math.sqrt(count / PAPER_DEVICES)
    return width_m, depth_m or area_m2 / width_m


def make_layout(
    count: int, width_m: float, depth_m: float, seed: int, kind: LayoutKind = "uniform"
) -> Floats:
    """(count, 2) positions, rounded to millimetres."""
    rng = np.random.default_rng(seed)
    size_m = np.array([width_m, depth_m], dtype=float)
    if kind == "grid":
        position_m = _grid(count, width_m / depth_m) * size_m
    elif kind == "clustered":
        position_m = _clusters_m(count, size_m, rng)
    else:
        position_m = rng.random((count, 2)) * size_m
    rounded_m: Floats = position_m.round(3)
    return rounded_m


def _grid(count: int, aspect: float) -> Floats:
    """Centres of near-square cells on the unit square, row by row."""
    columns = min(math.ceil(math.sqrt(count * aspect)), count)
    row, column = np.divmod(np.arange(count), columns)
    return np.column_stack([(column + 0.5) / columns, (row + 0.5) / (row[-1] + 1)])


def _clusters_m(count: int, size_m: Floats, rng: np.random.Generator) -> Floats:
    clusters = math.ceil(count / DEVICES_PER_CLUSTER)
    centre_m = rng.random((clusters, 2)) * size_m
    spread_m = math.sqrt(size_m.prod() / clusters) / 8
    position_m = centre_m[np.arange(count) % clusters] + rng.normal(0, spread_m, (count, 2))
    # Reflected at the walls: clipping would line devices up along them.
    reflected_m: Floats = size_m - np.abs(position_m % (2 * size_m) - size_m)
    return reflected_m
