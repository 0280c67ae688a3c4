"""An evolutionary search for a patch's best placement.

Each generation makes new trials from the best so far, by relocating one beacon or by crossover,
runs a descent on all of them, and keeps the best that differ from each other.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.planning.gradient.descent import Schedule, descend
from pb_controller.planning.gradient.objective import Evaluation, Goal, Objective
from pb_controller.planning.gradient.patch import PEAK, STEADY, Patch, Trials

# The share of new trials made by crossover; the rest relocate one beacon.
_CROSSED_SHARE = 0.4
# A batch of this many links stays in the processor's cache.
_BATCH_LINKS = 64_000
_FEWEST_CHILDREN = 6
# A search ends after this many generations per movable beacon without a notable gain, which is
# counted in units of one beacon's mean power.
_PATIENCE = 1.5
_NOTABLE_COST = 0.03
# Placements whose beacons all lie this close (in spacings) to another's count as the same one.
_ALIKE = 0.5
# Where not all devices can be fed, trials differ in how far short a device may be before they give
# it up, in log coverage.
_GIVE_UP_CHOICES = (np.inf, 0.3, 0.1, 0.03)
# A relocated beacon may also go to a well-served device, with this weight beside the mean.
_WELL_SERVED_WEIGHT = 0.2
# It lands this many spacings from that device, as a standard deviation.
_LANDING_SPREAD = 0.3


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
    """The best placements found, best first; the starting ones compete too.

    The search ends early if it stalls, or once `enough` accepts the best placement's margins.
    """
    stiffness = effort.schedule.stiffness[1]
    parents, evaluation = _best_distinct(objective, start, stiffness, len(start))
    best_cost = evaluation.cost[0]
    improved = 0
    for generation in range(effort.generations):
        if enough(evaluation.margin[0]):
            return parents
        if evaluation.cost[0] < best_cost - _NOTABLE_COST:
            best_cost = evaluation.cost[0]
            improved = generation
        if generation - improved > _PATIENCE * objective.patch.movable.sum():
            break
        children = _new_trials(objective, parents, evaluation, effort.children, rng)
        if generation == 0:  # the starting placements have had no descent yet
            children = parents.join(children).take(np.arange(max(effort.children, len(parents))))
        children = _descend(objective, children, evaluation, effort.schedule, rng)
        parents, evaluation = _best_distinct(
            objective, parents.join(children), stiffness, effort.survivors
        )
        tick((generation + 1) / effort.generations)
    if effort.polish is None:
        return parents
    # Each finalist runs more than once, since runs differ in their goals.
    finalists = parents.take(np.tile(np.arange(min(len(parents), effort.children // 6)), 3))
    polished = _descend(objective, finalists, evaluation, effort.polish, rng)
    return _best_distinct(
        objective, parents.join(polished), effort.polish.stiffness[1], len(parents)
    )[0]


def choose_goals(
    objective: Objective, margin: Floats, trials: int, rng: np.random.Generator
) -> Goal:
    """Aim at the headroom; where the best placement's `margin` misses it, some trials aim lower."""
    patch = objective.patch
    headroom = np.full(trials, patch.headroom)
    give_up = np.full(trials, np.inf)
    if margin.min() < patch.headroom:
        headroom = rng.choice([patch.margin, patch.headroom], trials)
    if margin.min() < 0:
        give_up = rng.choice(_GIVE_UP_CHOICES, trials)
    return Goal.of(headroom, give_up)


def relocate_one(
    patch: Patch,
    trials: Trials,
    rows: Ints,
    beacon: Ints,
    shortfall: Floats,
    rng: np.random.Generator,
) -> None:
    """In each of these trials, put one beacon beside a device, most often one that is short."""
    weight = shortfall + _WELL_SERVED_WEIGHT * shortfall.mean(axis=-1, keepdims=True) + 1e-9
    offset_shape = (len(rows), 3)
    target_m = patch.devices_m[draw_rows(weight, rng)]
    target_m = target_m + rng.normal(0, _LANDING_SPREAD * patch.spacing_m, offset_shape)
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
    evaluation: Evaluation,
    schedule: Schedule,
    rng: np.random.Generator,
) -> Trials:
    movable = np.tile(objective.patch.movable, (len(trials), 1))
    goal = choose_goals(objective, evaluation.margin[0], len(trials), rng)
    return descend(objective, trials, movable, goal, schedule)


def _best_distinct(
    objective: Objective, trials: Trials, stiffness: float, count: int
) -> tuple[Trials, Evaluation]:
    """The best `count` placements that differ from each other."""
    evaluation = objective.evaluate(trials, stiffness)
    alike_m2 = (_ALIKE * objective.patch.spacing_m) ** 2
    kept: list[int] = []
    for trial in np.argsort(evaluation.cost):
        offset_m = trials.position_m[kept, :, None] - trials.position_m[trial]
        apart_m2 = np.einsum("tbca,tbca->tbc", offset_m, offset_m).min(axis=2).max(axis=1)
        if (apart_m2 > alike_m2).all():
            kept.append(trial)
        if len(kept) == count:
            break
    return trials.take(kept), Evaluation(
        evaluation.cost[kept], evaluation.margin[kept], evaluation.shortfall[kept]
    )


def _new_trials(
    objective: Objective,
    parents: Trials,
    evaluation: Evaluation,
    count: int,
    rng: np.random.Generator,
) -> Trials:
    patch = objective.patch
    first_parent = rng.integers(len(parents), size=count)
    children = parents.take(first_parent)
    if not patch.movable.any():  # only their powers can change
        return children
    crossed = (rng.random(count) < _CROSSED_SHARE) & (len(parents) > 1)
    for child in np.flatnonzero(crossed).tolist():
        second_parent = (first_parent[child] + rng.integers(1, len(parents))) % len(parents)
        _cross(children, child, parents, second_parent, patch.movable, rng)
    rows = np.flatnonzero(~crossed)
    beacon = draw_rows(np.tile(patch.movable, (len(rows), 1)), rng)
    relocate_one(patch, children, rows, beacon, evaluation.shortfall[first_parent[rows]], rng)
    return children


def _cross(
    children: Trials,
    child: int,
    parents: Trials,
    second_parent: int,
    movable: Flags,
    rng: np.random.Generator,
) -> None:
    """Give the child the second parent's beacons around a random spot, in place of its own."""
    beacons = np.flatnonzero(movable)
    own_m = children.position_m[child, beacons]
    other_m = parents.position_m[second_parent, beacons]
    spot_m = own_m[rng.integers(len(beacons))]
    count = rng.integers(1, len(beacons) // 2 + 2)
    own, other = (
        beacons[np.argsort(np.square(each_m - spot_m).sum(axis=1))[:count]]
        for each_m in (own_m, other_m)
    )
    children.position_m[child, own] = parents.position_m[second_parent, other]
    children.power_w[child, :, own] = parents.power_w[second_parent, :, other]
