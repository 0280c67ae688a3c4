"""Lagrange interpolation along one axis, and a bound on its error for a power law.

Every k-th partial derivative of `d ** -n` is at most `n (n + 1) ... (n + k - 1) d ** -(n + k)`
(the Gegenbauer bound). Interpolation cancels the Taylor terms below its order, and each later term
is at most that bound times a moment of the weights. Their sum bounds the relative error of every
pair beyond a given distance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from pb_controller.model.arrays import Floats, Ints

FLAT_ORDER = 1
THIN_ORDER = 4
FULL_ORDER = 6
_TERMS = 60
_DEGREES = np.arange(_TERMS)
_FACTORIALS = np.array([float(math.factorial(degree)) for degree in range(_TERMS)])
# The values of reach over distance at which the bound is tried, and their powers.
_NEARNESS = 0.98 ** np.arange(1.0, 250.0)
_NEARNESS_POWERS = np.vander(_NEARNESS, _TERMS + 1, increasing=True)


@dataclass(frozen=True)
class Stencil:
    """Evenly spaced nodes under one set of points, of which each point uses `order`.

    A flat set has one node, a thin one is spanned by a single stencil, and along a full axis each
    point lies between the two middle nodes of its own.
    """

    order: int
    spacing_m: float
    start_m: float  # of the points
    extent_m: float

    @property
    def origin_m(self) -> float:
        return self.start_m - _span(self.order)[0] * self.spacing_m

    @property
    def node_count(self) -> int:
        slides = int(self.extent_m / self.spacing_m) if self.order == FULL_ORDER else 0
        return self.order + slides

    @property
    def reach_m(self) -> float:
        """The farthest that a point is from a node it uses."""
        return _span(self.order)[1] * self.spacing_m

    def locate(self, position_m: Floats) -> tuple[Ints, Floats]:
        """Each point's first node, and its weights (points, order)."""
        along = (position_m - self.start_m) / self.spacing_m
        first = np.minimum(along.astype(np.int64), self.node_count - self.order)
        return first, _weights(self.order, along - first + _span(self.order)[0])


Axis = tuple[Stencil, Stencil]  # under the targets, under the sources


def reach_m(axes: Sequence[Axis]) -> float:
    """The most by which the distance between two nodes differs from that of their points."""
    return math.hypot(*(target.reach_m + source.reach_m for target, source in axes))


def accurate_beyond_m(axes: Sequence[Axis], exponent: float, relative_error: float) -> float:
    """The distance from which every interpolated gain is within this error of the exact one."""
    unit_m = reach_m(axes)
    if unit_m == 0:
        return 0.0
    series = np.eye(1, _TERMS)[0]
    weight_sum = 1.0
    for stencil in (stencil for axis in axes for stencil in axis if stencil.order > FLAT_ORDER):
        moments, largest_sum = _moments(stencil.order)
        scaled = moments * (stencil.spacing_m / unit_m) ** _DEGREES / _FACTORIALS
        series = np.convolve(series, scaled)[:_TERMS]
        weight_sum *= largest_sum
    rising = np.cumprod(exponent + _DEGREES)
    head = _NEARNESS_POWERS[:, 1:-1] @ (series[1:] * rising[:-1])
    # The terms left out, with no credit for cancellation, fall faster than a geometric series.
    first_left_out = weight_sum * rising[-1] / math.factorial(_TERMS) * _NEARNESS_POWERS[:, -1]
    decay = _NEARNESS * max((exponent + _TERMS) / (_TERMS + 1), 1.0)
    holds = first_left_out < np.maximum(relative_error - head, 0.0) * (1 - decay)
    return unit_m / float(_NEARNESS[holds].max())


def _span(order: int) -> tuple[int, int]:
    """Between which of its nodes a point lies."""
    return (order // 2 - 1, order // 2) if order == FULL_ORDER else (0, order - 1)


def _weights(order: int, position: Floats) -> Floats:
    weights = np.ones((order, len(position)))
    for node in range(order):
        for other in range(order):
            if other != node:
                weights[node] *= (position - other) / (node - other)
    return np.ascontiguousarray(weights.T)


@cache
def _moments(order: int) -> tuple[Floats, float]:
    """The largest `|sum(weight * offset ** k)|` for each k, and the largest `sum(|weight|)`."""
    position = np.linspace(*_span(order), 600)
    weights = _weights(order, position)
    offsets = np.arange(order) - position[:, None]
    powers = np.vander(offsets.ravel(), _TERMS, increasing=True).reshape(*offsets.shape, _TERMS)
    # These are smooth polynomials of the position: 2% covers a peak between two samples.
    moments = 1.02 * np.abs(np.einsum("pn,pnk->pk", weights, powers)).max(axis=0)
    moments[:order] = np.eye(1, order)[0]
    return moments, 1.02 * float(np.abs(weights).sum(axis=1).max())
