"""Each target's nearest sources: the links that a field keeps, and that a far sum leaves out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.geometry import Geometry
from pb_controller.model.radio import PowerLaw

NEAR_LINKS = 24
# For building a large field. Each works on points of its own, so no result depends on the number.
THREADS = 2
_THREADS_FROM_TARGETS = 5000


@dataclass(frozen=True, eq=False)
class NearLinks:
    source: Ints  # (targets, NEAR_LINKS), nearest first
    gain: Floats
    radius_m: Floats  # per target: the length of its last link

    @staticmethod
    def of(geometry: Geometry, law: PowerLaw) -> "NearLinks":
        tree = KDTree(geometry.sources_m, leafsize=32)
        threads = THREADS if len(geometry.targets_m) >= _THREADS_FROM_TARGETS else 1
        distance_m, source = tree.query(geometry.targets_m, NEAR_LINKS, workers=threads)
        if geometry.has_boxes:
            source, distance_m = geometry.nearest_first(source)
        return NearLinks(source, law(distance_m), distance_m[:, -1].copy())


def link_matrix(source: NDArray[np.integer], gain: Floats, source_count: int) -> csr_array:
    """Rows of equally many links, as a sparse (targets, sources) matrix."""
    starts = np.arange(len(gain) + 1, dtype=np.int32) * gain.shape[1]
    parts = gain.ravel(), source.astype(np.int32, copy=False).ravel(), starts
    return csr_array(parts, (len(gain), source_count))
