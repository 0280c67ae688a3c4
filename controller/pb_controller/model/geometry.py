"""Where the two ends of every link are."""

from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Geometry:
    targets_m: Floats  # (targets, 3)
    sources_m: Floats  # (sources, 3)
    half_extent_m: Floats | None = None  # (targets, 3): a target is a box

    @property
    def has_boxes(self) -> bool:
        return self.half_extent_m is not None and bool(self.half_extent_m.any())

    def distance_m(self, targets: Ints, sources: Ints) -> Floats:
        """From each source to the nearest point of each target; the two arrays broadcast."""
        squared_m2 = np.zeros(np.broadcast_shapes(targets.shape, sources.shape))
        for axis in range(self.targets_m.shape[1]):
            offset_m = self.targets_m[:, axis][targets] - self.sources_m[:, axis][sources]
            if self.half_extent_m is not None:
                offset_m = np.maximum(np.abs(offset_m) - self.half_extent_m[:, axis][targets], 0.0)
            squared_m2 += offset_m * offset_m
        return np.sqrt(squared_m2, out=squared_m2)

    def nearest_first(self, sources: Ints) -> tuple[Ints, Floats]:
        """Each target's row of sources put in order, and their distances."""
        distance_m = self.distance_m(np.arange(len(self.targets_m))[:, None], sources)
        order = np.argsort(distance_m, axis=1, kind="stable")
        return np.take_along_axis(sources, order, 1), np.take_along_axis(distance_m, order, 1)
