"""Search a whole placement, patch by patch.

Effort is fixed by counts and never by time, so a seed gives the same result on any machine.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.planning.gradient.descent import Schedule
from pb_controller.planning.gradient.evolution import Effort, search
from pb_controller.planning.gradient.objective import Objective
from pb_controller.planning.gradient.placement import Placement, SitePatch
from pb_controller.planning.progress import Progress

_EXPLORE = Schedule(50, stride=(0.25, 0.015), stiffness=(3, 25))
_POLISH = Schedule(500, stride=(0.02, 0.0003), stiffness=(50, 2000))
_WHOLE_SITE = Effort(36, children=64, survivors=32, schedule=_EXPLORE, polish=_POLISH)
# No polish: penalties that stay soft let neighbouring patches trade the devices between them.
_PATCH = Effort(8, children=24, survivors=6, schedule=replace(_EXPLORE, steps=40))
# A fourth sweep saves about 1% more, which the largest sites have no time for.
_SWEEPS = 3
_FOURTH_SWEEP_BEACONS = 2000
_REPAIR_SWEEPS = 3
# Work is counted in links times descents; a million takes about half a second.
_WHOLE_SITE_WORK = 12e6
_SWEEP_WORK = 6e6
# Patches overlap, so a sweep takes one for about this many beacons.
_BEACONS_PER_PATCH = 7
# A removal is tried far more often than it succeeds, so it gets this share of the effort.
_REMOVAL_EFFORT = 0.6


def optimize(placement: Placement, rng: np.random.Generator, progress: Progress) -> None:
    """Secure the headroom where it can be had, and lower the steady power."""
    sweeps = _SWEEPS + int(len(placement.present) < _FOURTH_SWEEP_BEACONS)
    sweeps = 1 if placement.is_one_patch else sweeps
    for sweep in range(sweeps):
        stage = "optimising" if sweeps == 1 else f"optimising, pass {sweep + 1} of {sweeps}"
        for part, done in placement.sweep(placement.present, rng):
            progress(stage, done)
            tick = (lambda share: progress("optimising", share)) if sweeps == 1 else _no_tick
            effort = _effort(placement, part, placement.count)
            placement.adopt(part, search(Objective(part.patch), part.start, effort, rng, tick))
        placement.refresh()
    if not placement.is_one_patch:
        repair(placement, placement.headroom, rng, progress)


def repair(
    placement: Placement, margin: float, rng: np.random.Generator, progress: Progress
) -> None:
    """`cover` several times, since a patch can leave a neighbour's device short."""
    for _ in range(_REPAIR_SWEEPS):
        cover(placement, margin, rng, progress)


def cover(
    placement: Placement,
    margin: float,
    rng: np.random.Generator,
    progress: Progress,
    share: float = 1.0,
) -> None:
    """Work only around devices that lack this margin, with at most this share of the effort."""
    around = placement.beside_short_devices(margin)
    if not (beacons := int(around.sum())):
        return
    for part, done in placement.sweep(around, rng):
        progress("covering the weakest devices", done)
        effort = _effort(placement, part, 4 * beacons, share)
        enough = _at_most_short(0, margin)
        placement.adopt(part, search(Objective(part.patch), part.start, effort, rng, enough=enough))
    placement.refresh()


def remove_spare(
    placement: Placement, most: int, rng: np.random.Generator, progress: Progress
) -> None:
    """Remove up to `most` beacons, wherever the others can be rearranged to keep the margin."""
    worth_trying = placement.present.copy()
    margin = placement.site.settings.plan.margin
    fewest = max(placement.count - most, 1)
    while worth_trying.any():
        tried = worth_trying
        worth_trying = np.zeros_like(worth_trying)
        for part, done in placement.sweep(tried, rng):
            if placement.count <= fewest:
                break
            progress(f"trying fewer than {placement.count:,} beacons", done)
            smaller = placement.without_one(part)
            objective = Objective(smaller.patch)
            enough = _at_most_short(placement.count_short(part, margin), margin)
            effort = _effort(placement, smaller, placement.count, _REMOVAL_EFFORT)
            start = smaller.start.take(rng.permutation(len(smaller.start))[: effort.children])
            best = search(objective, start, effort, rng, enough=enough).take([0])
            if enough(objective.evaluate(best, 0.0).margin[0]):
                placement.remove(np.setdiff1d(part.beacons, smaller.beacons))
                placement.adopt(smaller, best)
                worth_trying[smaller.beacons] = True
        placement.refresh()


def _effort(
    placement: Placement, part: SitePatch, beacons_swept: int, share: float = 1.0
) -> Effort:
    if placement.is_one_patch:
        return _WHOLE_SITE.within(part.patch.links, _WHOLE_SITE_WORK, share)
    patches = max(beacons_swept / _BEACONS_PER_PATCH, 1)
    return _PATCH.within(part.patch.links, _SWEEP_WORK / patches, share)


def _at_most_short(count: int, margin: float) -> Callable[[Floats], bool]:
    return lambda margins: bool(np.count_nonzero(margins < margin) <= count)


def _no_tick(done: float) -> None:
    """Within a sweep, progress is counted in patches."""
