"""A far sum on meshes, in time and memory that grow only with the number of points.

Pairs within a block's radius are exact. The rest come from its mesh, within a relative error.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array, csr_array

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.far.blocks import Block, Partition
from pb_controller.model.far.mesh import Mesh
from pb_controller.model.far.near import NearLinks, link_matrix
from pb_controller.model.geometry import Geometry
from pb_controller.model.radio import PowerLaw
from pb_proto.errors import InputError

MAX_CLOSE_PAIRS = 150_000_000
# Of an FFT, relative to its largest gain times the summed power.
_ROUNDING = 1e-14


def mesh_error(exponent: float) -> float:
    """The relative error allowed to a mesh. Steep laws are harder, but leave little to it."""
    return 1e-4 * max(exponent / 3, 1.0) ** 4


class MeshedSum:
    def __init__(self, geometry: Geometry, law: PowerLaw, near: NearLinks) -> None:
        self._geometry = geometry
        self._law = law
        targets_m = geometry.targets_m
        sources_m = geometry.sources_m
        self._shape = len(targets_m), len(sources_m)
        error = mesh_error(law.exponent)
        half_extent_m = 0 * targets_m if geometry.half_extent_m is None else geometry.half_extent_m
        box_size_m = np.linalg.norm(half_extent_m, axis=1)
        blocks = self._affordable(Partition(targets_m, sources_m, box_size_m, law.exponent, error))
        self._meshes: list[tuple[Ints, Ints, Mesh]] = []
        self.rounding = np.zeros(len(targets_m))
        exact = _Entries()
        meshed = _Entries()
        box_excess = np.ones(len(targets_m))
        for block in blocks:
            if block.axes is None:
                for targets, sources in _all_pairs(block):
                    exact.add(targets, sources, law(geometry.distance_m(targets, sources)))
                continue
            rows = block.targets
            columns = block.sources
            mesh = Mesh(targets_m[rows], sources_m[columns], law, block.axes, block.radius_m)
            self._meshes.append((rows, columns, mesh))
            self.rounding[rows] = np.maximum(self.rounding[rows], _ROUNDING * mesh.largest_gain)
            if has_boxes := box_size_m[rows].any():
                excess = self._box_excess(block, half_extent_m[rows])
                box_excess[rows] = np.maximum(box_excess[rows], excess)
            for target, source, distance_m, mesh_gain in mesh.close_pairs():
                targets = rows[target]
                sources = columns[source]
                meshed.add(targets, sources, mesh_gain)
                nearest_m = geometry.distance_m(targets, sources) if has_boxes else distance_m
                exact.add(targets, sources, law(nearest_m))

        self._close_on_mesh = meshed.matrix(self._shape)
        # Near links cancel to nothing here, or go negative where they are left to a mesh.
        self._exact = exact.matrix(self._shape) - link_matrix(
            near.source, near.gain, len(sources_m)
        )
        self.error = np.full(len(targets_m), error)
        self.excess = box_excess

    def apply(self, power_w: Floats) -> tuple[Floats, Floats]:
        on_mesh = -(self._close_on_mesh @ power_w)
        for targets, sources, mesh in self._meshes:
            on_mesh[targets] += mesh.apply(power_w[sources])
        return self._exact @ power_w, on_mesh

    def transpose(self, exact: Floats, rough: Floats) -> Floats:
        total: Floats = exact @ self._exact - rough @ self._close_on_mesh
        for targets, sources, mesh in self._meshes:
            total[sources] += mesh.transpose(rough[targets])
        return total

    def _affordable(self, partition: Partition) -> list[Block]:
        blocks = []
        close_pairs = 0.0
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
        target_z_m = self._geometry.targets_m[block.targets, 2]
        source_z_m = self._geometry.sources_m[block.sources, 2]
        height_m = np.maximum(target_z_m - source_z_m.min(), source_z_m.max() - target_z_m)
        # The squared distance shrinks by at most twice the offset times the half extent.
        level_m2 = distance_m * np.hypot(half_extent_m[:, 0], half_extent_m[:, 1])
        upright_m2 = np.minimum(height_m, distance_m) * half_extent_m[:, 2]
        shrink: Floats = 2 * (level_m2 + upright_m2) / distance_m**2
        return (1 - shrink) ** (-self._law.exponent / 2)


class _Entries:
    """A sparse matrix gathered in batches."""

    def __init__(self) -> None:
        no_index = np.zeros(0, np.int32)
        self._rows = [no_index]
        self._columns = [no_index]
        self._values = [np.zeros(0)]

    def add(self, rows: Ints, columns: Ints, values: Floats) -> None:
        self._rows.append(rows.astype(np.int32))
        self._columns.append(columns.astype(np.int32))
        self._values.append(values)

    def matrix(self, shape: tuple[int, int]) -> csr_array:
        """Gives up the batches as it goes, to keep the peak of memory low."""
        rows = np.concatenate(self._rows)
        self._rows = []
        columns = np.concatenate(self._columns)
        self._columns = []
        values = np.concatenate(self._values)
        self._values = []
        entries = coo_array((values, (rows, columns)), shape)
        entries.has_canonical_format = True  # no pair comes twice: skip the search for duplicates
        return entries.tocsr()


def _all_pairs(block: Block) -> Iterator[tuple[Ints, Ints]]:
    for targets in np.array_split(block.targets, 1 + int(block.close_pairs) // 100_000):
        yield np.repeat(targets, len(block.sources)), np.tile(block.sources, len(targets))
