"""A whole site's beacons while they are being planned, and the patches taken from them.

A small site is one patch. On a large one, a patch sees the other beacons only as the power that
they deliver, so no step holds a devices x beacons array.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.field import Field
from pb_controller.model.geometry import Geometry
from pb_controller.model.radio import MIN_DISTANCE_M, PowerLaw
from pb_controller.model.site import MOBILE_HOP_M, Site
from pb_controller.planning.floor import Floor
from pb_controller.planning.gradient.patch import PEAK, STEADY, OccupiedCells, Patch, Trials
from pb_controller.planning.people import People
from pb_controller.planning.steady import can_be_helped, incident_need_w

# Draw is noisy and batteries are small, so where the beacon count allows, full power gives every
# device this share more RF power than its mean draw takes, even if `plan.margin` asks for less.
SPARE_HEADROOM = 0.2

# A search costs about the square of its beacons, so a site with more than this is cut into patches.
WHOLE_SITE_BEACONS = 32
PATCH_BEACONS = 16
# A patch includes the devices and cells nearest to this many beacons: its own, and those around.
_SURROUNDING_BEACONS = 33
# A sweep goes on until every beacon has been among this many at the centre of some patch.
_CENTRAL_BEACONS = 13
# Beacons move within their patches between refreshes. So a beacon's neighbours are looked for among
# this many that were nearest at the last one.
_POSSIBLE_NEIGHBOURS = 4 * _SURROUNDING_BEACONS
# A refresh that is not exact works out this many links of each device and cell.
_NEAR_LINKS = 16


@dataclass(frozen=True, eq=False)
class SitePatch:
    """A patch, its present placement, and where both belong in the site."""

    patch: Patch
    start: Trials
    origin_m: Floats
    beacons: Ints
    devices: Ints
    cells: Ints


class Placement:
    """Beacon positions and powers, and what they deliver. Changed in place."""

    def __init__(
        self,
        site: Site,
        floor: Floor,
        movable: Flags,
        headroom: float = SPARE_HEADROOM,
        exact: bool = True,
    ) -> None:
        """`exact` is as in `refresh`."""
        need_w = incident_need_w(site)
        served = can_be_helped(need_w)
        settings = site.settings
        beacons = site.beacons
        self.site = site
        self.floor = floor
        self.movable = movable
        self.headroom = max(settings.plan.margin, headroom)
        self.devices_m = site.devices.position_m[served]
        self._need_w = (need_w / site.device_factor)[served]
        self._priority = site.devices.priority[served]
        # Beams and walls are beyond this search. Only mobile beacons use it on such a site.
        gain = float(site.antennas.gain.max())
        self._law = site.channel.distance_law(site.antennas) or site.propagation.law.times(gain)
        self._density_law = site.density.law(gain)
        self._cells = People.cells(site)
        self._half_extent_m = self._cells.half_extent_m + 2 * MOBILE_HOP_M * beacons.mobile.any()
        self.position_m = beacons.position_m.copy()
        self.power_w = np.array([beacons.max_power_w, beacons.max_power_w])
        self.present = np.ones(len(beacons), dtype=bool)
        self.count = len(beacons)  # of those present
        self._distant: list[Floats | float] = [0.0, 0.0]
        self.refresh(exact)
        self._scale_powers()

    @property
    def is_one_patch(self) -> bool:
        return self.count <= WHOLE_SITE_BEACONS

    @property
    def is_limited(self) -> bool:
        """Whether exposure or a budget may keep beacons from their full power."""
        return bool(len(self._cells)) or self.site.settings.control.budget_w is not None

    def lower_peak_powers(self, times_steady: float) -> None:
        np.minimum(self.power_w[PEAK], times_steady * self.power_w[STEADY], out=self.power_w[PEAK])
        self._deliver()

    def refresh(self, exact: bool = True) -> None:
        """Recompute what patches only keep up to date near themselves.

        Unless `exact`, distant beacons are taken to deliver what they did at the last exact
        refresh, or nothing before the first. On a large site that is ten times quicker.
        """
        self._rows = np.flatnonzero(self.present)
        beacons_m = self.position_m[self._rows]
        centre_m = self._cells.centre_m
        self._tree = KDTree(beacons_m)
        self._exact = exact
        build = Field.between if exact else _near_field
        self._fields: list[Field] = []  # the old ones go first: they may take gigabytes
        self._fields = [
            build(self.devices_m, beacons_m, self._law),
            build(centre_m, beacons_m, self._density_law, self._half_extent_m),
        ]
        self._deliver()
        self._device_beacon = self._rows[self._tree.query(self.devices_m)[1]]
        self._devices_of = _Groups(self._device_beacon, len(self.present))
        self._cells_of = _Groups(self._rows[self._tree.query(centre_m)[1]], len(self.present))
        if self.floor.mounts_m is not None:
            self._taken = self.floor.taken_by(beacons_m)

    def sweep(
        self, around: Flags, rng: np.random.Generator, first: Flags | None = None
    ) -> Iterator[tuple[SitePatch, float]]:
        """Patches that take in all these beacons, each with the share of the work done."""
        waiting = around & self.present
        order = rng.permutation(np.flatnonzero(waiting))
        if first is not None:
            order = order[np.argsort(~first[order], kind="stable")]
        left = len(order)
        for beacon in order:
            if waiting[beacon] and self.present[beacon]:
                near = self.neighbours(beacon)
                done = 1 - left / len(order)
                central = near if self.is_one_patch else near[:_CENTRAL_BEACONS]
                left -= int(waiting[central].sum())
                waiting[central] = False
                if (part := self.patch_of(near)) is not None:
                    yield part, done**2  # late patches mostly overlap earlier ones

    def neighbours(self, beacon: int) -> Ints:
        """This beacon, then those around it, nearest first."""
        rows = np.union1d(
            self.nearest_beacons(self.position_m[beacon], _POSSIBLE_NEIGHBOURS), beacon
        )
        rows = rows[self.present[rows]]
        away_m2 = np.square(self.position_m[rows] - self.position_m[beacon]).sum(axis=1)
        away_m2[rows == beacon] = -1.0
        last = min(_SURROUNDING_BEACONS, len(rows) - 1)
        near = np.argpartition(away_m2, last)[:_SURROUNDING_BEACONS]
        return rows[near[np.argsort(away_m2[near], kind="stable")]]

    def nearest_beacons(self, points_m: Floats, count: int) -> Ints:
        """The beacons that were among the `count` nearest to any point at the last refresh."""
        nearest: Ints = self._tree.query(points_m, min(count, len(self._rows)))[1]
        return self._rows[np.unique(nearest)]

    def targets_of(self, beacons: Ints) -> tuple[Ints, Ints]:
        """The devices and occupied cells to which one of these was nearest at the last refresh."""
        return self._devices_of.members(beacons), self._cells_of.members(beacons)

    def device_counts(self) -> Ints:
        """For each beacon, to how many devices it was nearest at the last refresh."""
        return np.bincount(self._device_beacon, minlength=len(self.present))

    def beside_short_devices(self, margin: float) -> Flags:
        """The beacons nearest to devices with less than this margin."""
        flags = np.zeros_like(self.present)
        flags[self._device_beacon[self.coverage[PEAK] < 1 + margin]] = True
        return flags

    def short_devices_m(self, margin: float) -> Floats:
        return self.devices_m.compress(self.coverage[PEAK] < 1 + margin, axis=0)

    def count_short(self, part: SitePatch, margin: float) -> int:
        return int(np.count_nonzero(self.coverage[PEAK, part.devices] < 1 + margin))

    def restore_removed(self, spots_m: Floats) -> None:
        """Put every removed beacon near one of these spots."""
        removed = ~self.present
        self.position_m[removed] = spots_m[: removed.sum()]
        self.position_m = self.floor.settle(self.position_m, removed)
        self.present[:] = True
        self.count = len(self.present)
        self.refresh()

    def patch_of(self, near: Ints) -> SitePatch | None:
        """The patch of the first of these beacons; None if it has nothing to move or to serve."""
        whole = self.is_one_patch
        beacons = np.sort(near if whole else near[:PATCH_BEACONS])
        devices, cells = self._targets_around(near)
        if not len(devices) or not self.movable[beacons].any():
            return None
        coverage = self.coverage[:, devices] - self._coverage(devices, beacons)
        load = self._load[:, cells] - (self._exposure(cells, beacons) if len(cells) else 0.0)
        return self._cut(beacons, devices, cells, coverage, load)

    def part_of(self, beacons: Ints, devices: Ints, cells: Ints) -> SitePatch:
        """These as a patch, but with all that each target receives as its `outside` figure."""
        return self._cut(beacons, devices, cells, self.coverage[:, devices], self._load[:, cells])

    def adopt(self, part: SitePatch, trials: Trials) -> None:
        """Take the first trial as the placement of the patch's beacons."""
        moved = (trials.position_m[0] != self.position_m[part.beacons] - part.origin_m).any(axis=1)
        self._mark_mounts(part.beacons[moved], taken=False)
        self.position_m[part.beacons[moved]] = trials.position_m[0, moved] + part.origin_m
        self._mark_mounts(part.beacons[moved], taken=True)
        self._steady_w += trials.power_w[0, STEADY].sum() - self.power_w[STEADY, part.beacons].sum()
        self.power_w[:, part.beacons] = trials.power_w[0]
        self.coverage[:, part.devices] = part.patch.outside + self._coverage(
            part.devices, part.beacons
        )
        if (people := part.patch.people) is not None:
            self._load[:, part.cells] = people.outside + self._exposure(part.cells, part.beacons)

    def remove(self, beacons: Ints) -> None:
        self.present[beacons] = False
        self.count -= len(beacons)
        self._mark_mounts(beacons, taken=False)
        self._steady_w -= self.power_w[STEADY, beacons].sum()

    def without_one(self, part: SitePatch) -> SitePatch:
        """The patch with a beacon fewer. It starts from every way to leave out a movable one."""
        movable = np.flatnonzero(part.patch.movable)
        kept = np.delete(np.arange(len(part.beacons)), movable[-1])
        places = np.where(kept == movable[:, None], movable[-1], kept)
        start = Trials(
            part.start.position_m[0, places], part.start.power_w[0][:, places].swapaxes(0, 1)
        )
        patch = replace(part.patch.with_beacons(kept), headroom=part.patch.margin)
        return replace(part, patch=patch, start=start, beacons=part.beacons[kept])

    def as_site(self) -> Site:
        """The site with these beacons; those that moved are rounded to millimetres."""
        rows = np.flatnonzero(self.present)
        position_m = self.position_m[rows]
        before_m = self.site.beacons.position_m[rows]
        moved = (position_m != before_m).any(axis=1)
        position_m = np.where(moved[:, None], position_m.round(3) + 0.0, before_m)
        position_m = self.floor.settle(position_m, moved)
        return replace(
            self.site, beacons=replace(self.site.beacons.take(rows), position_m=position_m)
        )

    def _targets_around(self, near: Ints) -> tuple[Ints, Ints]:
        """The devices and the occupied cells whose nearest beacon is one of these."""
        if self.is_one_patch:
            return self.targets_of(self._rows)
        # Nearest beacons date from the last refresh, and may have moved or been removed since.
        earlier = self.nearest_beacons(self.position_m[near[0]], _SURROUNDING_BEACONS)
        return self.targets_of(np.union1d(near, earlier))

    def _cut(
        self, beacons: Ints, devices: Ints, cells: Ints, outside: Floats, outside_load: Floats
    ) -> SitePatch:
        site = self.site
        devices_m = self.devices_m[devices]
        origin_m = (devices_m.min(axis=0) + devices_m.max(axis=0)) / 2
        own_m = devices_m[self.is_one_patch | np.isin(self._device_beacon[devices], beacons)]
        nearest_m = KDTree(self.position_m[beacons]).query(own_m if len(own_m) else devices_m)[0]
        people = OccupiedCells(
            self._cells.centre_m[cells] - origin_m,
            self._half_extent_m[cells],
            np.maximum(outside_load, 0.0),
            self._cells.limit_w_m2[cells],
            self._density_law,
        )
        patch = Patch(
            devices_m=devices_m - origin_m,
            need_w=self._need_w[devices],
            priority=self._priority[devices],
            outside=np.maximum(outside, 0.0),
            movable=self.movable[beacons],
            held=np.zeros(len(beacons), dtype=bool),
            failsafe_w=site.beacons.failsafe_w[beacons],
            max_power_w=site.beacons.max_power_w[beacons],
            law=self._law,
            floor=self._floor_for(beacons, devices_m).shifted(-origin_m),
            spacing_m=max(float(nearest_m.mean()), MIN_DISTANCE_M),
            margin=site.settings.plan.margin,
            headroom=self.headroom,
            people=people if len(cells) else None,
            budget_w=self._budget_share_w(beacons),
        )
        start = Trials(self.position_m[beacons][None] - origin_m, self.power_w[:, beacons][None])
        return SitePatch(patch, start, origin_m, beacons, devices, cells)

    def _budget_share_w(self, beacons: Ints) -> float | None:
        """These beacons' part of the budget, in proportion to their steady power."""
        budget_w = self.site.settings.control.budget_w
        if budget_w is None or len(beacons) == self.count:
            return budget_w
        return budget_w * float(self.power_w[STEADY, beacons].sum() / (self._steady_w or 1.0))

    def _scale_powers(self) -> None:
        """Start near the limits and the typical need, since a descent only goes so far."""
        peak_w = self.power_w[PEAK]
        budget_w = self.site.settings.control.budget_w
        if self._load.size:
            cells = KDTree(self._cells.centre_m).query(self.position_m)[1]
            peak_w /= np.maximum(self._load[PEAK, cells], 1.0)
        if budget_w is not None and peak_w.sum() > budget_w:
            peak_w *= budget_w / peak_w.sum()
        typical = float(np.median(self.coverage[STEADY])) if len(self.devices_m) else 1.0
        self.power_w[STEADY] = np.minimum(self.power_w[STEADY] / max(typical, 1.0), peak_w)
        self._deliver()

    def _deliver(self) -> None:
        self._steady_w = self.power_w[STEADY, self._rows].sum()
        received = [self._delivered(field, self._rows) for field in self._fields]
        for number, field in enumerate(self._fields):
            if self._exact:
                links = np.s_[:, :_NEAR_LINKS]
                near = Field(field.near_source[links], field.near_gain[links], field.source_count)
                self._distant[number] = received[number] - self._delivered(near, self._rows)
            else:
                received[number] += self._distant[number]
        self.coverage = received[0] / self._need_w
        self._load = received[1] / self._cells.limit_w_m2

    def _floor_for(self, beacons: Ints, devices_m: Floats) -> Floor:
        """The floor near these beacons and devices, less the mounts that other beacons take."""
        floor = self.floor
        beacons_m = self.position_m[beacons]
        points_m = np.vstack([beacons_m, devices_m])
        if floor.mounts_m is None:
            return floor if self.is_one_patch else floor.around(points_m)
        near = (
            np.arange(len(floor.mounts_m)) if self.is_one_patch else floor.mounts_around(points_m)
        )
        free = np.union1d(near[~self._taken[near]], floor.mounts_under(beacons_m))
        return replace(floor, mounts_m=floor.mounts_m[free])

    def _mark_mounts(self, beacons: Ints, taken: bool) -> None:
        if self.floor.mounts_m is not None:
            self._taken[self.floor.mounts_under(self.position_m[beacons])] = taken

    def _coverage(self, devices: Ints, beacons: Ints) -> Floats:
        links = Field.between(self.devices_m[devices], self.position_m[beacons], self._law)
        return self._delivered(links, beacons) / self._need_w[devices]

    def _exposure(self, cells: Ints, beacons: Ints) -> Floats:
        centre_m = self._cells.centre_m
        half_m = self._half_extent_m
        beacons_m = self.position_m[beacons]
        links = Field.between(centre_m[cells], beacons_m, self._density_law, half_m[cells])
        return self._delivered(links, beacons) / self._cells.limit_w_m2[cells]

    def _delivered(self, links: Field, beacons: Ints) -> Floats:
        return np.array([links.apply(power_w) for power_w in self.power_w[:, beacons]])


def _near_field(
    targets_m: Floats, beacons_m: Floats, law: PowerLaw, half_extent_m: Floats | None = None
) -> Field:
    ranks = np.arange(min(_NEAR_LINKS, len(beacons_m))) + 1
    nearest = KDTree(beacons_m).query(targets_m, ranks, workers=-1)[1]
    beacon, distance_m = Geometry(targets_m, beacons_m, half_extent_m).nearest_first(nearest)
    return Field(beacon, law(distance_m), len(beacons_m))


class _Groups:
    """The items that belong to each owner."""

    def __init__(self, owner: Ints, owners: int) -> None:
        self._items = np.argsort(owner, kind="stable")
        self._sizes = np.bincount(owner, minlength=owners)
        self._ends = np.cumsum(self._sizes)

    def members(self, owners: Ints) -> Ints:
        """Those of all these distinct owners, in rising order."""
        sizes = self._sizes[owners]
        places = np.arange(sizes.sum()) + np.repeat(self._ends[owners] - np.cumsum(sizes), sizes)
        return np.sort(self._items[places])
