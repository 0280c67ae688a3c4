"""The linear map from beacon powers to what arrives at many targets.

Targets are devices (incident power) or occupied cells (power density).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.geometry import Geometry
from pb_controller.model.radio import PowerLaw

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from pb_controller.model.far.field import Estimate, FarField

# Every link is kept within any of these (sources, links). The second spares sites that the exact
# solver can take, the last holds only a fixed number of links per target.
_ALL_LINKS_WITHIN = ((np.inf, 150_000), (200, 2_000_000), (32, np.inf))


def keeps_every_link(targets: int, sources: int) -> bool:
    """Whether a field of this size is a plain matrix, with no far part."""
    return any(sources <= most and targets * sources <= links for most, links in _ALL_LINKS_WITHIN)


@dataclass(frozen=True, eq=False)
class FarPart:
    """Some targets' share of a far field, with a factor for each target and for each source."""

    field: "FarField"
    rows: Ints
    factor: Floats
    source_factor: Floats | float = 1.0  # near 1, so that a sketch of the field may ignore it

    def apply(self, power_w: Floats, estimate: "Estimate") -> Floats:
        return self.factor * self.field.apply(self.source_factor * power_w, self.rows, estimate)

    def transpose_at_most(self, weights: Floats) -> Floats:
        return self.source_factor * self.field.transpose_at_most(self.factor * weights, self.rows)


@dataclass(frozen=True, eq=False)
class Field:
    """Each target's links to its strongest sources, strongest first; on a small site, to all.

    On a large site `far` holds the rest, unless they are left out: see `strongest.py`. The bounds
    are for powers, weights and factors that are not negative.
    """

    near_source: Ints  # (targets, links)
    near_gain: Floats  # (targets, links)
    source_count: int
    far: FarPart | None = None

    @staticmethod
    def between(
        targets_m: Floats, sources_m: Floats, law: PowerLaw, half_extent_m: Floats | None = None
    ) -> "Field":
        """With `half_extent_m` (targets, 3), a target is a box, taken at its nearest point."""
        geometry = Geometry(targets_m, sources_m, half_extent_m)
        targets = len(targets_m)
        sources = len(sources_m)
        if keeps_every_link(targets, sources):
            near_source, distance_m = geometry.nearest_first(np.arange(sources)[None])
            return Field(near_source, law(distance_m), sources)
        # Imported late: a small site's daemon would pay for these parts of scipy in memory.
        from pb_controller.model.far.field import FarField

        far = FarField(geometry, law)
        part = FarPart(far, np.arange(targets), np.ones(targets))
        return Field(far.near.source, far.near.gain, sources, part)

    def apply(self, power_w: Floats) -> Floats:
        """What each target receives."""
        return self._apply(power_w, "likely")

    def at_least(self, power_w: Floats) -> Floats:
        """A proven lower bound on the exact sum."""
        return self._apply(power_w, "least")

    def at_most(self, power_w: Floats) -> Floats:
        """A proven upper bound on the exact sum."""
        return self._apply(power_w, "most")

    def transpose_at_most(self, weights: Floats) -> Floats:
        """For each source, a proven upper bound on the sum over targets of weight times gain."""
        near: Floats = weights @ self._near
        return near if self.far is None else near + self.far.transpose_at_most(weights)

    def with_gains(self, near_gain: Floats, far_factor: Floats | float = 1.0) -> "Field":
        """The same geometry with other near gains, and each target's far field scaled."""
        far = self.far and replace(self.far, factor=self.far.factor * far_factor)
        return Field(self.near_source, near_gain, self.source_count, far)

    def times_targets(self, factor: Floats) -> "Field":
        """With everything that each target receives multiplied by its factor."""
        return self.with_gains(self.near_gain * factor[:, None], factor)

    def times_links(self, first: Floats, rest: Floats) -> "Field":
        """With a factor for each target's first few links, (targets, few), and one for the rest."""
        few = first.shape[1]
        gain = self.near_gain * rest[:, None]
        gain[:, :few] = self.near_gain[:, :few] * first
        field = self.with_gains(gain, rest)
        if self.has_every_link:
            # The same numbers that `matrix` would gather link by link, in a quarter of the time.
            vars(field)["matrix"] = matrix = self.matrix * rest[:, None]
            np.put_along_axis(matrix, self.near_source[:, :few], gain[:, :few], axis=1)
        return field

    def times_sources(self, factor: Floats) -> "Field":
        """With everything that each source sends multiplied by its factor, which is above 0."""
        far = self.far
        if far is not None:
            typical = float(np.median(factor))
            relative = far.source_factor * factor / typical
            far = replace(far, factor=far.factor * typical, source_factor=relative)
        near_gain = self.near_gain * factor[self.near_source]
        return Field(self.near_source, near_gain, self.source_count, far)

    def strongest_first(self) -> "Field":
        """The same links, with each target's put back in order."""
        order = np.argsort(-self.near_gain, axis=1, kind="stable")
        source = np.take_along_axis(self.near_source, order, 1)
        gain = np.take_along_axis(self.near_gain, order, 1)
        return Field(source, gain, self.source_count, self.far)

    def take(self, rows: Ints) -> "Field":
        """Only these targets. A far field costs as much to apply as the whole one did."""
        far = self.far and replace(self.far, rows=self.far.rows[rows], factor=self.far.factor[rows])
        return Field(self.near_source[rows], self.near_gain[rows], self.source_count, far)

    @property
    def has_every_link(self) -> bool:
        return self.far is None and self.near_gain.shape[1] == self.source_count

    @cached_property
    def matrix(self) -> Floats:
        """The near gains as (targets, sources). Only for a field with no far part."""
        matrix = np.zeros((len(self.near_gain), self.source_count))
        matrix[np.arange(len(matrix))[:, None], self.near_source] = self.near_gain
        return matrix

    @cached_property
    def _near(self) -> "Floats | csr_array":
        if self.has_every_link:
            return self.matrix
        from pb_controller.model.far.near import link_matrix

        return link_matrix(self.near_source, self.near_gain, self.source_count)

    def _apply(self, power_w: Floats, estimate: "Estimate") -> Floats:
        near: Floats = self._near @ power_w
        return near if self.far is None else near + self.far.apply(power_w, estimate)
