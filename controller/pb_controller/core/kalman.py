"""Many small Kalman filters side by side, one per device, with scalar measurements.

This file has the algebra alone. What the columns mean is in state.py, and the physics in
estimate.py.
"""

import math

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints

# The standard normal distribution as tables, which spare a small site's daemon the import of scipy.
_Z = np.linspace(-8.0, 24.0, 1601)
_TAIL = np.array([math.erfc(z / math.sqrt(2)) / 2 for z in _Z])
_DENSITY = np.exp(-_Z * _Z / 2) / math.sqrt(2 * math.pi)
_MEAN_OF_TAIL = _DENSITY / _TAIL
# Of its top. A bounded quantity with a wider error is far from normal, and `saturate` would push
# its mean down without end.
_WIDEST_SPILL = 0.1


def beyond_bound(z: Floats) -> tuple[Floats, Floats]:
    """What is learned from "a standard normal is above z": its mean, and its variance's fall.

    The mean is the inverse Mills ratio `m = pdf(z) / (1 - cdf(z))`, and the variance falls from 1
    by `m (m - z)`. These are the moments of the truncated normal distribution.
    """
    mean = np.interp(z, _Z, _MEAN_OF_TAIL) + np.maximum(z - _Z[-1], 0.0)
    return mean, (mean * (mean - z)).clip(0.0, 1.0)


class Filters:
    """A working copy of every device's mean and covariance. Methods change it in place."""

    def __init__(self, mean: Floats, covariance: Floats) -> None:
        self.mean = mean.copy()
        self.covariance = covariance.copy()
        self.variance: Floats = np.einsum("dii->di", self.covariance)  # a writable view

    def covariance_with(self, slope: Floats) -> Floats:
        """Each column's covariance with the sum `slope . columns`."""
        product: Floats = (self.covariance @ slope[:, :, None])[:, :, 0]
        return product

    def advance(self, column: int, change: Floats, slope: Floats, noise: Floats) -> Floats:
        """Add a change that depends on the other columns by `slope`, and has `noise` variance.

        Returns the variance that the other columns give the change.
        """
        shared = self.covariance_with(slope)
        from_others: Floats = np.vecdot(slope, shared)
        self.mean[:, column] += change
        self.covariance[:, column] += shared
        self.covariance[:, :, column] += shared
        self.variance[:, column] += from_others + noise
        return from_others

    def correct(self, shared: Floats, total: Floats, score: Floats, weight: Floats) -> None:
        """Take in a measurement whose error, of variance `total`, came out at `score` deviations.

        `shared` is its covariance with the columns. `weight` is 1 for a plain measurement, less
        for one that only gives a bound, and 0 (with a score of 0) where there is none.
        """
        gain = shared / np.sqrt(total)[:, None]
        self.mean += gain * score[:, None]
        gain *= np.sqrt(weight)[:, None]
        self.covariance -= gain[:, :, None] * gain[:, None, :]

    def add_information(self, rows: Ints, column: Ints, precision: Floats, pull: Floats) -> None:
        """Multiply one column of each row by `exp(pull x - precision x^2 / 2)`, of either sign."""
        shared = self.covariance[rows, column]
        scale = 1 + precision * self.variance[rows, column]
        self.mean[rows] += shared * ((pull - precision * self.mean[rows, column]) / scale)[:, None]
        outer = shared[:, :, None] * shared[:, None, :]
        self.covariance[rows] -= outer * (precision / scale)[:, None, None]

    def saturate(self, column: int, highest: Floats, devices: Flags) -> None:
        """Replace x by `min(x, highest)`, with the mean and variance of that censored normal."""
        rows = np.flatnonzero(devices)
        variance = np.maximum(self.variance[rows, column], 1e-40)
        sd = np.minimum(np.sqrt(variance), _WIDEST_SPILL * highest[rows])
        z = (highest[rows] - self.mean[rows, column]) / sd
        below = np.interp(-z, _Z, _TAIL, left=1.0)
        density = np.interp(z, _Z, _DENSITY, left=0.0, right=0.0)
        room = np.maximum(z * below + density, 0.0)
        kept = ((z * z + 1) * below + z * density - room * room).clip(0.0, 1.0)
        self.mean[rows, column] = highest[rows] - sd * room
        self.covariance[rows, column] *= below[:, None]
        self.covariance[rows, :, column] *= below[:, None]
        self.variance[rows, column] = variance * np.where(below < 1, kept, 1.0)

    def restart(self, column: int, devices: Flags, value: Floats, variance: Floats) -> None:
        """Set a column to a value that says nothing about the others."""
        rows = np.flatnonzero(devices)
        self.covariance[rows, column] = 0.0
        self.covariance[rows, :, column] = 0.0
        self.mean[rows, column] = value[rows]
        self.variance[rows, column] = variance[rows]
