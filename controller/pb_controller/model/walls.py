"""Walls as line segments on the floor plan, and which of them each straight path crosses.

Every wall has full height and no thickness, and costs the same at any angle of incidence: the
multi-wall model of COST 231.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints, Texts

# A point this close to a wall is on it, and so on neither side.
_ON_WALL_M = 1e-3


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
        loss_db = np.zeros(shape)
        if not (len(self) and loss_db.size):
            return loss_db
        targets = np.broadcast_to(targets, shape).ravel()
        sources = np.broadcast_to(sources, shape).ravel()
        low_m = self.segments_m.min(axis=1).T - _ON_WALL_M
        high_m = self.segments_m.max(axis=1).T + _ON_WALL_M
        for place_m, paths in _by_place(sources_m, sources):
            offset_m = targets_m[targets[paths], :2] - place_m
            # Only walls within the box around these paths can be in their way.
            first_m = place_m + offset_m.min(axis=0, initial=0.0)
            last_m = place_m + offset_m.max(axis=0, initial=0.0)
            near = (low_m[0] <= last_m[0]) & (high_m[0] >= first_m[0])
            near &= (low_m[1] <= last_m[1]) & (high_m[1] >= first_m[1])
            aims = None if facing is None else facing[sources[paths], :2]
            ends_m = self.segments_m[near] - place_m
            loss_db.flat[paths] = _loss_from_origin_db(offset_m, aims, ends_m, self.loss_db[near])
        return loss_db


def _by_place(sources_m: Floats, sources: Ints) -> Iterator[tuple[Floats, Ints]]:
    """Each distinct x and y that paths start from, and the numbers of those paths."""
    places, place_of_source = np.unique(sources_m[:, 0] + 1j * sources_m[:, 1], return_inverse=True)
    place_of_path = place_of_source[sources]
    order = np.argsort(place_of_path, kind="stable")
    starts = np.flatnonzero(np.diff(place_of_path[order])) + 1
    for paths in np.split(order, starts):
        place = places[place_of_path[paths[0]]]
        yield np.array([place.real, place.imag]), paths


def _loss_from_origin_db(
    targets_m: Floats, facing: Floats | None, ends_m: Floats, loss_db: Floats
) -> Floats:
    """The loss on the way from the origin to each target.

    A wall hides an interval of bearings. With the targets sorted by bearing, each wall is tested
    only against those in its interval, and not against all.
    """
    along_m = ends_m[:, 1] - ends_m[:, 0]
    normal = along_m[:, ::-1] * [1, -1] / np.hypot(along_m[:, 0], along_m[:, 1])[:, None]
    distance_m = np.vecdot(ends_m[:, 0], normal)  # of the wall's line, and positive if it runs left
    in_line = np.abs(distance_m) <= _ON_WALL_M

    bearing = _bearing(targets_m)
    order = np.argsort(bearing)
    end_bearing = _bearing(ends_m)
    # Half-open intervals: a path through the joint of two walls in a row crosses one of them.
    rank = np.searchsorted(bearing[order], end_bearing)
    leftward = distance_m > 0
    start = np.where(leftward, rank[:, 0], rank[:, 1])
    stop = np.where(leftward, rank[:, 1], rank[:, 0])
    wraps = leftward == (end_bearing[:, 0] > end_bearing[:, 1])
    count = np.where(in_line, 0, stop - start + len(order) * wraps)
    wall = np.repeat(np.arange(len(count)), count)
    step = np.arange(len(wall)) - np.repeat(count.cumsum() - count, count)
    target = order[(start[wall] + step) % len(order)]

    outward = normal * np.sign(distance_m)[:, None]
    reach_m = targets_m[target, 0] * outward[wall, 0] + targets_m[target, 1] * outward[wall, 1]
    crossed = reach_m > np.abs(distance_m)[wall] + _ON_WALL_M
    total_db = np.bincount(target, loss_db[wall] * crossed, len(order)).astype(float)

    carrying: Flags = in_line & (np.vecdot(ends_m[:, 0], ends_m[:, 1]) <= _ON_WALL_M**2)
    if facing is not None and carrying.any():
        side = np.sign((facing @ normal[carrying].T).round(9))
        behind = side * (targets_m @ normal[carrying].T) < -_ON_WALL_M
        # At a joint, the source is on several pieces of one wall.
        total_db += (behind * loss_db[carrying]).max(axis=1)
    return total_db


def _bearing(offset_m: Floats) -> Floats:
    # Adding zero turns -0.0 into 0.0, so that one direction does not have two bearings.
    return np.arctan2(offset_m[..., 1] + 0.0, offset_m[..., 0])
