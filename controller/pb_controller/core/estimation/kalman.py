"""Many small Kalman filters side by side, one per device, with scalar measurements.

This file has the algebra alone. What the columns mean is in state.py.
"""

import math

import numpy as np

from pb_controller.core.columns import diagonals, row_dot, row_matvec
from pb_controller.model.arrays import Flags, Floats, Ints

# The standard normal distribution as tables, which spare a small site's daemon the import of scipy.
_Z = np.linspace(-8.0, 24.0, 1601)
_TAIL = np.array([math.erfc(z / math.sqrt(2)) / 2 for z in _Z])
_DENSITY = np.exp(-_Z * _Z / 2) / math.sqrt(2 * math.pi)
_MEAN_OF_TAIL = _DENSITY / _TAIL
_TAIL[0] = 1.0  # exactly, so that a quantity far from its bound is left alone
_DENSITY[0] = 0.0
# Of its top. A bounded quantity with a wider error is far from normal, and `saturate` would push
# its mean down without end.
_WIDEST_SPILL = 0.1
_ENTRIES_AT_ONCE = 50_000  # of the covariances in a correction, so that they stay in the cache


def _looked_up(z: Floats, *tables: Floats) -> list[Floats]:
    """As `np.interp` over `_Z`, which would search the even steps again for each table."""
    place = (np.fmin(np.fmax(z, _Z[0]), _Z[-1]) - _Z[0]) * ((len(_Z) - 1) / (_Z[-1] - _Z[0]))
    left = np.minimum(place.astype(np.intp), len(_Z) - 2)
    along = place - left
    return [table[left] * (1 - along) + table[1:][left] * along for table in tables]


def beyond_bound(z: Floats) -> tuple[Floats, Floats]:
    """What is learned from "a standard normal is above z": its mean, and its variance's fall.

    The mean is the inverse Mills ratio `m = pdf(z) / (1 - cdf(z))`, and the variance falls from 1
    by `m (m - z)`. These are the moments of the truncated normal distribution.
    """
    (mean,) = _looked_up(z, _MEAN_OF_TAIL)
    mean += np.maximum(z - _Z[-1], 0.0)
    return mean, _as_share(mean * (mean - z))


def _as_share(values: Floats) -> Floats:
    return np.minimum(np.maximum(values, 0.0), 1.0)


class Filters:
    """A working copy of every device's mean and covariance. Methods change it in place."""

    def __init__(self, mean: Floats, covariance: Floats) -> None:
        self.mean = mean.copy("F")
        self.covariance = covariance.copy("F")
        self.variance = diagonals(self.covariance)

    def advance(self, column: int, change: Floats, slope: Floats, noise: Floats) -> Floats:
        """Add a change that depends on the other columns by `slope`, and has `noise` variance.

        Returns the variance that the other columns give the change.
        """
        shared = row_matvec(self.covariance, slope)
        from_others = row_dot(slope, shared)
        self.mean[:, column] += change
        self.covariance[:, column] += shared
        self.covariance[:, :, column] += shared
        self.variance[:, column] += from_others + noise
        return from_others

    def correct(self, shared: Floats, sd: Floats, score: Floats, weight: Floats) -> None:
        """Take in a measurement whose error came out at `score` times its deviation `sd`.

        `shared` is its covariance with the columns. `weight` is 1 for a plain measurement, less
        for one that only gives a bound, and 0 (with a score of 0) where there is none.
        """
        gain = shared * (1 / sd)[:, None]
        self.mean += gain * score[:, None]
        gain *= np.sqrt(weight)[:, None]
        step = max(_ENTRIES_AT_ONCE // gain.size, 1)
        for first in range(0, gain.shape[1], step):
            block = slice(first, first + step)
            self.covariance.T[block] -= gain.T[block, None] * gain.T

    def add_information(self, rows: Ints, column: Ints, precision: Floats, pull: Floats) -> None:
        """Multiply one column of each row by `exp(pull x - precision x^2 / 2)`, of either sign."""
        shared = self.covariance[rows, column]
        scale = 1 + precision * self.variance[rows, column]
        self.mean[rows] += shared * ((pull - precision * self.mean[rows, column]) / scale)[:, None]
        outer = shared[:, :, None] * shared[:, None, :]
        self.covariance[rows] -= outer * (precision / scale)[:, None, None]

    def saturate(self, column: int, highest: Floats, devices: Flags) -> None:
        """Replace x by `min(x, highest)`, with the mean and variance of that censored normal."""
        (rows,) = devices.nonzero()
        if not len(rows):
            return
        top = highest[rows]
        variance = np.maximum(self.variance[:, column][rows], 1e-40)
        sd = np.minimum(np.sqrt(variance), _WIDEST_SPILL * top)
        z = (top - self.mean[:, column][rows]) / sd
        below, density = _looked_up(-z, _TAIL, _DENSITY)
        room = np.maximum(z * below + density, 0.0)
        kept = _as_share((z * z + 1) * below + z * density - room * room)
        self._set(column, rows, top - sd * room, variance * np.where(below < 1, kept, 1.0), below)

    def restart(self, column: int, devices: Flags, value: Floats, variance: Floats) -> None:
        """Set a column to a value that says nothing about the others."""
        (rows,) = devices.nonzero()
        if len(rows):
            self._set(column, rows, value[rows], variance[rows], 0.0)

    def _set(
        self, column: int, rows: Ints, mean: Floats, variance: Floats, kept: Floats | float
    ) -> None:
        """Give a column these moments, and keep this share of its covariance with the others."""
        scale = np.ones((len(self.mean), 1))
        scale[:, 0][rows] = kept
        self.covariance[:, column] *= scale
        self.covariance[:, :, column] *= scale
        self.mean[:, column][rows] = mean
        self.variance[:, column][rows] = variance
