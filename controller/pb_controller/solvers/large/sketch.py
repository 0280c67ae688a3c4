"""A cheap stand-in for a field: the strongest links exactly, and the rest between groups.

It only ever predicts changes from a point where the true field was evaluated, so its error slows
the solver but never reaches the answer. A small field, or one with no far part, is kept whole.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.field import Field
from pb_controller.solvers.large.groups import PLAIN_LINKS, Groups, Singles

# A row's far part is scaled to the gain that it is known to have, but by no more than this.
_CALIBRATION_RANGE = (0.25, 4.0)
# Up to this size a plain matrix stays in a core's cache, and is quicker than any sketch.
_MOST_DENSE_ENTRIES = 500_000


@dataclass(frozen=True, eq=False)
class Links:
    """Exact links of a few rows; both arrays are (rows, links)."""

    source: Ints
    gain: Floats

    def apply(self, power_w: Floats) -> Floats:
        received: Floats = np.vecdot(self.gain, power_w[self.source])
        return received


class SketchMatrix:
    """Some rows of a sketch. Its columns are the sources, and then any groups of targets."""

    def __init__(self, matrix: csr_array | Singles, groups: Groups | None) -> None:
        self._matrix = matrix
        self._transposed = matrix.T
        self._groups = groups

    def apply(self, power_w: Floats | Singles) -> Singles:
        columns = power_w.astype(np.float32, copy=False)
        if groups := self._groups:
            columns = np.concatenate([columns, groups.gain.dot(groups.members @ columns)])
        received: Singles = self._matrix @ columns
        return received

    def transpose(self, weights: Floats | Singles) -> Singles:
        # Not `@`, which is many times slower on a budget's single row.
        total: Singles = self._transposed.dot(weights.astype(np.float32, copy=False))
        if groups := self._groups:
            sources = len(groups.source_group)
            total = total[:sources] + total[sources:].dot(groups.gain).take(groups.source_group)
        return total


class Sketch:
    """Of the `kept` rows of `field`, each times its `scale`, so that `upper_w` gives it 1."""

    def __init__(self, field: Field, kept: Ints, scale: Floats, upper_w: Floats) -> None:
        self._field = field
        self._kept = kept
        self._scale = scale
        self._groups: Groups | None = None
        self._dense = _as_dense(field, kept, scale)
        self._column_count = field.source_count
        if self._dense is not None:
            return
        plain = slice(None if field.far is None else PLAIN_LINKS)
        column = field.near_source[kept, plain]
        gain = field.near_gain[kept, plain] * scale[:, None]
        if far := field.far:
            self._groups = groups = Groups.of(far.field)
            self._column_count += len(groups.gain)
            group = groups.target_group[far.rows[kept]]
            nominal = scale * far.factor[kept] * groups.level[group]
            # What the plain links leave of 1 is known, and calibrates each row's far part.
            rough = groups.gain.dot(groups.members @ upper_w)[group]
            fitting = (1 - Links(column, gain).apply(upper_w)) / np.maximum(rough, 1e-30)
            column = np.column_stack([column, field.source_count + group])
            gain = np.column_stack([gain, fitting.clip(*np.outer(_CALIBRATION_RANGE, nominal))])
        self._column = column.astype(np.int32)
        self._gain = gain.astype(np.float32)

    @property
    def is_exact(self) -> bool:
        return self._groups is None

    @cached_property
    def whole(self) -> SketchMatrix:
        if self._dense is not None:
            return SketchMatrix(self._dense, None)
        return self._matrix([(self._column, self._gain)])

    def part(self, plain: Ints, wide: Ints) -> SketchMatrix:
        """The `plain` rows and then the `wide` ones, which get many more exact links."""
        groups = self._groups
        if groups is None or len(wide) == 0:
            rows = np.concatenate([plain, wide])
            if self._dense is not None:
                return SketchMatrix(self._dense[rows], None)
            return self._matrix([(self._column.take(rows, 0), self._gain.take(rows, 0))])
        links = self.wide_links(wide)
        group_column = self._column[wide, -1:]
        group_gain = self._gain[wide, -1:]
        # The groups already count these links roughly, so only the difference is added.
        group = group_column - self._field.source_count
        rough = group_gain * groups.gain[group, groups.source_group[links.source]]
        wide_part = (
            np.hstack([links.source, group_column], dtype=np.int32),
            np.hstack([links.gain - rough, group_gain], dtype=np.float32),
        )
        return self._matrix([(self._column.take(plain, 0), self._gain.take(plain, 0)), wide_part])

    def near_links(self, rows: Ints, most: int | None = None) -> Links:
        field = self._field
        kept = self._kept[rows]
        gain = field.near_gain[kept, :most] * self._scale[rows, None]
        return Links(field.near_source[kept, :most], gain)

    def last_near_link(self, rows: Ints) -> Links:
        field = self._field
        kept = self._kept[rows]
        gain = field.near_gain[kept, -1:] * self._scale[rows, None]
        return Links(field.near_source[kept, -1:], gain)

    def wide_links(self, rows: Ints) -> Links:
        """The near links, and the nearest ones after them; of a plain matrix, all."""
        near = self.near_links(rows)
        far = self._field.far
        if self._dense is not None:
            gain = self._dense[rows].astype(float)
            return Links(np.broadcast_to(np.arange(gain.shape[1]), gain.shape), gain)
        if far is None or self._groups is None or len(rows) == 0:
            return near
        kept = self._kept[rows]
        source, gain = self._groups.beyond_near(far.rows[kept])
        gain *= (far.factor[kept] * self._scale[rows])[:, None]
        gain *= np.broadcast_to(far.source_factor, self._field.source_count)[source]
        return Links(np.hstack([near.source, source]), np.hstack([near.gain, gain]))

    def _matrix(self, parts: list[tuple[NDArray[np.int32], Singles]]) -> SketchMatrix:
        lengths = [np.full(len(column), column.shape[1]) for column, _ in parts]
        starts = np.concatenate([[0], *lengths]).cumsum(dtype=np.int32)
        column, gain = (np.concatenate(each, axis=None) for each in zip(*parts, strict=True))
        matrix = csr_array((gain, column, starts), (len(starts) - 1, self._column_count))
        return SketchMatrix(matrix, self._groups)


def _as_dense(field: Field, kept: Ints, scale: Floats) -> Singles | None:
    """The scaled rows as a plain matrix, where that is at hand and is the quickest form."""
    far = field.far
    if field.has_every_link:
        dense: Singles = field.matrix.astype(np.float32)[kept]
        dense *= scale[:, None].astype(np.float32)
        return dense
    if far is None:
        return None
    if far.field.stored is None or len(kept) * field.source_count > _MOST_DENSE_ENTRIES:
        return None
    dense = far.field.stored.gains(far.rows[kept], far.factor[kept] * scale)
    dense *= np.asarray(far.source_factor, dtype=np.float32)
    np.put_along_axis(dense, field.near_source[kept], field.near_gain[kept] * scale[:, None], 1)
    return dense
