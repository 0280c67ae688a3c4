"""The dual simplex method, starting from the last slot's basis.

A slot is usually a few pivots from the one before, and those cost less than a restart of HiGHS.
docs/solvers.md has the measurement.

Every row of `DenseRows` has a multiplier between zero and its price, and one of three states:

    state     multiplier   the powers are optimal when
    BASIC     in between   (always: the basic rows, one per beacon, hold at equality)
    MET       zero         the row is at or above its floor
    GIVEN_UP  its price    the row is at or below its floor

A step takes the row that most violates its condition and moves its multiplier. Either a basic
multiplier reaches an end of its range and the two rows swap (a pivot), or the moving one reaches
its own other end first (a flip, which leaves the powers as they are).

After the problem has changed, a basic multiplier may start outside its range. Powers are bounded,
so every row is too: below zero the row is held at the highest value it can have, and above the
price at the lowest. That makes any basis a valid start.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.solvers.dense import DenseRows
from pb_controller.solvers.problem import KeepGoing

# A state is also the sign that turns a row's shortfall into its violation.
_MET = 1.0
_BASIC = 0.0
_GIVEN_UP = -1.0
# By the state of the entering row: how its step closes a basic multiplier's room to fall and rise.
_CLOSING = {_MET: np.array([[1.0], [-1.0]]), _GIVEN_UP: np.array([[-1.0], [1.0]])}

# Tolerances, a few digits above the rounding of double precision on rows that sum to one.
_RELATIVE_TOLERANCE = 1e-11
_ABSOLUTE_TOLERANCE_W = 1e-13
_MULTIPLIER_TOLERANCE = 1e-10
_SMALLEST_PIVOT = 1e-12
_LARGEST_INVERSE = 1e11
# Rounding grows with many steps or small pivots. Past these, a fresh inverse confirms the optimum.
_TRUSTED_STEPS = 24
_TRUSTED_PIVOT_SIZE = 1e-3
_STEPS_PER_INVERSE = 100
# Under 0.1 s of work, and all that a slot of a small site takes: it is never cut short.
_INVERSES_BEFORE_ASKING = 3

# With more entries than this, finding the most violated row is most of a step's cost. Steps then
# choose from a shortlist, which is renewed with each inverse.
_SHORTLIST_ABOVE_ENTRIES = 300_000
_SHORTLIST_ROWS = 300


class Ending(Enum):
    OPTIMAL = auto()
    INTERRUPTED = auto()  # by `keep_going`
    STALLED = auto()  # by rounding or cycling


@dataclass(frozen=True, eq=False)
class Vertex:
    """Where the method ended. Unless that is the optimum, the powers may break any row."""

    ending: Ending
    power_w: Floats
    multipliers: Floats | None  # per row, each within its range; only after an interruption
    row_state: Floats  # the start for the next, similar problem


def pivot(
    rows: DenseRows, upper_w: Floats, last_state: Floats | None, keep_going: KeepGoing
) -> Vertex:
    """Step towards the optimum. `keep_going` is asked between inverses."""
    state = _starting_state(rows, last_state)
    ceiling_w = np.maximum(rows.floor_w, upper_w.max())
    # Several times what a cold start was seen to take.
    most_inverses = 6 + len(upper_w) // 4 + len(state) // 10
    try:
        for inverses in range(1, most_inverses + 1):
            basis = _Basis(rows, state, ceiling_w)
            if basis.step_to_optimum():
                return Vertex(Ending.OPTIMAL, basis.power_w, None, state)
            if inverses > _INVERSES_BEFORE_ASKING and not keep_going():
                return Vertex(Ending.INTERRUPTED, basis.power_w, basis.multipliers(), state)
    except np.linalg.LinAlgError:
        pass
    return Vertex(Ending.STALLED, upper_w, None, state)


def _starting_state(rows: DenseRows, last_state: Floats | None) -> Floats:
    """The last state if it is a basis; otherwise every beacon at its lower bound."""
    row_count, beacons = rows.matrix.shape
    if last_state is not None:
        state = np.sign(last_state)
        state[(state == _GIVEN_UP) & (rows.price == np.inf)] = _MET
        if np.count_nonzero(state == _BASIC) == beacons:
            return state
    state = np.full(row_count, _MET)
    state[:beacons] = _BASIC
    return state


class _Basis:
    """The basic rows with their inverse. Steps update `state` in place."""

    def __init__(self, rows: DenseRows, state: Floats, ceiling_w: Floats) -> None:
        self._rows = rows
        self._state = state
        self._basic: Ints = np.flatnonzero(state == _BASIC)
        self._inverse = np.linalg.inv(rows.matrix[self._basic])
        if not np.abs(self._inverse).max() < _LARGEST_INVERSE:
            raise np.linalg.LinAlgError("the basis is nearly singular")
        multiplier = self._all_multipliers()[self._basic]
        price = rows.price[self._basic]
        held_w = rows.floor_w[self._basic]
        # How far each multiplier can fall and rise, and what its row becomes at either end.
        self._room = np.array([multiplier, price - multiplier]) + _MULTIPLIER_TOLERANCE
        self._ends = [(_MET, _GIVEN_UP)] * len(price)
        for place in np.flatnonzero(self._room.min(axis=0) <= 0):
            if multiplier[place] < 0:
                held_w[place] = ceiling_w[self._basic[place]]
                self._room[:, place] = np.inf, -multiplier[place]
                self._ends[place] = (_MET, _MET)
            else:
                held_w[place] = 0.0
                self._room[:, place] = multiplier[place] - price[place], np.inf
                self._ends[place] = (_GIVEN_UP, _GIVEN_UP)
        self.power_w: Floats = self._inverse.dot(held_w)

    def multipliers(self) -> Floats:
        return np.clip(self._all_multipliers(), 0.0, self._rows.price)

    def step_to_optimum(self) -> bool:
        """False if a fresh inverse is due first."""
        watched = self._shortlist()
        matrix = self._rows.matrix[watched]
        floor_w = self._rows.floor_w[watched]
        row_of = np.arange(len(self._state))[watched]
        tolerance_w = _tolerance_w(floor_w)
        smallest_pivot = 1.0
        short_w = floor_w - matrix.dot(self.power_w)
        for steps in range(_STEPS_PER_INVERSE):
            violation_w = short_w * self._state[watched] - tolerance_w
            worst = int(violation_w.argmax())
            if violation_w[worst] <= 0:
                if len(row_of) < len(self._state):
                    return steps == 0
                return steps <= _TRUSTED_STEPS and smallest_pivot >= _TRUSTED_PIVOT_SIZE
            pivot_size = self._enter(row_of[worst], short_w[worst])
            if pivot_size is not None:
                smallest_pivot = min(smallest_pivot, pivot_size)
                short_w = floor_w - matrix.dot(self.power_w)
        return False

    def _all_multipliers(self) -> Floats:
        """Those that make every beacon's net cost zero, whether in range or not."""
        multipliers = np.where(self._state == _GIVEN_UP, self._rows.price, 0.0)
        net_cost = self._rows.cost - multipliers.dot(self._rows.matrix)
        multipliers[self._basic] = net_cost.dot(self._inverse)
        return multipliers

    def _shortlist(self) -> slice | Ints:
        """The rows that may enter: all, or else the bounds and the rows that are most violated."""
        rows = self._rows
        bounds = rows.needs.start
        if rows.matrix.size <= _SHORTLIST_ABOVE_ENTRIES:
            return slice(None)
        short_w = rows.floor_w - rows.matrix.dot(self.power_w)
        violation_w = short_w * self._state - _tolerance_w(rows.floor_w)
        violation_w[:bounds] = np.inf
        return np.argsort(-violation_w, kind="stable")[: bounds + _SHORTLIST_ROWS]

    def _enter(self, entering: int, short_w: float) -> float | None:
        """Move a violated row's multiplier as far as it goes: the pivot's size, None for a flip."""
        state = self._state
        room = self._room
        direction = state[entering]
        price = self._rows.price[entering]
        coordinates = self._rows.matrix[entering].dot(self._inverse)

        # The ratio test: which basic multiplier reaches an end of its range first.
        closing = _CLOSING[direction] * coordinates
        urgency = closing / room
        end, place = divmod(int(urgency.argmax()), len(coordinates))
        if closing[end, place] < _SMALLEST_PIVOT:
            urgency[closing < _SMALLEST_PIVOT] = 0.0
            end, place = divmod(int(urgency.argmax()), len(coordinates))
        step = min(1 / urgency[end, place], price) if urgency[end, place] > 0 else price
        if step == np.inf:
            raise np.linalg.LinAlgError("no pivot restores the row")
        room -= step * closing
        np.maximum(room, _MULTIPLIER_TOLERANCE, out=room)
        if step == price:
            state[entering] = -direction
            return None

        state[self._basic[place]] = self._ends[place][end]
        state[entering] = _BASIC
        self._basic[place] = entering
        self._ends[place] = (_MET, _GIVEN_UP)
        came_from = int(direction == _GIVEN_UP)
        room[came_from, place] = step
        room[1 - came_from, place] = price - step

        # One row of the basis has changed, which is a rank-one update of its inverse.
        pivot_size = coordinates[place]
        edge = self._inverse[:, place] / pivot_size
        self.power_w += short_w * edge
        coordinates[place] -= 1.0
        self._inverse -= edge[:, None] * coordinates
        return float(abs(pivot_size))


def _tolerance_w(floor_w: Floats) -> Floats:
    return np.abs(floor_w) * _RELATIVE_TOLERANCE + _ABSOLUTE_TOLERANCE_W
