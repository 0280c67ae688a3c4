"""Rounds of cheap steps, each checked against the true gains, until the gap is small.

Every round gives a proven lower bound on the optimum. Once that is near what the iterate would
cost, the iterate is repaired into a safe answer, whose objective is an upper bound.
"""

from collections.abc import Mapping

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.solvers.large.iterate import Point, advance
from pb_controller.solvers.large.model import NEED, Model
from pb_controller.solvers.large.repair import meet_hard_needs, repair
from pb_controller.solvers.limits import within_limits
from pb_controller.solvers.problem import KeepGoing, Problem, Solution, relative_gap, remembered

# Far below what any site's gains are known to. On a vast site a slot's time matters more still.
_GAP_GOAL = 0.004
_VAST_GAP_GOAL = 0.008
_VAST_BEACONS = 10_000
# Five times what a cold start under limits takes.
_MAX_ROUNDS = 60
# Measured gains can be far from the sketch's law, and then the rounds circle the optimum. From
# this round on, that many times more rows get wide links.
_STALLED_ROUNDS = 20
_STALLED_WIDENING = 30
# The steps of each run, round by round; the last repeats. Short runs settle a change in needs,
# which is most of a warm start's work. Long ones move the prices of limits, which settle slowly.
_RUNS = ((12, 12), (16, 16), (20, 20), (30, 30))
# Aiming inside every bound may use up this share of the gap.
_MARGIN_PER_GAP = 0.25


def solve_large(
    problem: Problem, warm_start: Mapping[str, Floats], keep_going: KeepGoing
) -> Solution:
    model = Model.of(problem)
    if not model.groups:
        return Solution(model.lower_w.copy(), 0.0)
    gap_goal = _VAST_GAP_GOAL if len(model.upper_w) > _VAST_BEACONS else _GAP_GOAL
    gap_goal = max(gap_goal, problem.enough_gap)
    point = _starting_point(model, warm_start)
    best_w = model.lower_w
    best_objective_w = np.inf
    bound_w = float(model.cost @ model.lower_w)
    in_time = True
    for number in range(_MAX_ROUNDS + 1):
        last = number == _MAX_ROUNDS or not in_time
        point_bound_w = model.lower_bound_w(point.multipliers, point.net_cost)
        bound_w = max(bound_w, point_bound_w)
        # The far field's own uncertainty is a part of the gap that no more steps can close.
        attainable_w = point_bound_w + _far_field_uncertainty_w(point)
        goal_w = max(bound_w / (1 - gap_goal), attainable_w / (1 - gap_goal / 2))
        margins = _margins(model, point, bound_w, _MARGIN_PER_GAP * gap_goal)
        if last or (_optimistic_objective_w(model, point) <= goal_w and bound_w > 0):
            power_w, received = repair(model, point, margins)
            if last or model.objective_w(*meet_hard_needs(model, power_w, received)) <= goal_w:
                power_w, objective_w = _verified(problem, model, power_w)
                if objective_w < best_objective_w:
                    best_w = power_w
                    best_objective_w = objective_w
        if last or best_objective_w <= goal_w:
            break
        widening = 1 if number < _STALLED_ROUNDS else _STALLED_WIDENING
        runs = _RUNS[min(number, len(_RUNS) - 1)]
        power_w, multipliers, in_time = advance(model, point, margins, runs, widening, keep_going)
        point = Point.at(model, power_w, multipliers)
    # The answer's true field is known, which saves the next start a sum. But an unfinished answer
    # may have been repaired far from the iterate.
    start_w = point.power_w if last else best_w
    warm_start = _warm_start(model, start_w, point.multipliers)
    return Solution(best_w, relative_gap(best_objective_w, bound_w), warm_start)


def _verified(problem: Problem, model: Model, power_w: Floats) -> tuple[Floats, float]:
    """Powers that keep all limits and hard needs under the true gains, and their objective."""
    power_w = within_limits(problem, power_w)
    power_w, received = meet_hard_needs(model, power_w, model.needs.received(power_w))
    return power_w, model.objective_w(power_w, received)


def _far_field_uncertainty_w(point: Point) -> float:
    """What the needs' multipliers make of the span between the least and the most received."""
    return float(point.pulls[0] @ point.power_w - point.multipliers[0] @ point.received[0])


def _optimistic_objective_w(model: Model, point: Point) -> float:
    """The objective if each missed row could be mended at its multiplier: a cheap, low guess."""
    return float(model.cost @ point.power_w) + sum(
        float(multiplier @ np.maximum(rows.missed(received), 0.0))
        for rows, multiplier, received in zip(
            model.groups, point.multipliers, point.received, strict=True
        )
    )


def _margins(model: Model, point: Point, bound_w: float, margin: float) -> list[Floats]:
    """How far inside each bound to aim, so that an iterate that is nearly there needs no repair."""
    room = [
        np.minimum(rows.bound, 1 - rows.bound) if rows.sign == NEED else rows.bound
        for rows in model.groups
    ]
    cost_w = sum(float(each @ paid) for each, paid in zip(room, point.multipliers, strict=True))
    share = margin * bound_w / cost_w if cost_w > bound_w else margin
    return [share * each for each in room]


def _starting_point(model: Model, warm_start: Mapping[str, Floats]) -> Point:
    def last(name: str, count: int) -> Floats:
        values = remembered(warm_start, name, count)
        return np.zeros(count) if values is None else values

    power_w = np.clip(last("power_w", len(model.upper_w)), model.lower_w, model.upper_w)
    multipliers = [
        np.clip(last(rows.name, rows.row_count)[rows.kept] / rows.scale, 0.0, rows.price)
        for rows in model.groups
    ]
    return Point.at(model, power_w, multipliers)


def _warm_start(model: Model, power_w: Floats, multipliers: list[Floats]) -> dict[str, Floats]:
    pairs = zip(model.groups, multipliers, strict=True)
    return {"power_w": power_w} | {rows.name: rows.unscaled(each) for rows, each in pairs}
