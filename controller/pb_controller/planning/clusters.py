"""The paper's placements: Lloyd's clusters, with a beacon at each mean or Chebyshev centre."""

import numpy as np
from scipy.spatial import KDTree

from pb_controller.model.arrays import Floats, Ints
from pb_controller.planning.enclosing import enclosing_centre

MAX_LLOYD_STEPS = 100
# Seeding draws one centre at a time up to this many, and in growing batches from there.
_SINGLE_SEEDS = 100
_SEEDS_PER_NEW_SEED = 20
# The same for rough clusters, which are only the start of a search.
_ROUGH_LLOYD_STEPS = 5
_ROUGH_SEEDS_PER_NEW_SEED = 2
# For fewer points than this, starting threads takes longer than they save.
_THREADED_POINTS = 20_000


def cluster_centres(
    points_m: Floats,
    count: int,
    fixed_m: Floats,
    rng: np.random.Generator,
    chebyshev: bool = False,
    rough: bool = False,
) -> Floats:
    """`count` new centres beside the fixed ones; they repeat when distinct points run out."""
    if rough:  # look-ups are several times quicker when neighbours come together
        points_m = points_m[KDTree(points_m, balanced_tree=False).indices]
    centres_m = _seeds(points_m, count, fixed_m, rng, rough)
    if not len(centres_m):
        return np.resize(points_m, (count, points_m.shape[1]))
    cluster = np.full(len(points_m), -1)
    for _ in range(_ROUGH_LLOYD_STEPS if rough else MAX_LLOYD_STEPS):
        previous = cluster
        cluster = _assign(points_m, centres_m, fixed_m)
        if np.array_equal(previous, cluster):
            break
        sums_m = np.transpose([np.bincount(cluster, axis) for axis in points_m.T])
        centres_m = sums_m[: len(centres_m)] / np.bincount(cluster)[: len(centres_m), None]
    if chebyshev:
        members = np.split(points_m[np.argsort(cluster)], np.cumsum(np.bincount(cluster)))
        centres_m = np.array([enclosing_centre(each) for each in members[: len(centres_m)]])
    return np.resize(centres_m, (count, points_m.shape[1]))


def _seeds(
    points_m: Floats, count: int, fixed_m: Floats, rng: np.random.Generator, rough: bool
) -> Floats:
    """K-means++: up to `count` distinct points, drawn by squared distance from earlier ones."""
    points_m, copies = np.unique(points_m, axis=0, return_counts=True)
    away_m = KDTree(fixed_m).query(points_m)[0]
    per_new_seed = _ROUGH_SEEDS_PER_NEW_SEED if rough else _SEEDS_PER_NEW_SEED
    singles = per_new_seed if rough else _SINGLE_SEEDS
    chosen: list[int] = []
    while len(chosen) < count and away_m.any():
        weight = copies * (np.square(away_m) if np.isfinite(away_m[0]) else 1.0)
        left = min(count - len(chosen), int(np.count_nonzero(weight)))
        batch = min(1 if len(chosen) < singles else len(chosen) // per_new_seed, left)
        drawn = rng.choice(len(points_m), batch, replace=False, p=weight / weight.sum())
        away_m = np.minimum(away_m, _nearest(points_m[drawn], points_m)[0])
        chosen.extend(drawn)
    return points_m[chosen]


def _assign(points_m: Floats, centres_m: Floats, fixed_m: Floats) -> Ints:
    """Each point's nearest centre; an empty cluster takes the farthest point another can spare."""
    distance_m, cluster = _nearest(np.vstack([centres_m, fixed_m]), points_m)
    sizes = np.bincount(cluster, minlength=len(centres_m))
    for empty in np.flatnonzero(sizes[: len(centres_m)] == 0):
        spare = (sizes[cluster] > 1) | (cluster >= len(centres_m))
        point = np.where(spare, distance_m, -1.0).argmax()
        sizes[cluster[point]] -= 1
        cluster[point] = empty
        sizes[empty] = 1
    return cluster


def _nearest(centres_m: Floats, points_m: Floats) -> tuple[Floats, Ints]:
    workers = -1 if len(points_m) >= _THREADED_POINTS else 1
    distance_m, centre = KDTree(centres_m).query(points_m, workers=workers)
    return distance_m, centre
