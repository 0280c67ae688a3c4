"""One round of primal-dual hybrid gradient steps, with reflection and Halpern averaging.

The steps are the diagonal ones of Pock and Chambolle, which are stable for any positive weights
on rows and beacons. Weighting a row by its multiplier, and a beacon by how free it is to move,
lets multipliers grow by factors: those of needs near their reach are a million times the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.solvers.large.groups import Singles
from pb_controller.solvers.large.model import NEED, Model, Rows

_WATCHED_WITHIN = 0.2  # of its bound: a row with more to spare sits a round out
_IDLE_WEIGHT = 0.3
_FREEDOM_PER_USEFUL = 2.0
_LEAST_FREEDOM = 1e-6
_PRIMAL_WEIGHT = 0.15
_SHARP_SWAY = 0.02
_BASE_SHARP_ROWS = 30
_STEPS_PER_CHECK = 10


@dataclass(frozen=True, eq=False)
class Point:
    """Powers and multipliers, with what the true fields make of them. Lists are per group."""

    power_w: Floats
    multipliers: list[Floats]
    received: list[Floats]
    pulls: list[Floats]
    net_cost: Floats  # of one more watt from each beacon

    @staticmethod
    def at(model: Model, power_w: Floats, multipliers: list[Floats]) -> "Point":
        received = [rows.received(power_w) for rows in model.groups]
        pulls = list(map(Rows.pull, model.groups, multipliers))
        return Point(power_w, multipliers, received, pulls, model.cost - sum(pulls))


def advance(
    model: Model,
    point: Point,
    margins: list[Floats],
    steps: int,
    care: int,
    keep_going: Callable[[], bool],
) -> tuple[Floats, list[Floats], bool]:
    """New powers and multipliers, aiming `margins` inside each bound; and if all steps were run.

    `care` multiplies how many rows get exact links beyond their nearest.
    """
    push = np.maximum(point.pulls[0], 0.0)
    hold = np.maximum(point.net_cost + point.pulls[0], model.cost)
    pressed = np.where(push > hold, point.power_w >= model.upper_w, point.power_w <= model.lower_w)
    balance = np.where(push > hold, 2 * hold / (push + hold), 1.0)
    useful_w = _FREEDOM_PER_USEFUL * np.maximum(point.power_w - model.lower_w, model.useful_w)
    freedom_w = _PRIMAL_WEIGHT * np.minimum(model.upper_w - model.lower_w, useful_w)
    freedom_w *= np.where(pressed, np.maximum(balance, _LEAST_FREEDOM), 1.0)
    force = np.maximum(push, hold)
    duals = [
        _Duals(*group, freedom_w, force, care)
        for group in zip(model.groups, point.multipliers, point.received, margins, strict=True)
    ]
    stiffness = sum(dual.stiffness for dual in duals) + _IDLE_WEIGHT * hold
    step_w = _single(freedom_w / stiffness)
    net_cost = _single(point.net_cost)
    fall_w, rise_w = _single(model.lower_w - point.power_w), _single(model.upper_w - point.power_w)

    # Everything below is a change from `point`.
    change_w = next_w = np.zeros_like(step_w)
    finished = True
    for step in range(steps):
        if step % _STEPS_PER_CHECK == 0 and not keep_going():
            finished = False
            break
        slope = net_cost
        for dual in duals:
            slope = slope - dual.pull()
        next_w = np.minimum(np.maximum(change_w - step_w * slope, fall_w), rise_w)
        reflected_w = 2 * next_w - change_w
        share = (step + 1) / (step + 2)
        for dual in duals:
            dual.step(reflected_w, share)
        change_w = share * reflected_w
    power_w = np.clip(point.power_w + next_w, model.lower_w, model.upper_w)
    power_w = np.where(next_w >= rise_w, model.upper_w, power_w)
    power_w = np.where(next_w <= fall_w, model.lower_w, power_w)
    return power_w, [dual.multiplier() for dual in duals], finished


class _Duals:
    """The multipliers of one group's rows that bind, or soon may."""

    def __init__(
        self,
        rows: Rows,
        multiplier: Floats,
        received: Floats,
        margin: Floats,
        freedom_w: Floats,
        force: Floats,
        care: int,
    ) -> None:
        missed = rows.missed(received) + margin
        watched = np.flatnonzero((multiplier > 0) | (missed > -_WATCHED_WITHIN * rows.bound))
        # A row that still sways its farthest near beacon needs the ones beyond it exact too.
        sway = multiplier[watched] * rows.sketch.last_near_link(watched).apply(1 / force)
        sharp = np.flatnonzero(sway > _SHARP_SWAY / care)
        most = care * _BASE_SHARP_ROWS + len(force) // 40
        sharp = sharp[np.argsort(-sway[sharp], kind="stable")[:most]]
        plain, sharp = np.delete(watched, sharp), watched[sharp]
        self._sketch = sketch = rows.sketch.part(plain, sharp)
        watched = np.concatenate([plain, sharp])
        self._rows, self._start, self._watched = rows, multiplier, watched
        start = multiplier[watched]
        # Idle rows share a part of the force that already acts on their beacons.
        shared = sketch.apply(sketch.transpose(np.ones(len(watched))) / force)
        crowding = shared / np.maximum(sketch.apply(np.ones(len(force))), 1e-30)
        weight = start + np.minimum(_IDLE_WEIGHT / np.maximum(crowding, 1e-12), rows.price[watched])
        self.stiffness = sketch.transpose(weight)
        # Signed, so that needs and limits take the same steps.
        self._step = _single(weight / np.maximum(sketch.apply(freedom_w), 1e-12))
        self._missed = _single(rows.sign * missed[watched])
        ends = -rows.sign * start, rows.sign * (rows.price[watched] - start)
        self._fall, self._rise = map(_single, ends if rows.sign == NEED else ends[::-1])
        self._change = self._next = np.zeros_like(self._step)

    def pull(self) -> Singles:
        return self._sketch.transpose(self._change)

    def step(self, power_change_w: Singles, share: float) -> None:
        moved = self._change + self._step * (self._missed - self._sketch.apply(power_change_w))
        self._next = np.minimum(np.maximum(moved, self._fall), self._rise)
        self._change = share * (2 * self._next - self._change)

    def multiplier(self) -> Floats:
        multiplier = self._start.copy()
        moved = multiplier[self._watched] + self._rows.sign * self._next
        # What is left after falling to zero is rounding.
        multiplier[self._watched] = np.where(moved > 1e-6 * multiplier[self._watched], moved, 0.0)
        return np.minimum(multiplier, self._rows.price)


def _single(values: Floats) -> Singles:
    return values.astype(np.float32)
