"""The linear map from beacon powers to what arrives at many targets.

Targets are devices (incident power) or occupied cells (power density).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pb_proto.arrays import Floats, Ints
from pb_proto.physics.radio import PowerLaw


@dataclass(frozen=True, eq=False)
class Field:
    """Each target's links to its nearest sources, nearest first; on a small site, to all."""

    near_source: Ints  # (targets, links)
    near_gain: Floats  # (targets, links)
    source_count: int

    @staticmethod
    def between(
        targets_m: Floats, sources_m: Floats, law: PowerLaw, half_extent_m: Floats | None = None
    ) -> "Field":
        """With `half_extent_m` (targets, 3), a target is a box, taken at its nearest point."""
        offset_m = np.abs(targets_m[:, None] - sources_m[None])
        if half_extent_m is not None:
            offset_m = np.maximum(offset_m - half_extent_m[:, None], 0.0)
        distance_m = np.linalg.norm(offset_m, axis=2)
        order = np.argsort(distance_m, axis=1, kind="stable")
        return Field(order, law(np.take_along_axis(distance_m, order, 1)), len(sources_m))

    def apply(self, power_w: Floats) -> Floats:
        """What each target receives."""
        return self.matrix @ power_w

    def at_least(self, power_w: Floats) -> Floats:
        """A proven lower bound on the exact sum."""
        return self.apply(power_w)

    def at_most(self, power_w: Floats) -> Floats:
        """A proven upper bound on the exact sum."""
        return self.apply(power_w)

    def transpose(self, weights: Floats) -> Floats:
        """For each source, the sum over targets of weight times gain."""
        return weights @ self.matrix

    def with_gains(self, near_gain: Floats, far_factor: Floats | float = 1.0) -> "Field":
        """The same geometry with other near gains, and each target's far field scaled."""
        return Field(self.near_source, near_gain, self.source_count)

    def take(self, rows: Ints) -> "Field":
        """Only these targets."""
        return Field(self.near_source[rows], self.near_gain[rows], self.source_count)

    @cached_property
    def matrix(self) -> Floats:
        matrix = np.zeros((len(self.near_gain), self.source_count))
        np.put_along_axis(matrix, self.near_source, self.near_gain, 1)
        return matrix
