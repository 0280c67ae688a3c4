"""Incident RF power to DC power, and back. Every curve is non-decreasing and starts at (0, 0)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pb_controller.model.arrays import Floats, Ints


class Curve(Protocol):
    def output_w(self, incident_w: Floats) -> Floats:
        """DC power from this much RF power."""

    def required_w(self, output_w: Floats) -> Floats:
        """The least RF power that gives this much DC power: 0 for none, inf beyond saturation."""


@dataclass(frozen=True)
class Sigmoid:
    """`G(x) = s (1 - exp(-c1 x)) / (1 + exp(-c1 (x - c0)))`, fitted with x and G in mW.

    The model of Boshkovska et al., with the constants used by Rosabal et al. (arXiv 2106.12968).
    """

    saturation_w: float = 10.73e-3
    midpoint_w: float = 5.365e-3
    steepness_per_w: float = 230.8

    def output_w(self, incident_w: Floats) -> Floats:
        rise = -np.expm1(-self.steepness_per_w * incident_w)
        result: Floats = self.saturation_w * rise / (1 + self._knee * (1 - rise))
        return result

    def required_w(self, output_w: Floats) -> Floats:
        share = np.minimum(np.maximum(output_w / self.saturation_w, 0.0), 1.0)
        with np.errstate(divide="ignore"):
            exponent: Floats = np.log1p(share * self._knee) - np.log1p(-share)
        return exponent / self.steepness_per_w

    @property
    def _knee(self) -> float:
        return float(np.exp(self.midpoint_w * self.steepness_per_w))


@dataclass(frozen=True, eq=False)
class MeasuredCurve:
    """Straight lines between measured points; flat beyond the last.

    Both arrays start at 0; `points_in_w` rises strictly and `points_out_w` never falls.
    """

    points_in_w: Floats
    points_out_w: Floats

    def output_w(self, incident_w: Floats) -> Floats:
        return np.interp(incident_w, self.points_in_w, self.points_out_w)

    def required_w(self, output_w: Floats) -> Floats:
        rf_w = self.points_in_w
        dc_w = self.points_out_w
        above = np.searchsorted(dc_w, output_w).clip(1, len(dc_w) - 1)
        below = above - 1
        with np.errstate(divide="ignore", invalid="ignore"):
            along = (output_w - dc_w[below]) / (dc_w[above] - dc_w[below])
        between_w = rf_w[below] + along * (rf_w[above] - rf_w[below])
        return np.where(output_w <= 0, 0.0, np.where(output_w > dc_w[-1], np.inf, between_w))


@dataclass(frozen=True, eq=False)
class Harvesters:
    """Each device's curve. Arrays passed in have devices on their last axis."""

    curves: tuple[Curve, ...]
    curve_of_device: Ints

    def output_w(self, incident_w: Floats) -> Floats:
        return self._each(incident_w, lambda curve, values: curve.output_w(values))

    def required_w(self, output_w: Floats) -> Floats:
        return self._each(output_w, lambda curve, values: curve.required_w(values))

    def take(self, rows: Ints) -> "Harvesters":
        return Harvesters(self.curves, self.curve_of_device[rows])

    def _each(self, values: Floats, convert: Callable[[Curve, Floats], Floats]) -> Floats:
        if len(self.curves) == 1:
            return convert(self.curves[0], values)
        result = np.empty_like(values)
        for number, curve in enumerate(self.curves):
            mine = self.curve_of_device == number
            result[..., mine] = convert(curve, values[..., mine])
        return result
