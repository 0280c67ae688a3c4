"""Where a beacon may go: within bounds and heights and outside keep-out areas, or on mounts."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.site import Site
from pb_proto.errors import InputError

# A beacon pushed out of a keep-out area ends this far from it, so that rounding leaves it outside.
CLEARANCE_M = 0.01
# A mount this close to a beacon is taken.
SAME_PLACE_M = 0.002
_PAIRS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Floor:
    low_m: Floats  # (3,)
    high_m: Floats  # (3,)
    keep_out_m: Floats  # (areas, low and high, x and y)
    mounts_m: Floats | None = None  # (mounts, 3): when given, the only places
    level: bool = False  # whether a beacon keeps its height when it moves
    may_rise: bool = True  # whether beacons may go higher, to stay clear of people
    overhead: "Floor | None" = None  # more room, above the people who block parts of this floor

    @staticmethod
    def of(site: Site) -> "Floor":
        plan = site.settings.plan
        devices_m = site.devices.position_m
        low_m = devices_m.min(axis=0)
        high_m = devices_m.max(axis=0)
        if plan.bounds is not None:
            low_m[:2], high_m[:2] = np.transpose([plan.bounds.x, plan.bounds.y])
        if plan.height_m is not None:
            low_m[2] = high_m[2] = plan.height_m
        spans_m = np.array([[area.x, area.y] for area in plan.keep_out]).reshape(-1, 2, 2)
        return Floor(low_m, high_m, spans_m.transpose(0, 2, 1))

    def at_heights(self, lowest_m: float, highest_m: float) -> "Floor":
        low_m = np.append(self.low_m[:2], lowest_m)
        high_m = np.append(self.high_m[:2], highest_m)
        return replace(self, low_m=low_m, high_m=high_m, may_rise=False)

    def levelled(self) -> "Floor":
        """The same floor, for beacons that stay at whatever height they have."""
        return replace(self.at_heights(-np.inf, np.inf), level=True)

    def only_at(self, mounts_m: Floats) -> "Floor":
        """The same floor, with beacons allowed only at these points."""
        mounts_m = np.unique(mounts_m, axis=0)
        return replace(
            self, low_m=mounts_m.min(axis=0), high_m=mounts_m.max(axis=0), mounts_m=mounts_m
        )

    def shifted(self, by_m: Floats) -> "Floor":
        return replace(
            self,
            low_m=self.low_m + by_m,
            high_m=self.high_m + by_m,
            keep_out_m=self.keep_out_m + by_m[:2],
            mounts_m=None if self.mounts_m is None else self.mounts_m + by_m,
            overhead=self.overhead and self.overhead.shifted(by_m),
        )

    def around(self, points_m: Floats) -> "Floor":
        """The same floor, without the keep-out areas that are far from all these points."""
        centre_m, reach_m = _surroundings(points_m)
        near = (self.keep_out_m[:, 0] < centre_m[:2] + reach_m) & (
            self.keep_out_m[:, 1] > centre_m[:2] - reach_m
        )
        return replace(
            self,
            keep_out_m=self.keep_out_m[near.all(axis=1)],
            overhead=self.overhead and self.overhead.around(points_m),
        )

    def mounts_around(self, points_m: Floats) -> Ints:
        """The rows of the mounts that are not far from all these points."""
        return np.array(self._mount_tree.query_ball_point(*_surroundings(points_m)), dtype=int)

    def contains(self, position_m: Floats) -> Flags:
        """Which of these points a beacon may go to."""
        if self.mounts_m is not None:
            on_mount: Flags = self._mount_tree.query(position_m)[0] < SAME_PLACE_M
            return on_mount
        within = (position_m >= self.low_m - SAME_PLACE_M) & (
            position_m <= self.high_m + SAME_PLACE_M
        )
        inside: Flags = within.all(axis=-1) & ~self.kept_out(position_m)
        return inside if self.overhead is None else inside | self.overhead.contains(position_m)

    @property
    def has_room(self) -> bool:
        """Whether keep-out areas leave any of the floor."""
        return bool(len(self._open_m))

    def kept_out(self, position_m: Floats) -> Flags:
        flat_m = position_m[..., :2].reshape(-1, 2)
        inside = np.zeros(len(flat_m), dtype=bool)
        (left_m, bottom_m), (right_m, top_m) = self.keep_out_m.transpose(1, 2, 0)[..., None]
        for rows in _batches(len(flat_m), len(self.keep_out_m)):
            x_m, y_m = flat_m[rows].T
            within = (x_m >= left_m) & (x_m <= right_m) & (y_m >= bottom_m) & (y_m <= top_m)
            inside[rows] = within.any(axis=0)
        return inside.reshape(position_m.shape[:-1])

    def nearest(self, position_m: Floats) -> Floats:
        """The nearest points within the bounds and outside keep-out areas, mounts aside."""
        result_m: Floats = np.minimum(np.maximum(position_m, self.low_m), self.high_m)
        if len(self.keep_out_m) and (inside := self.kept_out(result_m)).any():
            if not self.has_room:
                raise InputError(
                    "no place is left for beacons outside keep-out areas and clear of people: "
                    "give wider plan.bounds, or a plan.height_m well above their heads"
                )
            result_m[inside, :2] = self._nearest_open_m(position_m[inside][:, :2])
        if self.overhead is None:
            return result_m
        above_m = self.overhead.nearest(position_m)
        to_above_m2 = np.square(above_m - position_m).sum(axis=-1, keepdims=True)
        to_level_m2 = np.square(result_m - position_m).sum(axis=-1, keepdims=True)
        return np.where(to_above_m2 < to_level_m2, above_m, result_m)

    def settle(self, position_m: Floats, movable: Flags) -> Floats:
        """Each movable beacon at its nearest allowed place; one beacon a mount."""
        result_m = position_m.copy()
        if self.mounts_m is None:
            result_m[movable] = self.nearest(position_m[movable])
            return result_m
        taken = self.taken_by(position_m[~movable])
        beacons = np.flatnonzero(movable)
        distance_m, nearest = self._mount_tree.query(position_m[beacons])
        for number in np.argsort(distance_m, kind="stable"):
            beacon = beacons[number]
            mount = nearest[number]
            if taken[mount]:
                mount = self._nearest_free_mount(position_m[beacon], taken)
            taken[mount] = True
            result_m[beacon] = self.mounts_m[mount]
        return result_m

    def taken_by(self, beacons_m: Floats) -> Flags:
        """Which mounts these beacons sit on."""
        taken = np.zeros(self._mount_tree.n, dtype=bool)
        taken[self.mounts_under(beacons_m)] = True
        return taken

    def mounts_under(self, beacons_m: Floats) -> Ints:
        """The rows of the mounts that these beacons sit on."""
        distance_m, mount = self._mount_tree.query(beacons_m)
        rows: Ints = mount[distance_m < SAME_PLACE_M]
        return rows

    def room(self, installed_m: Floats) -> float:
        """How many more beacons fit."""
        return np.inf if self.mounts_m is None else int((~self.taken_by(installed_m)).sum())

    def check_room(self, count: int, installed_m: Floats) -> None:
        if count > (room := self.room(installed_m)):
            raise InputError(f"{count} beacons do not fit on {room} free candidate points")

    def _nearest_free_mount(self, position_m: Floats, taken: Flags) -> int:
        """Looks among ever more of the nearest mounts. Of equally near ones, it takes the first."""
        count = 1
        while True:
            count = min(16 * count, len(taken))
            distance_m, mount = self._mount_tree.query(position_m, np.arange(count) + 1)
            best = np.lexsort([mount, distance_m, taken[mount]])[0]
            if not taken[mount[best]] or count == len(taken):
                return int(mount[best])

    def _nearest_open_m(self, flat_m: Floats) -> Floats:
        result_m = np.empty_like(flat_m, dtype=float)
        for rows in _batches(len(flat_m), len(self._open_m)):
            options_m = flat_m[rows, None].clip(self._open_m[:, 0], self._open_m[:, 1])
            best = np.square(options_m - flat_m[rows, None]).sum(axis=2).argmin(axis=1)
            result_m[rows] = options_m[np.arange(len(best)), best]
        return result_m

    @cached_property
    def _mount_tree(self) -> KDTree:
        return KDTree(self.mounts_m)

    @cached_property
    def _open_m(self) -> Floats:
        """Rectangles that together make up the allowed floor, shaped like `keep_out_m`."""
        areas_m = self.keep_out_m + np.array([[-CLEARANCE_M], [CLEARANCE_M]])
        (left_m, bottom_m, _) = self.low_m
        (right_m, top_m, _) = self.high_m
        edges_m = areas_m[:, :, 0].ravel()
        cuts_m = np.unique(edges_m[(edges_m > left_m) & (edges_m < right_m)])
        rectangles = []
        for from_m, to_m in pairwise([left_m, *cuts_m, right_m]):
            blocking_m = areas_m[(areas_m[:, 0, 0] < to_m) & (areas_m[:, 1, 0] > from_m), :, 1]
            free_from_m = bottom_m
            for start_m, end_m in [*sorted(blocking_m.tolist()), (np.inf, np.inf)]:
                if free_from_m <= min(start_m, top_m):
                    rectangles.append([[from_m, free_from_m], [to_m, min(start_m, top_m)]])
                free_from_m = max(free_from_m, end_m)
        return np.array(rectangles)


def _surroundings(points_m: Floats) -> tuple[Floats, float]:
    """The centre and radius of a ball that holds these points, with as much again around them."""
    centre_m = (points_m.min(axis=0) + points_m.max(axis=0)) / 2
    return centre_m, float(np.linalg.norm(np.ptp(points_m, axis=0))) + SAME_PLACE_M


def _batches(points: int, rectangles: int) -> list[slice]:
    size = max(_PAIRS_AT_ONCE // max(rectangles, 1), 1)
    return [slice(start, start + size) for start in range(0, points, size)]
