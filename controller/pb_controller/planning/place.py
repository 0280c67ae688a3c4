"""Place a given number of beacons on a site."""

from dataclasses import fields, replace
from itertools import count as numbers
from itertools import islice

import numpy as np

from pb_controller.planning.clusters import cluster_centres
from pb_controller.planning.floor import Floor
from pb_controller.planning.layout import Layout
from pb_controller.planning.optimize import optimize
from pb_controller.planning.progress import Progress, silent
from pb_proto.arrays import Floats
from pb_proto.site.nodes import Beacons
from pb_proto.site.site import Site


def place(
    site: Site,
    count: int,
    method: str = "optimized",
    seed: int = 0,
    progress: Progress | None = None,
) -> Site:
    """The site with `count` beacons in all; those that it already has stay where they are."""
    floor, rng, installed = Floor.of(site), np.random.default_rng(seed), len(site.beacons)
    centres_m = cluster_centres(
        site.devices.position_m,
        count - installed,
        site.beacons.position_m,
        rng,
        method == "chebyshev",
    )
    site = with_beacons(site, floor.nearest(centres_m))
    if method != "optimized":
        return site
    layout = Layout(site, floor, np.arange(count) >= installed)
    optimize(layout, rng, progress or silent)
    return layout.as_site()


def with_beacons(site: Site, added_m: Floats) -> Site:
    """The site with more beacons, of the kind that its settings describe."""
    old = site.beacons
    width = max(len(str(len(old) + len(added_m) - 1)), 2)
    names = (name for number in numbers() if (name := f"b{number:0{width}}") not in old.row_of)
    new = Beacons.build(list(islice(names, len(added_m))), added_m, site.settings.beacon)
    columns = {
        f.name: np.concatenate([getattr(old, f.name), getattr(new, f.name)])
        for f in fields(Beacons)
        if f.name != "ids"
    }
    return replace(site, beacons=Beacons(ids=old.ids + new.ids, **columns))
