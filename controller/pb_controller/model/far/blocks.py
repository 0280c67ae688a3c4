"""Cut all pairs into blocks, each cheap to sum on one mesh or pair by pair.

An evenly filled site is one block. Clusters and outliers, which would need a mesh both fine and
vast, are halved until each part suits one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.far.stencil import (
    FLAT_ORDER,
    FULL_ORDER,
    THIN_ORDER,
    Axis,
    Stencil,
    accurate_beyond_m,
    reach_m,
)
from pb_controller.model.radio import MIN_DISTANCE_M

# Costs, in units of one pair summed directly.
_CLOSE_PAIR_COST = 3.0
_NODE_COST = 14.0
_MESH_COST = 40_000.0
# A block that costs more than this is halved. Halves repeat the other side's points, so halving a
# block that is only somewhat dear, such as two long aisles, makes it several times dearer.
_FAIR_COST_PER_POINT = 500.0
_SAMPLED_POINTS = 400
# A box is taken at its centre on a mesh, so it must be small beside the distance.
_RADIUS_PER_BOX_SIZE = 8.0


@dataclass(frozen=True, eq=False)
class Block:
    targets: Ints
    sources: Ints
    close_pairs: float  # an estimate
    axes: list[Axis] | None = None  # None: every pair is summed directly
    radius_m: float = math.inf  # pairs within it are summed directly
    separation_m: float = 0.0  # no pair is closer


@dataclass(frozen=True, eq=False)
class Partition:
    targets_m: Floats
    sources_m: Floats
    box_size_m: Floats  # per target: half its diagonal
    exponent: float
    relative_error: float

    def blocks(self) -> Iterator[Block]:
        waiting = [(_neighbours_together(self.targets_m), _neighbours_together(self.sources_m))]
        while waiting:
            targets, sources = waiting.pop()
            if block := self._cheap_block(targets, sources):
                yield block
                continue
            targets_m = self.targets_m[targets]
            sources_m = self.sources_m[sources]
            target_size_m = _size_m(targets_m)
            source_size_m = _size_m(sources_m)
            if max(target_size_m, source_size_m) < MIN_DISTANCE_M / 8:
                yield Block(targets, sources, len(targets) * len(sources))
            elif target_size_m >= source_size_m:
                waiting += [(half, sources) for half in _halves(targets, targets_m)]
            else:
                waiting += [(targets, half) for half in _halves(sources, sources_m)]

    def _cheap_block(self, targets: Ints, sources: Ints) -> Block | None:
        pairs = len(targets) * len(sources)
        fair_cost = 2 * _MESH_COST + _FAIR_COST_PER_POINT * (len(targets) + len(sources))
        direct = Block(targets, sources, pairs)
        if pairs <= _MESH_COST + FULL_ORDER**2 * (len(targets) + len(sources)):
            return direct

        targets_m = self.targets_m[targets]
        sources_m = self.sources_m[sources]
        low_m = np.array([targets_m.min(axis=0), sources_m.min(axis=0)])
        high_m = np.array([targets_m.max(axis=0), sources_m.max(axis=0)])
        extent_m = high_m - low_m
        separation_m = math.hypot(*np.maximum(low_m.max(axis=0) - high_m.min(axis=0), 0.0))
        least_radius_m = _RADIUS_PER_BOX_SIZE * float(self.box_size_m[targets].max())
        farthest_m = math.hypot(*(high_m.max(axis=0) - low_m.min(axis=0)))
        if least_radius_m == 0 and (farthest_m <= MIN_DISTANCE_M or not extent_m.any()):
            # Every pair has the same gain.
            return Block(targets, sources, 0, _axes(low_m, 0 * extent_m, 1.0), 0.0, separation_m)

        sample_m = np.sort(cdist(_sample(targets_m), _sample(sources_m)), axis=None)
        best = direct
        best_cost = float(pairs)
        spacing_m = max(float(extent_m.max()), MIN_DISTANCE_M)
        while True:
            axes = _axes(low_m, extent_m, spacing_m)
            nodes = math.prod(target.node_count + source.node_count - 1 for target, source in axes)
            if _NODE_COST * nodes > best_cost or spacing_m < MIN_DISTANCE_M / 100:
                break
            spacing_m *= 0.8
            if pairs * np.searchsorted(sample_m, reach_m(axes)) / len(sample_m) > best_cost / 4:
                continue  # the radius is beyond the reach, and so already too wide
            accurate_m = accurate_beyond_m(axes, self.exponent, self.relative_error)
            radius_m = max(accurate_m, least_radius_m, MIN_DISTANCE_M)
            close = pairs * float(np.searchsorted(sample_m, radius_m, "right")) / len(sample_m)
            weights = sum(
                len(points) * math.prod(axis[side].order for axis in axes)
                for side, points in enumerate((targets, sources))
            )
            cost = _MESH_COST + _CLOSE_PAIR_COST * close + _NODE_COST * nodes + weights
            if cost < best_cost:
                best = Block(targets, sources, close, axes, radius_m, separation_m)
                best_cost = cost
        # Halving cannot thin out a block that is dense everywhere, only one that is uneven.
        even = best.axes is not None and _evenly_filled(targets_m, sources_m)
        return best if best_cost <= fair_cost or even else None


def _neighbours_together(points_m: Floats) -> Ints:
    """An order of the points in which work on them stays in a core's cache."""
    order: Ints = KDTree(points_m, balanced_tree=False, compact_nodes=False).indices
    return order


def _axes(low_m: Floats, extent_m: Floats, spacing_m: float) -> list[Axis]:
    """Both arrays are (targets and sources, x y z)."""
    axes = []
    for starts_m, extents_m in zip(low_m.T.tolist(), extent_m.T.tolist(), strict=True):
        thin = 0 < max(extents_m) <= 2 * spacing_m
        order = THIN_ORDER if thin else FULL_ORDER
        step_m = max(extents_m) / (THIN_ORDER - 1) if thin else spacing_m
        target, source = (
            Stencil(order if length_m > 0 else FLAT_ORDER, step_m, start_m, length_m)
            for start_m, length_m in zip(starts_m, extents_m, strict=True)
        )
        axes.append((target, source))
    return axes


def _evenly_filled(*point_sets_m: Floats) -> bool:
    """Whether each set occupies most cells of a coarse grid over its own floor plan."""
    cells_per_side = 8
    for points_m in point_sets_m:
        counts, _, _ = np.histogram2d(points_m[:, 0], points_m[:, 1], cells_per_side)
        if np.count_nonzero(counts > counts.mean() / 4) < counts.size / 2:
            return False
    return True


def _sample(points_m: Floats) -> Floats:
    # Seeded, not strided: a stride can fall in step with the rows of a regular layout.
    count = min(len(points_m), _SAMPLED_POINTS)
    return points_m[np.random.default_rng(0).choice(len(points_m), count, replace=False)]


def _size_m(points_m: Floats) -> float:
    return float(np.ptp(points_m, axis=0).max())


def _halves(rows: Ints, points_m: Floats) -> tuple[Ints, Ints]:
    along_m = points_m[:, np.ptp(points_m, axis=0).argmax()]
    below = along_m < (along_m.min() + along_m.max()) / 2
    return rows[below], rows[~below]
