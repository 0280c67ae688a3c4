"""The sum over every link that is not one of a target's near links, with bounds on both sides."""

from typing import Literal, Protocol

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.far.direct import DirectSum
from pb_controller.model.far.meshed import MeshedSum
from pb_controller.model.far.near import NearLinks
from pb_controller.model.geometry import Geometry
from pb_controller.model.radio import PowerLaw

Estimate = Literal["least", "likely", "most"]

MAX_DIRECT_PAIRS = 4_000_000
_MAX_DIRECT_ERROR = 1e-4  # rounding exceeds it only where a site spans hundreds of kilometres
_SIGN: dict[Estimate, float] = {"least": -1.0, "likely": 0.0, "most": 1.0}


class FarSum(Protocol):
    """A sum in two parts, one exact and one rough. The arrays are per target."""

    error: Floats  # relative, of the rough part
    excess: Floats  # the most by which a box's rough part exceeds that of its centre
    rounding: Floats  # absolute, per watt of all sources together

    def apply(self, power_w: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """The exact and the rough part, at these targets."""

    def transpose(self, exact: Floats, rough: Floats) -> Floats:
        """Given every target's weight in each part."""


class FarField:
    def __init__(self, geometry: Geometry, law: PowerLaw) -> None:
        self.geometry, self.law = geometry, law
        self.near = NearLinks.of(geometry, law)
        self._sum = far = _cheapest_sum(geometry, law, self.near)
        self._rough_factor: dict[Estimate, Floats] = {
            "least": 1 / (1 + far.error),
            # A box's excess falls off with distance: most of the far field has little of it.
            "likely": far.excess**0.25,
            "most": far.excess / (1 - far.error),
        }
        self._last: tuple[Floats, Ints, tuple[Floats, Floats]] | None = None

    def apply(self, power_w: Floats, rows: Ints, estimate: Estimate) -> Floats:
        exact, rough = self._parts(power_w, rows)
        received: Floats = exact + self._rough_factor[estimate][rows] * rough
        received += _SIGN[estimate] * np.abs(power_w).sum() * self._sum.rounding[rows]
        # Rounding must not turn a sum of positive terms negative.
        return np.maximum(received, 0.0) if power_w.min() >= 0 else received

    def transpose(self, weights: Floats, rows: Ints, estimate: Estimate) -> Floats:
        spread = np.zeros(len(self.near.gain))
        np.add.at(spread, rows, weights)
        total = self._sum.transpose(spread, self._rough_factor[estimate] * spread)
        total += _SIGN[estimate] * np.abs(spread).dot(self._sum.rounding)
        return total

    def _parts(self, power_w: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """A slot asks about the same powers several times running, so the last sum is kept."""
        if not power_w.any():
            return np.zeros(len(rows)), np.zeros(len(rows))
        last = self._last
        if last is None or not (np.array_equal(last[0], power_w) and np.array_equal(last[1], rows)):
            self._last = last = power_w.copy(), rows, self._sum.apply(power_w, rows)
        return last[2]


def _cheapest_sum(geometry: Geometry, law: PowerLaw, near: NearLinks) -> FarSum:
    pairs = len(geometry.targets_m) * len(geometry.sources_m)
    if pairs <= MAX_DIRECT_PAIRS and not geometry.has_boxes:
        direct = DirectSum(geometry, law, near)
        if direct.error.max() <= _MAX_DIRECT_ERROR:
            return direct
    return MeshedSum(geometry, law, near)
