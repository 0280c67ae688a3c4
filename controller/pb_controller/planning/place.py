"""Place a given number of beacons on a site."""

from enum import StrEnum

import numpy as np

from pb_controller.files.load import MAX_BEACONS
from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_controller.planning.clusters import cluster_centres
from pb_controller.planning.floor import Floor
from pb_controller.planning.gradient.placement import Placement
from pb_controller.planning.gradient.sweeps import cover, optimize, remove_spare
from pb_controller.planning.mounts import plan as mounts
from pb_controller.planning.new_beacons import (
    add_beacons,
    floor_for_new_beacons,
    standard_beacons,
    with_patterns_of,
)
from pb_controller.planning.progress import Progress, silent
from pb_controller.planning.steady import incident_need_w, typical_need_w
from pb_controller.planning.tiles.passes import optimize_in_tiles
from pb_proto.errors import InputError

# One more beacon serves a square of about this many ranges a side, but of at least this size.
_GAP_RANGES = 2.5
_SMALLEST_GAP_M = 0.5
# From this many new beacons on, a patch gets only its least effort, and tiles give better plans.
_TILED_BEACONS = 1000


class Method(StrEnum):
    OPTIMIZED = "optimized"
    CHEBYSHEV = "chebyshev"
    KMEANS = "kmeans"


def place(
    site: Site,
    count: int,
    method: str = Method.OPTIMIZED,
    seed: int = 0,
    progress: Progress | None = None,
) -> Site:
    """The site with `count` beacons in all; those that it already has stay where they are."""
    method = Method(method)
    progress = progress or silent
    site = with_patterns_of(site, site.settings.plan.candidates)
    rng = np.random.default_rng(seed)
    installed = len(site.beacons)
    _check_count(count, installed)
    if count == installed:
        return site
    by_mounts = mounts.applies(site)
    if by_mounts and method == Method.OPTIMIZED:
        return mounts.choose(site, count - installed, seed, progress)
    progress("clustering", 0.0)
    floor = floor_for_new_beacons(site)
    # Tiles move beacons freely, so they cannot keep them on candidate points.
    tiled = method == Method.OPTIMIZED and floor.mounts_m is None
    tiled &= count - installed >= _TILED_BEACONS
    centres_m = _centres_m(site, count - installed, method, rng, rough=tiled)
    if by_mounts:
        return mounts.aim_at(site, floor.nearest(centres_m), seed)
    floor.check_room(count - installed, site.beacons.position_m)
    site = add_beacons(site, floor, centres_m)
    if method != Method.OPTIMIZED:
        return site
    placement = Placement(site, floor, np.arange(count) >= installed, exact=not tiled)
    if tiled:
        optimize_in_tiles(placement, rng, progress)
    else:
        optimize(placement, rng, progress)
    if not placement.is_one_patch:
        _rebalance(placement, rng, progress)
    return placement.as_site()


def _check_count(count: int, installed: int) -> None:
    if not 1 <= count <= MAX_BEACONS:
        raise InputError(f"a site has 1 to {MAX_BEACONS:,} beacons, not {count:,}")
    if count < installed:
        raise InputError(f"the count of {count} includes installed beacons, which are {installed}")


def _centres_m(
    site: Site, count: int, method: Method, rng: np.random.Generator, rough: bool
) -> Floats:
    devices_m = site.devices.position_m.copy()
    installed_m = site.beacons.position_m.copy()
    if (height_m := site.settings.plan.height_m) is not None:
        devices_m[:, 2] = installed_m[:, 2] = height_m
    if method == Method.OPTIMIZED and (drawing := incident_need_w(site) > 0).any():
        devices_m = devices_m[drawing]
    return cluster_centres(devices_m, count, installed_m, rng, method == Method.CHEBYSHEV, rough)


def _rebalance(placement: Placement, rng: np.random.Generator, progress: Progress) -> None:
    """Patches only trade beacons with their neighbours; this brings spare ones from afar."""
    margin = placement.site.settings.plan.margin
    spots_m = gaps_m(placement.site, placement.floor, placement.short_devices_m(margin))
    if not len(spots_m):
        return
    remove_spare(placement, len(spots_m), rng, progress)
    placement.restore_removed(spots_m)
    for _ in range(2):
        cover(placement, margin, rng, progress)


def gaps_m(site: Site, floor: Floor, short_m: Floats) -> Floats:
    """A spot amid each group of these devices that one more beacon could serve."""
    if not len(short_m):
        return short_m
    eirp_w = standard_beacons(site, short_m[:1]).max_power_w[0] * site.standard_beacon_gain
    law = site.propagation.law
    reach_m = (eirp_w * law.at_1m / typical_need_w(site)) ** (1 / law.exponent)
    square = (short_m - short_m.min(axis=0)) // max(_GAP_RANGES * reach_m, _SMALLEST_GAP_M)
    _, group, sizes = np.unique(square, axis=0, return_inverse=True, return_counts=True)
    centres_m = np.transpose([np.bincount(group.ravel(), axis) / sizes for axis in short_m.T])
    return floor.nearest(centres_m[np.argsort(-sizes, kind="stable")].round(3))
