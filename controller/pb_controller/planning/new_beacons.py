"""Where new beacons may go, and adding them to a site."""

from collections.abc import Iterable
from dataclasses import fields, replace
from itertools import count, islice
from pathlib import Path

import numpy as np

from pb_controller.files.load import read_beacons
from pb_controller.files.patterns import read_patterns
from pb_controller.model.arrays import Floats
from pb_controller.model.beacons import Beacons
from pb_controller.model.site import Site
from pb_controller.model.waveform import Levels
from pb_controller.planning.floor import CLEARANCE_M, Floor
from pb_controller.planning.people import People
from pb_proto.errors import InputError

# Nearer than this to a person, a beacon keeps so little of its power that it is only put there if
# no other place is left. From here on, the search weighs distance against power by itself.
_PREFERRED_CLEARANCE_M = 0.25


def standard_beacons(site: Site, position_m: Floats) -> Beacons:
    """Beacons as `[beacon]` describes them."""
    ids = ["[beacon]"] * len(position_m)  # errors name them so
    return site.rated(Beacons.build(ids, position_m, site.settings.beacon))


def with_patterns_of(site: Site, table: Path | None) -> Site:
    """The site with the antenna patterns that a table of beacons names."""
    if table is None:
        return site
    names = set(read_beacons(table, site.settings).pattern.tolist()) - {"", *site.patterns}
    if not names:
        return site
    patterns = read_patterns(sorted(names), site.settings.radio.frequency_hz)
    return replace(site, patterns={**site.patterns, **patterns})


def read_candidates(site: Site) -> Beacons:
    """The rows of `plan.candidates`. A table without heights is at `plan.height_m`."""
    plan = site.settings.plan
    assert plan.candidates is not None
    candidates = site.rated(read_beacons(plan.candidates, site.settings))
    if plan.height_m is not None and not candidates.position_m[:, 2].any():
        candidates.position_m[:, 2] = plan.height_m
    return candidates


def floor_for_new_beacons(site: Site, floor: Floor | None = None) -> Floor:
    """The site's floor, or this one, less the places that are too near people."""
    if (site.limit_share[:-1][~site.sensed] == 0).any():
        raise InputError(
            "an occupied area has a limit of 0 and no sensor, so no beacon could ever radiate"
        )
    floor = floor or Floor.of(site)
    beacon = standard_beacons(site, np.zeros((1, 3)))
    gain = site.standard_beacon_gain
    lowest_w = Levels.of(beacon).above_w(np.maximum(beacon.failsafe_w, 1e-6))
    # Failsafe power is radiated whatever a sensor says.
    people = People.places(site, with_sensors=bool(beacon.failsafe_w.any()))
    least_m = np.maximum(people.clearance_m(site, gain * lowest_w[0]), CLEARANCE_M)
    full_m = np.maximum(people.clearance_m(site, gain * beacon.max_power_w[0]), least_m)
    preferred_m = np.maximum(np.minimum(full_m, _PREFERRED_CLEARANCE_M), least_m)

    if site.settings.plan.candidates is not None:
        return _on_candidates(site, floor, people, least_m)
    if len(people) and site.settings.plan.height_m is None and floor.may_rise:
        return _beside_or_above(floor, people, preferred_m, full_m)
    preferred = _beside(floor, people, preferred_m)
    return preferred if preferred.has_room else _beside(floor, people, least_m)


def _on_candidates(site: Site, floor: Floor, people: People, clearance_m: Floats) -> Floor:
    mounts_m = read_candidates(site).position_m
    allowed = ~floor.kept_out(mounts_m)
    if site.settings.plan.bounds is not None:
        inside = (mounts_m >= floor.low_m) & (mounts_m <= floor.high_m)
        allowed &= inside[:, :2].all(axis=1)
    for centre_m, half_m, least_m in zip(
        people.centre_m, people.half_extent_m, clearance_m, strict=True
    ):
        outside_m = np.maximum(abs(mounts_m - centre_m) - half_m, 0.0)
        allowed &= np.linalg.norm(outside_m, axis=1) >= least_m
    if not allowed.any():
        raise InputError(
            "no candidate point is in the bounds, outside keep-out areas and clear of people",
            site.settings.plan.candidates,
        )
    return floor.only_at(mounts_m[allowed])


def _beside(floor: Floor, people: People, clearance_m: Floats) -> Floor:
    """The floor with a keep-out area around each box that comes near its heights."""
    low_m = people.centre_m - people.half_extent_m
    high_m = people.centre_m + people.half_extent_m
    rise_m = np.maximum(low_m[:, 2] - floor.high_m[2], floor.low_m[2] - high_m[:, 2]).clip(min=0)
    near = rise_m < clearance_m
    aside_m = np.sqrt(clearance_m[near] ** 2 - rise_m[near] ** 2)[:, None]
    areas_m = np.stack([low_m[near, :2] - aside_m, high_m[near, :2] + aside_m], axis=1)
    return replace(floor, keep_out_m=np.concatenate([floor.keep_out_m, areas_m]))


def _beside_or_above(floor: Floor, people: People, clearance_m: Floats, full_m: Floats) -> Floor:
    """The same, with a second layer over people's heads, up to where full power is allowed."""
    beside = _beside(floor, people, clearance_m)
    if len(beside.keep_out_m) == len(floor.keep_out_m):
        return floor
    heads_m = people.centre_m[:, 2] + people.half_extent_m[:, 2]
    lowest_m = float((heads_m + clearance_m).max())
    overhead = floor.at_heights(lowest_m, max(float((heads_m + full_m).max()), lowest_m))
    return replace(beside, overhead=overhead) if beside.has_room else overhead


def with_beacons(site: Site, new: Beacons) -> Site:
    """The site with these beacons as well, under unused ids."""
    old = site.beacons
    width = max(len(str(len(old) + len(new) - 1)), 2)
    ids = (new_id for number in count() if (new_id := f"b{number:0{width}}") not in old.row_of)
    columns = {
        column.name: np.concatenate([getattr(old, column.name), getattr(new, column.name)])
        for column in fields(Beacons)
        if column.name != "ids"
    }
    # A link measured under a new beacon's id was to some other beacon.
    site = keeping_gains_of(site, old.ids)
    return replace(site, beacons=Beacons(ids=(*old.ids, *islice(ids, len(new))), **columns))


def keeping_gains_of(site: Site, beacon_ids: Iterable[str]) -> Site:
    """The site without the measured links of other beacons, which no longer stand there."""
    kept = set(beacon_ids)
    gains = {link: gain for link, gain in site.measured_gains.items() if link[1] in kept}
    return replace(site, measured_gains=gains)


def add_beacons(site: Site, floor: Floor, near_m: Floats) -> Site:
    """The site with a beacon at the allowed place nearest to each of these points."""
    position_m = np.vstack([site.beacons.position_m, near_m])
    new = np.arange(len(position_m)) >= len(site.beacons)
    return with_beacons(site, standard_beacons(site, floor.settle(position_m, new)[new]))
