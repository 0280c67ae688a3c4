"""One round of primal-dual hybrid gradient steps, with reflection and Halpern averaging.

With powers p, multipliers y, and the rows A p >= b (limits negated), one step is

    p' = clip(p - tau * (cost - A^T y), lower, upper)
    y' = clip(y + sigma * (b - A (2 p' - p)), 0, price)

and step k goes on from `start + (k + 3) / (k + 4) * (2 (p', y') - (p, y) - start)`. A round is a
few runs of such steps, each of which restarts from where the last one ended.

The step sizes are the diagonal ones of Pock and Chambolle, which are stable for any positive
weights u on beacons and v on rows: tau = u / (|A|^T v) and sigma = v / (|A| u). Weighting a row by
its multiplier, and a beacon by how far it is likely to move, lets multipliers grow by factors.
They must, since those of needs near their reach are a million times the rest.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.solvers.large.groups import Singles
from pb_controller.solvers.large.model import NEED, Model, Rows
from pb_controller.solvers.problem import KeepGoing

# These affect only how many steps a solve takes, which `benchmarks/solver.py` shows as time.
_WATCHED_WITHIN = 0.3  # of its bound: a row with more to spare is left out of a round
_IDLE_WEIGHT = 0.3  # of the force on a beacon: shared by its rows whose multipliers are zero
_TRAVEL_PER_USEFUL = 2.0  # a beacon may move this many times its usual power
_LEAST_TRAVEL_SHARE = 1e-6  # for one that is pressed against its upper bound
_PRIMAL_WEIGHT = 0.3  # balances the steps of powers against those of multipliers
_PRIMAL_WEIGHT_LIMITED = 0.15  # against limits, multipliers have farther to go
_WIDE_SWAY = 0.02  # of the force on a row's last near beacon: a row with more gets wide links
_BASE_WIDE_ROWS = 30  # at most this many, and one more for every so many beacons
_BEACONS_PER_WIDE_ROW = 40

# From here on a sum over the true gains takes many times as long as starting a thread.
_TWO_THREADS_FROM_BEACONS = 2000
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
        pulling = map(Rows.pull, model.groups, multipliers)
        if len(power_w) < _TWO_THREADS_FROM_BEACONS:
            received = [rows.received(power_w) for rows in model.groups]
            pulls = list(pulling)
        else:
            with ThreadPoolExecutor(1) as thread:
                pulled = thread.submit(lambda: list(pulling))
                received = [rows.received(power_w) for rows in model.groups]
                pulls = pulled.result()
        return Point(power_w, multipliers, received, pulls, model.cost - sum(pulls))


def advance(
    model: Model,
    point: Point,
    margins: list[Floats],
    runs: tuple[int, ...],
    widening: int,
    keep_going: KeepGoing,
) -> tuple[Floats, list[Floats], bool]:
    """New powers and multipliers, aiming `margins` inside each bound; and if all runs were made.

    `runs` has the number of steps in each. `widening` multiplies how many rows get exact links
    beyond their strongest.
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
    power_w = point.power_w
    net_cost = point.net_cost
    for number, steps in enumerate(runs, 1):
        if not keep_going():
            return power_w, [dual.all_multipliers() for dual in duals], False
        stiffness = sum(dual.start_run() for dual in duals) + _IDLE_WEIGHT * downward
        moved_w = _run(model, duals, power_w, net_cost, travel_w / stiffness, steps)
        for dual in duals:
            dual.end_run()
        if number < len(runs):
            net_cost = net_cost - sum(dual.restart(moved_w - power_w) for dual in duals)
        power_w = moved_w
    return power_w, [dual.all_multipliers() for dual in duals], True


def _run(
    model: Model,
    duals: list["_Duals"],
    power_w: Floats,
    net_cost: Floats,
    step_w: Floats,
    steps: int,
) -> Floats:
    """The powers after a run of steps. These work on changes from its start."""
    first_slope = _single(net_cost)
    step_size_w = _single(step_w)
    fall_w = _single(model.lower_w - power_w)
    rise_w = _single(model.upper_w - power_w)
    change_w = next_w = np.zeros_like(step_size_w)
    for step in range(steps):
        slope = first_slope
        if step > 0:
            for dual in duals:
                slope = slope - dual.pull()
        next_w = np.minimum(np.maximum(change_w - step_size_w * slope, fall_w), rise_w)
        reflected_w = 2 * next_w - change_w
        share = (step + 3) / (step + 4)
        for dual in duals:
            dual.step(reflected_w, share)
        change_w = share * reflected_w
    power_w = np.clip(power_w + next_w, model.lower_w, model.upper_w)
    power_w = np.where(next_w >= rise_w, model.upper_w, power_w)
    return np.where(next_w <= fall_w, model.lower_w, power_w)


def _beacon_weights_w(model: Model, point: Point, upward: Floats, downward: Floats) -> Floats:
    """How far each beacon is likely to move. One that is pressed to its upper bound will not."""
    usual_w = np.maximum(point.power_w - model.lower_w, model.useful_w)
    travel_w = np.minimum(model.upper_w - model.lower_w, _TRAVEL_PER_USEFUL * usual_w)
    pressed = (upward > downward) & (point.power_w >= model.upper_w)
    balance = np.maximum(2 * downward / (upward + downward), _LEAST_TRAVEL_SHARE)
    weight = _PRIMAL_WEIGHT_LIMITED if model.limits else _PRIMAL_WEIGHT
    return weight * travel_w * np.where(pressed, balance, 1.0)


class _Duals:
    """The multipliers of one group's rows that bind, or soon may.

    Their changes within a run are signed, so that needs and limits take the same steps.
    """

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
        self._multiplier = multiplier[watched]
        self._price = rows.price[watched]
        self._missed = _single(rows.sign * missed[watched])
        self._travel = np.maximum(sketch.apply(travel_w), _TINY)

        # A weight of zero would keep a multiplier at zero. So the rows of a beacon share a part
        # of the force that already acts on it.
        rows_per_force = sketch.transpose(np.ones(len(watched))) / force
        row_sum = np.maximum(sketch.apply(np.ones(len(force))), 1e-30)
        crowding = np.maximum(sketch.apply(rows_per_force) / row_sum, _TINY)
        self._idle_weight = np.minimum(_IDLE_WEIGHT / crowding, self._price)

    def start_run(self) -> Singles:
        """Size the steps by the present multipliers. The result is each beacon's `|A|^T v`."""
        start = self._multiplier
        weight = start + self._idle_weight
        is_need = self._rows.sign == NEED
        self._step = _single(weight / self._travel)
        self._fall = _single(-start if is_need else start - self._price)
        self._rise = _single(self._price - start if is_need else start)
        self._change = self._next = np.zeros_like(self._step)
        return self._sketch.transpose(weight)

    def pull(self) -> Singles:
        return self._sketch.transpose(self._change)

    def step(self, power_change_w: Singles, share: float) -> None:
        moved = self._change + self._step * (self._missed - self._sketch.apply(power_change_w))
        self._next = np.minimum(np.maximum(moved, self._fall), self._rise)
        self._change = share * (2 * self._next - self._change)

    def end_run(self) -> None:
        moved = self._multiplier + self._rows.sign * self._next
        # What is left after falling to zero is rounding.
        moved[moved <= _SINGLE_ROUNDING * self._multiplier] = 0.0
        self._multiplier = np.minimum(moved, self._price)

    def restart(self, power_change_w: Floats) -> Singles:
        """Take the end of a run as the next start. The result is the change in these rows' pull."""
        self._missed -= self._sketch.apply(power_change_w)
        return self._sketch.transpose(self._next)

    def all_multipliers(self) -> Floats:
        multipliers = np.zeros(len(self._rows.kept))
        multipliers[self._watched] = self._multiplier
        return multipliers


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
