"""Adding beacons to a site, naming them, and reading where they may go."""

from collections.abc import Iterable
from dataclasses import fields, replace
from itertools import count, islice

import numpy as np

from pb_controller.files.load import read_beacons
from pb_controller.model.arrays import Floats
from pb_controller.model.beacons import Beacons
from pb_controller.model.exposure import keep_out_m
from pb_controller.model.radio import MIN_DISTANCE_M
from pb_controller.model.site import Site
from pb_controller.planning.floor import Floor

# Other beacons add to the density, so each stays this much farther than it would need alone.
_ROOM_FOR_OTHERS = 1.15


def read_floor(site: Site) -> Floor:
    """The site's floor, with its table of candidate mounting points if it names one."""
    floor = Floor.of(site)
    plan = site.settings.plan
    if plan.candidates is None:
        return floor
    mounts_m = read_beacons(plan.candidates, site.settings).position_m
    if plan.height_m is not None and not mounts_m[:, 2].any():
        mounts_m[:, 2] = plan.height_m
    if plan.bounds is not None:
        inside = (mounts_m >= floor.low_m) & (mounts_m <= floor.high_m)
        mounts_m = mounts_m[inside[:, :2].all(axis=1)]
    return floor.only_at(mounts_m)


def floor_for_new_beacons(site: Site) -> Floor:
    """That floor, less the places where a beacon's failsafe power is too much for people."""
    floor = read_floor(site)
    settings = site.settings
    eirp_w = np.array(settings.beacon.failsafe_w * settings.radio.beacon_gain)
    radius_m = float(keep_out_m(eirp_w, settings.exposure_limit_w_m2))
    if radius_m <= MIN_DISTANCE_M or floor.mounts_m is not None:
        return floor
    spans_m = [[area.x, area.y, area.z] for area in settings.exposure.areas]
    spans_m += [[(at, at) for at in [*point, 0.0][:3]] for point in settings.exposure.points]
    boxes_m = np.array(spans_m).reshape(-1, 3, 2).transpose(0, 2, 1)
    rise_m = np.maximum(boxes_m[:, 0, 2] - floor.high_m[2], floor.low_m[2] - boxes_m[:, 1, 2])
    near = rise_m < radius_m
    reach_m = np.sqrt((_ROOM_FOR_OTHERS * radius_m) ** 2 - np.maximum(rise_m[near], 0.0) ** 2)
    widened_m = boxes_m[near, :, :2] + reach_m[:, None, None] * np.array([[-1], [1]])
    return replace(floor, keep_out_m=np.concatenate([floor.keep_out_m, widened_m]))


def with_beacons(site: Site, added_m: Floats) -> Site:
    """The site with more beacons, of the kind that its settings describe, under unused ids."""
    old = site.beacons
    width = max(len(str(len(old) + len(added_m) - 1)), 2)
    ids = (new_id for number in count() if (new_id := f"b{number:0{width}}") not in old.row_of)
    new = Beacons.build(list(islice(ids, len(added_m))), added_m, site.settings.beacon)
    columns = {
        column.name: np.concatenate([getattr(old, column.name), getattr(new, column.name)])
        for column in fields(Beacons)
        if column.name != "ids"
    }
    # A link measured under a new beacon's id was to some other beacon.
    site = keeping_gains_of(site, old.ids)
    return replace(site, beacons=Beacons(ids=old.ids + new.ids, **columns))


def keeping_gains_of(site: Site, beacon_ids: Iterable[str]) -> Site:
    """The site without the measured links of other beacons, which no longer stand there."""
    kept = set(beacon_ids)
    gains = {link: gain for link, gain in site.measured_gains.items() if link[1] in kept}
    return replace(site, measured_gains=gains)


def add_beacons(site: Site, floor: Floor, near_m: Floats) -> Site:
    """The site with a beacon at the allowed place nearest to each of these points."""
    position_m = np.vstack([site.beacons.position_m, near_m])
    new = np.arange(len(position_m)) >= len(site.beacons)
    return with_beacons(site, floor.settle(position_m, new)[new])
