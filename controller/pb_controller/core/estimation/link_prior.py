"""A log-normal prior for link gains, on sites where the model of the channel is poor.

A Kalman filter takes each gain factor to be normal. That will do for errors of 3 dB. With more, it
allows negative gains, and it cannot imagine that a far beacon is 15 dB stronger than modelled,
which indoors is common and is where the savings are.

So the normal prior of each factor is refitted as evidence comes in, by expectation propagation
(Minka, 2001): take the prior out of the factor's estimate, put the log-normal one in, and choose
the normal prior that gives the same mean and variance. A link that was never tried then has a high
mean, and is tried. One that gave nothing stays just above zero.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from pb_controller.core.estimation.kalman import Filters
from pb_controller.core.record import measurement_gap_slots
from pb_controller.core.state import ENERGY, FACTORS, LINK_FACTORS, NEPER_PER_DB, Belief, Record
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.devices import peak_consumption_j, reserve_j
from pb_controller.model.site import Site

_WIDEST_DB = 12.0  # a fit that is worse than this is so because of links too weak to matter
_HIGHEST_FACTOR = 300.0  # 25 dB: a clear path where the model has several walls
_GRID_SD = np.linspace(-3.0, 3.0, 25)
_DAMPING = 0.5  # correlated links make undamped updates oscillate
_LEARNING_GAPS = 5.0  # between readings, which a store must outlast while hopeful gains are tried


def learn_channel(
    site: Site, filters: Filters, belief: Belief, record: Record, compared: Flags
) -> Belief:
    """Refit the links' priors. That raises untried gains, which a battery must be able to bear."""
    devices = site.devices
    control = site.settings.control
    busy_j = peak_consumption_j(devices, control.slot_s)
    charged = filters.mean[:, ENERGY] > reserve_j(devices, control) + busy_j
    lasts = _LEARNING_GAPS * measurement_gap_slots(site, record) * busy_j < devices.capacity_j
    learning = compared & ~devices.is_tag & lasts & (charged | (belief.lessons > 0))
    prior_mean, prior_precision = _refit_priors(site, filters, belief, learning)
    lessons = belief.lessons + learning
    return replace(belief, prior_mean=prior_mean, prior_precision=prior_precision, lessons=lessons)


def _refit_priors(
    site: Site, filters: Filters, belief: Belief, devices: Flags
) -> tuple[Floats, Floats]:
    """Refit some links of these `devices`, in `filters` too. Returns the new priors.

    At a device's first lesson, every link gets the log-normal's mean and variance. Later two links
    are refitted: the next in turn, and the one whose estimate is nearest to zero for its error,
    where a normal distribution fits worst.
    """
    lessons = belief.lessons
    prior_mean = belief.prior_mean.copy()
    prior_precision = belief.prior_precision.copy()
    links = prior_mean.shape[1] - 1
    spread = NEPER_PER_DB * min(site.settings.radio.scatter_db, _WIDEST_DB)

    new = np.flatnonzero(devices & (lessons == 0))
    if len(new):
        mean, variance = _moments(spread)
        for link in range(links):
            precision = prior_precision[new, link]
            more_pull = mean / variance - precision * prior_mean[new, link]
            column = np.full(len(new), FACTORS.start + link)
            filters.add_information(new, column, 1 / variance - precision, more_pull)
        prior_mean[new, :links] = mean
        prior_precision[new, :links] = 1 / variance

    rows = np.flatnonzero(devices & (lessons > 0))
    if len(rows):
        sd = np.sqrt(np.maximum(filters.variance[rows, LINK_FACTORS], 1e-30))
        # A sawtooth of under one deviation lets links with about the same claim take turns.
        turn = (np.arange(links) * 0.618 + lessons[rows, None] * 0.382) % 1
        nearest_zero = (filters.mean[rows, LINK_FACTORS] / sd + turn).argmin(axis=1)
        for chosen in (nearest_zero, lessons[rows].astype(np.int64) % links):
            at = rows, chosen
            prior_mean[at], prior_precision[at] = _refit(
                filters, rows, FACTORS.start + chosen, prior_mean[at], prior_precision[at], spread
            )
    return prior_mean, prior_precision


@cache
def _moments(spread: float) -> tuple[float, float]:
    """The mean and variance of a log-normal factor with median 1, cut off at the highest."""
    deviations = np.linspace(-4.0, 4.0, 401)
    factor = np.exp(spread * deviations)
    mass = np.exp(-(deviations**2) / 2) * (factor <= _HIGHEST_FACTOR)
    mean = float(np.average(factor, weights=mass))
    return mean, float(np.average((factor - mean) ** 2, weights=mass))


def _refit(
    filters: Filters,
    rows: Ints,
    column: Ints,
    prior_mean: Floats,
    prior_precision: Floats,
    spread: float,
) -> tuple[Floats, Floats]:
    """One step for one link of each row. A normal is held as precision, and precision x mean."""
    mean = filters.mean[rows, column]
    variance = np.maximum(filters.variance[rows, column], 1e-30)
    # Drift and detected changes can widen an estimate beyond its prior. No evidence is left then.
    forgotten = 1 / variance <= prior_precision
    precision = np.where(forgotten, 1 / variance, prior_precision)
    pull = precision * np.where(forgotten, mean, prior_mean)
    evidence_precision = 1 / variance - precision
    evidence_pull = mean / variance - pull

    # Integrate over points that cover both the log-normal prior and the present estimate.
    of_prior = np.exp(spread * _GRID_SD)
    of_estimate = mean[:, None] + np.sqrt(variance)[:, None] * _GRID_SD
    points = np.column_stack([np.tile(of_prior, (len(rows), 1)), of_estimate])
    points = np.sort(points.clip(of_prior[0], _HIGHEST_FACTOR), axis=1)
    log_points = np.log(points)
    log_mass = points * (evidence_pull[:, None] - evidence_precision[:, None] * points / 2)
    log_mass -= log_points**2 / (2 * spread**2)
    mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
    mass *= np.gradient(log_points, axis=1) + 1e-12
    mass /= mass.sum(axis=1, keepdims=True)
    true_mean = np.vecdot(mass, points)
    true_variance = np.vecdot(mass, (points - true_mean[:, None]) ** 2) + 1e-3 * variance

    fitted_precision = np.maximum(1 / true_variance - evidence_precision, 1 / _moments(spread)[1])
    # A wide prior whose mean is far below zero would drag this gain down without limit, and others
    # up in its place. So it is narrowed until its mean is at most one deviation below zero.
    excess = np.maximum(evidence_pull - true_mean * evidence_precision, 0.0)
    least_root = (np.sqrt(1 + 4 * true_mean * excess) - 1) / (2 * true_mean)
    fitted_precision = np.maximum(fitted_precision, least_root**2)
    fitted_pull = true_mean * (fitted_precision + evidence_precision) - evidence_pull
    more_precision = _DAMPING * (fitted_precision - precision)
    more_pull = _DAMPING * (fitted_pull - pull)
    filters.add_information(rows, column, more_precision, more_pull)
    return (pull + more_pull) / (precision + more_precision), precision + more_precision
