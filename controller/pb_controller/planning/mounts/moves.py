"""Proposals for moving or turning one beacon of a built site."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.beacons import Beacons
from pb_controller.model.site import Site
from pb_controller.planning.mounts.improve import Improver
from pb_controller.planning.mounts.places import free_places
from pb_controller.planning.mounts.plan import start
from pb_controller.planning.steady import incident_need_w

# On a large site only this many beacons are tried: those beside weak devices, and the least used.
_MOST_TRIED = 40
_WEAK_DEVICES = 6


def proposals(
    site: Site, steady_w: Floats, peak_w: Floats, movable: Flags, rng: np.random.Generator
) -> list[tuple[int, Beacons]]:
    """Rows of beacons, each with that beacon at its best new place. The most promising first."""
    need_w = incident_need_w(site)
    per_w = np.divide(1.0, need_w, out=np.zeros(len(need_w)), where=need_w > 0)
    coverage = site.links.apply(peak_w) * per_w
    found = []
    for rows in _by_kind(site, _worth_trying(site, coverage, steady_w, movable)):
        others = site.beacons.take(np.setdiff1d(np.arange(len(site.beacons)), rows))
        places = free_places(replace(site, beacons=others), site.beacons.take(np.array(rows[:1])))
        if not len(places):
            continue
        selection = start(site, places)
        improver = Improver(selection, site.devices.priority, rng)
        selection.coverage = coverage
        cost_now = improver.total_cost()
        for row in rows:
            own_w = np.where(np.arange(len(peak_w)) == row, peak_w, 0.0)
            selection.coverage = coverage - site.links.apply(own_w) * per_w
            near = [improver.places_for(improver.weak_device()) for _ in range(_WEAK_DEVICES)]
            usable = np.unique(np.concatenate(near))
            usable = usable[
                ~places.take(usable).held_by(np.delete(site.beacons.position_m, row, 0))
            ]
            if len(usable):
                place, direction, gain = improver.best_option(usable)
                moved = places.take(np.array([place])).pointing(direction)
                found.append((improver.total_cost() - gain - cost_now, row, moved))
    return [(row, moved) for _, row, moved in sorted(found, key=lambda each: each[0])]


def _worth_trying(site: Site, coverage: Floats, steady_w: Floats, movable: Flags) -> list[int]:
    beside_weakest = site.links.near_source[np.argsort(coverage, kind="stable"), 0]
    least_used = np.argsort(steady_w, kind="stable")
    rows: set[int] = set()
    for order in (beside_weakest, least_used):
        rows.update(list(dict.fromkeys(order[movable[order]].tolist()))[: _MOST_TRIED // 2])
    return sorted(rows)


def _by_kind(site: Site, rows: list[int]) -> list[list[int]]:
    """These beacons in groups that have the same power and antenna."""
    beacons = site.beacons
    width_deg = np.nan_to_num(beacons.beamwidth_deg)
    groups = defaultdict(list)
    for row in rows:
        powers_w = (beacons.min_power_w[row], beacons.max_power_w[row])
        groups[powers_w, site.antennas.gain[row], width_deg[row], beacons.pattern[row]].append(row)
    return list(groups.values())
