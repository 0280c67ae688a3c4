"""Walls as line segments on the floor plan, and which of them each straight path crosses.

Every wall has full height and no thickness, and costs the same at any angle of incidence: the
multi-wall model of COST 231.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pb_controller.model.arrays import Flags, Floats, Ints, Texts

# A point this close to a wall is on it, and so on neither side.
_ON_WALL_M = 1e-3
# A batch is large enough to hide the cost of each numpy call, and small enough to stay in cache.
_PATHS_AT_ONCE = 5000
_PLACES_AT_ONCE = 64

Points = NDArray[np.complex128]  # x + iy, in metres


@dataclass(frozen=True)
class Material:
    """One wall of usual thickness: `surface_db + bulk_db (f / 915 MHz)^frequency_exponent`.

    The two faces reflect alike at all frequencies. Absorption within grows as the conductivity
    does, whose exponent is from ITU-R P.2040, table 3.
    """

    surface_db: float
    bulk_db: float = 0.0
    frequency_exponent: float = 0.0

    def loss_db(self, frequency_hz: float) -> float:
        growth = float((frequency_hz / 915e6) ** self.frequency_exponent)
        return self.surface_db + self.bulk_db * growth


MATERIALS = {
    "concrete": Material(1.5, 5.5, 0.78),  # about 20 cm
    "brick": Material(1.0, 3.0, 0.16),  # about 15 cm
    "plasterboard": Material(1.0, 0.5, 0.94),  # two sheets on studs
    "wood": Material(1.5, 0.5, 1.07),
    "glass": Material(1.9, 0.1, 1.34),  # without a metal coating
    "metal": Material(20.0),  # what gets round it; nothing gets through
    "light": Material(3.4),  # the two classes of COST 231
    "heavy": Material(6.9),
}


@dataclass(frozen=True, eq=False)
class Walls:
    segments_m: Floats = field(default_factory=lambda: np.zeros((0, 2, 2)))  # (walls, end, x y)
    loss_db: Floats = field(default_factory=lambda: np.zeros(0))
    # Walls of one material have one loss. Where only a loss was stated, it is like "6 dB".
    material: Texts = field(default_factory=lambda: np.zeros(0, dtype=str))

    def __len__(self) -> int:
        return len(self.loss_db)

    def loss_between_db(
        self,
        targets_m: Floats,
        sources_m: Floats,
        targets: Ints,
        sources: Ints,
        facing: Floats | None = None,
    ) -> Floats:
        """The summed loss of the walls between each source and target; the two arrays broadcast.

        A point on a wall is in the rooms on both sides. But a source with a `facing` (sources,
        x y) that is not zero is mounted on the side that it faces.
        """
        shape = np.broadcast_shapes(targets.shape, sources.shape)
        loss_db = np.zeros(math.prod(shape))
        if not (len(self) and len(loss_db)):
            return loss_db.reshape(shape)
        targets = np.broadcast_to(targets, shape).ravel()
        sources = np.broadcast_to(sources, shape).ravel()
        target_points = _as_complex(targets_m)
        aims = None if facing is None else _as_complex(facing)
        for places, place, paths in _by_place(_as_complex(sources_m), sources):
            rays = _Rays(place, target_points[targets[paths]] - places[place])
            own_aims = None if aims is None else aims[sources[paths]]
            loss_db[paths] = rays.loss_db(self._in_sight(places, rays), own_aims)
        return loss_db.reshape(shape)

    @cached_property
    def _boxes_m(self) -> Floats:
        """Four rows: each wall's lowest x and y, and its highest."""
        low_m = self.segments_m.min(axis=1) - _ON_WALL_M
        high_m = self.segments_m.max(axis=1) + _ON_WALL_M
        return np.ascontiguousarray(np.hstack([low_m, high_m]).T)

    def _in_sight(self, places: Points, rays: "_Rays") -> "_Sightings":
        """For each place, the walls within the box around its rays."""
        axes = rays.offset.real, rays.offset.imag
        origin_m = np.array([places.real, places.imag])
        low_m = origin_m + [np.minimum.reduceat(axis, rays.first).clip(max=0) for axis in axes]
        high_m = origin_m + [np.maximum.reduceat(axis, rays.first).clip(min=0) for axis in axes]

        def overlaps(boxes_m: Floats, low_m: Floats, high_m: Floats) -> Flags:
            in_x = (boxes_m[0] <= high_m[0]) & (boxes_m[2] >= low_m[0])
            in_both: Flags = in_x & (boxes_m[1] <= high_m[1]) & (boxes_m[3] >= low_m[1])
            return in_both

        near = np.flatnonzero(overlaps(self._boxes_m, low_m.min(axis=1), high_m.max(axis=1)))
        place, wall = overlaps(
            self._boxes_m[:, near], low_m[..., None], high_m[..., None]
        ).nonzero()
        ends = _as_complex(self.segments_m[near])
        start = ends[wall, 0] - places[place]
        end = ends[wall, 1] - places[place]
        return _Sightings(place, start, end, self.loss_db[near][wall])


def _as_complex(points_m: Floats) -> Points:
    return points_m[..., 0] + 1j * points_m[..., 1]


def _by_place(source_points: Points, sources: Ints) -> Iterator[tuple[Points, Ints, Ints]]:
    """Paths in batches: the places that they start from, each one's place, and their numbers."""
    places, place_of_source = np.unique(source_points, return_inverse=True)
    place_of_path = place_of_source[sources]
    order = np.argsort(place_of_path, kind="stable")
    start = 0
    while start < len(order):
        paths = order[start : start + _PATHS_AT_ONCE]
        used, place = np.unique(place_of_path[paths], return_inverse=True)
        count = int(np.count_nonzero(place < _PLACES_AT_ONCE))
        yield places[used[:_PLACES_AT_ONCE]], place[:count], paths[:count]
        start += count


@dataclass(frozen=True, eq=False)
class _Sightings:
    """Walls as they are seen from places: one entry for each pair, with the place as origin."""

    place: Ints
    start: Points
    end: Points
    loss_db: Floats


@dataclass(frozen=True, eq=False)
class _Rays:
    """Paths from a few places, in order of place."""

    place: Ints
    offset: Points

    @cached_property
    def first(self) -> Ints:
        """Where each place's rays begin."""
        return np.flatnonzero(np.diff(self.place, prepend=-1))

    def loss_db(self, walls: _Sightings, aims: Points | None) -> Floats:
        """A wall hides an interval of bearings, so it is tested only against the rays in that."""
        along = walls.end - walls.start
        # A point times this has, as its imaginary part, its distance to the right of the wall.
        to_wall_frame = -along.conj() / np.abs(along)
        distance_m = (walls.start * to_wall_frame).imag  # positive for a wall that runs leftward
        in_line = np.abs(distance_m) <= _ON_WALL_M
        leftward = distance_m > 0

        bearing = _bearing(self.place, self.offset)
        order = np.argsort(bearing)
        right = _bearing(walls.place, np.where(leftward, walls.start, walls.end))
        left = _bearing(walls.place, np.where(leftward, walls.end, walls.start))
        # Half-open intervals: a ray through the joint of two walls in a row crosses one of them.
        start = np.searchsorted(bearing[order], right)
        stop = np.searchsorted(bearing[order], left)
        # An interval may wrap round, from the last of a place's rays to its first.
        wraps = np.flatnonzero((right > left) & ~in_line)
        bounds = np.append(self.first, len(order))
        wall = np.r_[np.arange(len(start)), wraps]
        start = np.r_[start, bounds[walls.place[wraps]]]
        stop = np.r_[stop, stop[wraps]]
        stop[wraps] = bounds[walls.place[wraps] + 1]
        count = np.where(in_line[wall], 0, stop - start)
        rank = np.arange(count.sum()) + np.repeat(start - count.cumsum() + count, count)

        # Scaled so that a ray which ends beyond the wall has an imaginary part above 1.
        to_reach = to_wall_frame * np.sign(distance_m) / (np.abs(distance_m) + _ON_WALL_M)
        crossed = (self.offset[order][rank] * np.repeat(to_reach[wall], count)).imag > 1
        loss_db = np.empty(len(order))
        lost_db = np.repeat(walls.loss_db[wall], count) * crossed
        loss_db[order] = np.bincount(rank, lost_db, len(order))
        if aims is None:
            return loss_db

        between_ends = (walls.start * walls.end.conj()).real <= _ON_WALL_M**2
        behind_db = np.zeros(len(order))
        for carrier in np.flatnonzero(in_line & between_ends):
            rays = slice(*bounds[walls.place[carrier] :][:2])
            side = np.sign((aims[rays] * to_wall_frame[carrier]).imag.round(9))
            behind = side * (self.offset[rays] * to_wall_frame[carrier]).imag < -_ON_WALL_M
            # At a joint, a source is on several pieces of one wall.
            behind_db[rays] = np.maximum(behind_db[rays], behind * walls.loss_db[carrier])
        return loss_db + behind_db


def _bearing(place: Ints, offset: Points) -> Floats:
    """The angle of each offset, raised by more than a full turn a place to keep places apart."""
    # Adding zero turns -0.0 into 0.0, so that one direction does not have two bearings.
    bearing: Floats = np.arctan2(offset.imag + 0.0, offset.real) + 8.0 * place
    return bearing
