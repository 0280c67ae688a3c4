"""Link gains from what devices gather while one beacon at a time is on. There is no I/O here.

Over a run of readings that lasts T, with one beacon at the level P and the duty d,

    E_last - E_first + consumption = T d G(g P) + T b + noise        (J)

where G is the device's harvester curve, g the link's gain, and b whatever the site file has wrong
about its draw, or it gathers from elsewhere (W). Runs with every beacon off give b. Then g is found
by weighted least squares on a grid, since G has thresholds and saturates. The noise is that of two
readings, and of any consumption that was not reported.

So a gain is only as right as the curve. If the curve is wrong, the gain makes up for it at the
powers that were tried.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pb_controller.model.harvester import Curve

MAX_ERROR_DB = 2.0  # a gain counts as measured if its 95% interval reaches no further from it
_GRID_DB = np.arange(-900, 1) / 10
_CHI2_95 = 3.84  # one degree of freedom
_DRAW_SD = 1.0  # before any run with beacons off, b is known to within the stated draw
_CURVE_SD = 0.05  # timing and temperature: even a perfect gauge does not pin a harvest closer
_WORST_FIT = 9.0  # mean squared error, in standard deviations, beyond which runs disagree


@dataclass
class Run:
    """Consecutive readings of one device, under one waveform, that were neither full nor empty."""

    level_w: float
    duty: float
    seconds: float = 0.0
    gathered_j: float = 0.0  # the rise in energy, plus the consumption
    variance_j2: float = 0.0


@dataclass(frozen=True)
class Gain:
    gain_db: float
    lowest_db: float  # the ends of its 95% interval
    highest_db: float

    @property
    def measured(self) -> bool:
        return max(self.highest_db - self.gain_db, self.gain_db - self.lowest_db) <= MAX_ERROR_DB


def draw_error_w(off_runs: Sequence[Run], stated_draw_w: float) -> tuple[float, float]:
    """The estimate of b, and its standard deviation."""
    if stated_draw_w == 0:
        return 0.0, 0.0
    weight = 1 / (_DRAW_SD * stated_draw_w) ** 2
    weight += sum(run.seconds**2 / run.variance_j2 for run in off_runs)
    weighted_w = sum(run.seconds * run.gathered_j / run.variance_j2 for run in off_runs)
    return weighted_w / weight, weight**-0.5


def fit_gain(runs: Sequence[Run], curve: Curve, draw_error: tuple[float, float]) -> Gain | None:
    """None if there are no runs, or no one gain explains them."""
    if not runs:
        return None
    error_w, error_sd_w = draw_error
    chi2 = np.zeros(len(_GRID_DB))
    for run in runs:
        harvest_j = run.seconds * run.duty * curve.output_w(10 ** (_GRID_DB / 10) * run.level_w)
        seen_j = run.gathered_j - run.seconds * error_w
        # All runs share one error in b. Counting it once for each keeps the interval wide enough.
        variance_j2 = run.variance_j2 + len(runs) * (run.seconds * error_sd_w) ** 2
        chi2 += (seen_j - harvest_j) ** 2 / (variance_j2 + (_CURVE_SD * seen_j) ** 2)
    if chi2.min() > _WORST_FIT * len(runs):
        return None
    likely_db = _GRID_DB[chi2 <= chi2.min() + _CHI2_95]
    return Gain(float(_GRID_DB[chi2.argmin()]), float(likely_db[0]), float(likely_db[-1]))


def received_gain(gains: Sequence[float]) -> Gain | None:
    """From a tag's own readings of received power, each over the beacon's level."""
    median = float(np.median(gains)) if gains else 0.0
    if not 1e-20 < median <= 1:
        return None
    gain_db = 10 * math.log10(median)
    return Gain(gain_db, gain_db, gain_db)
