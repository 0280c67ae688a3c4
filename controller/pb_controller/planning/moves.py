"""The few moves that pay most on a site that is already built.

Moves are chosen one at a time, so each pays without the later ones, and each is confirmed by the
exact steady state.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pb_controller.planning.descent import Schedule, descend
from pb_controller.planning.fleet import keeping_gains_of, read_floor
from pb_controller.planning.floor import Floor
from pb_controller.planning.layout import PATCH_BEACONS, Cut, Layout
from pb_controller.planning.objective import Objective
from pb_controller.planning.patch import PEAK, STEADY
from pb_controller.planning.progress import Progress, silent
from pb_controller.planning.search import choose_aims, jump
from pb_controller.planning.steady import SteadyState, steady_state
from pb_proto.arrays import Flags, Floats
from pb_proto.site.load import read_beacons
from pb_proto.site.site import Site

_SCHEDULE = Schedule(120, stride=(0.25, 0.003), stiffness=(3, 100))
_TRIED_LINKS = 400_000  # per move, over all trials of all patches
_MOST_JUMPS = 24  # per beacon
_PATCHES = 12
_CONFIRMED = 4
# A move is worth a ladder if it saves this share of one beacon's mean power, or adds this margin.
_LEAST_SAVING, _LEAST_MARGIN = 0.03, 0.01


@dataclass(frozen=True, eq=False)
class Move:
    beacon_id: str
    from_m: Floats
    to_m: Floats
    before: SteadyState
    after: SteadyState


def best_moves(
    site: Site, most: int, seed: int = 0, progress: Progress | None = None
) -> tuple[Site, list[Move]]:
    """The site after at most `most` moves. None moves twice, and none in `plan.installed`."""
    progress, rng, plan = progress or silent, np.random.default_rng(seed), site.settings.plan
    floor = read_floor(site)
    if plan.height_m is None and plan.candidates is None:
        floor = floor.levelled()
    fixed_ids = read_beacons(plan.installed, site.settings).ids if plan.installed else ()
    movable = ~np.isin(site.beacons.ids, fixed_ids)
    moves: list[Move] = []
    before = steady_state(site)
    while len(moves) < most and movable.any():
        progress("weighing moves", len(moves) / most)
        options = []
        for beacon, to_m in _proposals(site, before, floor, movable, rng):
            moved = _moved(site, floor, beacon, to_m)
            after = steady_state(moved)
            options.append((_gain(site, before, after), beacon, moved, after))
        best = max(options, key=lambda option: option[0], default=None)
        if best is None or best[0] <= (0.0, 0.0, 0.0):
            break
        _, beacon, moved, after = best
        from_m, to_m = site.beacons.position_m[beacon], moved.beacons.position_m[beacon]
        moves.append(Move(site.beacons.ids[beacon], from_m, to_m, before, after))
        site, before, movable[beacon] = moved, after, False
    return site, moves


def _gain(site: Site, before: SteadyState, after: SteadyState) -> tuple[float, float, float]:
    """Devices rescued, then missing margin made up, then power saved; 0 for too little."""
    priority, wanted = site.devices.priority, site.settings.plan.margin
    rescued = priority[before.starved].sum() - priority[after.starved].sum()
    made_up = priority @ (np.minimum(after.margin, wanted) - np.minimum(before.margin, wanted))
    saved_w = before.power_w.sum() - after.power_w.sum()
    completes = before.margin.min() < wanted <= after.margin.min()
    return (
        float(rescued),
        float(made_up) if made_up < 0 or made_up > _LEAST_MARGIN or completes else 0.0,
        float(saved_w) if saved_w > _LEAST_SAVING * before.power_w.mean() else 0.0,
    )


def _moved(site: Site, floor: Floor, beacon: int, to_m: Floats) -> Site:
    position_m, beacon_id = site.beacons.position_m.copy(), site.beacons.ids[beacon]
    position_m[beacon] = to_m.round(3) + 0.0
    position_m = floor.settle(position_m, np.arange(len(position_m)) == beacon)
    site = replace(site, beacons=replace(site.beacons, position_m=position_m))
    return keeping_gains_of(site, set(site.beacons.ids) - {beacon_id})


def _proposals(
    site: Site, steady: SteadyState, floor: Floor, movable: Flags, rng: np.random.Generator
) -> list[tuple[int, Floats]]:
    """The most promising beacons, each with its best new place."""
    layout = Layout(site, floor, movable)
    layout.power_w[STEADY], layout.power_w[PEAK] = steady.power_w, steady.peak_w
    layout.refresh()
    cuts = [cut for cut in _promising_cuts(layout, steady) if cut is not None]
    found = [each for cut in cuts for each in _try_each(cut, _TRIED_LINKS // len(cuts), rng)]
    found.sort(key=lambda each: -each[0])
    return [(beacon, to_m) for _, beacon, to_m in found[:_CONFIRMED]]


def _promising_cuts(layout: Layout, steady: SteadyState) -> Iterator[Cut | None]:
    """Around short devices and hard-working beacons, each with the idlest beacon of the site."""
    if layout.is_one_patch:
        yield layout.cut(layout.neighbours(0))
        return
    short = layout.beside_short_devices(layout.site.settings.plan.margin)
    idlest = np.where(layout.movable, steady.power_w, np.inf).argmin()
    for beacon in np.lexsort([-steady.power_w, ~short])[:_PATCHES]:
        near = layout.neighbours(beacon)
        if idlest not in near[:PATCH_BEACONS]:
            near = np.insert(near, PATCH_BEACONS - 1, idlest)
        yield layout.cut(near)


def _try_each(
    cut: Cut, links: int, rng: np.random.Generator
) -> Iterator[tuple[float, int, Floats]]:
    """For each movable beacon: the estimated gain of its best move, its row, and the place."""
    patch, objective, stiffness = cut.patch, Objective(cut.patch), _SCHEDULE.stiffness[1]
    aim = choose_aims(objective, np.array([np.inf]), 1, rng)
    settled = descend(objective, cut.start, np.zeros_like(patch.movable)[None], aim, _SCHEDULE)
    now = objective.judge(settled, stiffness)
    jumps = int(np.clip(links // (patch.links * patch.movable.sum()), 2, _MOST_JUMPS))
    for beacon in np.flatnonzero(patch.movable):
        trials = settled.take([0] * (jumps + 1))  # the last slides from where it stands
        jump(patch, trials, np.arange(jumps), np.full(jumps, beacon), now.strain[[0] * jumps], rng)
        free = np.tile(np.arange(len(patch.movable)) == beacon, (len(trials), 1))
        aim = choose_aims(objective, now.margin[0], len(trials), rng)
        trials = descend(objective, trials, free, aim, _SCHEDULE)
        cost = objective.judge(trials, stiffness).cost
        gain_w = float((now.cost[0] - cost.min()) * settled.power_w[0, STEADY].mean())
        yield gain_w, cut.beacons[beacon], trials.position_m[cost.argmin(), beacon] + cut.origin_m
