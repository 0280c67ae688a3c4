"""Passes over a layout, patch by patch. Effort is fixed by counts, so a seed gives one result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.planning.descent import Schedule
from pb_controller.planning.layout import Cut, Layout
from pb_controller.planning.objective import Objective
from pb_controller.planning.progress import Progress
from pb_controller.planning.search import Effort, search

_EXPLORE = Schedule(50, stride=(0.25, 0.015), stiffness=(3, 25))
_POLISH = Schedule(500, stride=(0.02, 0.0003), stiffness=(50, 2000))
_WHOLE_SITE = Effort(36, children=64, survivors=32, schedule=_EXPLORE, polish=_POLISH)
# No polish: penalties that stay soft let neighbouring patches trade the devices between them.
_PATCH = Effort(8, children=24, survivors=6, schedule=replace(_EXPLORE, steps=40))
# A fourth sweep saves about 1% more, which the largest sites have no time for.
_SWEEPS, _FOURTH_SWEEP_BEACONS = 3, 2000
_REPAIR_SWEEPS = 3
# Work is counted in links times descents; a million takes about half a second.
_WHOLE_SITE_WORK = 12e6
_SWEEP_WORK = 6e6


def optimize(layout: Layout, rng: np.random.Generator, progress: Progress) -> None:
    """Secure the headroom where it can be had, and lower the steady power."""
    sweeps = _SWEEPS + int(len(layout.present) < _FOURTH_SWEEP_BEACONS)
    sweeps = 1 if layout.is_one_patch else sweeps
    for sweep in range(sweeps):
        stage = "optimising" if sweeps == 1 else f"optimising, pass {sweep + 1} of {sweeps}"
        for cut, done in layout.sweep(layout.present, rng):
            progress(stage, done)
            tick = (lambda share: progress("optimising", share)) if sweeps == 1 else _no_tick
            effort = _effort(layout, cut, layout.present.sum())
            layout.adopt(cut, search(Objective(cut.patch), cut.start, effort, rng, tick))
        layout.refresh()
    for _ in range(0 if layout.is_one_patch else _REPAIR_SWEEPS):
        cover(layout, layout.headroom, rng, progress)


def cover(
    layout: Layout, margin: float, rng: np.random.Generator, progress: Progress, share: float = 1.0
) -> None:
    """Work only around devices that lack this margin, with at most this share of the effort."""
    around = layout.beside_short_devices(margin)
    if not around.any():
        return
    for cut, done in layout.sweep(around, rng):
        progress("covering the weakest devices", done)
        effort = _effort(layout, cut, 4 * around.sum(), share)
        enough = _at_most_short(0, margin)
        layout.adopt(cut, search(Objective(cut.patch), cut.start, effort, rng, enough=enough))
    layout.refresh()


def thin_out(layout: Layout, most: int, rng: np.random.Generator, progress: Progress) -> None:
    """Remove up to `most` beacons, wherever the others can be rearranged to keep the margin."""
    worth_trying = layout.present.copy()
    margin, fewest = layout.site.settings.plan.margin, max(layout.present.sum() - most, 1)
    while worth_trying.any():
        tried, worth_trying = worth_trying, np.zeros_like(worth_trying)
        for cut, done in layout.sweep(tried, rng):
            if layout.present.sum() <= fewest:
                break
            progress(f"trying fewer than {layout.present.sum():,} beacons", done)
            smaller = layout.without_one(cut)
            objective = Objective(smaller.patch)
            enough = _at_most_short(layout.count_short(cut, margin), margin)
            effort = _effort(layout, smaller, layout.present.sum(), share=0.6)
            start = smaller.start.take(rng.permutation(len(smaller.start))[: effort.children])
            best = search(objective, start, effort, rng, enough=enough).take([0])
            if enough(objective.judge(best, 0.0).margin[0]):
                layout.present[np.setdiff1d(cut.beacons, smaller.beacons)] = False
                layout.adopt(smaller, best)
                worth_trying[smaller.beacons] = True
        layout.refresh()


def _effort(layout: Layout, cut: Cut, beacons_swept: int, share: float = 1.0) -> Effort:
    if layout.is_one_patch:
        return _WHOLE_SITE.within(cut.patch.links, _WHOLE_SITE_WORK, share)
    patches = max(beacons_swept / 7, 1)  # they overlap
    return _PATCH.within(cut.patch.links, _SWEEP_WORK / patches, share)


def _at_most_short(count: int, margin: float) -> Callable[[Floats], bool]:
    return lambda margins: bool(np.count_nonzero(margins < margin) <= count)


def _no_tick(done: float) -> None:
    """Within a sweep, progress is counted in patches."""
