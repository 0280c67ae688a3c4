"""A part of a site that is searched on its own, and trial placements of its beacons.

Every placement has two sets of powers. The steady set covers the mean draw, and is minimised. The
peak set is not charged for, and shows the headroom that the limits leave.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.radio import PowerLaw
from pb_controller.planning.floor import Floor

# Indexes of the two sets of powers.
STEADY = 0
PEAK = 1


@dataclass(frozen=True, eq=False)
class OccupiedCells:
    """The occupied cells near a patch."""

    centre_m: Floats  # (cells, 3)
    half_extent_m: Floats  # (cells, 3)
    outside: Floats  # (steady and peak, cells): the share of the limit that other beacons use
    limit_w_m2: Floats  # (cells,)
    law: PowerLaw  # W/m2 per radiated W

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.centre_m)


@dataclass(frozen=True, eq=False)
class Patch:
    """Coordinates are relative to the patch, so that single precision is enough."""

    devices_m: Floats  # (devices, 3)
    need_w: Floats  # what a standard antenna must receive for the mean draw; finite, above 0
    priority: Floats
    # (steady and peak, devices): the share of the need that other beacons meet. In a tile it is
    # in another unit, here and for `people`: see `tiles.objective.as_tile`.
    outside: Floats
    movable: Flags  # (beacons,)
    held: Flags  # beacons that only border on the patch, whose powers stay as they are
    failsafe_w: Floats
    max_power_w: Floats
    law: PowerLaw
    floor: Floor
    spacing_m: float  # a typical distance from a device to its beacon
    margin: float  # the headroom that must be had
    headroom: float  # the headroom that is worth having; at least `margin`
    people: OccupiedCells | None
    budget_w: float | None

    def with_beacons(self, rows: Ints) -> "Patch":
        return replace(
            self,
            movable=self.movable[rows],
            held=self.held[rows],
            failsafe_w=self.failsafe_w[rows],
            max_power_w=self.max_power_w[rows],
        )

    @property
    def links(self) -> int:
        """The size of the arithmetic for one placement; exposure adds as much again, and more."""
        beacons = len(self.movable)
        return beacons * (len(self.devices_m) + (0 if self.people is None else 4 * beacons + 32))


@dataclass(frozen=True, eq=False)
class Trials:
    """Many placements of one patch, improved side by side."""

    position_m: Floats  # (trials, beacons, 3)
    power_w: Floats  # (trials, steady and peak, beacons)

    def __len__(self) -> int:
        return len(self.position_m)

    def take(self, rows: Ints | list[int]) -> "Trials":
        return Trials(self.position_m[rows], self.power_w[rows])

    def join(self, other: "Trials") -> "Trials":
        return Trials(
            *(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self))
        )
