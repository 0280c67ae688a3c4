"""Choose places and directions for new beacons, and confirm them with the whole model.

The search leaves out distant links, and only estimates what the exposure limit and the budget cost.
So after each stage the site is worked out in full, and each device's goal is corrected by the ratio
between the search's figure and the full one.
"""

from dataclasses import fields

import numpy as np
from scipy.spatial import KDTree

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.beacons import Beacons
from pb_controller.model.site import Site
from pb_controller.planning.mounts import fewest
from pb_controller.planning.mounts.improve import Improver
from pb_controller.planning.mounts.options import Options
from pb_controller.planning.mounts.places import Places, free_places, with_directions
from pb_controller.planning.mounts.selection import Selection
from pb_controller.planning.new_beacons import read_candidates, standard_beacons, with_beacons
from pb_controller.planning.progress import Progress
from pb_controller.planning.risk import fade_margin
from pb_controller.planning.steady import (
    can_be_helped,
    incident_need_w,
    margin_at,
    peak_power_w,
    share_of_requirement,
)
from pb_proto.errors import InputError

# A device that this many beacons, all placed for it alone, cannot serve is out of reach.
_MOST_BEACONS_FOR_ONE = 12
# Goals are this much higher than required, so that rounding cannot decide the verdict.
_ROUNDING = 1.0005
# Goals are lowered by the full model only if it gives the typical device this much more.
_WORTH_ANOTHER_SEARCH = 1.02
# Where the full model finds devices short, goals are raised by this factor more than it takes, and
# by that factor again in each further round.
_OVERCORRECTION = 1.02
_MOST_CORRECTIONS = 8
# Rearranging beacons can leave other devices short in turn, so later rounds only add beacons.
_REARRANGING_ROUNDS = 3


def applies(site: Site) -> bool:
    """Whether the site needs this planner, because the gradient search cannot model it."""
    plan = site.settings.plan
    if plan.confidence is not None or (plan.mount == "walls" and plan.candidates is None):
        return True
    standard = standard_beacons(site, np.zeros((1, 3)))
    if plan.candidates is not None and not _alike(read_candidates(site), standard):
        return True
    return site.channel.distance_law(with_beacons(site, standard).antennas) is None


def choose(site: Site, count: int | None, seed: int, progress: Progress) -> Site:
    """The site with `count` more beacons, or with the fewest more that sustain it."""
    rng = np.random.default_rng(seed)
    progress("listing places and directions", 0.0)
    places = free_places(site)
    _check_room(count or 0, places)
    if not len(places):
        return site
    selection = start(site, places)
    in_reach = selection.goal >= _required_coverage(site)
    _select_fewest(site, selection, rng, progress)
    improver = Improver(selection, site.devices.priority, rng)
    if count is not None or not (len(selection) or len(site.beacons)):
        improver.resize(count or 1, progress)
    improver.search(progress)
    planned = with_beacons(site, _finely_aimed(site, selection, rng))
    for number in range(_MOST_CORRECTIONS if count is None else _REARRANGING_ROUNDS):
        if not _raise_missed_goals(planned, selection, in_reach, _OVERCORRECTION ** (number + 1)):
            break
        if number < _REARRANGING_ROUNDS:
            fewest.repair(selection, rng)
        if count is None:
            fewest.cover(selection, rng, progress)
        elif len(selection.short):
            break
        planned = with_beacons(site, _finely_aimed(site, selection, rng))
    return planned


def aim_at(site: Site, wanted_m: Floats, seed: int) -> Site:
    """The site with a beacon at the allowed place nearest each of these points, well aimed."""
    plan = site.settings.plan
    if plan.candidates is None and plan.mount != "walls":
        facing_deg = np.full(len(wanted_m), np.nan)
        places = with_directions(site, standard_beacons(site, wanted_m), facing_deg)
    else:
        places = _nearest_places(free_places(site), wanted_m)
    selection = start(site, places)
    selection.exchange([], dict.fromkeys(range(len(places)), 0))
    rng = np.random.default_rng(seed)
    for _ in range(2):  # the first beacons were aimed before their neighbours were
        Improver(selection, site.devices.priority, rng).aim()
    return with_beacons(site, _finely_aimed(site, selection, rng))


def start(site: Site, places: Places) -> Selection:
    """No new beacon yet. Devices that are out of reach have no goal."""
    options = Options.of(site, places)
    need_w = incident_need_w(site)
    helpable = can_be_helped(need_w)
    installed = np.zeros(len(need_w))
    if len(site.beacons):
        installed[helpable] = 1 + margin_at(site, peak_power_w(site))[helpable]
    required = _required_coverage(site)
    most = installed + options.most_from(_MOST_BEACONS_FOR_ONE)
    goal = np.select([~helpable, most >= required, most >= _ROUNDING], [0.0, required, _ROUNDING])
    return Selection(options, installed, goal)


def _required_coverage(site: Site) -> float:
    """For a confidence, this is what a device needs if it depends on a single link."""
    plan = site.settings.plan
    required = 1 + plan.margin
    if plan.confidence is not None:
        required = max(required, fade_margin(site.settings.radio.scatter_db, plan.confidence))
    return _ROUNDING * required


def _select_fewest(
    site: Site, selection: Selection, rng: np.random.Generator, progress: Progress
) -> None:
    fewest.cover(selection, rng, progress)
    fewest.repair(selection, rng)
    wanted = selection.goal
    # What is short now cannot be covered, and must not count against every later step.
    selection.goal = np.where(selection.coverage < wanted, 0.0, wanted)
    fewest.reduce(selection, rng, progress)
    if len(selection):
        met = share_of_requirement(with_beacons(site, selection.beacons()))
        rows = np.flatnonzero((selection.goal > 0) & (met > 1))
        lower = _ROUNDING * selection.coverage[rows] / met[rows]
        if len(rows) and np.median(wanted[rows] / lower) > _WORTH_ANOTHER_SEARCH:
            wanted[rows] = selection.goal[rows] = np.minimum(lower, wanted[rows])
            fewest.reduce(selection, rng, progress)
    selection.goal = wanted


def _raise_missed_goals(
    planned: Site, selection: Selection, in_reach: Flags, overcorrection: float
) -> bool:
    """Whether the full model found devices short that the search took for covered."""
    met = share_of_requirement(planned)
    covered = in_reach & (met > 0) & (selection.coverage >= selection.goal)
    if not (covered & (met < 1)).any():
        return False
    tight = covered & (met < overcorrection)
    selection.goal[tight] = overcorrection * selection.coverage[tight] / met[tight]
    return True


def _finely_aimed(site: Site, selection: Selection, rng: np.random.Generator) -> Beacons:
    """The chosen beacons, each turned in small steps to its best direction."""
    chosen = selection.chosen
    coarse = selection.options
    if not len(chosen) or coarse.places.azimuth_deg.shape[1] == 1:
        return selection.beacons()
    places = coarse.places.take(chosen).around(selection.direction[chosen])
    options = Options.of(site, places, listed=coarse.device.shape[1])
    fine = Selection(options, selection.coverage, selection.goal)
    fine.direction[:] = 0  # as they point now, which that coverage includes
    Improver(fine, site.devices.priority, rng).aim()
    return fine.beacons()


def _nearest_places(places: Places, wanted_m: Floats) -> Places:
    _check_room(len(wanted_m), places)
    position_m = places.beacons.position_m
    taken = np.zeros(len(places), dtype=bool)
    for point_m, place in zip(wanted_m, KDTree(position_m).query(wanted_m)[1], strict=True):
        if taken[place]:
            place = np.where(taken, np.inf, np.square(position_m - point_m).sum(axis=1)).argmin()
        taken[place] = True
    return places.take(np.flatnonzero(taken))


def _check_room(count: int, places: Places) -> None:
    if count > len(places):
        raise InputError(f"{count:,} beacons do not fit on {len(places):,} free candidate points")


def _alike(beacons: Beacons, model: Beacons) -> bool:
    """Whether these beacons differ from the one in `model` by id and position alone."""
    for column in fields(Beacons):
        if column.name in ("ids", "position_m"):
            continue
        values = np.concatenate([getattr(beacons, column.name), getattr(model, column.name)])
        if len(np.unique(values)) > 1:  # all NaN count as one value
            return False
    return True
