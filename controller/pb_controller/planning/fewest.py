"""The fewest beacons that give every device the margin. A search, not a proof."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from pb_controller.files.load import MAX_BEACONS
from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_controller.planning.assess import Assessment
from pb_controller.planning.floor import Floor
from pb_controller.planning.gradient.placement import Placement
from pb_controller.planning.gradient.sweeps import cover, optimize, remove_spare
from pb_controller.planning.mounts import plan as mounts
from pb_controller.planning.mounts.places import free_places
from pb_controller.planning.new_beacons import (
    add_beacons,
    floor_for_new_beacons,
    with_beacons,
    with_patterns_of,
)
from pb_controller.planning.place import Method, gaps_m, place
from pb_controller.planning.progress import Progress, silent
from pb_controller.planning.steady import can_be_helped, incident_need_w, share_of_requirement

# Adding beacons is given up after this many rounds in a row that each close less than this share
# of what is missing, and in any case after the last round.
_PATIENCE = 3
_SLOWEST_PROGRESS = 0.02
_MOST_ROUNDS = 60
# Clusterings do not improve steadily with the count, so below this every count is tried.
_SCANNED_COUNTS = 64
# Another round follows each addition, so arranging it gets only this share of the effort.
_GROWTH_EFFORT = 0.07
# For small stores the margin is raised to 16%, 26%, 41% and 66% in turn. More would hardly help.
_LEAST_RAISED_MARGIN = 0.1
_MARGIN_GROWTH = 1.6
_MARGIN_RAISES = 4
# Above this many devices, looking for a count that would do takes far longer than the plan did.
MOST_DEVICES_FOR_A_COUNT = 10_000


def plan_site(
    site: Site,
    count: int | None = None,
    method: str = Method.OPTIMIZED,
    seed: int = 0,
    progress: Progress | None = None,
) -> Site:
    """The site with `count` beacons in all, or with the fewest that sustain it."""
    if count is not None:
        return place(site, count, method, seed, progress)
    planned = place_fewest(site, method, seed, progress)
    margin = site.settings.plan.margin
    for _ in range(_MARGIN_RAISES):
        if not Assessment(planned).stores.more_margin_helps:
            break
        # Small stores need a wider margin than the site asks for.
        margin = _MARGIN_GROWTH * max(margin, _LEAST_RAISED_MARGIN)
        plan = site.settings.plan.model_copy(update={"margin": margin})
        wider = replace(site, settings=site.settings.model_copy(update={"plan": plan}))
        found = replace(place_fewest(wider, method, seed, progress), settings=site.settings)
        if _missing(found).sum() > _missing(planned).sum():
            break
        planned = found
    return planned


def place_fewest(
    site: Site, method: str = Method.OPTIMIZED, seed: int = 0, progress: Progress | None = None
) -> Site:
    """The site with as few more beacons as sustain it; where none do, with as many as help."""
    site = with_patterns_of(site, site.settings.plan.candidates)
    progress = progress or silent
    if method != Method.OPTIMIZED:
        return _fewest_clusters(site, method, seed, progress, least=1)
    if mounts.applies(site):
        return mounts.choose(site, None, seed, progress)
    floor = floor_for_new_beacons(site)
    rng = np.random.default_rng(seed)
    installed = len(site.beacons)
    grown = _grow(site, installed, floor, rng, progress)
    if not len(grown.beacons):  # no device draws anything that a beacon could supply
        return place(site, 1, Method.KMEANS, seed)
    lean = _without_spare(grown, installed, installed, floor, rng, progress)
    placement = Placement(lean, floor, np.arange(len(lean.beacons)) >= installed)
    optimize(placement, rng, progress)
    # Patches only estimate exposure and far beacons, so the exact figures decide.
    best = placement.as_site()
    if placement.is_one_patch and _missing(best).any() and not _missing(lean).any():
        best = lean
    best = _grow(best, installed, floor, rng, progress)
    return with_beacons(site, best.beacons.take(np.arange(installed, len(best.beacons))))


def count_that_would_do(
    planned: Site, installed: int, method: str, seed: int = 0, progress: Progress | None = None
) -> int | None:
    """For a plan that falls short, a larger count that does not; None if none was found.

    Devices whose harvester cannot cover their draw are left aside, as no beacon helps them.
    On a very large site none is looked for.
    """
    if len(planned.devices) > MOST_DEVICES_FOR_A_COUNT:
        return None
    progress = progress or silent
    least = len(planned.beacons) + 1
    bare = replace(planned, beacons=planned.beacons.take(np.arange(installed)))
    if method != Method.OPTIMIZED:
        found = _fewest_clusters(bare, method, seed, progress, least)
    elif mounts.applies(bare):
        found = mounts.choose(bare, None, seed, progress)
    else:
        floor = floor_for_new_beacons(planned)
        rng = np.random.default_rng(seed)
        found = _grow(planned, installed, floor, rng, progress)
        if len(found.beacons) > least and not _missing(found).any():
            found = _without_spare(found, installed, least, floor, rng, progress)
            found = _grow(found, installed, floor, rng, progress)
    return len(found.beacons) if len(found.beacons) >= least and not _missing(found).any() else None


def _missing(site: Site) -> Floats:
    """The share of its requirement that each device lacks; 0 where no beacon could help."""
    met = share_of_requirement(site) if len(site.beacons) else 0.0
    need_w = incident_need_w(site)
    helpable = can_be_helped(need_w)
    return np.where(helpable, np.maximum(1 - met, 0.0), 0.0)


def _grow(
    site: Site, installed: int, floor: Floor, rng: np.random.Generator, progress: Progress
) -> Site:
    """Add beacons where devices fall short, for as long as that helps."""
    missing = _missing(site)
    best = site
    least_missing = missing.sum()
    stalled = 0
    for _ in range(_MOST_ROUNDS):
        room = int(min(floor.room(site.beacons.position_m), MAX_BEACONS - len(site.beacons)))
        if not missing.any() or not room or stalled == _PATIENCE:
            break
        progress("adding beacons", 1 - float((missing > 0).mean()))
        spots_m = gaps_m(site, floor, site.devices.position_m[missing > 0])
        site = add_beacons(site, floor, spots_m[:room])
        placement = Placement(site, floor, np.arange(len(site.beacons)) >= installed, headroom=0.0)
        cover(placement, placement.headroom, rng, silent, _GROWTH_EFFORT)
        site = placement.as_site()
        missing = _missing(site)
        stalled = stalled + 1
        if missing.sum() < least_missing * (1 - _SLOWEST_PROGRESS):
            best = site
            least_missing = missing.sum()
            stalled = 0
    return best


def _without_spare(
    site: Site,
    installed: int,
    least: int,
    floor: Floor,
    rng: np.random.Generator,
    progress: Progress,
) -> Site:
    placement = Placement(site, floor, np.arange(len(site.beacons)) >= installed, headroom=0.0)
    remove_spare(placement, len(site.beacons) - least, rng, progress)
    return placement.as_site()


def _fewest_clusters(site: Site, method: str, seed: int, progress: Progress, least: int) -> Site:
    installed = len(site.beacons)
    distinct = len(np.unique(site.devices.position_m, axis=0))
    room = floor_for_new_beacons(site).room(site.beacons.position_m)
    if site.settings.plan.mount == "walls":
        room = len(free_places(site))
    most = max(int(min(installed + min(distinct, room), MAX_BEACONS)), 1)

    @cache
    def sustains(count: int) -> bool:
        progress(f"trying {count:,} beacons", 0.0)
        return not _missing(place(site, count, method, seed)).any()

    count = _first(sustains, min(max(least, installed), most), most)
    return place(site, count, method, seed)


def _first(holds: Callable[[int], bool], least: int, most: int) -> int:
    """The first count that holds: by scanning, then doubling and halving. `most` if none does."""
    failed = least - 1
    count = least
    while not holds(count):
        if count == most:
            return most
        failed = count
        count = min(count + 1 if count < _SCANNED_COUNTS else 2 * count, most)
    while count - failed > max(count // 100, 1):
        middle = (failed + count) // 2
        failed, count = (failed, middle) if holds(middle) else (middle, count)
    return count
