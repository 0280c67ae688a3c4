"""Make the best of a given number of beacons.

The cost is a sum over devices. Starving costs most, then missing the goal, both times the device's
priority. What is left is `(goal / coverage)^2`. It weighs the weakest devices most, and those set
the beacons' steady powers and are the first to starve where the model is wrong.

The search removes a few neighbouring beacons, adds the best options back one by one, and keeps the
change if the cost fell.
"""

import numpy as np
from numpy.typing import NDArray

from pb_controller.model.arrays import Floats, Ints
from pb_controller.planning.mounts.selection import EMPTY, LEAST_GOAL, Selection
from pb_controller.planning.progress import Progress

# Per device that a place lists. The last term of the cost is at most 1 a device, so no change of
# three beacons can gain enough from it to make up for one short device.
_STARVED_COST = 30.0
_SHORT_COST = 3.0
# An addition weighs about this many links, which bounds the places that it tries.
_STEP_LINKS = 40_000
_FEWEST_TRIED = 12
# Rounds of removing and adding: this many a beacon, within these limits for the site.
_ROUNDS_PER_BEACON = 50
_MOST_ROUNDS = 800
_FEWEST_ROUNDS_PER_BEACON = 2
_MOST_REMOVED = 3
# A smaller fall in cost may be rounding.
_LEAST_GAIN = 1e-4

_Array = NDArray[np.floating]


class Improver:
    def __init__(self, selection: Selection, priority: Floats, rng: np.random.Generator) -> None:
        self._selection = selection
        self._priority = selection.options.device.shape[1] * priority / priority.min()
        self._rng = rng

    def resize(self, count: int, progress: Progress) -> None:
        """Add the most useful beacons, or remove the least useful, until there are this many."""
        selection = self._selection
        start = len(selection)
        while (now := len(selection)) != count:
            progress(f"choosing {count:,} beacons", (now - start) / (count - start))
            if now > count:
                chosen = selection.chosen
                selection.remove(int(chosen[self._losses(chosen).argmin()]))
            else:
                self._add_best(self.places_for(self.weak_device()))

    def search(self, progress: Progress) -> None:
        selection = self._selection
        count = len(selection)
        rounds = max(
            min(_ROUNDS_PER_BEACON * count, _MOST_ROUNDS), _FEWEST_ROUNDS_PER_BEACON * count
        )
        for number in range(rounds):
            progress("optimising", number / rounds)
            centre = int(self._rng.choice(selection.chosen))
            removed = self._rng.integers(1, _MOST_REMOVED + 1)
            self._try_replacing(selection.nearest_chosen(centre, int(removed)))

    def aim(self) -> None:
        """Turn each beacon to the best direction of its place."""
        selection = self._selection
        for place in selection.chosen.tolist():
            selection.remove(place)
            self._add_best(np.array([place]))

    def best_option(self, places: Ints) -> tuple[int, int, float]:
        """The place and direction that lower the cost most, and by how much."""
        selection = self._selection
        device = selection.options.device[places]
        now = selection.coverage[device].astype(np.float32)
        after = self._cost(device[:, None], now[:, None] + selection.options.coverage[places])
        gain = (self._cost(device, now)[:, None] - after).sum(axis=2)
        row, direction = np.unravel_index(gain.argmax(), gain.shape)
        return int(places[row]), int(direction), float(gain[row, direction])

    def total_cost(self) -> float:
        coverage = self._selection.coverage
        return float(self._cost(np.arange(len(coverage)), coverage).sum())

    def _try_replacing(self, group: Ints) -> None:
        selection = self._selection
        before = {place: int(selection.direction[place]) for place in group.tolist()}
        cost_before = self.total_cost()
        selection.exchange(before, {})
        left_behind = np.unique(selection.options.device[group])
        added = []
        for _ in before:
            # Now and then, a beacon goes to a short device anywhere on the site.
            anywhere = len(selection.short) and self._rng.random() < 1 / 4
            device = self.weak_device(None if anywhere else left_behind)
            added.append(self._add_best(self.places_for(device)))
        if self.total_cost() > cost_before - _LEAST_GAIN:
            selection.exchange(added, before)

    def weak_device(self, among: Ints | None = None) -> int:
        """A device drawn with a chance in proportion to its cost."""
        coverage = self._selection.coverage
        among = np.arange(len(coverage)) if among is None else among
        cost = self._cost(among, coverage[among])
        return int(among[(cost / self._rng.exponential(size=len(cost))).argmax()])

    def places_for(self, device: int) -> Ints:
        """Some free places that serve this device; any free ones if there are none."""
        selection = self._selection
        tried = max(_STEP_LINKS // selection.options.coverage[0].size, _FEWEST_TRIED)
        places = selection.free_places_serving(device, tried, self._rng)
        if len(places):
            return places
        return self._rng.permutation(np.flatnonzero(selection.direction == EMPTY))[:tried]

    def _add_best(self, places: Ints) -> int:
        place, direction, _ = self.best_option(places)
        self._selection.add(place, direction)
        return place

    def _losses(self, places: Ints) -> _Array:
        device, without = self._selection.without_each(places)
        loss = self._cost(device, without) - self._cost(device, self._selection.coverage[device])
        result: _Array = loss.sum(axis=1)
        return result

    def _cost(self, device: Ints, coverage: _Array) -> _Array:
        goal = self._selection.goal[device].astype(coverage.dtype)
        priority = (self._priority[device] * (goal > 0)).astype(coverage.dtype)
        missing = np.maximum(goal - coverage, 0.0) / np.maximum(goal, LEAST_GOAL)
        failure = (coverage < goal) * (1 + missing) * _SHORT_COST
        failure += (coverage < np.minimum(goal, 1.0)) * coverage.dtype.type(_STARVED_COST)
        weakness = np.square(goal / np.maximum(coverage, np.maximum(goal, LEAST_GOAL)))
        result: _Array = priority * failure + weakness
        return result
