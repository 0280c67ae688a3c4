"""The centre of the smallest circle or ball around a set of points, exactly."""

from itertools import combinations

import numpy as np

from pb_controller.model.arrays import Floats

_ROUNDING = 1e-10


def enclosing_centre(points_m: Floats) -> Floats:
    """Elzinga and Hearn's method: take in the farthest point until none is outside.

    The radius grows at every step, and the ball rests on at most one point more than it has axes.
    """
    origin_m: Floats = points_m[0]
    points_m = points_m - origin_m
    support_m = points_m[:1]
    centre_m = np.zeros_like(origin_m)
    radius_m = 0.0
    while True:
        distance_m = np.linalg.norm(points_m - centre_m, axis=1)
        if distance_m.max() <= radius_m * (1 + _ROUNDING):
            return origin_m + centre_m
        grown = _take_in(support_m, points_m[distance_m.argmax()])
        if grown[2] <= radius_m:
            return origin_m + grown[1]
        support_m, centre_m, radius_m = grown


def _take_in(support_m: Floats, new_m: Floats) -> tuple[Floats, Floats, float]:
    """The support, centre and radius of the smallest ball around the support and one more point."""
    all_m = np.vstack([support_m, new_m])
    best = (all_m, new_m, np.inf)
    for size in range(1, min(len(support_m), len(new_m)) + 1):
        for chosen in combinations(range(len(support_m)), size):
            edges_m = support_m[list(chosen)] - new_m
            # The least-norm point that is equally far from all: defined for collinear points too.
            centre_m = new_m + np.linalg.lstsq(edges_m, np.square(edges_m).sum(axis=1) / 2)[0]
            radius_m = float(np.linalg.norm(all_m - centre_m, axis=1).max())
            if radius_m < best[2] * (1 - _ROUNDING):
                best = (all_m[[*chosen, -1]], centre_m, radius_m)
    return best
