"""A far sum from a stored matrix: below a few million pairs, no mesh pays.

Gains are kept in single precision, relative to the gain at each target's near radius, with the
near links set to zero. The only error is that of rounding.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.far.near import NearLinks
from pb_controller.model.geometry import Geometry
from pb_controller.model.radio import MIN_DISTANCE_M, PowerLaw

# A sum in single precision gains one rounding per term, so longer ones continue in double.
_TERMS_PER_SUM = 512
_SINGLE_ROUNDING = 2.0**-24
# Relative gains below this are dropped: products with them would be subnormal, which is slow.
_SMALLEST_GAIN = 1e-30
_PAIRS_AT_ONCE = 40_000  # stay in a core's own cache


class DirectSum:
    def __init__(self, geometry: Geometry, law: PowerLaw, near: NearLinks) -> None:
        targets = len(geometry.targets_m)
        sources = len(geometry.sources_m)
        radius_m2 = np.maximum(near.radius_m, MIN_DISTANCE_M) ** 2
        self._level = near.gain[:, -1]
        self._gain: NDArray[np.float32] = np.empty((targets, sources), np.float32)
        octaves = np.empty(targets)
        rows_at_once = max(_PAIRS_AT_ONCE // sources, 1)
        for top in range(0, targets, rows_at_once):
            rows = slice(top, top + rows_at_once)
            gain = self._gain[rows]
            squared_m2 = cdist(geometry.targets_m[rows], geometry.sources_m, "sqeuclidean")
            np.divide(squared_m2, radius_m2[rows, None], out=gain, casting="same_kind")
            # By logarithms, which is twice as fast as `power`.
            np.log2(np.maximum(gain, 1.0, out=gain), out=gain)
            octaves[rows] = gain.max(axis=1) + 1
            gain *= -law.exponent / 2
            np.exp2(gain, out=gain)
            gain[gain < _SMALLEST_GAIN] = 0.0
        np.put_along_axis(self._gain, near.source, 0.0, axis=1)

        # A gain is off by a few roundings for each octave of its fall.
        roundings = _TERMS_PER_SUM + 16 + 4 * law.exponent * octaves
        self.error: Floats = roundings * _SINGLE_ROUNDING
        self.excess = np.ones(targets)
        self.rounding = 2 * _SMALLEST_GAIN * self._level

    def apply(self, power_w: Floats) -> tuple[Floats, Floats]:
        return np.zeros(len(self._level)), self._level * _product(self._gain, power_w)

    def gains(self, rows: Ints, factor: Floats) -> NDArray[np.float32]:
        """These targets' rows of the matrix, each times its factor."""
        gain = self._gain[rows]
        gain *= (self._level[rows] * factor).astype(np.float32)[:, None]
        return gain

    def transpose(self, exact: Floats, rough: Floats) -> Floats:
        return _product(self._gain.T, self._level * rough)


def _product(matrix: NDArray[np.float32], values: Floats) -> Floats:
    total = np.zeros(len(matrix))
    unit = float(np.abs(values).max())
    if unit == 0:
        return total
    share = (values / unit).astype(np.float32)
    for first in range(0, len(share), _TERMS_PER_SUM):
        terms = slice(first, first + _TERMS_PER_SUM)
        total += matrix[:, terms] @ share[terms]
    return unit * total
