"""How power falls with distance."""

import math
from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Floats

SPEED_OF_LIGHT_M_S = 299_792_458.0
# A power law diverges at zero, and a beacon with one device would be placed right on it.
MIN_DISTANCE_M = 0.25


@dataclass(frozen=True)
class PowerLaw:
    """`at_1m * d ** -exponent`, with d in metres and floored at MIN_DISTANCE_M."""

    at_1m: float
    exponent: float

    def __call__(self, distance_m: Floats) -> Floats:
        return self.at_1m * np.maximum(distance_m, MIN_DISTANCE_M) ** -self.exponent


def link_law(frequency_hz: float, exponent: float, antenna_gains: float) -> PowerLaw:
    """Incident W per radiated W: `Gb Gd (lambda / 4 pi)^2 d^-n` (log-distance path loss)."""
    wavelength_m = SPEED_OF_LIGHT_M_S / frequency_hz
    return PowerLaw(antenna_gains * (wavelength_m / (4 * math.pi)) ** 2, exponent)


def density_law(beacon_gain: float) -> PowerLaw:
    """W/m2 per radiated W in free space: `Gb / (4 pi d^2)`."""
    return PowerLaw(beacon_gain / (4 * math.pi), 2.0)
