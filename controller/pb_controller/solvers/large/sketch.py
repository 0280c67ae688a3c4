"""A cheap stand-in for a field: the nearest links exactly, and the rest between groups of points.

It only ever predicts changes from a point where the true field was evaluated, so its error slows
the solver but never reaches the answer.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.field import FarPart, Field

# Single precision halves the memory traffic, and is plenty for a change.
Singles = NDArray[np.float32]

_PLAIN_LINKS = 12
_WIDE_LINKS = 200
_SMALLEST_GROUP = 10
_GROUPS = 500  # of the largest size; there are about half as many again
_CALIBRATION_RANGE = (0.25, 4.0)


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
    source_tree: cKDTree
    source_group: Ints
    target_group: Ints
    gain: Singles  # (target groups, source groups), relative to that at the last plain link


class SketchMatrix:
    """Its columns are the sources and then, with a coarse part, the groups of targets."""

    def __init__(self, matrix: csr_array, coarse: _Coarse | None) -> None:
        self._matrix, self._transposed, self._coarse = matrix, matrix.T, coarse

    def apply(self, power_w: Floats | Singles) -> Singles:
        columns = power_w.astype(np.float32, copy=False)
        if coarse := self._coarse:
            grouped_w = np.bincount(coarse.source_group, power_w).astype(np.float32)
            columns = np.concatenate([columns, coarse.gain.dot(grouped_w)])
        received: Singles = self._matrix @ columns
        return received

    def transpose(self, weights: Floats | Singles) -> Singles:
        total: Singles = self._transposed @ weights.astype(np.float32, copy=False)
        if coarse := self._coarse:
            sources = len(coarse.source_group)
            total = total[:sources] + total[sources:].dot(coarse.gain).take(coarse.source_group)
        return total


class Sketch:
    """Of `field`, with its rows scaled so that `upper_w` gives each of them 1."""

    def __init__(self, field: Field, scale: Floats, upper_w: Floats) -> None:
        self._field, self._scale = field, scale
        plain = slice(None if field.far is None else _PLAIN_LINKS)
        column, gain = field.near_source[:, plain], field.near_gain[:, plain] * scale[:, None]
        self._coarse, self._column_count = None, field.source_count
        if field.far is not None:
            coarse, last_gain = _coarse(field.far, column)
            # What the plain links leave of 1 is known, and corrects each row's coarse part.
            rough = (coarse.gain @ np.bincount(coarse.source_group, upper_w))[coarse.target_group]
            nominal = scale * field.far.factor * last_gain
            fitting = (1 - Links(column, gain).apply(upper_w)) / np.maximum(rough, 1e-30)
            factor = fitting.clip(*np.outer(_CALIBRATION_RANGE, nominal))
            column = np.column_stack([column, field.source_count + coarse.target_group])
            gain = np.column_stack([gain, factor])
            self._coarse, self._column_count = coarse, field.source_count + len(coarse.gain)
        self._column, self._gain = column.astype(np.int32), gain.astype(np.float32)
        self._wide: dict[int, tuple[Ints, Floats]] = {}
        self.whole = self._matrix([(self._column, self._gain)])

    def part(self, plain: Ints, sharp: Ints) -> SketchMatrix:
        """The `plain` rows and then the `sharp` ones, which get a few hundred exact links."""
        if self._coarse is None or len(sharp) == 0:
            rows = np.concatenate([plain, sharp])
            return self._matrix([(self._column.take(rows, 0), self._gain.take(rows, 0))])
        coarse, wide = self._coarse, self.wide_links(sharp)
        rough = coarse.gain[coarse.target_group[sharp, None], coarse.source_group[wide.source]]
        gain = wide.gain - self._gain[sharp, -1:] * rough
        sharp_column = np.hstack([wide.source, self._column[sharp, -1:]], dtype=np.int32)
        sharp_gain = np.hstack([gain, self._gain[sharp, -1:]], dtype=np.float32)
        plain_part = self._column.take(plain, 0), self._gain.take(plain, 0)
        return self._matrix([plain_part, (sharp_column, sharp_gain)])

    def near_links(self, rows: Ints) -> Links:
        field = self._field
        return Links(field.near_source[rows], field.near_gain[rows] * self._scale[rows, None])

    def wide_links(self, rows: Ints) -> Links:
        """The near links, and the nearest few hundred after them."""
        near, far = self.near_links(rows), self._field.far
        if far is None or self._coarse is None or len(rows) == 0:
            return near
        if new := [row for row in rows.tolist() if row not in self._wide]:
            found = _beyond_near(far, self._coarse.source_tree, np.array(new))
            self._wide.update(zip(new, zip(found.source, found.gain, strict=True), strict=True))
        source, gain = zip(*(self._wide[row] for row in rows.tolist()), strict=True)
        scaled = np.array(gain) * self._scale[rows, None]
        return Links(np.hstack([near.source, np.array(source)]), np.hstack([near.gain, scaled]))

    def _matrix(self, parts: list[tuple[NDArray[np.int32], Singles]]) -> SketchMatrix:
        lengths = [np.full(len(column), column.shape[1]) for column, _ in parts]
        starts = np.concatenate([[0], *lengths]).cumsum(dtype=np.int32)
        column, gain = (np.concatenate(each, axis=None) for each in zip(*parts, strict=True))
        matrix = csr_array((gain, column, starts), (len(starts) - 1, self._column_count))
        return SketchMatrix(matrix, self._coarse)


def _beyond_near(far: FarPart, source_tree: cKDTree, rows: Ints) -> Links:
    field, targets = far.field, far.rows[rows]
    near_source, count = field.near.source[targets], min(_WIDE_LINKS, source_tree.n)
    source = source_tree.query(field.geometry.targets_m[targets], count)[1]
    # Among equal distances the near links need not come first, so they are looked up.
    row_key = np.arange(len(rows))[:, None] * source_tree.n
    is_near = np.isin(source + row_key, near_source + row_key)
    beyond = ~is_near & ((~is_near).cumsum(axis=1) <= count - near_source.shape[1])
    source = source[beyond].reshape(len(rows), -1)
    distance_m = field.geometry.distance_m(targets[:, None], source)
    return Links(source, far.factor[rows, None] * field.law(distance_m))


def _coarse(far: FarPart, plain_source: Ints) -> tuple[_Coarse, Floats]:
    """All but the plain links; and for each target, the gain that its group's are relative to."""
    geometry, law = far.field.geometry, far.field.law
    _, target_group, target_centre_m = _groups(geometry.targets_m[far.rows])
    source_tree, source_group, source_centre_m = _groups(geometry.sources_m)
    targets, sources = np.bincount(target_group), np.bincount(source_group)
    last_link_m = geometry.distance_m(far.rows, plain_source[:, -1])
    radius_m: Floats = np.bincount(target_group, last_link_m) / targets
    distance_m = np.maximum(cdist(target_centre_m, source_centre_m), radius_m[:, None])
    pair_group = target_group[:, None] * len(sources) + source_group[plain_source]
    plain_pairs = np.bincount(pair_group.ravel(), minlength=distance_m.size)
    share = 1 - plain_pairs.reshape(distance_m.shape) / np.outer(targets, sources)
    last_gain = law(radius_m)
    gain = law(distance_m) * share / last_gain[:, None]
    gain[gain < 1e-20] = 0.0  # subnormal numbers are slow
    coarse = _Coarse(source_tree, source_group, target_group, gain.astype(np.float32))
    return coarse, last_gain[target_group]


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
