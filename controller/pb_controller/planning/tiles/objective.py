"""The gradient of `gradient/objective.py`'s cost for one placement of a tile."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.radio import MIN_DISTANCE_M
from pb_controller.planning.gradient.objective import LEAST_W, NEAREST_PERSON_M, Descendable
from pb_controller.planning.gradient.patch import OccupiedCells, Patch, Trials
from pb_controller.planning.tiles.links import Links, Targets

# Up to this extent single precision resolves a millimetre.
_SINGLE_PRECISION_M = 8000.0
# Exposure is checked in the cells nearest to each beacon that could take this share of their limit.
# With one cell a beacon, others were up to 16% over the limit.
_CELLS_PER_BEACON = 12
_NOTABLE_LOAD = 0.05


def as_tile(patch: Patch, start: Trials) -> Patch:
    """The patch with `outside` as a tile has it: see `Targets.distant_per_w`.

    It comes with all that the targets receive at the start, as from `Placement.part_of`.
    """
    beacons_m = start.position_m[0]
    power_w = np.maximum(start.power_w[0], LEAST_W)
    received = patch.outside * patch.need_w / patch.law.at_1m
    distant = _devices(patch, float).distant_per_w(beacons_m, power_w, received)
    if (people := patch.people) is not None:
        received = people.outside * people.limit_w_m2 / people.law.at_1m
        cells = _cells(people, np.arange(len(people.centre_m)), float)
        people = replace(people, outside=cells.distant_per_w(beacons_m, power_w, received))
    return replace(patch, outside=distant, people=people)


class TileObjective(Descendable):
    """Its links are chosen at `start`, so it serves one short descent from there."""

    def __init__(self, tile: Patch, start: Trials) -> None:
        super().__init__(tile, _SINGLE_PRECISION_M)
        beacons_m = start.position_m[0].astype(self.dtype)
        power_w = np.maximum(start.power_w[0], LEAST_W).astype(self.dtype)
        self.links = links = Links(_devices(tile, self.dtype), beacons_m, power_w, tile.outside)
        self.at_start = links.at(beacons_m, power_w)
        # A tile may hold dense and sparse parts, so each beacon has the spacing of its devices.
        nearest_m = np.broadcast_to(np.sqrt(self.at_start.distance_m2[0]), links.beacon.shape)
        devices = links.sum_by_beacon(np.ones_like(nearest_m))
        spacing_m = (links.sum_by_beacon(nearest_m) + tile.spacing_m) / (devices + 1)
        self.spacing_m = spacing_m[:, None]
        self._cell_links: tuple[Ints, Links, Floats] | None = None

    def nearest_cells(self, position_m: Floats) -> Ints:
        """Several for each beacon near people, as the highest density may lie between beacons."""
        people = self.patch.people
        assert people is not None
        load_at_1m = people.law.at_1m * self.patch.max_power_w.max() / people.limit_w_m2.min()
        reach_m = (load_at_1m / _NOTABLE_LOAD) ** 0.5 + people.half_extent_m.max(axis=0).sum()
        away_m, cells = people.tree.query(
            position_m, _CELLS_PER_BEACON, distance_upper_bound=reach_m
        )
        return np.unique(cells[np.isfinite(away_m)])

    def _coverage_gradient(
        self, position_m: Floats, power_w: Floats, pull_at: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        delivery = self.links.at(position_m[0], power_w[0])
        pull = pull_at(delivery.received[None] * self._coverage_per_w)
        by_position, by_power = delivery.gradient(-pull[0])
        return by_position[None], by_power[None]

    def _exposure_gradient(
        self, position_m: Floats, power_w: Floats, cells: Ints, push_at: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        people = self.patch.people
        assert people is not None
        if self._cell_links is None or self._cell_links[0] is not cells:
            targets = _cells(people, cells, self.dtype)
            links = Links(targets, position_m[0], power_w[0], people.outside[:, cells])
            load_per_w = (people.law.at_1m / people.limit_w_m2[cells]).astype(self.dtype)
            self._cell_links = cells, links, load_per_w
        _, links, load_per_w = self._cell_links
        delivery = links.at(position_m[0], power_w[0])
        push = push_at(delivery.received * load_per_w)
        by_position, by_power = delivery.gradient(push * load_per_w)
        return by_position[None], by_power[None]


def _devices(tile: Patch, dtype: DTypeLike) -> Targets:
    devices_m = tile.devices_m.T.astype(dtype, order="C")
    return Targets(devices_m, None, tile.law.exponent, MIN_DISTANCE_M)


def _cells(people: OccupiedCells, rows: Ints, dtype: DTypeLike) -> Targets:
    centre_m = people.centre_m[rows].T.astype(dtype, order="C")
    half_extent_m = people.half_extent_m[rows].T.astype(dtype, order="C")
    return Targets(centre_m, half_extent_m, people.law.exponent, NEAREST_PERSON_M)
