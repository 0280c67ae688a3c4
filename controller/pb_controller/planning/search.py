"""Find a patch's best layout by evolution: relocate or cross layouts, descend, keep the best."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.planning.descent import Schedule, descend
from pb_controller.planning.objective import Aim, Objective, Verdict
from pb_controller.planning.patch import PEAK, STEADY, Patch, Trials

_CROSSED_SHARE = 0.4
# A batch of this many links stays in the processor's cache.
_BATCH_LINKS = 64_000
_FEWEST_CHILDREN = 6
# A search ends after this many generations per movable beacon without a notable gain, which is
# counted in units of one beacon's mean power.
_PATIENCE, _NOTABLE_COST = 1.5, 0.03
# Layouts whose beacons all lie this close (in spacings) to another's count as the same one.
_ALIKE = 0.5


@dataclass(frozen=True)
class Effort:
    generations: int
    children: int  # per generation
    survivors: int
    schedule: Schedule
    polish: Schedule | None = None

    def within(self, links: int, work: float, share: float = 1.0) -> "Effort":
        """Cut down for a patch with this many links, to a share of `work` links x descents."""
        children = int(np.clip(_BATCH_LINKS // links, _FEWEST_CHILDREN, self.children))
        descents = share * min(work / links, self.generations * self.children)
        generations = max(int(descents / children), 1)
        survivors = max(min(self.survivors, children // 2, generations), 1)
        return replace(self, generations=generations, children=children, survivors=survivors)


def search(
    objective: Objective,
    start: Trials,
    effort: Effort,
    rng: np.random.Generator,
    tick: Callable[[float], None] = lambda done: None,
    enough: Callable[[Floats], bool] = lambda margin: False,
) -> Trials:
    """The best layouts found, best first; the starting ones compete too.

    The search ends early once `enough` accepts the devices' margins in the best layout, or stalls.
    """
    stiffness = effort.schedule.stiffness[1]
    parents, verdict = _fittest(objective, start, stiffness, len(start))
    best_cost, improved = verdict.cost[0], 0
    for generation in range(effort.generations):
        if enough(verdict.margin[0]):
            return parents
        if verdict.cost[0] < best_cost - _NOTABLE_COST:
            best_cost, improved = verdict.cost[0], generation
        if generation - improved > _PATIENCE * objective.patch.movable.sum():
            break
        children = _breed(objective, parents, verdict, effort.children, rng)
        if generation == 0:  # the starting layouts have not been downhill yet
            children = parents.join(children).take(np.arange(max(effort.children, len(parents))))
        children = _descend(objective, children, verdict, effort.schedule, rng)
        parents, verdict = _fittest(objective, parents.join(children), stiffness, effort.survivors)
        tick((generation + 1) / effort.generations)
    if effort.polish is None:
        return parents
    # Each finalist runs more than once, since runs differ in their aims.
    finalists = parents.take(np.tile(np.arange(min(len(parents), effort.children // 6)), 3))
    polished = _descend(objective, finalists, verdict, effort.polish, rng)
    return _fittest(objective, parents.join(polished), effort.polish.stiffness[1], len(parents))[0]


def choose_aims(objective: Objective, margin: Floats, trials: int, rng: np.random.Generator) -> Aim:
    """Aim at the headroom; where the best layout's `margin` misses it, some trials aim lower."""
    patch = objective.patch
    headroom, give_up = np.full(trials, patch.headroom), np.full(trials, np.inf)
    if margin.min() < patch.headroom:
        headroom = rng.choice([patch.margin, patch.headroom], trials)
    if margin.min() < 0:
        give_up = rng.choice([np.inf, 0.3, 0.1, 0.03], trials)
    return Aim.of(headroom, give_up)


def jump(
    patch: Patch, trials: Trials, rows: Ints, beacon: Ints, strain: Floats, rng: np.random.Generator
) -> None:
    """In each of these trials, put one beacon beside a device, most often a strained one."""
    device = draw_rows(strain + 0.2 * strain.mean(axis=-1, keepdims=True) + 1e-9, rng)
    target_m = patch.devices_m[device] + rng.normal(0, 0.3 * patch.spacing_m, (len(rows), 3))
    if patch.floor.level:
        target_m[:, 2] = trials.position_m[rows, beacon, 2]
    trials.position_m[rows, beacon] = patch.floor.nearest(target_m)
    trials.power_w[rows, STEADY, beacon] = trials.power_w[rows, STEADY].mean(axis=1) / 2
    trials.power_w[rows, PEAK, beacon] = trials.power_w[rows, PEAK].mean(axis=1)


def draw_rows(weights: Floats, rng: np.random.Generator) -> Ints:
    """One column for each row, with chances in proportion to the weights."""
    return np.asarray((weights / rng.exponential(size=weights.shape)).argmax(axis=1))


def _descend(
    objective: Objective,
    trials: Trials,
    verdict: Verdict,
    schedule: Schedule,
    rng: np.random.Generator,
) -> Trials:
    movable = np.tile(objective.patch.movable, (len(trials), 1))
    aim = choose_aims(objective, verdict.margin[0], len(trials), rng)
    return descend(objective, trials, movable, aim, schedule)


def _fittest(
    objective: Objective, trials: Trials, stiffness: float, count: int
) -> tuple[Trials, Verdict]:
    """The best `count` layouts that differ from each other."""
    verdict = objective.judge(trials, stiffness)
    alike_m2 = (_ALIKE * objective.patch.spacing_m) ** 2
    kept: list[int] = []
    for trial in np.argsort(verdict.cost):
        offset_m = trials.position_m[kept, :, None] - trials.position_m[trial]
        apart_m2 = np.einsum("tbca,tbca->tbc", offset_m, offset_m).min(axis=2).max(axis=1)
        if (apart_m2 > alike_m2).all():
            kept.append(trial)
        if len(kept) == count:
            break
    return trials.take(kept), Verdict(
        verdict.cost[kept], verdict.margin[kept], verdict.strain[kept]
    )


def _breed(
    objective: Objective, parents: Trials, verdict: Verdict, count: int, rng: np.random.Generator
) -> Trials:
    patch = objective.patch
    mother = rng.integers(len(parents), size=count)
    children = parents.take(mother)
    if not patch.movable.any():  # only their powers can change
        return children
    crossed = (rng.random(count) < _CROSSED_SHARE) & (len(parents) > 1)
    for child in np.flatnonzero(crossed).tolist():
        father = (mother[child] + rng.integers(1, len(parents))) % len(parents)
        _cross(children, child, parents, father, patch.movable, rng)
    rows = np.flatnonzero(~crossed)
    beacon = draw_rows(np.tile(patch.movable, (len(rows), 1)), rng)
    jump(patch, children, rows, beacon, verdict.strain[mother[rows]], rng)
    return children


def _cross(
    children: Trials,
    child: int,
    parents: Trials,
    father: int,
    movable: Flags,
    rng: np.random.Generator,
) -> None:
    """Give the child the father's beacons around a random spot, in place of its own."""
    beacons = np.flatnonzero(movable)
    own_m, his_m = children.position_m[child, beacons], parents.position_m[father, beacons]
    spot_m, count = own_m[rng.integers(len(beacons))], rng.integers(1, len(beacons) // 2 + 2)
    own, his = (
        beacons[np.argsort(np.square(each_m - spot_m).sum(axis=1))[:count]]
        for each_m in (own_m, his_m)
    )
    children.position_m[child, own] = parents.position_m[father, his]
    children.power_w[child, :, own] = parents.power_w[father, :, his]
