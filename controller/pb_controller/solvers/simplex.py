"""Dual simplex on a beacons x beacons basis, from the last slot's vertex.

A slot is usually a few pivots from the one before, which costs less than handing HiGHS a model.

A basis is one row per beacon, each held at equality. Every other row is either met, with a
multiplier of zero, or given up, with its price as multiplier. Powers are bounded, so every row is
too: a basic multiplier below zero holds its row at the top of that range, and one above the price
at the bottom. That makes any basis a valid start, however the problem has changed.
"""

from collections.abc import Mapping

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.solvers.dense import DenseRows
from pb_controller.solvers.problem import Solution

_MET, _BASIC, _GIVEN_UP = 1.0, 0.0, -1.0
_RELATIVE_TOLERANCE = 1e-11
_ABSOLUTE_TOLERANCE_W = 1e-13
_MULTIPLIER_TOLERANCE = 1e-10
_SMALLEST_PIVOT = 1e-12
# Rounding grows with many pivots or small ones; past these, only a fresh inverse is believed.
_TRUSTED_PIVOTS = 24
_TRUSTED_PIVOT_SIZE = 1e-3
_LARGEST_INVERSE = 1e11
_PIVOTS_PER_INVERSE = 100


def solve_by_pivoting(
    rows: DenseRows, upper_w: Floats, warm_start: Mapping[str, Floats]
) -> Solution | None:
    """The optimum, or None if rounding or cycling kept it from being confirmed."""
    state = _starting_state(rows, warm_start.get("row_state"))
    ceiling_w = np.maximum(rows.floor_w, upper_w.max())
    for _ in range(6 + len(upper_w) // 4 + len(state) // 50):
        try:
            vertex = _Vertex(rows, state, ceiling_w)
            if vertex.pivot_to_optimum():
                return Solution(vertex.power_w, 0.0, {"row_state": state})
        except np.linalg.LinAlgError:
            return None
    return None


def _starting_state(rows: DenseRows, last_state: Floats | None) -> Floats:
    row_count, beacons = rows.matrix.shape
    if last_state is not None and last_state.shape == (row_count,):
        state = np.where(last_state < 0, _GIVEN_UP, last_state != _BASIC)
        state[(state == _GIVEN_UP) & (rows.price == np.inf)] = _MET
        if np.count_nonzero(state) == row_count - beacons:
            return state
    state = np.full(row_count, _MET)
    state[:beacons] = _BASIC
    return state


class _Vertex:
    """A basis with its inverse. Pivots keep `state` up to date."""

    def __init__(self, rows: DenseRows, state: Floats, ceiling_w: Floats) -> None:
        self._rows, self._state = rows, state
        self._basis: Ints = (state == _BASIC).nonzero()[0]
        self._inverse = np.linalg.inv(rows.matrix[self._basis])
        if not np.abs(self._inverse).max() < _LARGEST_INVERSE:
            raise np.linalg.LinAlgError("the basis is nearly singular")
        cost = 1.0 - np.where(state == _GIVEN_UP, rows.price, 0.0).dot(rows.matrix)
        multiplier = cost.dot(self._inverse)
        price, held_w = rows.price[self._basis], rows.floor_w[self._basis]
        # How far each multiplier can fall and rise, and what its row becomes at either end.
        self._room = np.array([multiplier, price - multiplier]) + _MULTIPLIER_TOLERANCE
        self._ends = [(_MET, _GIVEN_UP)] * len(price)
        for place in (self._room.min(axis=0) <= 0).nonzero()[0]:
            if multiplier[place] < 0:
                held_w[place] = ceiling_w[self._basis[place]]
                self._room[:, place] = np.inf, -multiplier[place]
                self._ends[place] = (_MET, _MET)
            else:
                held_w[place] = 0.0
                self._room[:, place] = multiplier[place] - price[place], np.inf
                self._ends[place] = (_GIVEN_UP, _GIVEN_UP)
        self.power_w: Floats = self._inverse.dot(held_w)

    def pivot_to_optimum(self) -> bool:
        """False if a fresh inverse is due first."""
        matrix, floor_w, state = self._rows.matrix, self._rows.floor_w, self._state
        tolerance_w = np.abs(floor_w) * _RELATIVE_TOLERANCE + _ABSOLUTE_TOLERANCE_W
        smallest_pivot = 1.0
        for pivots in range(_PIVOTS_PER_INVERSE):
            short_w = floor_w - matrix.dot(self.power_w)
            violation_w = short_w * state - tolerance_w
            entering = int(violation_w.argmax())
            if violation_w[entering] <= 0:
                return pivots <= _TRUSTED_PIVOTS and smallest_pivot >= _TRUSTED_PIVOT_SIZE
            smallest_pivot = min(smallest_pivot, self._enter(entering, short_w[entering]))
        return False

    def _enter(self, entering: int, short_w: float) -> float:
        """Move a violated row's multiplier until some multiplier ends its range: the pivot size."""
        state, room, inverse = self._state, self._room, self._inverse
        direction, price = state[entering], self._rows.price[entering]
        coordinates = self._rows.matrix[entering].dot(inverse)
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
            return 1.0

        state[self._basis[place]] = self._ends[place][end]
        state[entering], self._basis[place] = _BASIC, entering
        self._ends[place] = (_MET, _GIVEN_UP)
        came_from = int(direction == _GIVEN_UP)
        room[came_from, place], room[1 - came_from, place] = step, price - step
        pivot = coordinates[place]
        edge = inverse[:, place] / pivot
        self.power_w += short_w * edge
        coordinates[place] -= 1.0
        inverse -= edge[:, None] * coordinates
        return float(abs(pivot))


# Per direction of the entering multiplier: how the room to fall and the room to rise close.
_CLOSING = {_MET: np.array([[1.0], [-1.0]]), _GIVEN_UP: np.array([[-1.0], [1.0]])}
