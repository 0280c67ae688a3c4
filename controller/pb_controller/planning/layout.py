"""A whole site's beacons while they are being planned, cut into patches to work on.

A small site is one patch. On a large one, a patch sees the other beacons only as the power that
they deliver, so no step holds a devices x beacons array.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.field import Field
from pb_controller.model.radio import MIN_DISTANCE_M, PowerLaw
from pb_controller.model.site import MOBILE_HOP_M, Site
from pb_controller.planning.floor import Floor
from pb_controller.planning.patch import PEAK, STEADY, Patch, People, Trials
from pb_controller.planning.steady import incident_need_w

# Draw is noisy and batteries are small, so where the beacon count allows, full power gives every
# device this share more RF power than its mean draw takes, even if `plan.margin` asks for less.
SPARE_HEADROOM = 0.2

WHOLE_SITE_BEACONS = 32
PATCH_BEACONS = 16
# A patch answers for the devices and cells around this many beacons: its own, and a ring.
_RING_BEACONS = 33
# Sweeps start a new patch at any beacon that was not among this many at the heart of another.
_HEART_BEACONS = 13


@dataclass(frozen=True, eq=False)
class Cut:
    """A patch, its present layout, and where both belong in the site."""

    patch: Patch
    start: Trials
    origin_m: Floats
    beacons: Ints
    devices: Ints
    cells: Ints


class Layout:
    """Beacon positions and powers, and what they deliver. Changed in place."""

    def __init__(
        self, site: Site, floor: Floor, movable: Flags, headroom: float = SPARE_HEADROOM
    ) -> None:
        need_w = incident_need_w(site)
        served = np.isfinite(need_w) & (need_w > 0)
        settings, beacons = site.settings, site.beacons
        self.site, self.floor, self.movable = site, floor, movable
        self.headroom = max(settings.plan.margin, headroom)
        self.devices_m, self._need_w = site.devices.position_m[served], need_w[served]
        self._priority = site.devices.priority[served]
        self._law = settings.radio.link_law
        density = settings.radio.density_law
        self._share_law = PowerLaw(density.at_1m / settings.exposure_limit_w_m2, density.exponent)
        self._half_extent_m = site.occupied.half_extent_m + 2 * MOBILE_HOP_M * beacons.mobile.any()
        self.position_m = beacons.position_m.copy()
        self.power_w = np.array([beacons.max_power_w, beacons.max_power_w])
        self.present = np.ones(len(beacons), dtype=bool)
        self.refresh()
        self._scale_powers()

    @property
    def is_one_patch(self) -> bool:
        return int(self.present.sum()) <= WHOLE_SITE_BEACONS

    def refresh(self) -> None:
        """Recompute what patches only keep up to date near themselves."""
        self._rows = np.flatnonzero(self.present)
        beacons_m, centre_m = self.position_m[self._rows], self.site.occupied.centre_m
        self._links = Field.between(self.devices_m, beacons_m, self._law)
        self._density = Field.between(centre_m, beacons_m, self._share_law, self._half_extent_m)
        self._deliver()
        self._tree = KDTree(beacons_m)
        self._device_home = self._rows[self._tree.query(self.devices_m)[1]]
        self._cell_home = self._rows[self._tree.query(centre_m)[1]]

    def sweep(
        self, around: Flags, rng: np.random.Generator, first: Flags | None = None
    ) -> Iterator[tuple[Cut, float]]:
        """Patches that take in all these beacons, each with the share of the work done."""
        waiting = around & self.present
        order = rng.permutation(np.flatnonzero(waiting))
        if first is not None:
            order = order[np.argsort(~first[order], kind="stable")]
        for beacon in order:
            if waiting[beacon] and self.present[beacon]:
                near, done = self.neighbours(beacon), 1 - np.count_nonzero(waiting) / len(order)
                waiting[near if self.is_one_patch else near[:_HEART_BEACONS]] = False
                if (cut := self.cut(near)) is not None:
                    yield cut, done**2  # late patches mostly overlap earlier ones

    def neighbours(self, beacon: int) -> Ints:
        """This beacon, then those around it, nearest first."""
        rows = np.flatnonzero(self.present)
        away_m2 = np.square(self.position_m[rows] - self.position_m[beacon]).sum(axis=1)
        away_m2[rows == beacon] = -1.0
        near = np.argpartition(away_m2, min(_RING_BEACONS, len(rows) - 1))[:_RING_BEACONS]
        return rows[near[np.argsort(away_m2[near], kind="stable")]]

    def beside_short_devices(self, margin: float) -> Flags:
        """The beacons nearest to devices with less than this margin."""
        flags = np.zeros_like(self.present)
        flags[self._device_home[self.coverage[PEAK] < 1 + margin]] = True
        return flags

    def short_devices_m(self, margin: float) -> Floats:
        return self.devices_m.compress(self.coverage[PEAK] < 1 + margin, axis=0)

    def count_short(self, cut: Cut, margin: float) -> int:
        return int(np.count_nonzero(self.coverage[PEAK, cut.devices] < 1 + margin))

    def bring_back(self, spots_m: Floats) -> None:
        """Put every removed beacon near one of these spots."""
        removed = ~self.present
        self.position_m[removed] = spots_m[: removed.sum()]
        self.position_m = self.floor.settle(self.position_m, removed)
        self.present[:] = True
        self.refresh()

    def cut(self, near: Ints) -> Cut | None:
        """The patch of the first of these beacons; None if it has nothing to move or to serve."""
        whole = self.is_one_patch
        beacons = np.sort(near if whole else near[:PATCH_BEACONS])
        ring = np.full(len(self.present), whole)
        ring[near] = True
        # Homes date from the last refresh, and their beacons may have moved or gone since.
        homes = min(_RING_BEACONS, len(self._rows))
        ring[self._rows[self._tree.query(self.position_m[near[0]], homes)[1]]] = True
        devices, cells = (
            np.flatnonzero(ring[home]) for home in (self._device_home, self._cell_home)
        )
        if not len(devices) or not self.movable[beacons].any():
            return None
        devices_m, site = self.devices_m[devices], self.site
        origin_m = (devices_m.min(axis=0) + devices_m.max(axis=0)) / 2
        people = None
        if len(cells):
            people = People(
                site.occupied.centre_m[cells] - origin_m,
                self._half_extent_m[cells],
                np.maximum(self._load[:, cells] - self._exposure(cells, beacons), 0.0),
                self._share_law,
            )
        budget_w = site.settings.control.budget_w
        if budget_w is not None:
            steady_w = self.power_w[STEADY]
            budget_w *= float(steady_w[beacons].sum() / (steady_w[self.present].sum() or 1.0))
        own_m = devices_m[whole | np.isin(self._device_home[devices], beacons)]
        nearest_m = KDTree(self.position_m[beacons]).query(own_m if len(own_m) else devices_m)[0]
        patch = Patch(
            devices_m=devices_m - origin_m,
            need_w=self._need_w[devices],
            priority=self._priority[devices],
            outside=np.maximum(self.coverage[:, devices] - self._coverage(devices, beacons), 0.0),
            movable=self.movable[beacons],
            failsafe_w=site.beacons.failsafe_w[beacons],
            max_power_w=site.beacons.max_power_w[beacons],
            law=self._law,
            floor=self._floor_for(beacons).shifted(-origin_m),
            spacing_m=max(float(nearest_m.mean()), MIN_DISTANCE_M),
            margin=site.settings.plan.margin,
            headroom=self.headroom,
            people=people,
            budget_w=budget_w,
        )
        start = Trials(self.position_m[beacons][None] - origin_m, self.power_w[:, beacons][None])
        return Cut(patch, start, origin_m, beacons, devices, cells)

    def adopt(self, cut: Cut, trials: Trials) -> None:
        """Take the first trial as the layout of the cut's beacons."""
        moved = (trials.position_m[0] != self.position_m[cut.beacons] - cut.origin_m).any(axis=1)
        self.position_m[cut.beacons[moved]] = trials.position_m[0, moved] + cut.origin_m
        self.power_w[:, cut.beacons] = trials.power_w[0]
        self.coverage[:, cut.devices] = cut.patch.outside + self._coverage(cut.devices, cut.beacons)
        if (people := cut.patch.people) is not None:
            self._load[:, cut.cells] = people.outside + self._exposure(cut.cells, cut.beacons)

    def without_one(self, cut: Cut) -> Cut:
        """The cut with a beacon fewer. It starts from every way to leave out a movable one."""
        movable = np.flatnonzero(cut.patch.movable)
        kept = np.delete(np.arange(len(cut.beacons)), movable[-1])
        places = np.where(kept == movable[:, None], movable[-1], kept)
        start = Trials(
            cut.start.position_m[0, places], cut.start.power_w[0][:, places].swapaxes(0, 1)
        )
        patch = replace(
            cut.patch,
            movable=cut.patch.movable[kept],
            failsafe_w=cut.patch.failsafe_w[kept],
            max_power_w=cut.patch.max_power_w[kept],
            headroom=cut.patch.margin,
        )
        return replace(cut, patch=patch, start=start, beacons=cut.beacons[kept])

    def as_site(self) -> Site:
        """The site with these beacons; those that moved are rounded to millimetres."""
        rows = np.flatnonzero(self.present)
        position_m, before_m = self.position_m[rows], self.site.beacons.position_m[rows]
        moved = (position_m != before_m).any(axis=1)
        position_m = np.where(moved[:, None], position_m.round(3) + 0.0, before_m)
        position_m = self.floor.settle(position_m, moved)
        return replace(
            self.site, beacons=replace(self.site.beacons.take(rows), position_m=position_m)
        )

    def _scale_powers(self) -> None:
        """Start near the limits and the typical need, since a descent only goes so far."""
        peak_w, budget_w = self.power_w[PEAK], self.site.settings.control.budget_w
        if self._load.size:
            cells = KDTree(self.site.occupied.centre_m).query(self.position_m)[1]
            peak_w /= np.maximum(self._load[PEAK, cells], 1.0)
        if budget_w is not None and peak_w.sum() > budget_w:
            peak_w *= budget_w / peak_w.sum()
        typical = float(np.median(self.coverage[STEADY])) if len(self.devices_m) else 1.0
        self.power_w[STEADY] = np.minimum(self.power_w[STEADY] / max(typical, 1.0), peak_w)
        self._deliver()

    def _deliver(self) -> None:
        self.coverage = self._delivered(self._links, self._rows) / self._need_w
        self._load = self._delivered(self._density, self._rows)

    def _floor_for(self, beacons: Ints) -> Floor:
        if self.floor.mounts_m is None:
            return self.floor
        others = self.present.copy()
        others[beacons] = False
        free = ~self.floor.taken_by(self.position_m[others])
        return replace(self.floor, mounts_m=self.floor.mounts_m[free])

    def _coverage(self, devices: Ints, beacons: Ints) -> Floats:
        links = Field.between(self.devices_m[devices], self.position_m[beacons], self._law)
        return self._delivered(links, beacons) / self._need_w[devices]

    def _exposure(self, cells: Ints, beacons: Ints) -> Floats:
        centre_m, half_m = self.site.occupied.centre_m, self._half_extent_m
        beacons_m = self.position_m[beacons]
        links = Field.between(centre_m[cells], beacons_m, self._share_law, half_m[cells])
        return self._delivered(links, beacons)

    def _delivered(self, links: Field, beacons: Ints) -> Floats:
        return np.array([links.apply(power_w) for power_w in self.power_w[:, beacons]])
