"""What a beacon would give to nearby devices, for every place and direction.

A device's coverage is its incident power over its need, so 1 is just enough. Each place lists a
fixed number of its nearest devices, which keeps memory linear in the size of the site.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.beacons import Beacons
from pb_controller.model.site import Site
from pb_controller.model.waveform import Levels
from pb_controller.planning.mounts.places import Places, range_m
from pb_controller.planning.people import People
from pb_controller.planning.steady import incident_need_w

# A place lists the devices within this many ranges, where a beacon still gives a tenth of a need.
_LISTED_RANGES = 3.0
# It lists fewer where the table would pass `_MOST_LINKS` (32 MB), but at least `_FEWEST_LISTED`.
_MOST_LINKS = 8_000_000
_FEWEST_LISTED = 32
# Exposure is highest near a beacon, so it is checked in this many of the nearest occupied cells.
_CHECKED_CELLS = 24
# Other beacons add to the power density, so one alone may use only this share of the limit.
_SHARE_OF_LIMIT = 0.87


@dataclass(frozen=True, eq=False)
class Options:
    places: Places
    device_count: int
    device: Ints  # (places, listed): rows of the site's devices
    coverage: NDArray[np.float32]  # (places, directions, listed), at the highest allowed power

    @staticmethod
    def of(site: Site, places: Places, listed: int | None = None) -> "Options":
        """`listed` is the number of devices that each place lists."""
        devices_m = site.devices.position_m
        places_m = places.beacons.position_m
        tree = KDTree(devices_m)
        listed = listed or _devices_to_list(site, places, tree)
        device = tree.query(places_m, range(1, listed + 1))[1]
        place = np.arange(len(places))[:, None]

        need_w = incident_need_w(site)
        per_w = np.divide(site.device_factor, need_w, out=np.zeros(len(need_w)), where=need_w > 0)
        loss_db = site.walls.loss_between_db(devices_m, places_m, device, place)
        factor = per_w[device] * 10 ** (-loss_db / 10)
        people = People.cells(site)
        cells = _nearest_cells(people, places_m)
        directions = places.azimuth_deg.shape[1]
        coverage = np.empty((len(places), directions, listed), dtype=np.float32)
        for direction in range(directions):
            beacons = places.pointing(direction)
            antennas = site.antennas_of(beacons)
            gain = site.channel_without_walls.gain(devices_m, antennas, device, place)
            allowed_w = _allowed_w(site, beacons, people, cells)
            coverage[:, direction] = allowed_w[:, None] * gain * factor
        return Options(places, len(devices_m), device, coverage)

    def serving(self, device: int) -> Ints:
        """The places that list this device, those that can give it the most first."""
        start, place, _ = self._by_device
        return place[start[device] : start[device + 1]]

    def most_from(self, beacons: int) -> Floats:
        """Each device's coverage if this many beacons were placed and aimed for it alone."""
        start, _, best = self._by_device
        total = np.concatenate([[0.0], np.cumsum(best, dtype=float)])
        result: Floats = total[np.minimum(start[:-1] + beacons, start[1:])] - total[start[:-1]]
        return result

    @cached_property
    def _by_device(self) -> tuple[Ints, Ints, NDArray[np.float32]]:
        """The links sorted by device: where each device's begin, their places, and their best."""
        device = self.device.ravel()
        best = self.coverage.max(axis=1).ravel()
        order = np.lexsort([-best, device])
        start = np.searchsorted(device[order], np.arange(self.device_count + 1))
        return start, order // self.device.shape[1], best[order]


def _devices_to_list(site: Site, places: Places, tree: KDTree) -> int:
    sample_m = places.beacons.position_m[:: max(len(places) // 200, 1)]
    radius_m = _LISTED_RANGES * range_m(site, places.beacons)
    within = int(tree.query_ball_point(sample_m, radius_m, return_length=True).max())
    affordable = _MOST_LINKS // places.azimuth_deg.size
    return min(max(min(within, affordable), _FEWEST_LISTED), len(site.devices))


def _nearest_cells(people: People, places_m: Floats) -> Ints | None:
    if not len(people):
        return None
    ranks = range(1, min(_CHECKED_CELLS, len(people)) + 1)
    cells: Ints = KDTree(people.centre_m).query(places_m, ranks)[1]
    return cells


def _allowed_w(site: Site, beacons: Beacons, people: People, cells: Ints | None) -> Floats:
    """Each beacon's highest level that leaves room under the exposure limit."""
    if cells is None:
        return beacons.max_power_w
    place = np.arange(len(beacons))[:, None]
    antennas = site.antennas_of(beacons)
    per_w = site.density.at_most(people.centre_m, people.half_extent_m, antennas, cells, place)
    limit_w = _SHARE_OF_LIMIT * (people.limit_w_m2[cells] / per_w).min(axis=1)
    return Levels(beacons).below_w(limit_w)
