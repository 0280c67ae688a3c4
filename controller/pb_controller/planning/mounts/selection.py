"""The options chosen so far, and the coverage that they give each device."""

from collections.abc import Iterable

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.beacons import Beacons
from pb_controller.planning.mounts.options import Options

EMPTY = -1
# Shortfalls are divided by the goal, or by this for a device that has none.
LEAST_GOAL = 1e-3


class Selection:
    """Changed in place. Coverage includes what the installed beacons give."""

    def __init__(self, options: Options, installed_coverage: Floats, goal: Floats) -> None:
        self.options = options
        self.direction = np.full(len(options.places), EMPTY)  # of each place's beacon
        self.coverage = installed_coverage.copy()
        self.goal = goal  # the coverage that each device must have; 0 for none

    def __len__(self) -> int:
        return int(np.count_nonzero(self.direction != EMPTY))

    @property
    def chosen(self) -> Ints:
        return np.flatnonzero(self.direction != EMPTY)

    @property
    def short(self) -> Ints:
        return np.flatnonzero(self.coverage < self.goal)

    def add(self, place: int, direction: int) -> None:
        self.direction[place] = direction
        self.coverage[self.options.device[place]] += self.options.coverage[place, direction]

    def remove(self, place: int) -> int:
        """Returns the direction that the beacon had."""
        direction = int(self.direction[place])
        self.direction[place] = EMPTY
        self.coverage[self.options.device[place]] -= self.options.coverage[place, direction]
        return direction

    def exchange(self, removed: Iterable[int], added: dict[int, int]) -> None:
        """`added` gives directions by place."""
        for place in removed:
            self.remove(place)
        for place, direction in added.items():
            self.add(place, direction)

    def without_each(self, places: Ints) -> tuple[Ints, Floats]:
        """For each of these beacons: the devices that it lists, and their coverage without it."""
        device = self.options.device[places]
        return device, self.coverage[device] - self.options.coverage[places, self.direction[places]]

    def free_places_serving(self, device: int, most: int, rng: np.random.Generator) -> Ints:
        """At most this many, drawn at random from the better ones."""
        serving = self.options.serving(device)
        places: Ints = serving[self.direction[serving] == EMPTY]
        if len(places) <= most:
            return places
        # The best places for one device are all next to it, and may serve few others.
        return rng.permutation(places[: max(len(places) // 2, most)])[:most]

    def nearest_chosen(self, place: int, count: int) -> Ints:
        """This many beacons around a place, nearest first."""
        chosen = self.chosen
        position_m = self.options.places.beacons.position_m
        away_m2 = np.square(position_m[chosen] - position_m[place]).sum(axis=1)
        return chosen[np.argsort(away_m2, kind="stable")[:count]]

    def beacons(self) -> Beacons:
        chosen = self.chosen
        return self.options.places.take(chosen).pointing(self.direction[chosen])
