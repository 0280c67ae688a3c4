"""One round of primal-dual hybrid gradient steps, with reflection and Halpern averaging.

With powers p, multipliers y, and the rows A p >= b (limits negated), one step is

    p' = clip(p - tau * (cost - A^T y), lower, upper)
    y' = clip(y + sigma * (b - A (2 p' - p)), 0, price)

and step k goes on from `start + (k + 1) / (k + 2) * (2 (p', y') - (p, y) - start)`.

The step sizes are the diagonal ones of Pock and Chambolle, which are stable for any positive
weights u on beacons and v on rows: tau = u / (|A|^T v) and sigma = v / (|A| u). Weighting a row by
its multiplier, and a beacon by how far it is likely to move, lets multipliers grow by factors.
They must, since those of needs near their reach are a million times the rest.
"""

from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.solvers.large.groups import Singles
from pb_controller.solvers.large.model import NEED, Model, Rows
from pb_controller.solvers.problem import KeepGoing

# These affect only how many steps a solve takes, which `benchmarks/solver.py` shows as time.
_WATCHED_WITHIN = 0.2  # of its bound: a row with more to spare is left out of a round
_IDLE_WEIGHT = 0.3  # of the force on a beacon: shared by its rows whose multipliers are zero
_TRAVEL_PER_USEFUL = 2.0  # a beacon may move this many times its usual power
_LEAST_TRAVEL_SHARE = 1e-6  # for one that is pressed against its upper bound
_PRIMAL_WEIGHT = 0.15  # balances the steps of powers against those of multipliers
_WIDE_SWAY = 0.02  # of the force on a row's last near beacon: a row with more gets wide links
_BASE_WIDE_ROWS = 30  # at most this many, and one more for every so many beacons
_BEACONS_PER_WIDE_ROW = 40

_STEPS_PER_CHECK = 10  # of `keep_going`
_TINY = 1e-12  # keeps a divisor above zero
_SINGLE_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Point:
    """Powers and multipliers, with what the true gains make of them. Lists are per group."""

    power_w: Floats
    multipliers: list[Floats]
    received: list[Floats]
    pulls: list[Floats]  # per beacon: A^T y
    net_cost: Floats  # of one more watt from each beacon: its cost less all pulls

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
    widening: int,
    keep_going: KeepGoing,
) -> tuple[Floats, list[Floats], bool]:
    """New powers and multipliers, aiming `margins` inside each bound; and if all steps were run.

    `widening` multiplies how many rows get exact links beyond their strongest.
    """
    # Per watt of each beacon: needs force it up; its cost and the limits force it down.
    upward = np.maximum(point.pulls[0], 0.0)
    downward = np.maximum(point.net_cost + point.pulls[0], model.cost)
    force = np.maximum(upward, downward)
    travel_w = _beacon_weights_w(model, point, upward, downward)
    duals = [
        _Duals(*group, travel_w, force, widening)
        for group in zip(model.groups, point.multipliers, point.received, margins, strict=True)
    ]
    stiffness = sum(dual.stiffness for dual in duals) + _IDLE_WEIGHT * downward
    step_w = _single(travel_w / stiffness)
    net_cost = _single(point.net_cost)
    fall_w = _single(model.lower_w - point.power_w)
    rise_w = _single(model.upper_w - point.power_w)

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


def _beacon_weights_w(model: Model, point: Point, upward: Floats, downward: Floats) -> Floats:
    """How far each beacon is likely to move. One that is pressed to its upper bound will not."""
    usual_w = np.maximum(point.power_w - model.lower_w, model.useful_w)
    travel_w = np.minimum(model.upper_w - model.lower_w, _TRAVEL_PER_USEFUL * usual_w)
    pressed = (upward > downward) & (point.power_w >= model.upper_w)
    balance = np.maximum(2 * downward / (upward + downward), _LEAST_TRAVEL_SHARE)
    return _PRIMAL_WEIGHT * travel_w * np.where(pressed, balance, 1.0)


class _Duals:
    """The multipliers of one group's rows that bind, or soon may, as changes from their start."""

    def __init__(
        self,
        rows: Rows,
        multiplier: Floats,
        received: Floats,
        margin: Floats,
        travel_w: Floats,
        force: Floats,
        widening: int,
    ) -> None:
        missed = rows.missed(received) + margin
        watched = np.flatnonzero((multiplier > 0) | (missed > -_WATCHED_WITHIN * rows.bound))
        plain, wide = _plain_and_wide(rows, watched, multiplier, force, widening)
        self._sketch = sketch = rows.sketch.part(plain, wide)
        self._watched = watched = np.concatenate([plain, wide])
        self._rows = rows
        self._start = multiplier
        start = multiplier[watched]
        price = rows.price[watched]

        # A weight of zero would keep a multiplier at zero. So the rows of a beacon share a part
        # of the force that already acts on it.
        rows_per_force = sketch.transpose(np.ones(len(watched))) / force
        row_sum = np.maximum(sketch.apply(np.ones(len(force))), 1e-30)
        crowding = np.maximum(sketch.apply(rows_per_force) / row_sum, _TINY)
        weight = start + np.minimum(_IDLE_WEIGHT / crowding, price)
        self.stiffness = sketch.transpose(weight)
        self._step = _single(weight / np.maximum(sketch.apply(travel_w), _TINY))
        # Signed, so that needs and limits take the same steps.
        self._missed = _single(rows.sign * missed[watched])
        self._fall = _single(-start if rows.sign == NEED else start - price)
        self._rise = _single(price - start if rows.sign == NEED else start)
        self._change = self._next = np.zeros_like(self._step)

    def pull(self) -> Singles:
        return self._sketch.transpose(self._change)

    def step(self, power_change_w: Singles, share: float) -> None:
        moved = self._change + self._step * (self._missed - self._sketch.apply(power_change_w))
        self._next = np.minimum(np.maximum(moved, self._fall), self._rise)
        self._change = share * (2 * self._next - self._change)

    def multiplier(self) -> Floats:
        multiplier = self._start.copy()
        start = multiplier[self._watched]
        moved = start + self._rows.sign * self._next
        # What is left after falling to zero is rounding.
        multiplier[self._watched] = np.where(moved > _SINGLE_ROUNDING * start, moved, 0.0)
        return np.minimum(multiplier, self._rows.price)


def _plain_and_wide(
    rows: Rows, watched: Ints, multiplier: Floats, force: Floats, widening: int
) -> tuple[Ints, Ints]:
    """A row that still sways its last near beacon needs exact links to the ones beyond it too."""
    if rows.sketch.is_exact:
        return watched, watched[:0]
    sway = multiplier[watched] * rows.sketch.last_near_link(watched).apply(1 / force)
    wide = np.flatnonzero(sway > _WIDE_SWAY / widening)
    most = widening * _BASE_WIDE_ROWS + len(force) // _BEACONS_PER_WIDE_ROW
    wide = wide[np.argsort(-sway[wide], kind="stable")[:most]]
    return np.delete(watched, wide), watched[wide]


def _single(values: Floats) -> Singles:
    return values.astype(np.float32)
