"""Point sets of the shapes that are hard for a far field or a solver."""

import numpy as np

from pb_controller.model.arrays import Floats

AREA_PER_DEVICE_M2 = 450 / 64
SHAPES = ("uniform", "heights", "floors", "clustered", "stacked", "collinear", "sparse", "outlier")


def scatter(shape: str, targets: int, sources: int, seed: int = 0) -> tuple[Floats, Floats]:
    """Targets and sources drawn from one distribution."""
    rng = np.random.default_rng(seed)
    count = targets + sources
    side_m = (max(targets, sources) * AREA_PER_DEVICE_M2) ** 0.5
    points_m = rng.random((count, 3)) * [side_m, side_m, 0.0]
    if shape == "heights":
        points_m[:, 2] = np.r_[rng.uniform(0, 2, targets), np.full(sources, 2.5)]
    elif shape == "floors":
        points_m = points_m / 2 + np.outer(rng.integers(4, size=count), [0, 0, 3.0])
    elif shape == "clustered":
        spread = rng.normal(size=(count, 3)) * [side_m / 16, side_m / 16, 0.0]
        points_m = 5 * points_m[rng.integers(6, size=count)] + spread
    elif shape == "stacked":
        points_m = points_m[rng.integers(count // 20 + 1, size=count)] / 2
        points_m[:, 2] = rng.integers(5, size=count) * 0.6
    elif shape == "collinear":
        points_m = np.outer(rng.random(count) * count, [0.6, 0.8, 0.0])
    elif shape == "sparse":
        points_m *= 1000
    elif shape == "outlier":
        points_m[[0, -1]] = [[4e5, 5e6, 0.0], [-3e4, 0.0, 90.0]]
    return points_m[:targets], points_m[targets:]


def exact_gains(targets_m, sources_m, law, half_extent_m=None) -> Floats:
    """The whole (targets, sources) matrix, with none of the code under test."""
    squared_m2 = np.zeros((len(targets_m), len(sources_m)))
    for axis in range(3):
        half_m = 0.0 if half_extent_m is None else half_extent_m[:, axis, None]
        apart_m = np.abs(targets_m[:, axis, None] - sources_m[:, axis])
        squared_m2 += np.maximum(apart_m - half_m, 0.0) ** 2
    return law(np.sqrt(squared_m2))
