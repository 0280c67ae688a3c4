"""The sum over every link that is not one of a target's near links.

Pairs within a block's radius are exact. The rest come from its mesh, within a relative error.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.spatial import KDTree

from pb_proto.arrays import Floats, Ints
from pb_proto.errors import InputError
from pb_proto.physics.far.blocks import Block, Partition
from pb_proto.physics.far.mesh import Mesh
from pb_proto.physics.geometry import Geometry
from pb_proto.physics.radio import PowerLaw

Estimate = Literal["least", "likely", "most"]

NEAR_LINKS = 24
MAX_CLOSE_PAIRS = 150_000_000
# Of an FFT, relative to its largest gain times the summed power.
_ROUNDING = 1e-14


def mesh_error(exponent: float) -> float:
    """The relative error allowed to a mesh. Steep laws are harder, but leave little to it."""
    return 1e-4 * max(exponent / 3, 1.0) ** 4


class FarField:
    def __init__(self, geometry: Geometry, law: PowerLaw) -> None:
        self.geometry, self.law = geometry, law
        targets_m, sources_m = geometry.targets_m, geometry.sources_m
        self._shape = len(targets_m), len(sources_m)
        nearest = KDTree(sources_m).query(targets_m, NEAR_LINKS)[1]
        self.near_source, distance_m = geometry.nearest_first(nearest)
        self.near_gain = law(distance_m)
        self.near_radius_m: Floats = distance_m[:, -1].copy()

        error = mesh_error(law.exponent)
        half_extent_m = 0 * targets_m if geometry.half_extent_m is None else geometry.half_extent_m
        box_size_m = np.linalg.norm(half_extent_m, axis=1)
        blocks = self._affordable(Partition(targets_m, sources_m, box_size_m, law.exponent, error))
        self._meshes: list[tuple[Ints, Ints, Mesh]] = []
        self._rounding = np.zeros(len(targets_m))
        exact, meshed = _Entries(), _Entries()
        box_excess = np.ones(len(targets_m))
        for block in blocks:
            if block.axes is None:
                for targets, sources in _all_pairs(block):
                    exact.add(targets, sources, law(geometry.distance_m(targets, sources)))
                continue
            rows, columns = block.targets, block.sources
            mesh = Mesh(targets_m[rows], sources_m[columns], law, block.axes, block.radius_m)
            self._meshes.append((rows, columns, mesh))
            self._rounding[rows] = np.maximum(self._rounding[rows], _ROUNDING * mesh.largest_gain)
            if box_size_m[rows].any():
                excess = self._box_excess(block, half_extent_m[rows])
                box_excess[rows] = np.maximum(box_excess[rows], excess)
            for target, source, gain in mesh.close_pairs():
                targets, sources = rows[target], columns[source]
                meshed.add(targets, sources, gain)
                exact.add(targets, sources, law(geometry.distance_m(targets, sources)))

        self._close_on_mesh = meshed.matrix(self._shape)
        # Near links cancel to nothing here, or go negative where they are left to a mesh.
        self._exact = exact.matrix(self._shape) - self.near_matrix(self.near_source, self.near_gain)
        self._mesh_factor: dict[Estimate, Floats | float] = {
            "least": 1 / (1 + error),
            # A box's excess falls off with distance: most of the far field has little of it.
            "likely": box_excess**0.25,
            "most": box_excess / (1 - error),
        }

    def apply(self, power_w: Floats, estimate: Estimate) -> Floats:
        on_mesh = -(self._close_on_mesh @ power_w)
        for targets, sources, mesh in self._meshes:
            on_mesh[targets] += mesh.apply(power_w[sources])
        received: Floats = self._exact @ power_w + self._mesh_factor[estimate] * on_mesh
        received += _SIGN[estimate] * np.abs(power_w).sum() * self._rounding
        # Rounding must not turn a sum of positive terms negative.
        return np.maximum(received, 0.0) if power_w.min() >= 0 else received

    def transpose(self, weights: Floats, estimate: Estimate) -> Floats:
        on_mesh = self._mesh_factor[estimate] * weights
        total: Floats = weights @ self._exact - on_mesh @ self._close_on_mesh
        for targets, sources, mesh in self._meshes:
            total[sources] += mesh.transpose(on_mesh[targets])
        total += _SIGN[estimate] * np.abs(weights).dot(self._rounding)
        return total

    def near_matrix(self, near_source: Ints, near_gain: Floats) -> csr_array:
        starts = np.arange(0, near_gain.size + 1, NEAR_LINKS, dtype=np.int32)
        return csr_array(
            (near_gain.ravel(), near_source.astype(np.int32).ravel(), starts),
            (len(near_gain), self._shape[1]),
        )

    def _affordable(self, partition: Partition) -> list[Block]:
        blocks, close_pairs = [], 0.0
        for block in partition.blocks():
            blocks.append(block)
            close_pairs += block.close_pairs
            if close_pairs > MAX_CLOSE_PAIRS:
                raise InputError(
                    f"{self._shape[0]:,} points and {self._shape[1]:,} beacons are too many, or"
                    " too crowded, for one controller: check that positions are in metres, or"
                    " split the site into zones"
                )
        return blocks

    def _box_excess(self, block: Block, half_extent_m: Floats) -> Floats:
        """The most by which a box's gain exceeds its centre's, for a pair left to the mesh."""
        distance_m = max(block.radius_m, block.separation_m)
        target_z_m = self.geometry.targets_m[block.targets, 2]
        source_z_m = self.geometry.sources_m[block.sources, 2]
        height_m = np.maximum(target_z_m - source_z_m.min(), source_z_m.max() - target_z_m)
        # The squared distance shrinks by at most twice the offset times the half extent.
        level_m2 = distance_m * np.hypot(half_extent_m[:, 0], half_extent_m[:, 1])
        upright_m2 = np.minimum(height_m, distance_m) * half_extent_m[:, 2]
        shrink: Floats = 2 * (level_m2 + upright_m2) / distance_m**2
        return (1 - shrink) ** (-self.law.exponent / 2)


_SIGN: dict[Estimate, float] = {"least": -1.0, "likely": 0.0, "most": 1.0}


class _Entries:
    """A sparse matrix gathered in batches."""

    def __init__(self) -> None:
        no_index = np.zeros(0, np.int32)
        self._rows, self._columns, self._values = [no_index], [no_index], [np.zeros(0)]

    def add(self, rows: Ints, columns: Ints, values: Floats) -> None:
        self._rows.append(rows.astype(np.int32))
        self._columns.append(columns.astype(np.int32))
        self._values.append(values)

    def matrix(self, shape: tuple[int, int]) -> csr_array:
        """Gives up the batches as it goes, to keep the peak of memory low."""
        rows, self._rows = np.concatenate(self._rows), []
        columns, self._columns = np.concatenate(self._columns), []
        values, self._values = np.concatenate(self._values), []
        entries = coo_array((values, (rows, columns)), shape)
        entries.has_canonical_format = True  # no pair comes twice: skip the search for duplicates
        return entries.tocsr()


def _all_pairs(block: Block) -> Iterator[tuple[Ints, Ints]]:
    for targets in np.array_split(block.targets, 1 + int(block.close_pairs) // 100_000):
        yield np.repeat(targets, len(block.sources)), np.tile(block.sources, len(targets))
