"""Cut a site into tiles and search them side by side, twice, with the borders in other places.

All tiles of a pass start from the same placement and have their own random numbers. So the result
does not depend on the number of cores. They run in threads, as numpy and scipy release the
interpreter's lock.
"""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace
from threading import Event

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.planning.gradient.descent import Schedule
from pb_controller.planning.gradient.placement import Placement
from pb_controller.planning.gradient.sweeps import repair
from pb_controller.planning.progress import Progress
from pb_controller.planning.tiles.links import SUMMED_LINKS
from pb_controller.planning.tiles.objective import as_tile
from pb_controller.planning.tiles.search import FINISH, search

# For each pass: the share of the beacons in each exchange, and the descents that follow.
_PASSES = (((0.2, 0.15, 0.1), ()), ((0.08, 0.05), FINISH))
# Beacons and devices together. Smaller tiles have more border, and their threads wait more for the
# interpreter. Larger ones do not fit the processor's cache.
_TILE_POINTS = 24_000
_FEWEST_TILE_BEACONS = 200
# A tile is cut in two between these shares of its beacons, at random.
_CUT_SHARES = (0.35, 0.65)
# A tile also has the devices and cells of this many beacons around each of its own.
_SURROUNDING_BEACONS = 12
# Power density falls only with the square of distance, so on a large site distant beacons at full
# power could use up the whole exposure limit. A pass starts with peak powers at most this many
# times what the headroom takes.
_SPARE_PEAK = 1.25
# Devices that end with less than this much above the required margin are searched again.
_SPARE_MARGIN = 0.02
# More than a margin is off by, after a refresh that is not exact.
_ESTIMATE_ERROR = 0.03


def optimize_in_tiles(placement: Placement, rng: np.random.Generator, progress: Progress) -> None:
    """Lower the steady power and secure the headroom. Movable beacons must all be alike."""
    for number, (shares, last) in enumerate(_PASSES):
        stage = f"optimising, pass {number + 1} of {len(_PASSES)}"
        progress(stage, 0.0)
        if placement.is_limited:
            placement.lower_peak_powers(_SPARE_PEAK * (1 + placement.headroom))
        beacons = np.flatnonzero(placement.present)
        tiles = list(_cut(beacons, placement.position_m, 1 + placement.device_counts(), rng))
        stop = Event()
        with ThreadPoolExecutor(_cores()) as pool:
            try:
                jobs = [
                    pool.submit(_search_tile, placement, own, shares, last, seed, stop)
                    for own, seed in zip(tiles, rng.integers(2**63, size=len(tiles)), strict=True)
                ]
                for done, job in enumerate(as_completed(jobs), 1):
                    job.result()  # raises what the tile raised
                    progress(stage, done / len(jobs))
            finally:  # on Ctrl-C or an error, the other tiles end too
                stop.set()
                pool.shutdown(cancel_futures=True)
        for own, job in zip(tiles, jobs, strict=True):
            placement.position_m[own], placement.power_w[:, own] = job.result()
        placement.refresh(exact=number == 0)
    # Patches try far more arrangements, and may give up on one device to feed others.
    margin = min(placement.site.settings.plan.margin + _SPARE_MARGIN, placement.headroom)
    if placement.beside_short_devices(margin + _ESTIMATE_ERROR).any():
        placement.refresh()
    repair(placement, margin, rng, progress)


def _cut(
    beacons: Ints, position_m: Floats, points: Ints, rng: np.random.Generator
) -> Iterator[Ints]:
    """Tiles of these beacons, by cuts across the longest side."""
    if points[beacons].sum() <= _TILE_POINTS or len(beacons) < 2 * _FEWEST_TILE_BEACONS:
        yield np.sort(beacons)
        return
    beacons_m = position_m[beacons]
    order = np.argsort(beacons_m[:, np.ptp(beacons_m, axis=0).argmax()], kind="stable")
    for half in np.split(beacons[order], [int(rng.uniform(*_CUT_SHARES) * len(beacons))]):
        yield from _cut(half, position_m, points, rng)


def _search_tile(
    placement: Placement,
    own: Ints,
    shares: Sequence[float],
    last: Sequence[Schedule],
    seed: int,
    stop: Event,
) -> tuple[Floats, Floats]:
    """New positions and powers for these beacons. The placement is only read."""
    position_m = placement.position_m[own]
    around = np.union1d(own, placement.nearest_beacons(position_m, _SURROUNDING_BEACONS))
    devices, cells = placement.targets_of(around)
    if not len(devices):
        return position_m, placement.power_w[:, own]
    beacons = np.union1d(
        around, placement.nearest_beacons(placement.devices_m[devices], SUMMED_LINKS)
    )
    part = placement.part_of(beacons, devices, cells)
    is_own = np.isin(beacons, own)
    tile = replace(
        as_tile(part.patch, part.start), movable=part.patch.movable & is_own, held=~is_own
    )
    if placement.is_limited and tile.budget_w is None:
        # This never binds. Without any limit, a descent would set the peak powers to full.
        tile = replace(tile, budget_w=float(tile.max_power_w.sum()))
    trials = search(tile, part.start, shares, last, np.random.default_rng(seed), stop)
    movable = placement.movable[own]
    position_m[movable] = trials.position_m[0, tile.movable] + part.origin_m
    return position_m, trials.power_w[0][:, is_own]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
