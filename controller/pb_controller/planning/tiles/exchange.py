"""Take beacons from where they save least to where they save most, which a descent cannot.

Some beacons are split in two, and after a descent as many pairs are merged. Both are chosen by an
estimate: the power with which one beacon, at its best place, could give a group of devices what
they lack while all other beacons stay as they are.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.radio import MIN_DISTANCE_M
from pb_controller.planning.gradient.objective import LEAST_W
from pb_controller.planning.gradient.patch import STEADY, Patch, Trials
from pb_controller.planning.tiles.objective import TileObjective

# A beacon's place and power are set by its few least covered devices.
_DECIDING_DEVICES = 6
# The soft penalties of these descents leave the deciding devices at about this coverage.
_SOFT_COVERAGE = 0.95
_CENTRE_STEPS = 8
# A beacon's devices are parted along this many directions, and it may merge with this many beacons.
_SPLIT_DIRECTIONS = 3
_MERGE_PARTNERS = 4
# Gains are blurred by this much, in logarithms, so that a failed split is not tried every time.
_SPLIT_NOISE = 0.3
# Power that would take a beacon's headroom counts this many times.
_OVER_LIMIT_WEIGHT = 10.0


def split(
    tile: Patch, trials: Trials, count: int, rng: np.random.Generator
) -> tuple[Patch, Trials]:
    """The tile with `count` of its movable beacons each replaced by two."""
    service = _Service(tile, trials)
    beacons = np.flatnonzero(tile.movable)
    group = service.group(beacons[None])
    offset_m = group.devices_m - trials.position_m[0, beacons].T[:, None]
    least_w = np.full(len(beacons), np.inf)
    halves_m = np.zeros((2, len(beacons), 3))
    halves_w = np.zeros((2, len(beacons)))
    for angle in (rng.random() + np.arange(_SPLIT_DIRECTIONS)) * np.pi / _SPLIT_DIRECTIONS:
        across = np.array([np.cos(angle), np.sin(angle), rng.normal()], offset_m.dtype)
        side = np.einsum("adg,a->dg", offset_m, across) > 0
        place_m, power_w = map(np.array, zip(group.serve(side), group.serve(~side), strict=True))
        cost_w = service.cost_w(power_w, beacons).sum(axis=0)
        better = cost_w < least_w
        least_w[better] = cost_w[better]
        halves_m[:, better] = place_m[:, better]
        halves_w[:, better] = power_w[:, better]
    gain_w = service.cost_w(group.serve()[1], beacons) - least_w
    best = np.argsort(-gain_w * rng.lognormal(0, _SPLIT_NOISE, len(beacons)), kind="stable")[:count]
    old = len(tile.movable)
    tile, trials = _take(tile, trials, np.r_[np.arange(old), beacons[best]])
    changed = np.array([beacons[best], old + np.arange(count)])
    trials.position_m[0, changed] = halves_m[:, best]
    trials.power_w[0, STEADY, changed] = halves_w[:, best]
    return tile, trials


def merge(tile: Patch, trials: Trials, count: int) -> tuple[Patch, Trials]:
    """The tile with `count` pairs of its movable beacons each replaced by one."""
    service = _Service(tile, trials)
    pairs = _neighbouring_pairs(trials.position_m[0], tile.movable)
    place_m, power_w = service.group(pairs).serve()
    steady_w = trials.power_w[0, STEADY]
    loss_w = service.cost_w(power_w, pairs[0]) - service.cost_w(steady_w[pairs], pairs).sum(axis=0)
    best = _disjoint(pairs, np.argsort(loss_w, kind="stable"), count)
    kept, dropped = pairs[:, best]
    merged = trials.take([0])
    merged.position_m[0, kept] = place_m[best]
    merged.power_w[0, STEADY, kept] = power_w[best]
    # Where many beacons stand on one spot, there may be too few pairs. Then the weakest go.
    others = np.setdiff1d(np.flatnonzero(tile.movable), dropped)
    weakest = others[np.argsort(steady_w[others], kind="stable")[: count - len(best)]]
    return _take(tile, merged, np.delete(np.arange(len(tile.movable)), np.r_[dropped, weakest]))


@dataclass(frozen=True, eq=False)
class _Groups:
    """Groups of devices, each of which loses some beacons."""

    tile: Patch
    devices_m: Floats  # (3, devices, groups)
    lack_w: Floats  # (devices, groups): the power that would make it up from 1 m away

    def serve(self, among: Flags | bool = True) -> tuple[Floats, Floats]:
        """The best place for one beacon for each group, and the power that it needs there.

        This is a weighted smallest enclosing ball, by Lawson's iteration: the centre is a weighted
        mean, and each device's weight grows with the power that it asks for.
        """
        exponent = self.tile.law.exponent
        floor = self.tile.floor
        urgency = np.maximum(self.lack_w * among, LEAST_W) ** (2 / exponent)
        weight = urgency.copy()
        for _ in range(_CENTRE_STEPS):
            weight /= weight.sum(axis=0)
            centre_m = np.einsum("adg,dg->ag", self.devices_m, weight)
            np.clip(centre_m, floor.low_m[:, None], floor.high_m[:, None], out=centre_m)
            weight *= urgency * self._distance_m2(centre_m)
        place_m = floor.nearest(centre_m.T)
        asked = urgency * self._distance_m2(place_m.T.astype(centre_m.dtype))
        weight /= urgency
        return place_m, np.average(asked, axis=0, weights=weight) ** (exponent / 2)

    def _distance_m2(self, centre_m: Floats) -> Floats:
        offset_m = self.devices_m - centre_m[:, None]
        distance_m2: Floats = np.einsum("adg,adg->dg", offset_m, offset_m)
        return np.maximum(distance_m2, MIN_DISTANCE_M**2, out=distance_m2)


class _Service:
    """Which devices each beacon serves, at the steady powers."""

    def __init__(self, tile: Patch, trials: Trials) -> None:
        objective = TileObjective(tile, trials)
        delivery = objective.at_start
        dtype = objective.dtype
        self._tile = tile
        self._targets = objective.links.targets
        self._beacons_m = trials.position_m[0].astype(dtype)
        self._steady_w = delivery.power_w[STEADY]
        self._limit_w = tile.max_power_w / (1 + tile.headroom)
        need_w = (tile.need_w / tile.law.at_1m).astype(dtype)
        self._lack_w = _SOFT_COVERAGE * need_w - delivery.received[STEADY]
        strongest = delivery.delivered[STEADY].argmax(axis=0)
        owner = objective.links.beacon[strongest, np.arange(len(need_w))]
        order = np.lexsort([delivery.received[STEADY] / need_w, owner])
        sizes = np.bincount(owner, minlength=len(tile.movable))
        rank = np.arange(_DECIDING_DEVICES)[:, None]
        # (devices, beacons). A beacon with fewer devices repeats its last; those do not count.
        self._devices = order[np.cumsum(sizes) - np.maximum(sizes - rank, 1)]
        self._counts = rank < sizes

    def group(self, beacons: Ints) -> _Groups:
        """For each column of beacons, their devices and what those would lack without them."""
        devices = self._devices[:, beacons].reshape(-1, beacons.shape[1])
        devices_m = self._targets.centre_m.take(devices, axis=1)
        targets = replace(self._targets, centre_m=devices_m.reshape(3, -1))
        links = np.tile(beacons, len(devices))
        lost_w = (targets.gains(self._beacons_m, links)[0] * self._steady_w[links]).sum(axis=0)
        lack_w = self._lack_w[devices] + lost_w.reshape(devices.shape)
        counts = self._counts[:, beacons].reshape(devices.shape)
        return _Groups(self._tile, devices_m, lack_w * counts)

    def cost_w(self, power_w: Floats, beacons: Ints) -> Floats:
        """What these powers count for, if they were these beacons'."""
        over_w: Floats = np.maximum(power_w - self._limit_w[beacons], 0.0)
        return power_w + _OVER_LIMIT_WEIGHT * over_w


def _neighbouring_pairs(beacons_m: Floats, movable: Flags) -> Ints:
    """(2, pairs) of movable beacons, each pair once."""
    rows = np.flatnonzero(movable)
    ranks = np.arange(min(_MERGE_PARTNERS + 1, len(rows))) + 1
    other = rows[KDTree(beacons_m[rows]).query(beacons_m[rows], ranks)[1]]
    own = rows[:, None]
    keys = np.minimum(own, other) * len(movable) + np.maximum(own, other)
    return np.array(np.divmod(np.unique(keys[own != other]), len(movable)))


def _disjoint(pairs: Ints, order: Ints, most: int) -> Ints:
    """The first pairs in this order that share no beacon."""
    used: set[int] = set()
    chosen: list[int] = []
    for pair in order:
        if len(chosen) == most:
            break
        if used.isdisjoint(beacons := pairs[:, pair].tolist()):
            used.update(beacons)
            chosen.append(pair)
    return np.array(chosen, dtype=int)


def _take(tile: Patch, trials: Trials, beacons: Ints) -> tuple[Patch, Trials]:
    return tile.with_beacons(beacons), Trials(
        trials.position_m[:, beacons], trials.power_w[:, :, beacons]
    )
