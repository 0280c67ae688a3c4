"""The sum over every link that is not one of a target's near links, with bounds on both sides."""

from dataclasses import replace
from typing import Literal, Protocol

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.far.direct import DirectSum
from pb_controller.model.far.meshed import MeshedSum
from pb_controller.model.far.near import NearLinks
from pb_controller.model.geometry import Geometry
from pb_controller.model.radio import MIN_DISTANCE_M, PowerLaw

Estimate = Literal["least", "likely", "most"]

MAX_DIRECT_PAIRS = 4_000_000  # 16 MB
# A slot asks about some powers several times, and about full power and the last slot's answer
# again in the next. This many sums outlast the rounds of a warm solve.
_SUMS_KEPT = 12
_SIGN: dict[Estimate, float] = {"least": -1.0, "likely": 0.0, "most": 1.0}


class FarSum(Protocol):
    """A sum in two parts, one exact and one rough. The arrays are per target."""

    error: Floats  # relative, of the rough part
    excess: Floats  # the most by which a box's rough part exceeds that of its centre
    rounding: Floats  # absolute, per watt of all sources together

    def apply(self, power_w: Floats) -> tuple[Floats, Floats]:
        """The exact and the rough part."""

    def transpose(self, exact: Floats, rough: Floats) -> Floats:
        """Given every target's weight in each part."""


class FarField:
    def __init__(self, geometry: Geometry, law: PowerLaw) -> None:
        self.geometry = geometry
        # The sums add near links and take them out again. That stays accurate only while no gain
        # is huge, so they use a law that is level close up. What it leaves out is added exactly.
        self.law = replace(law, min_distance_m=MIN_DISTANCE_M)
        self.near = NearLinks.of(geometry, self.law)
        self._sum = far = _cheapest_sum(geometry, self.law, self.near)
        self.stored = far if isinstance(far, DirectSum) else None
        self._close_up = None
        if law != self.law:
            self._close_up = _close_up_excess(geometry, law, self.near)
            distance_m = geometry.distance_m(
                np.arange(len(self.near.source))[:, None], self.near.source
            )
            self.near = replace(self.near, gain=law(distance_m))
        self._rough_factor: dict[Estimate, Floats] = {
            "least": 1 / (1 + far.error),
            # A box's excess falls off with distance: most of the far field has little of it.
            "likely": far.excess**0.25,
            "most": far.excess / (1 - far.error),
        }
        self._recent: list[tuple[bytes, tuple[Floats, Floats]]] = []

    def apply(self, power_w: Floats, rows: Ints, estimate: Estimate) -> Floats:
        if not power_w.any():
            return np.zeros(len(rows))
        exact, rough = self._parts(power_w)
        total = exact + self._rough_factor[estimate] * rough
        total += _SIGN[estimate] * np.abs(power_w).sum() * self._sum.rounding
        if self._close_up is not None:
            total += self._close_up @ power_w
        received = total[rows]
        # Rounding must not turn a sum of positive terms negative.
        return np.maximum(received, 0.0) if power_w.min() >= 0 else received

    def transpose_at_most(self, weights: Floats, rows: Ints) -> Floats:
        spread = np.asarray(np.bincount(rows, weights, len(self.near.gain)), dtype=float)
        total = self._sum.transpose(spread, self._rough_factor["most"] * spread)
        total += np.abs(spread).dot(self._sum.rounding)
        if self._close_up is not None:
            total += spread @ self._close_up
        return total

    def _parts(self, power_w: Floats) -> tuple[Floats, Floats]:
        asked = power_w.astype(float, copy=False).tobytes()
        recent = self._recent  # replaced and never changed, since threads share a field
        known = (parts for powers, parts in recent if powers == asked)
        parts = next(known, None) or self._sum.apply(power_w)
        others = [entry for entry in recent if entry[1] is not parts]
        self._recent = [(asked, parts), *others][:_SUMS_KEPT]
        return parts


def _close_up_excess(geometry: Geometry, law: PowerLaw, near: NearLinks) -> csr_array | None:
    """What `law` adds to its value at MIN_DISTANCE_M, for closer pairs that are not near links.

    There are such pairs only where more beacons crowd around a target than it has near links.
    """
    targets_m = geometry.targets_m
    half_extent_m = 0 * targets_m if geometry.half_extent_m is None else geometry.half_extent_m
    reach_m = np.linalg.norm(half_extent_m, axis=1) + MIN_DISTANCE_M
    last_near_m = np.linalg.norm(geometry.sources_m[near.source[:, -1]] - targets_m, axis=1)
    crowded = np.flatnonzero(last_near_m <= reach_m)
    if not len(crowded):
        return None
    found = KDTree(geometry.sources_m).query_ball_point(targets_m[crowded], reach_m[crowded])
    targets = np.repeat(crowded, [len(sources) for sources in found])
    sources = np.concatenate(found).astype(np.int64)
    excess = law(geometry.distance_m(targets, sources)) - law(np.array(MIN_DISTANCE_M))
    kept = (excess > 0) & (near.source[targets] != sources[:, None]).all(axis=1)
    shape = len(targets_m), len(geometry.sources_m)
    return csr_array((excess[kept], (targets[kept], sources[kept])), shape)


def _cheapest_sum(geometry: Geometry, law: PowerLaw, near: NearLinks) -> FarSum:
    pairs = len(geometry.targets_m) * len(geometry.sources_m)
    if pairs <= MAX_DIRECT_PAIRS and not geometry.has_boxes:
        return DirectSum(geometry, law, near)
    return MeshedSum(geometry, law, near)
