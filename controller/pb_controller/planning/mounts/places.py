"""The places where a new beacon could go, and the directions in which it could point."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.beacons import Beacons
from pb_controller.model.radio import MIN_DISTANCE_M
from pb_controller.model.site import Site
from pb_controller.planning.floor import SAME_PLACE_M, Floor
from pb_controller.planning.new_beacons import (
    floor_for_new_beacons,
    read_candidates,
    standard_beacons,
)
from pb_controller.planning.steady import typical_need_w
from pb_proto.errors import InputError

# Above furniture and clear of heads, yet under a low office ceiling.
WALL_HEIGHT_M = 2.4
# From a wall's centre line to the antenna: half a thick wall, and a bracket.
_STANDOFF_M = 0.2
# Walls are sampled at this spacing, and no place is nearer to a sample than `_WALL_CLEARANCE_M`.
_WALL_SAMPLE_M = 0.1
_WALL_CLEARANCE_M = 0.15
# Places are this share of a beacon's range apart, or closer until there are about `_FEWEST_PLACES`.
_SPACING_PER_RANGE = 0.25
_FEWEST_PLACES = 400
# Beyond this many, places are spread more thinly, which bounds memory.
_MOST_PLACES = 60_000
# Azimuths are half a beamwidth apart, within these limits.
_AZIMUTH_STEP_DEG = (10.0, 30.0)
# A bracket on a wall turns this far to either side.
_SWIVEL_DEG = 60.0
# Tilts aim at the devices' height at these shares of the range. The steeper one is only tried if
# it differs by `_DISTINCT_TILT_DEG`.
_AIM_SHARES = (0.7, 0.25)
_DISTINCT_TILT_DEG = 20.0
# An installer sets an angle to about this precision.
_ANGLE_STEP_DEG = 5.0
_FINE_AZIMUTHS_DEG = (0.0, -5.0, 5.0, -10.0, 10.0, -15.0, 15.0)
_FINE_TILTS_DEG = (0.0, -10.0, 10.0, -20.0, 20.0)


@dataclass(frozen=True, eq=False)
class Places:
    """Each place holds at most one beacon, which points in one of the place's directions."""

    beacons: Beacons  # the beacon that each place would get; a direction stated here is fixed
    facing_deg: Floats  # (places,): the azimuth straight out of its wall; NaN if on no wall
    azimuth_deg: Floats  # (places, directions)
    tilt_deg: Floats  # (places, directions)

    def __len__(self) -> int:
        return len(self.beacons)

    def take(self, rows: Ints) -> "Places":
        beacons = self.beacons.take(rows)
        return Places(beacons, self.facing_deg[rows], self.azimuth_deg[rows], self.tilt_deg[rows])

    def held_by(self, beacons_m: Floats) -> Flags:
        """Which places these beacons are at."""
        held: Flags = KDTree(beacons_m).query(self.beacons.position_m)[0] < SAME_PLACE_M
        return held

    def pointing(self, direction: Ints | int) -> Beacons:
        """Every place's beacon, in this one of its directions."""
        rows = np.arange(len(self))
        azimuth_deg = self.azimuth_deg[rows, direction]
        return replace(
            self.beacons, azimuth_deg=azimuth_deg, tilt_deg=self.tilt_deg[rows, direction]
        )

    def around(self, direction: Ints) -> "Places":
        """The same places with directions in small steps around these. The first is unchanged."""
        now = self.pointing(direction)
        turn_deg, dip_deg = (
            each.ravel() for each in np.meshgrid(_FINE_AZIMUTHS_DEG, _FINE_TILTS_DEG)
        )
        azimuth_deg = now.azimuth_deg[:, None] + turn_deg
        swivel_deg = (azimuth_deg - self.facing_deg[:, None] + 180) % 360 - 180
        azimuth_deg = np.where(abs(swivel_deg) > _SWIVEL_DEG, now.azimuth_deg[:, None], azimuth_deg)
        tilt_deg = (now.tilt_deg[:, None] + dip_deg).clip(-90.0, 90.0)
        return _with_stated_directions(self.beacons, self.facing_deg, azimuth_deg, tilt_deg)


def free_places(site: Site, model: Beacons | None = None) -> Places:
    """Every allowed place that holds no beacon yet. Each gets a copy of `model`, if given."""
    plan = site.settings.plan
    if plan.candidates is not None:
        beacons = _allowed_candidates(site)
        facing_deg = np.full(len(beacons), np.nan)
        if model is not None:
            beacons = replace(
                _copies(model, beacons.position_m),
                azimuth_deg=beacons.azimuth_deg,
                tilt_deg=beacons.tilt_deg,
            )
    else:
        if model is None:
            model = standard_beacons(site, np.zeros((1, 3)))
        else:
            model = replace(model, azimuth_deg=np.full(1, np.nan), tilt_deg=np.full(1, np.nan))
        find = _along_walls if plan.mount == "walls" else _on_a_grid
        position_m, facing_deg = find(site, range_m(site, model))
        beacons = _copies(model, position_m)
    places = with_directions(site, beacons, facing_deg)
    return places.take(np.flatnonzero(~places.held_by(site.beacons.position_m)))


def with_directions(site: Site, beacons: Beacons, facing_deg: Floats) -> Places:
    """These beacons' places, each with the directions that are worth trying there."""
    if not _to_be_aimed(beacons).any():
        return Places(beacons, facing_deg, beacons.azimuth_deg[:, None], beacons.tilt_deg[:, None])
    half_width_deg = np.nan_to_num(beacons.beamwidth_deg, nan=360.0).min() / 2
    step_deg = float(_rounded_deg(np.clip(half_width_deg, *_AZIMUTH_STEP_DEG)))
    if np.isnan(facing_deg).all():
        turns_deg = np.arange(0.0, 360.0, step_deg)
    else:
        steps = _SWIVEL_DEG // step_deg
        turns_deg = step_deg * np.arange(-steps, steps + 1)

    drop_m = beacons.position_m[:, 2] - np.median(site.devices.position_m[:, 2])
    ahead_m = range_m(site, beacons) * np.array(_AIM_SHARES)
    tilts_deg = _rounded_deg(np.degrees(np.arctan2(drop_m[:, None], ahead_m)))
    if np.ptp(tilts_deg, axis=1).max() < _DISTINCT_TILT_DEG:
        tilts_deg = tilts_deg[:, :1]
    azimuth_deg = np.nan_to_num(facing_deg)[:, None] + np.tile(turns_deg, tilts_deg.shape[1])
    tilt_deg = tilts_deg.repeat(len(turns_deg), axis=1)
    if np.isnan(facing_deg).all() and (drop_m > 0).any():  # also straight down
        azimuth_deg = np.pad(azimuth_deg, ((0, 0), (0, 1)))
        tilt_deg = np.pad(tilt_deg, ((0, 0), (0, 1)), constant_values=90.0)
    return _with_stated_directions(beacons, facing_deg, azimuth_deg, tilt_deg)


def range_m(site: Site, beacons: Beacons) -> float:
    """How far ahead the strongest of these beacons feeds a typical device, with no wall between."""
    strongest = int((beacons.max_power_w * site.antennas_of(beacons).gain).argmax())
    probe = replace(
        beacons.take(np.array([strongest])),
        position_m=np.zeros((1, 3)),
        azimuth_deg=np.zeros(1),
        tilt_deg=np.zeros(1),
    )
    distance_m = np.geomspace(MIN_DISTANCE_M, 1e4, 200)
    ahead_m = distance_m[:, None] * np.array([1.0, 0.0, 0.0])
    rows = np.arange(len(distance_m))
    gain = site.channel_without_walls.gain(ahead_m, site.antennas_of(probe), rows, rows * 0)
    fed = gain * probe.max_power_w * np.median(site.device_factor) >= typical_need_w(site)
    return float(distance_m[fed].max(initial=MIN_DISTANCE_M))


def _to_be_aimed(beacons: Beacons) -> Flags:
    has_beam = ~np.isnan(beacons.beamwidth_deg) | (beacons.pattern != "")
    aimed: Flags = has_beam & np.isnan(beacons.azimuth_deg)
    return aimed


def _with_stated_directions(
    beacons: Beacons, facing_deg: Floats, azimuth_deg: Floats, tilt_deg: Floats
) -> Places:
    """A stated azimuth fixes the whole direction. A stated tilt leaves the azimuth free."""
    free = _to_be_aimed(beacons)[:, None]
    stated_tilt_deg = beacons.tilt_deg[:, None]
    azimuth_deg = np.where(free, azimuth_deg % 360, beacons.azimuth_deg[:, None])
    tilt_deg = np.where(free & np.isnan(stated_tilt_deg), tilt_deg + 0.0, stated_tilt_deg)
    return Places(beacons, facing_deg, azimuth_deg, tilt_deg)


def _rounded_deg(angle_deg: Floats) -> Floats:
    return _ANGLE_STEP_DEG * np.round(angle_deg / _ANGLE_STEP_DEG)


def _copies(model: Beacons, position_m: Floats) -> Beacons:
    return replace(model.take(np.zeros(len(position_m), dtype=np.int64)), position_m=position_m)


def _allowed_candidates(site: Site) -> Beacons:
    """The candidates that the floor allows. Of rows alike in place and direction, the first."""
    candidates = read_candidates(site)
    allowed = floor_for_new_beacons(site).contains(candidates.position_m)
    direction_deg = np.nan_to_num([candidates.azimuth_deg, candidates.tilt_deg]).T
    _, first = np.unique(np.hstack([candidates.position_m, direction_deg]), True, axis=0)
    return candidates.take(np.sort(first[allowed[first]]))


def _on_a_grid(site: Site, reach_m: float) -> tuple[Floats, Floats]:
    """Points of a square grid that are within range of a device."""
    floor = floor_for_new_beacons(site)
    size_m = floor.high_m[:2] - floor.low_m[:2]
    fine_m = max(math.sqrt(size_m.prod() / _FEWEST_PLACES), size_m.max() / _FEWEST_PLACES)
    spacing_m = max(min(_SPACING_PER_RANGE * reach_m, fine_m), MIN_DISTANCE_M / 2)
    devices_m = site.devices.position_m.clip(floor.low_m, floor.high_m)
    while True:
        cells = np.unique(np.round((devices_m - floor.low_m)[:, :2] / spacing_m), axis=0)
        for axis in range(2):
            steps = math.ceil(min(reach_m, size_m[axis]) / spacing_m)
            shifts = np.arange(-steps, steps + 1)[:, None] * np.eye(2)[axis]
            cells = np.unique((cells[:, None] + shifts).reshape(-1, 2), axis=0)
        flat_m = floor.low_m[:2] + cells * spacing_m
        flat_m = flat_m[(flat_m > floor.low_m[:2] - spacing_m).all(axis=1)]
        flat_m = flat_m[(flat_m < floor.high_m[:2] + spacing_m).all(axis=1)]
        if len(flat_m) <= _MOST_PLACES:
            break
        spacing_m *= max(math.sqrt(len(flat_m) / _MOST_PLACES), 1.1)
    wanted_m = np.column_stack([flat_m, np.full(len(flat_m), np.median(devices_m[:, 2]))])
    position_m = floor.nearest(wanted_m)
    if not floor.may_rise:  # a layer above people, or a stated height: go as high as helps
        position_m[:, 2] = floor.high_m[2]
    elif floor.overhead is not None:
        above_m = floor.overhead.nearest(wanted_m[floor.kept_out(wanted_m)])
        above_m[:, 2] = floor.overhead.high_m[2]
        position_m = np.vstack([position_m, above_m])
    position_m = np.unique(position_m.round(3) + 0.0, axis=0)
    clear = _clear_of_walls(site.walls.segments_m, position_m)
    position_m = position_m[clear] if clear.any() else position_m
    return position_m, np.full(len(position_m), np.nan)


def _along_walls(site: Site, reach_m: float) -> tuple[Floats, Floats]:
    """Points in front of both faces of every wall, and the azimuth that each faces."""
    walls_m = _mounting_walls_m(site)
    floor = _floor_inside(site, walls_m)
    faces_m = np.concatenate([walls_m, walls_m[:, ::-1]])
    along_m = faces_m[:, 1] - faces_m[:, 0]
    total_m = float(np.linalg.norm(along_m, axis=1).sum())
    spacing_m = min(_SPACING_PER_RANGE * reach_m, total_m / _FEWEST_PLACES)
    on_wall_m, face = _points_along(faces_m, max(spacing_m, MIN_DISTANCE_M, total_m / _MOST_PLACES))
    facing = np.arctan2(along_m[face, 0], -along_m[face, 1])  # to the left of the face
    flat_m = on_wall_m + _STANDOFF_M * np.column_stack([np.cos(facing), np.sin(facing)])
    position_m = np.column_stack([flat_m, np.full(len(flat_m), floor.low_m[2])]).round(3) + 0.0
    allowed = floor.contains(position_m) & _clear_of_walls(walls_m, position_m)
    allowed &= _sees_a_device(site, position_m)
    if not allowed.any():
        raise InputError(
            "no wall that faces a device is within plan.bounds, outside keep-out areas and clear "
            "of people"
        )
    return position_m[allowed], np.degrees(facing[allowed]).round() % 360


def _mounting_walls_m(site: Site) -> Floats:
    """The site's walls. Where none are drawn, the edges of `plan.bounds`."""
    bounds = site.settings.plan.bounds
    if len(site.walls):
        return site.walls.segments_m
    if bounds is None:
        raise InputError(
            "plan.mount = 'walls' needs radio.walls, or the room's size as plan.bounds"
        )
    corners_m = np.array([[bounds.x[x], bounds.y[y]] for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
    return np.stack([corners_m, np.roll(corners_m, -1, axis=0)], axis=1)


def _floor_inside(site: Site, walls_m: Floats) -> Floor:
    """The floor at the height of wall mounts. Unless bounded, it spans the walls and devices."""
    plan = site.settings.plan
    floor = Floor.of(site)
    low_m = floor.low_m.copy()
    high_m = floor.high_m.copy()
    if plan.bounds is None:
        low_m[:2] = np.minimum(low_m[:2], walls_m.min(axis=(0, 1)))
        high_m[:2] = np.maximum(high_m[:2], walls_m.max(axis=(0, 1)))
    height_m = WALL_HEIGHT_M if plan.height_m is None else plan.height_m
    floor = replace(floor, low_m=low_m, high_m=high_m).at_heights(height_m, height_m)
    return floor_for_new_beacons(site, floor)


def _sees_a_device(site: Site, position_m: Floats) -> Flags:
    """Whether a nearby device is in view. This rules out the outside of a building."""
    nearby = min(len(site.devices), 16)  # enough to include one of the same room
    devices_m = site.devices.position_m
    near = KDTree(devices_m).query(position_m, range(1, nearby + 1))[1]
    places = np.arange(len(position_m))[:, None]
    loss_db = site.walls.loss_between_db(devices_m, position_m, near, places)
    in_view: Flags = (loss_db == 0).any(axis=1)
    return in_view


def _clear_of_walls(walls_m: Floats, position_m: Floats) -> Flags:
    samples_m, _ = _points_along(walls_m, _WALL_SAMPLE_M)
    clear: Flags = KDTree(samples_m).query(position_m[:, :2])[0] > _WALL_CLEARANCE_M
    return clear


def _points_along(segments_m: Floats, spacing_m: float) -> tuple[Floats, Ints]:
    """The middles of equal pieces of each segment, and the segment that each lies on."""
    along_m = segments_m[:, 1] - segments_m[:, 0]
    pieces = np.ceil(np.linalg.norm(along_m, axis=1) / spacing_m).astype(np.int64)
    segment = np.repeat(np.arange(len(pieces)), pieces)
    piece = np.arange(len(segment)) - (np.cumsum(pieces) - pieces)[segment]
    share = (piece + 0.5) / pieces[segment]
    return segments_m[segment, 0] + share[:, None] * along_m[segment], segment
