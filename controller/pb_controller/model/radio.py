"""How power falls with distance."""

import math
from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Floats

SPEED_OF_LIGHT_M_S = 299_792_458.0
# A half-wave dipole's gain. It turns dBd into dBi, and ERP into EIRP.
DIPOLE_DBI = 2.15
DIPOLE_GAIN = 10 ** (DIPOLE_DBI / 10)
# Links only. A power law diverges at zero, and a beacon with one device would be placed right on
# it. A link that is shorter than this is promised no more power than at this distance.
MIN_DISTANCE_M = 0.25


@dataclass(frozen=True)
class PowerLaw:
    """`at_1m * max(d, min_distance_m) ** -exponent`, with d in metres."""

    at_1m: float
    exponent: float
    min_distance_m: float = MIN_DISTANCE_M

    def __call__(self, distance_m: Floats) -> Floats:
        return self.at_1m * np.maximum(distance_m, self.min_distance_m) ** -self.exponent

    def times(self, factor: float) -> "PowerLaw":
        return PowerLaw(self.at_1m * factor, self.exponent, self.min_distance_m)


def link_law(frequency_hz: float, exponent: float, antenna_gains: float) -> PowerLaw:
    """Incident W per W sent: `Gb Gd (lambda / 4 pi)^2 d^-n`.

    This is the Friis equation at 1 m, and log-distance path loss from there on.
    """
    wavelength_m = SPEED_OF_LIGHT_M_S / frequency_hz
    return PowerLaw(antenna_gains * (wavelength_m / (4 * math.pi)) ** 2, exponent)


def from_db(level_db: Floats) -> Floats:
    """A power ratio in dB as a factor."""
    return np.exp(level_db * (math.log(10) / 10))
