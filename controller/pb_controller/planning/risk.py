"""Each device's chance of starving, given that real links scatter around the model.

Every modelled link is taken to be off by an independent, normally distributed number of dB, with
standard deviation `radio.scatter_db`. Measured links are exact. A device's incident power is then a
sum of log-normal terms. The Fenton-Wilkinson method replaces that sum by the one log-normal that
has the same mean m and variance v:

    s^2 = ln(1 + v / m^2)        mu = ln(m) - s^2 / 2

This is exact for one link. For several it overstates small chances, which is the safe side.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site

_NEPERS_PER_DB = math.log(10) / 10
# Keeps logarithms and quotients finite for a device that gets nothing, or gets an exact amount.
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class IncidentPower:
    """Per device, the normal distribution of the logarithm of its incident power in W."""

    log_mean: Floats
    log_deviation: Floats

    @staticmethod
    def at(site: Site, power_w: Floats) -> "IncidentPower":
        links = site.links
        part_w = links.near_gain * power_w[links.near_source]
        measured = _measured(site)
        exact_w = np.where(measured, part_w, 0.0).sum(axis=1)
        squares_w2 = np.square(np.where(measured, 0.0, part_w)).sum(axis=1)
        # For a normal x with variance q, exp(x) has mean sqrt(e^q) and variance e^q (e^q - 1).
        growth = math.exp((site.settings.radio.scatter_db * _NEPERS_PER_DB) ** 2)
        mean_w = exact_w + (links.apply(power_w) - exact_w) * math.sqrt(growth)
        mean_w = np.maximum(mean_w, _TINY)
        log_variance = np.log1p(squares_w2 * growth * (growth - 1) / np.square(mean_w))
        return IncidentPower(np.log(mean_w) - log_variance / 2, np.sqrt(log_variance))

    def chance_below(self, need_w: Floats) -> Floats:
        shortfall = np.log(np.maximum(need_w, _TINY)) - self.log_mean
        from scipy.special import ndtr  # late: the daemon imports this module, and never needs it

        chance = ndtr(shortfall / np.maximum(self.log_deviation, _TINY))
        return np.where(need_w > 0, chance, 0.0)

    def assured_w(self, confidence: float) -> Floats:
        """The power that each device gets or exceeds with this probability."""
        result_w: Floats = np.exp(
            self.log_mean - NormalDist().inv_cdf(confidence) * self.log_deviation
        )
        return result_w


def fade_margin(scatter_db: float, confidence: float) -> float:
    """The factor over its need that gives a device this confidence from a single link."""
    return math.exp(NormalDist().inv_cdf(confidence) * scatter_db * _NEPERS_PER_DB)


def _measured(site: Site) -> Flags:
    """Which of the site's near links have a measured gain."""
    sources = site.links.near_source
    measured = np.zeros(sources.shape, dtype=bool)
    devices, beacons, _ = site.measured_links
    entry, link = np.nonzero(sources[devices] == beacons[:, None])
    measured[devices[entry], link] = True
    return measured
