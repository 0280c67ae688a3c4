"""The few moves that pay most on a site that is already built.

Moves are chosen one at a time, so each pays without the later ones, and each is confirmed by the
exact steady state.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from pb_controller.files.load import read_beacons
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.beacons import Beacons
from pb_controller.model.site import Site
from pb_controller.planning.floor import Floor
from pb_controller.planning.gradient.descent import Schedule, descend
from pb_controller.planning.gradient.evolution import choose_goals, relocate_one
from pb_controller.planning.gradient.objective import Objective
from pb_controller.planning.gradient.patch import PEAK, STEADY
from pb_controller.planning.gradient.placement import PATCH_BEACONS, Placement, SitePatch
from pb_controller.planning.mounts import moves as mount_moves
from pb_controller.planning.mounts import plan as mounts
from pb_controller.planning.new_beacons import (
    floor_for_new_beacons,
    keeping_gains_of,
    with_patterns_of,
)
from pb_controller.planning.progress import Progress, silent
from pb_controller.planning.steady import (
    SteadyState,
    incident_need_w,
    least_power_problem,
    steady_state,
)
from pb_controller.solvers.solve import MAX_EXACT_BEACONS, solve

_SCHEDULE = Schedule(120, stride=(0.25, 0.003), stiffness=(3, 100))
# The effort for one move, tuned to take about a second: links over all trials of all patches,
# new places for each beacon, and patches on a large site.
_TRIED_LINKS = 400_000
_MOST_JUMPS = 24
_PATCHES = 6
# This many of the most promising moves are worked out exactly.
_CONFIRMED = 4
_SURROUNDING_BEACONS = MAX_EXACT_BEACONS // 2  # at each end of a move
# A move is worth the work if it saves this share of one beacon's mean power, or adds this margin.
_LEAST_SAVING = 0.03
_LEAST_MARGIN = 0.01


@dataclass(frozen=True, eq=False)
class Move:
    beacon_id: str
    from_m: Floats
    to_m: Floats
    before: SteadyState
    after: SteadyState
    saved_w: float


def best_moves(
    site: Site, most: int, seed: int = 0, progress: Progress | None = None
) -> tuple[Site, list[Move]]:
    """The site after at most `most` moves. None moves twice, and none in `plan.installed`."""
    progress = progress or silent
    rng = np.random.default_rng(seed)
    plan = site.settings.plan
    site = with_patterns_of(site, site.settings.plan.candidates)
    by_mounts = mounts.applies(site)
    fixed_ids = read_beacons(plan.installed, site.settings).ids if plan.installed else ()
    movable = ~np.isin(site.beacons.ids, fixed_ids)
    moves: list[Move] = []
    before = steady_state(site)
    while len(moves) < most and movable.any():
        progress("weighing moves", len(moves) / most)
        best_gain = (0.0, 0.0, 0.0)
        best = None
        candidates = (_on_mounts if by_mounts else _by_gradient)(site, before, movable, rng)
        for beacon, moved in candidates:
            after = steady_state(moved)
            from_m = site.beacons.position_m[beacon]
            to_m = moved.beacons.position_m[beacon]
            saved_w = _saved_w(site, before, moved, after, np.array([from_m, to_m]))
            move = Move(site.beacons.ids[beacon], from_m, to_m, before, after, saved_w)
            if _gain(site, move) > best_gain:
                best_gain = _gain(site, move)
                best = (moved, move)
        if best is None:
            break
        site, move = best
        before = move.after
        movable[site.beacons.row_of[move.beacon_id]] = False
        moves.append(move)
    return site, moves


def _saved_w(
    site: Site, before: SteadyState, moved: Site, after: SteadyState, ends_m: Floats
) -> float:
    """The large solver's gap would drown one move, so there its surroundings are solved exactly."""
    if len(site.beacons) <= MAX_EXACT_BEACONS:
        return float(before.power_w.sum() - after.power_w.sum())
    near = np.unique(KDTree(site.beacons.position_m).query(ends_m, _SURROUNDING_BEACONS)[1])
    devices = np.flatnonzero(np.isin(site.links.near_source[:, 0], near))
    others_w = before.power_w.copy()
    others_w[near] = 0.0
    need_w = np.maximum(incident_need_w(site) - site.links.apply(others_w), 0.0)[devices]

    def least_w(each: Site, steady: SteadyState) -> float:
        part = replace(each, devices=each.devices.take(devices), beacons=each.beacons.take(near))
        problem = least_power_problem(part, np.where(steady.starved[devices], 0.0, need_w))
        return float(solve(problem).power_w.sum())

    return least_w(site, before) - least_w(moved, after)


def _gain(site: Site, move: Move) -> tuple[float, float, float]:
    """Devices rescued, then missing margin made up, then power saved; 0 for too little."""
    before = move.before
    after = move.after
    saved_w = move.saved_w
    priority = site.devices.priority
    wanted = site.settings.plan.margin
    rescued = priority[before.starved].sum() - priority[after.starved].sum()
    made_up = priority @ (np.minimum(after.margin, wanted) - np.minimum(before.margin, wanted))
    crosses = (before.margin < wanted).sum() != (after.margin < wanted).sum()
    return (
        float(rescued),
        float(made_up) if abs(made_up) > _LEAST_MARGIN or crosses else 0.0,
        saved_w if saved_w > _LEAST_SAVING * before.power_w.mean() else 0.0,
    )


def _on_mounts(
    site: Site, steady: SteadyState, movable: Flags, rng: np.random.Generator
) -> Iterator[tuple[int, Site]]:
    """The most promising beacons, each with the site after its move."""
    found = mount_moves.proposals(site, steady.power_w, steady.peak_w, movable, rng)
    for beacon, to in found[:_CONFIRMED]:
        beacons = site.beacons
        columns = {}
        for name in ("position_m", "azimuth_deg", "tilt_deg"):
            columns[name] = getattr(beacons, name).copy()
            columns[name][beacon] = getattr(to, name)[0]
        yield beacon, _with_moved(site, beacon, replace(beacons, **columns))


def _by_gradient(
    site: Site, steady: SteadyState, movable: Flags, rng: np.random.Generator
) -> Iterator[tuple[int, Site]]:
    """The same, where gain depends on distance alone."""
    plan = site.settings.plan
    if plan.height_m is None and plan.candidates is None:
        heights_m = site.beacons.position_m[movable, 2]
        floor = Floor.of(site).at_heights(heights_m.min(), heights_m.max())
        floor = floor_for_new_beacons(site, floor).levelled()
    else:
        floor = floor_for_new_beacons(site)
    for beacon, to_m in _proposals(site, steady, floor, movable, rng):
        position_m = site.beacons.position_m.copy()
        position_m[beacon] = to_m.round(3) + 0.0
        position_m = floor.settle(position_m, np.arange(len(position_m)) == beacon)
        yield beacon, _with_moved(site, beacon, replace(site.beacons, position_m=position_m))


def _with_moved(site: Site, beacon: int, beacons: Beacons) -> Site:
    others = set(beacons.ids) - {beacons.ids[beacon]}
    return keeping_gains_of(replace(site, beacons=beacons), others)


def _proposals(
    site: Site, steady: SteadyState, floor: Floor, movable: Flags, rng: np.random.Generator
) -> list[tuple[int, Floats]]:
    """The most promising beacons, each with its best new place."""
    placement = Placement(site, floor, movable)
    placement.power_w[STEADY] = steady.power_w
    placement.power_w[PEAK] = steady.peak_w
    placement.refresh()
    parts = [part for part in _promising_patches(placement, steady) if part is not None]
    found = [each for part in parts for each in _try_each(part, _TRIED_LINKS // len(parts), rng)]
    best_m: dict[int, Floats] = {}
    for _, beacon, to_m in sorted(found, key=lambda each: -each[0]):
        best_m.setdefault(beacon, to_m)
    return list(best_m.items())[:_CONFIRMED]


def _promising_patches(placement: Placement, steady: SteadyState) -> Iterator[SitePatch | None]:
    """Around short devices and beacons at high power. Each includes the least used beacon."""
    if placement.is_one_patch:
        yield placement.patch_of(placement.neighbours(0))
        return
    short = placement.beside_short_devices(placement.site.settings.plan.margin)
    least_used = np.where(placement.movable, steady.power_w, np.inf).argmin()
    for beacon in np.lexsort([-steady.power_w, ~short])[:_PATCHES]:
        near = placement.neighbours(beacon)
        if least_used not in near[:PATCH_BEACONS]:
            near = np.insert(near, PATCH_BEACONS - 1, least_used)
        yield placement.patch_of(near)


def _try_each(
    part: SitePatch, links: int, rng: np.random.Generator
) -> Iterator[tuple[float, int, Floats]]:
    """For each movable beacon: the estimated gain of its best move, its row, and the place."""
    patch = part.patch
    objective = Objective(part.patch)
    stiffness = _SCHEDULE.stiffness[1]
    goal = choose_goals(objective, np.array([np.inf]), 1, rng)
    settled = descend(objective, part.start, np.zeros_like(patch.movable)[None], goal, _SCHEDULE)
    now = objective.evaluate(settled, stiffness)
    jumps = int(np.clip(links // (patch.links * patch.movable.sum()), 2, _MOST_JUMPS))
    beacon = np.flatnonzero(patch.movable).repeat(jumps + 1)
    trials = settled.take([0] * len(beacon))
    rows = np.flatnonzero(np.arange(len(beacon)) % (jumps + 1))  # the rest slide from their place
    relocate_one(patch, trials, rows, beacon[rows], now.shortfall[[0] * len(rows)], rng)
    free = np.arange(len(patch.movable)) == beacon[:, None]
    goal = choose_goals(objective, now.margin[0], len(trials), rng)
    trials = descend(objective, trials, free, goal, _SCHEDULE)
    cost = objective.evaluate(trials, stiffness).cost
    for row in np.arange(0, len(beacon), jumps + 1) + cost.reshape(-1, jumps + 1).argmin(axis=1):
        gain_w = float((now.cost[0] - cost[row]) * settled.power_w[0, STEADY].mean())
        yield gain_w, part.beacons[beacon[row]], trials.position_m[row, beacon[row]] + part.origin_m
