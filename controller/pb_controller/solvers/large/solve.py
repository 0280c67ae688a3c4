"""Rounds of cheap steps, each checked against the true fields, until the gap is small."""

from collections.abc import Callable, Mapping

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.solvers.large.iterate import Point, advance
from pb_controller.solvers.large.model import NEED, Model
from pb_controller.solvers.large.repair import meet_hard_needs, repair
from pb_controller.solvers.limits import within_limits
from pb_controller.solvers.problem import Problem, Solution

# On a vast site a slot's time is dearer than the last half percent.
_GAP_GOAL, _VAST_GAP_GOAL, _VAST_BEACONS = 0.004, 0.008, 10_000
_MAX_ROUNDS = 60
# Measured gains can be far from the sketch's law, and then the rounds circle the optimum.
_STALLED_ROUNDS, _STALLED_CARE = 20, 30
_FIRST_STEPS, _MOST_STEPS, _STEP_GROWTH = 30.0, 70.0, 1.3
_MARGIN = 1e-3


def solve_large(
    problem: Problem, warm_start: Mapping[str, Floats], keep_going: Callable[[], bool]
) -> Solution:
    model = Model.of(problem)
    if not model.groups:
        return Solution(model.lower_w.copy(), 0.0)
    point = _starting_point(model, warm_start)
    best_w, best_objective_w, bound_w = model.lower_w, np.inf, float(model.cost @ model.lower_w)
    gap_goal = _VAST_GAP_GOAL if len(model.upper_w) > _VAST_BEACONS else _GAP_GOAL
    in_time, steps = True, _FIRST_STEPS
    for number in range(_MAX_ROUNDS + 1):
        last = number == _MAX_ROUNDS or not in_time
        point_bound_w = model.lower_bound_w(point.multipliers, point.net_cost)
        bound_w = max(bound_w, point_bound_w)
        # The far field's own uncertainty is a part of the gap that no more steps can close.
        doubt_w = float(point.pulls[0] @ point.power_w - point.multipliers[0] @ point.received[0])
        goal_w = max(bound_w / (1 - gap_goal), (point_bound_w + doubt_w) / (1 - gap_goal / 2))
        margins = _margins(model, point, bound_w)
        if last or (_promise_w(model, point) <= goal_w and bound_w > 0):
            power_w, received = repair(model, point, margins)
            if last or model.objective_w(*meet_hard_needs(model, power_w, received)) <= goal_w:
                power_w, objective_w = _verified(problem, model, power_w)
                if objective_w < best_objective_w:
                    best_w, best_objective_w = power_w, objective_w
        if last or best_objective_w <= goal_w:
            break
        care = 1 if number < _STALLED_ROUNDS else _STALLED_CARE
        power_w, multipliers, in_time = advance(model, point, margins, int(steps), care, keep_going)
        point, steps = Point.at(model, power_w, multipliers), min(steps * _STEP_GROWTH, _MOST_STEPS)
    return Solution(best_w, _gap(best_objective_w, bound_w), _warm_start(model, point))


def _verified(problem: Problem, model: Model, power_w: Floats) -> tuple[Floats, float]:
    """Powers that keep all limits and hard needs under the true fields, and their objective."""
    power_w = within_limits(problem, power_w)
    power_w, received = meet_hard_needs(model, power_w, model.groups[0].received(power_w))
    return power_w, model.objective_w(power_w, received)


def _promise_w(model: Model, point: Point) -> float:
    """The objective if each missed row could be mended at its multiplier: a cheap, low guess."""
    return float(model.cost @ point.power_w) + sum(
        float(multiplier @ np.maximum(rows.missed(received), 0.0))
        for rows, multiplier, received in zip(
            model.groups, point.multipliers, point.received, strict=True
        )
    )


def _gap(objective_w: float, bound_w: float) -> float:
    return max(1 - bound_w / objective_w, 0.0) if objective_w > 0 else 0.0


def _margins(model: Model, point: Point, bound_w: float) -> list[Floats]:
    """How far inside each bound to aim, so that an iterate that is nearly there needs no repair."""
    room = [
        np.minimum(rows.bound, 1 - rows.bound) if rows.sign == NEED else rows.bound
        for rows in model.groups
    ]
    cost_w = sum(float(each @ paid) for each, paid in zip(room, point.multipliers, strict=True))
    share = _MARGIN * bound_w / cost_w if cost_w > bound_w else _MARGIN
    return [share * each for each in room]


def _starting_point(model: Model, warm_start: Mapping[str, Floats]) -> Point:
    def remembered(name: str, count: int) -> Floats:
        values = warm_start.get(name)
        fits = values is not None and values.shape == (count,) and np.isfinite(values).all()
        return values if values is not None and fits else np.zeros(count)

    power_w = np.clip(remembered("power_w", len(model.upper_w)), model.lower_w, model.upper_w)
    multipliers = [
        np.clip(remembered(rows.name, rows.row_count)[rows.kept] / rows.scale, 0.0, rows.price)
        for rows in model.groups
    ]
    return Point.at(model, power_w, multipliers)


def _warm_start(model: Model, point: Point) -> dict[str, Floats]:
    """Multipliers are kept per received watt, which does not change with the needs."""
    arrays = {"power_w": point.power_w}
    for rows, multiplier in zip(model.groups, point.multipliers, strict=True):
        arrays[rows.name] = np.zeros(rows.row_count)
        arrays[rows.name][rows.kept] = multiplier * rows.scale
    return arrays
