"""Adding beacons to a site, naming them, and reading where they may go."""

from dataclasses import fields, replace
from itertools import count, islice

import numpy as np

from pb_controller.planning.floor import Floor
from pb_proto.arrays import Floats
from pb_proto.site.load import read_beacons
from pb_proto.site.nodes import Beacons
from pb_proto.site.site import Site


def read_floor(site: Site) -> Floor:
    """The site's floor, with its table of candidate mounting points if it names one."""
    floor, plan = Floor.of(site), site.settings.plan
    if plan.candidates is None:
        return floor
    mounts_m = read_beacons(plan.candidates, site.settings).position_m
    if plan.height_m is not None and not mounts_m[:, 2].any():
        mounts_m[:, 2] = plan.height_m
    if plan.bounds is not None:
        inside = (mounts_m >= floor.low_m) & (mounts_m <= floor.high_m)
        mounts_m = mounts_m[inside[:, :2].all(axis=1)]
    return floor.only_at(mounts_m)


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
    gains = {link: gain for link, gain in site.measured_gains.items() if link[1] in old.row_of}
    return replace(site, beacons=Beacons(ids=old.ids + new.ids, **columns), measured_gains=gains)


def add_beacons(site: Site, floor: Floor, near_m: Floats) -> Site:
    """The site with a beacon at the allowed place nearest to each of these points."""
    position_m = np.vstack([site.beacons.position_m, near_m])
    new = np.arange(len(position_m)) >= len(site.beacons)
    return with_beacons(site, floor.settle(position_m, new)[new])
