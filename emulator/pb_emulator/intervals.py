"""Confidence intervals over the seeds of a simulation."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit


def mean_and_interval(values: Sequence[float]) -> tuple[float, float]:
    """The mean, and the half-width of its 95% interval by Student's t; NaN from one value.

    half-width = t(0.975, n - 1) * s / sqrt(n). It takes one value per seed, since seeds are
    independent where the slots of one run are not.
    """
    count = len(values)
    if count < 2:
        return values[0], math.nan
    error = np.std(values, ddof=1) / math.sqrt(count)
    return float(np.mean(values)), float(stdtrit(count - 1, 0.975) * error)
