"""A far sum worked out afresh each time, tile by tile: below a few million pairs, no mesh pays.

Within a target's near radius the law is levelled off, so that its near links all count the same
and are easily taken out again. No gain is stored, and the only error is that of single precision.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.far.near import NEAR_LINKS, NearLinks
from pb_controller.model.geometry import Geometry
from pb_controller.model.radio import MIN_DISTANCE_M, PowerLaw

_TILE_TARGETS, _TILE_SOURCES = 128, 320  # stays in a core's own cache
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 2.0**-24, 2.0**-53
_UNDERFLOW = 1e-36


class DirectSum:
    def __init__(self, geometry: Geometry, law: PowerLaw, near: NearLinks) -> None:
        centre_m = geometry.sources_m.mean(axis=0)
        targets_m, sources_m = geometry.targets_m - centre_m, geometry.sources_m - centre_m
        target_m2, source_m2 = np.vecdot(targets_m, targets_m), np.vecdot(sources_m, sources_m)
        radius_m2 = np.maximum(near.radius_m, MIN_DISTANCE_M) ** 2
        # The product of these two is each squared distance, in its target's near radii.
        self._targets = np.column_stack([-2 * targets_m, target_m2, np.ones(len(targets_m))])
        self._targets /= radius_m2[:, None]
        self._sources = np.vstack([sources_m.T, np.ones(len(sources_m)), source_m2])
        self._near_source, self._level = near.source, near.gain[:, -1]
        self._exponent = law.exponent

        widest = 1 + 2 * (target_m2 + source_m2.max()) / radius_m2
        # A gain is off by a few roundings per octave of its fall, and a sum by one per term.
        roundings = _TILE_SOURCES + 16 + 4 * law.exponent * np.log2(widest)
        error = roundings * _SINGLE_ROUNDING + 8 * law.exponent * widest * _DOUBLE_ROUNDING
        self.error: Floats = error
        self.excess = np.ones(len(error))
        self.rounding = _UNDERFLOW * self._level

    def apply(self, power_w: Floats, rows: Ints) -> tuple[Floats, Floats]:
        on = np.flatnonzero(power_w)
        unit_w = np.abs(power_w).max()
        share = (power_w[on] / unit_w).astype(np.float32)
        total = np.zeros(len(rows))
        for targets, sources, gain in self._tiles(self._targets[rows], self._sources[:, on]):
            total[targets] += gain @ share[sources]
        level = self._level[rows]
        near_w = power_w.take(self._near_source.take(rows, axis=0)) @ np.ones(NEAR_LINKS)
        return -level * near_w, level * unit_w * total

    def transpose(self, exact: Floats, rough: Floats) -> Floats:
        rows = np.flatnonzero(rough)
        weights = (self._level * rough)[rows]
        unit = np.abs(weights).max(initial=0.0)
        share = (weights / unit).astype(np.float32)
        total = np.zeros(self._sources.shape[1])
        for targets, sources, gain in self._tiles(self._targets[rows], self._sources):
            total[sources] += share[targets] @ gain
        near = np.repeat((self._level * exact)[rows], NEAR_LINKS)
        counted: Floats = unit * total
        return counted - np.bincount(self._near_source[rows].ravel(), near, len(total))

    def _tiles(
        self, targets: Floats, sources: Floats
    ) -> Iterator[tuple[slice, slice, NDArray[np.float32]]]:
        """Gains over that at the near radius. Each tile is overwritten by the next."""
        size = _TILE_TARGETS * _TILE_SOURCES
        doubles, singles = np.empty(size), np.empty(size, np.float32)
        for left in range(0, sources.shape[1], _TILE_SOURCES):
            columns = slice(left, left + _TILE_SOURCES)
            across = np.ascontiguousarray(sources[:, columns])
            for top in range(0, len(targets), _TILE_TARGETS):
                rows = slice(top, top + _TILE_TARGETS)
                shape = len(targets[rows]), across.shape[1]
                squared, gain = doubles[: shape[0] * shape[1]], singles[: shape[0] * shape[1]]
                np.matmul(targets[rows], across, out=squared.reshape(shape))
                gain[:] = squared
                # Twice as fast as `power`, and `maximum` is faster with an array than a number.
                np.log2(np.maximum(gain, _ONES[: len(gain)], out=gain), out=gain)
                gain *= -self._exponent / 2
                yield rows, columns, np.exp2(gain, out=gain).reshape(shape)


_ONES = np.ones(_TILE_TARGETS * _TILE_SOURCES, np.float32)
