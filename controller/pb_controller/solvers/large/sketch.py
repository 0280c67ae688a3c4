"""A cheap stand-in for a field: exact near links, and the far field between groups of points.

It only ever predicts changes from a point where the true field was evaluated, so its error slows
the solver but never reaches the answer.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from pb_proto.arrays import Floats, Ints
from pb_proto.physics.field import FarPart, Field

# Single precision halves the memory traffic, and is plenty for a change.
Singles = NDArray[np.float32]
import os
_SMALLEST_GROUP = int(os.environ.get('SM',12))
_GROUPS = int(os.environ.get('GR',500))  # of the largest size; there are about half as many again
_SHARP_LINKS = int(os.environ.get('SL',400))


@dataclass(frozen=True, eq=False)
class Links:
    """Exact links of a few rows; both arrays are (rows, links)."""

    source: Ints
    gain: Floats

    def apply(self, power_w: Floats) -> Floats:
        received: Floats = np.vecdot(self.gain, power_w[self.source])
        return received


@dataclass(frozen=True, eq=False)
class _Coarse:
    far: FarPart  # with the rows' scale in its factor
    source_tree: cKDTree
    source_group: Ints
    target_group: Ints
    gain: Singles  # (target groups, source groups)
    factor: Singles  # per target

    def take(self, rows: Ints) -> "_Coarse":
        far = FarPart(self.far.field, self.far.rows[rows], self.far.factor[rows])
        return replace(self, far=far, target_group=self.target_group[rows], factor=self.factor[rows])

    def links(self, rows: Ints) -> Links:
        """To the nearest few hundred sources; near links, which are not its part, gain nothing."""
        field, targets = self.far.field, self.far.rows[rows]
        links = min(_SHARP_LINKS, len(self.source_group))
        sources = self.source_tree.query(field.geometry.targets_m[targets], links)[1]
        exact = field.law(field.geometry.distance_m(targets[:, None], sources))
        exact[(sources[:, :, None] == field.near.source[targets, None]).any(axis=2)] = 0.0
        return Links(sources, self.far.factor[rows, None] * exact)

    def errors(self, rows: Ints) -> csr_array:
        """What the grouped gains lack of these rows' `links`; other rows are empty."""
        exact = self.links(rows)
        rough = self.gain[self.target_group[rows, None], self.source_group[exact.source]]
        error = exact.gain - self.factor[rows, None] * rough
        counts = np.zeros(len(self.factor) + 1, np.int32)
        counts[rows + 1] = error.shape[1]
        parts = error.astype(np.float32).ravel(), exact.source.astype(np.int32).ravel()
        shape = len(self.factor), len(self.source_group)
        return csr_array((*parts, np.cumsum(counts, dtype=np.int32)), shape)


class Sketch:
    def __init__(self, near: csr_array, coarse: _Coarse | None) -> None:
        self.near, self._near_transposed, self._coarse = near, near.T, coarse

    @staticmethod
    def of(field: Field, scale: Floats) -> "Sketch":
        """Of `field` with its rows scaled."""
        rows, links = field.near_gain.shape
        gain = (field.near_gain * scale[:, None]).astype(np.float32)
        starts = np.arange(0, gain.size + 1, links, dtype=np.int32)
        sources = field.near_source.astype(np.int32).ravel()
        near = csr_array((gain.ravel(), sources, starts), (rows, field.source_count))
        return Sketch(near, field.far and _coarse(field.far, field.near_source, scale))

    def take(self, rows: Ints) -> "Sketch":
        return Sketch(self.near[rows], self._coarse and self._coarse.take(rows))

    def sharpened(self, rows: Ints) -> "Sketch":
        """With many more exact links for these rows, given in rising order."""
        if self._coarse is None or len(rows) == 0:
            return self
        return Sketch(self.near + self._coarse.errors(rows), self._coarse)

    def near_links(self, rows: Ints) -> Links:
        """Not for a sharpened sketch, whose rows differ in length."""
        source, gain = (
            values.reshape(self.near.shape[0], -1)[rows]
            for values in (self.near.indices, self.near.data)
        )
        return Links(source.astype(np.int64), gain.astype(np.float64))

    def wide_links(self, rows: Ints) -> Links:
        near = self.near_links(rows)
        if self._coarse is None:
            return near
        far = self._coarse.links(rows)
        return Links(np.hstack([near.source, far.source]), np.hstack([near.gain, far.gain]))

    def apply(self, power_w: Floats | Singles) -> Singles:
        received: Singles = self.near @ power_w.astype(np.float32, copy=False)
        if far := self._coarse:
            grouped_w = np.bincount(far.source_group, power_w).astype(np.float32)
            received += far.factor * far.gain.dot(grouped_w).take(far.target_group)
        return received

    def transpose(self, weights: Floats | Singles) -> Singles:
        total: Singles = self._near_transposed @ weights.astype(np.float32, copy=False)
        if far := self._coarse:
            grouped = np.bincount(far.target_group, far.factor * weights, len(far.gain))
            total += grouped.astype(np.float32).dot(far.gain).take(far.source_group)
        return total


def _coarse(far: FarPart, near_source: Ints, scale: Floats) -> _Coarse:
    geometry = far.field.geometry
    _, target_group, target_centre_m = _groups(geometry.targets_m[far.rows])
    source_tree, source_group, source_centre_m = _groups(geometry.sources_m)
    targets, sources = np.bincount(target_group), np.bincount(source_group)
    near_radius_m = np.bincount(target_group, far.field.near.radius_m[far.rows]) / targets
    distance_m = np.maximum(cdist(target_centre_m, source_centre_m), near_radius_m[:, None])
    pair_group = target_group[:, None] * len(sources) + source_group[near_source]
    near_pairs = np.bincount(pair_group.ravel(), minlength=distance_m.size)
    far_share = 1 - near_pairs.reshape(distance_m.shape) / np.outer(targets, sources)
    # Relative to each group's largest, and with no subnormal numbers, which are slow.
    unit = far.field.law(near_radius_m)
    gain = far.field.law(distance_m) * far_share / unit[:, None]
    gain[gain < 1e-20] = 0.0
    scaled = FarPart(far.field, far.rows, far.factor * scale)
    factor = (scaled.factor * unit[target_group]).astype(np.float32)
    return _Coarse(scaled, source_tree, source_group, target_group, gain.astype(np.float32), factor)


def _groups(points_m: Floats) -> tuple[cKDTree, Ints, Floats]:
    """A tree whose leaves are the groups, each point's group, and each group's centre."""
    tree = cKDTree(points_m, max(_SMALLEST_GROUP, len(points_m) // _GROUPS), balanced_tree=False)
    sizes, waiting = [], [tree.tree]
    while waiting:
        node = waiting.pop()
        if node.lesser is None:
            sizes.append(node.children)
        else:
            waiting += [node.greater, node.lesser]
    group = np.empty(len(points_m), np.int64)
    group[tree.indices] = np.repeat(np.arange(len(sizes)), sizes)
    centre_m = np.stack([np.bincount(group, along_m) / sizes for along_m in points_m.T], axis=1)
    return tree, group, centre_m
