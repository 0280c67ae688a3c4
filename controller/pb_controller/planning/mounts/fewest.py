"""Few beacons that bring every device to its goal: a set cover in which contributions add up.

A greedy cover is shrunk by local search with weights. One beacon is dropped. Then, in each step,
the beacon that would be missed least is exchanged for the best option for one short device.
Devices that stay short gain weight, which drives the search out of local minima.
"""

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.planning.mounts.selection import EMPTY, LEAST_GOAL, Selection
from pb_controller.planning.progress import Progress

# The search works on this many neighbouring beacons at a time.
_GROUP_BEACONS = 24
# A step weighs about this many links, which bounds the places that it tries.
_STEP_LINKS = 20_000
_FEWEST_TRIED = 8
# One attempt to drop a beacon gets this many steps, shared out among the site's groups.
_SITE_STEPS = 3000
_FEWEST_STEPS = 60
# Few options are exhausted sooner, so an attempt gets at most this many steps for each.
_STEPS_PER_OPTION = 15
# Being short at all costs this much on top of the missing share, so that near misses get closed.
_SHORT_COST = 0.1


def cover(selection: Selection, rng: np.random.Generator, progress: Progress) -> None:
    """Add beacons until every device has its goal, or no free place helps it."""
    weight = np.ones(len(selection.goal))
    short = selection.short
    hardest_first = short[np.argsort(selection.options.most_from(1)[short], kind="stable")]
    for number, device in enumerate(hardest_first.tolist()):
        progress("adding beacons", number / len(short))
        while selection.coverage[device] < selection.goal[device]:
            if _add_best(selection, device, weight, rng) is None:
                break


def reduce(selection: Selection, rng: np.random.Generator, progress: Progress) -> None:
    """Remove beacons for as long as the others can be rearranged to cover every device."""
    waiting = np.zeros(len(selection.direction), dtype=bool)
    waiting[selection.chosen] = True
    start_count = len(selection)
    steps = max(
        _site_steps(selection) * _GROUP_BEACONS // max(start_count, _GROUP_BEACONS), _FEWEST_STEPS
    )
    while len(left := np.flatnonzero(waiting & (selection.direction != EMPTY))):
        progress(f"trying fewer than {len(selection):,} beacons", 1 - len(left) / start_count)
        centre = int(rng.choice(left))
        group = selection.nearest_chosen(centre, _GROUP_BEACONS)
        while len(group) and _rearrange(selection, group, 1, steps, rng):
            group = selection.nearest_chosen(centre, _GROUP_BEACONS)
        whole_site = len(group) == len(selection)
        # Groups overlap, so that beacons at the edge of one are inside another.
        waiting[group if whole_site else group[: _GROUP_BEACONS // 2]] = False
        waiting[centre] = False


def repair(selection: Selection, rng: np.random.Generator) -> None:
    """Try to cover the short devices by moving and turning beacons, without adding any."""
    if len(selection.short) and 0 < len(selection) <= _GROUP_BEACONS:
        _rearrange(selection, selection.chosen, 0, _site_steps(selection), rng)


def _site_steps(selection: Selection) -> int:
    return min(_STEPS_PER_OPTION * selection.options.places.azimuth_deg.size, _SITE_STEPS)


def _rearrange(
    selection: Selection, group: Ints, dropped: int, steps: int, rng: np.random.Generator
) -> bool:
    """Cover every device with `dropped` fewer of these beacons. On failure nothing changes."""
    before = {place: int(selection.direction[place]) for place in group.tolist()}
    active = group.tolist()
    weight = np.ones(len(selection.goal))
    for _ in range(dropped):
        selection.remove(active.pop(_least_missed(selection, active, weight)))
    for _ in range(steps):
        if not len(selection.short):
            return True
        if not active:
            break
        # The newest beacon is last in the list. It stays, or the search would undo its last step.
        place = active.pop(_least_missed(selection, active[:-1] or active, weight))
        direction = selection.remove(place)
        short = selection.short
        added = _add_best(selection, int(rng.choice(short)), weight, rng, (place, direction))
        if added is None:
            selection.add(place, direction)
        active.append(place if added is None else added)
        weight[selection.short] += 1.0
    selection.exchange(active, before)
    return False


def _least_missed(selection: Selection, places: list[int], weight: Floats) -> int:
    """The index of the beacon whose removal would cost least."""
    device, without = selection.without_each(np.array(places))
    goal = selection.goal[device]
    loss = _shortfall(without, goal) - _shortfall(selection.coverage[device], goal)
    return int(np.vecdot(loss, weight[device]).argmin())


def _add_best(
    selection: Selection,
    device: int,
    weight: Floats,
    rng: np.random.Generator,
    barred: tuple[int, int] = (-1, 0),
) -> int | None:
    """Add the most useful option at a place that serves this device. Returns that place."""
    options = selection.options
    tried = max(_STEP_LINKS // options.coverage[0].size, _FEWEST_TRIED)
    places = selection.free_places_serving(device, tried, rng)
    if not len(places):
        return None
    listed = options.device[places]
    goal = selection.goal[listed]
    missing = np.maximum(goal - selection.coverage[listed], 0.0).astype(np.float32)[:, None]
    value = np.where(missing[:, 0] > 0, weight[listed], 0.0)[:, :, None]
    offered = options.coverage[places]
    gain = np.minimum(offered, missing) @ (value / np.maximum(goal, LEAST_GOAL)[:, :, None])
    gain += _SHORT_COST * ((offered >= missing) @ value)
    gain[places == barred[0], barred[1]] = 0.0
    row, direction, _ = np.unravel_index(gain.argmax(), gain.shape)
    if gain[row, direction] <= 0:
        return None
    selection.add(int(places[row]), int(direction))
    return int(places[row])


def _shortfall(coverage: Floats, goal: Floats) -> Floats:
    missing = np.maximum(goal - coverage, 0.0)
    result: Floats = missing / np.maximum(goal, LEAST_GOAL) + _SHORT_COST * (missing > 0)
    return result
