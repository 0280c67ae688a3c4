"""Fitting the channel to a survey.

A reading in dB is modelled as the multi-wall channel does:

    level = level at 1 m - 10 n log10(d) + max(beam - walls, reflections - walls) + device

The antenna terms are relative to the site's standard antennas. Without beams and walls only the
first two terms are unknown, and the fit is ordinary least squares.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pb_controller.files.notes import warn
from pb_controller.files.survey import NOT_IN_SITE, Survey
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.channel import MAX_REFLECTED_LOSS_DB
from pb_controller.model.radio import MIN_DISTANCE_M
from pb_controller.model.settings.radio import MAX_WALL_LOSS_DB
from pb_controller.model.site import Site
from pb_proto.errors import InputError

MIN_SAMPLES = 3
# Over a narrower range of distances the exponent is mostly noise.
MIN_DISTANCE_RATIO = 1.2
# A link below this gain brings 3 uW for each watt sent, which no harvester can use.
USEFUL_GAIN_DB = -55.0
FOLDS = 5

# Where fewer readings than this share are above USEFUL_GAIN_DB, the strongest ones count as useful.
_LEAST_USEFUL_SHARE = 0.3
# Weak links are ruled by paths that the model lacks. Their errors count only enough to settle the
# loss of a wall that no useful link crosses, and only up to a size.
_WEAK_WEIGHT = 0.1
_WEAK_ERROR_DB = 10.0
# The scatter weighs the survey against the defaults. Each round takes it from the round before.
_ROUNDS = 3
_TOLERANCE = 1e-5  # of the sum of squares; far below what is printed
_FIRST_SCATTER_DB = 3.0
_LEAST_SCATTER_DB = 0.01
# What is believed before the survey, so that a term which it hardly shows stays near its default.
_WALL_DOUBT_DB = 6.0
_USUAL_REFLECTION_DBI = -6.0
_REFLECTION_DOUBT_DB = 10.0
# A level stands for "no signal" if it is this far from the fit of the others, in dB and in their
# scatter; or if it is the lowest, and this many times as frequent as the levels just above it.
_STRAY_DB = 15.0
_STRAY_SD = 4.0
_PILE_UP = 5
_MOST_PLACEHOLDERS = 3
_NAMED_LINES = 8


@dataclass(frozen=True)
class Fit:
    exponent: float
    exponent_error: float
    level_at_1m_db: float
    scatter_db: float
    reflection_dbi: float | None  # None if the survey has no reading outside a beam
    wall_loss_db: dict[str, float]  # of the materials that some link crosses
    unseen_materials: list[str]
    # The rms error on useful links that were left out of a fit; None if there are too few.
    held_out_rms_db: float | None
    useful_above_db: float | None  # None if all readings count alike


@dataclass(frozen=True, eq=False)
class _Terms:
    """What the site tells about each reading. The unknowns are one vector, in this order: the
    level at 1 m, the exponent, the reflections' gain in dBi, and each material's loss."""

    level_db: Floats
    fall_db: Floats  # -10 log10(d)
    beam_dbi: Floats
    peak_dbi: Floats
    offset_db: Floats  # the device's own gain, less the standard gains of both ends
    crossings: Floats  # (readings, materials)

    def take(self, rows: Flags) -> "_Terms":
        return _Terms(*(array[rows] for array in vars(self).values()))

    def predict_db(self, unknowns: Floats) -> Floats:
        stronger_db = np.maximum(self.direct_db(unknowns), self.reflected_db(unknowns))
        predicted_db: Floats = unknowns[0] + unknowns[1] * self.fall_db + stronger_db
        return predicted_db + self.offset_db

    def misfit_db(self, unknowns: Floats, useful_db: float) -> Floats:
        """What the fit minimises: the error, but of a weak reading mainly that it is not useful.

        Leaving weak readings out would make a wall seem thin: of the links that cross it, only
        those that got round it would count.
        """
        predicted_db = self.predict_db(unknowns)
        error_db = predicted_db - self.level_db
        promised_db = np.maximum(predicted_db - useful_db, 0.0)
        weak_db = promised_db + _WEAK_WEIGHT * error_db.clip(-_WEAK_ERROR_DB, _WEAK_ERROR_DB)
        return np.where(self.level_db >= useful_db, error_db, weak_db)

    def direct_db(self, unknowns: Floats) -> Floats:
        return self.beam_dbi - self.crossings @ unknowns[3:]

    def reflected_db(self, unknowns: Floats) -> Floats:
        loss_db = self.crossings @ np.minimum(unknowns[3:], MAX_REFLECTED_LOSS_DB)
        reflected_db: Floats = np.minimum(unknowns[2], self.peak_dbi) - loss_db
        return reflected_db


def without_placeholders(survey: Survey) -> tuple[Survey, list[int]]:
    """Leave out readings that stand for "no signal", such as -110 or 0, and give their lines."""
    lines: list[int] = []
    for _ in range(_MOST_PLACEHOLDERS):
        logged_db = (survey.level_db + survey.sent_dbm).round(6)
        found = _placeholder(survey, logged_db)
        if found is None:
            break
        own = sorted(set(survey.line[found].tolist()))
        more = f" and {len(own) - _NAMED_LINES:,} more" if len(own) > _NAMED_LINES else ""
        warn(
            survey.path,
            f"{logged_db[found][0]:g} on line{'s' * (len(own) > 1)} "
            f"{', '.join(map(str, own[:_NAMED_LINES]))}{more} looks like a placeholder for "
            '"no signal", and is left out',
        )
        lines += own
        survey = survey.only(~found)
    return survey, sorted(lines)


def _placeholder(survey: Survey, logged_db: Floats) -> Flags | None:
    levels_db, counts = np.unique(logged_db, return_counts=True)
    if len(levels_db) <= MIN_SAMPLES:
        return None
    fall_db = _fall_db(survey.distance_m)
    for level_db, next_db in (levels_db[[0, 1]], levels_db[[-1, -2]]):
        found: Flags = logged_db == level_db
        if abs(level_db - next_db) < _STRAY_DB or not _spans_distances(survey.distance_m[~found]):
            continue
        line = np.polyfit(fall_db[~found], survey.level_db[~found], 1)
        residual_db = survey.level_db - np.polyval(line, fall_db)
        usual_db = _STRAY_SD * float(residual_db[~found].std())
        if abs(np.median(residual_db[found])) > max(_STRAY_DB, usual_db):
            return found
    lowest: Flags = logged_db == levels_db[0]
    piled_up = counts[0] >= _PILE_UP * counts[1:4].max()
    return lowest if piled_up and _spans_distances(survey.distance_m[lowest]) else None


def fit_channel(survey: Survey, site: Site | None) -> Fit:
    if not _spans_distances(survey.distance_m):
        cause = f"a fit needs at least {MIN_SAMPLES} readings, at clearly different distances"
        raise InputError(cause, survey.path)
    terms, losses_db = _terms(survey, site)
    crossed = np.count_nonzero(terms.crossings, axis=0) > 0
    unseen = [name for name, seen in zip(losses_db, crossed, strict=True) if not seen]
    has_beams = bool((terms.beam_dbi < terms.peak_dbi).any())
    if not (has_beams or crossed.any()):
        return replace(_fit_distance(terms), unseen_materials=unseen)

    terms = replace(terms, crossings=terms.crossings[:, crossed])
    seen_db = {name: loss_db for name, loss_db in losses_db.items() if name not in unseen}
    prior = np.array([0.0, 2.0, _USUAL_REFLECTION_DBI, *seen_db.values()])
    if len(terms.level_db) <= len(prior):
        cause = f"a fit with these beams and walls needs more than {len(prior)} readings"
        raise InputError(cause, survey.path)
    useful_db = float(np.quantile(terms.level_db, 1 - _LEAST_USEFUL_SHARE))
    useful_db = min(useful_db, USEFUL_GAIN_DB) if survey.levels_are_gains else -math.inf
    unknowns, exponent_error, scatter_db = _fit_room(terms, prior, useful_db)
    held_out_db = _held_out_rms_db(terms, _link_numbers(survey), prior, useful_db)
    reflections_show = (terms.reflected_db(unknowns) > terms.direct_db(unknowns)).any()
    return Fit(
        exponent=float(unknowns[1]),
        exponent_error=exponent_error,
        level_at_1m_db=float(unknowns[0]),
        scatter_db=max(scatter_db, held_out_db or 0.0),
        reflection_dbi=float(unknowns[2]) if reflections_show else None,
        wall_loss_db=dict(zip(seen_db, unknowns[3:].tolist(), strict=True)),
        unseen_materials=unseen,
        held_out_rms_db=held_out_db,
        useful_above_db=useful_db if survey.levels_are_gains else None,
    )


def _fall_db(distance_m: Floats) -> Floats:
    return -10 * np.log10(np.maximum(distance_m, MIN_DISTANCE_M))


def _spans_distances(distance_m: Floats) -> bool:
    floored_m = np.maximum(distance_m, MIN_DISTANCE_M)
    return len(floored_m) >= MIN_SAMPLES and floored_m.max() >= MIN_DISTANCE_RATIO * floored_m.min()


def _terms(survey: Survey, site: Site | None) -> tuple[_Terms, dict[str, float]]:
    """The terms, and the loss that the site now has for each column of their crossings."""
    zero_db = np.zeros(len(survey.level_db))
    fall_db = _fall_db(survey.distance_m)
    terms = _Terms(survey.level_db, fall_db, zero_db, zero_db, zero_db, np.zeros((len(fall_db), 0)))
    if site is None:
        return terms, {}
    beacon = survey.sender.row
    device = survey.receiver.row
    antennas = site.antennas
    known = beacon != NOT_IN_SITE
    peak_dbi = 10 * np.log10(np.where(known, antennas.gain[beacon], site.standard_beacon_gain))
    device_factor = np.where(device != NOT_IN_SITE, site.device_factor[device], 1.0)
    offset_db = 10 * np.log10(device_factor / site.standard_beacon_gain)
    terms = replace(terms, beam_dbi=peak_dbi, peak_dbi=peak_dbi, offset_db=offset_db)
    if site.settings.radio.channel == "distance":
        return terms, {}

    offset_m = survey.receiver.position_m - survey.sender.position_m
    if np.isnan(offset_m).any():
        if len(site.walls) or antennas.directional:
            warn(
                survey.path,
                "has only distances, so the site's beams and walls are not in this fit; it holds "
                "only if every reading was taken on a boresight, with no wall in the way",
            )
        return terms, {}
    if antennas.directional:
        if not known.all():
            cause = "the site has beams, so name the beacon: none, or several, stand at this place"
            raise InputError(cause, survey.path, int(survey.line[known.argmin()]))
        terms = replace(terms, beam_dbi=10 * np.log10(antennas.gain_towards(offset_m, beacon)))

    walls = site.walls
    losses_db = dict(zip(walls.material.tolist(), walls.loss_db.tolist(), strict=True))
    links = np.arange(len(beacon))
    ends = survey.receiver.position_m, survey.sender.position_m, links, links
    crossings = np.zeros((len(links), len(losses_db)))
    for column, material in enumerate(losses_db):
        counted = replace(walls, loss_db=(walls.material == material).astype(float))
        crossings[:, column] = counted.loss_between_db(*ends, antennas.facing[beacon])
    return replace(terms, crossings=crossings), losses_db


def _fit_distance(terms: _Terms) -> Fit:
    """Ordinary least squares; the scatter is the residuals' standard deviation."""
    level_db = terms.level_db - terms.peak_dbi - terms.offset_db
    exponent, level_at_1m_db = np.polyfit(terms.fall_db, level_db, 1)
    residual_db = level_db - (level_at_1m_db + exponent * terms.fall_db)
    scatter_db = math.sqrt(residual_db @ residual_db / (len(level_db) - 2))
    error = scatter_db / float(np.linalg.norm(terms.fall_db - terms.fall_db.mean()))
    return Fit(float(exponent), error, float(level_at_1m_db), scatter_db, None, {}, [], None, None)


def _fit_room(terms: _Terms, prior: Floats, useful_db: float) -> tuple[Floats, float, float]:
    """The unknowns, the exponent's standard error, and the scatter of useful links.

    It is a maximum a posteriori fit: least squares, with the doubt of each default as one more
    residual. The scatter is over links whose reading or whose prediction is useful.
    """
    from scipy.optimize import least_squares

    walls = len(prior) - 3
    doubt = np.array([np.inf, np.inf, _REFLECTION_DOUBT_DB, *[_WALL_DOUBT_DB] * walls])
    lowest = [-np.inf, 1.0, -60.0, *[0.0] * walls]
    highest = [np.inf, 8.0, 20.0, *[MAX_WALL_LOSS_DB] * walls]
    unknowns = prior.copy()
    unknowns[0] = np.median(terms.level_db - terms.predict_db(prior))
    scatter_db = _FIRST_SCATTER_DB

    def residuals(tried: Floats, scale_db: float) -> Floats:
        return np.append(terms.misfit_db(tried, useful_db) / scale_db, (tried - prior) / doubt)

    for _ in range(_ROUNDS):
        scale_db = max(scatter_db, _LEAST_SCATTER_DB)
        result = least_squares(
            residuals, unknowns, bounds=(lowest, highest), ftol=_TOLERANCE, args=(scale_db,)
        )
        unknowns = result.x
        predicted_db = terms.predict_db(unknowns)
        useful = np.maximum(terms.level_db, predicted_db) >= useful_db
        error_db = (predicted_db - terms.level_db)[useful]
        scatter_db = math.sqrt(error_db @ error_db / max(len(error_db) - len(prior), 1))
    covariance = np.linalg.pinv(result.jac.T @ result.jac)
    return unknowns, math.sqrt(covariance[1, 1]), scatter_db


def _link_numbers(survey: Survey) -> Ints:
    ends = np.column_stack(
        [survey.receiver.position_m, survey.sender.position_m, survey.sender.row]
    )
    return np.unique(ends, axis=0, return_inverse=True)[1].ravel()


def _held_out_rms_db(terms: _Terms, link: Ints, prior: Floats, useful_db: float) -> float | None:
    """Cross-validation: each fold of links is predicted by a fit to the others.

    All readings of one link are in one fold, or its repeats would give it away.
    """
    links = int(link.max()) + 1
    if links < 2 * max(len(prior), FOLDS):
        return None
    fold = (np.random.default_rng(0).permutation(links) % FOLDS)[link]
    predicted_db = np.empty(len(link))
    for number in range(FOLDS):
        unknowns = _fit_room(terms.take(fold != number), prior, useful_db)[0]
        predicted_db[fold == number] = terms.take(fold == number).predict_db(unknowns)
    error_db = (predicted_db - terms.level_db)[terms.level_db >= useful_db]
    return math.sqrt(error_db @ error_db / len(error_db))
