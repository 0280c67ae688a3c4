"""The slow decisions of `predictive`: bursts, whom to leave out, and whom to fill up."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pb_controller.core.allocate import Supply
from pb_controller.core.inputs import Inputs
from pb_controller.core.outlook import expected_draw_w
from pb_controller.core.presence import sensors_vacant, short_when_occupied
from pb_controller.core.state import State
from pb_controller.model.arrays import Flags
from pb_controller.model.bursts import best_duty
from pb_controller.model.site import Site
from pb_controller.solvers.problem import ESSENTIAL_W
from pb_controller.solvers.solve import solve

REVIEW_SLOTS = 25
_BURST_SWING = 0.1  # of capacity: the most that a battery may fall between bursts
_HEADROOM = 1.08  # a device with less over its mean draw would still run empty now and then
_WHOLE = 0.98  # of a need: the large solver's tolerance
_TRIAGE_GAP = 0.03  # a rough solution will do, since it only ranks the devices that are short
_DROPPED_PER_ROUND = 0.25  # of the devices that are short
# Each round is one solve, which on a large site takes much of a slot.
_TRIAGE_ROUNDS = 16
_TRIAGE_ROUNDS_LARGE = 2
_LARGE_DEVICES = 2000


def review(
    site: Site, state: State, supply: Supply, inputs: Inputs, keep_going: Callable[[], bool]
) -> State:
    """Step the burst clock, and decide afresh when it is time or when people come or go."""
    strategy = state.strategy
    credit = strategy.burst_credit - (strategy.burst_credit >= 1) + strategy.burst_duty
    strategy = replace(strategy, burst_credit=credit, review_in_slots=strategy.review_in_slots - 1)
    vacant = sensors_vacant(site, inputs)
    if strategy.review_in_slots >= 0 and strategy.vacant_areas == vacant.sum():
        return replace(state, strategy=strategy)

    control = site.settings.control
    draw_w = expected_draw_w(site, state)
    allowed_w = supply.limits.granted_w(supply.upper_w)
    least_duty = (control.slot_s * draw_w / (_BURST_SWING * site.devices.capacity_j)).max()
    duty = best_duty(site.harvesters, draw_w, supply.incident_w(allowed_w), least_duty)
    sacrificed = np.zeros(len(draw_w), dtype=bool)
    stocks_up = np.zeros(len(draw_w), dtype=bool)
    if len(vacant):
        stocks_up = short_when_occupied(site, supply, _HEADROOM * draw_w) & vacant.any()
    # Limits that will be lifted again are no reason to give a device up.
    lasting = vacant.all() and not supply.barred.any()
    if lasting and (supply.limits.exposure is not None or control.budget_w is not None):
        sacrificed = _triage(site, state, supply, keep_going)
    return replace(
        state,
        strategy=replace(
            strategy,
            burst_duty=duty,
            review_in_slots=0 if supply.barred.all() else REVIEW_SLOTS,
            vacant_areas=int(vacant.sum()),
        ),
        service=replace(state.service, sacrificed=sacrificed, stocks_up=stocks_up & ~sacrificed),
    )


def _triage(site: Site, state: State, supply: Supply, keep_going: Callable[[], bool]) -> Flags:
    """Devices that full power could sustain, but that must go for the rest to fit the limits.

    Serving as much as possible leaves many a little short, and a little short is dead in the end.
    So the worst served are dropped, a few at a time, until all that remain are whole.
    """
    draw_w = expected_draw_w(site, state)
    reachable = site.harvesters.required_w(draw_w) <= supply.reach_w
    need_w = np.minimum(site.harvesters.required_w(_HEADROOM * draw_w), supply.reach_w)
    priority = site.devices.priority
    served = reachable.copy()
    warm_start = None
    for _ in range(_TRIAGE_ROUNDS if len(need_w) < _LARGE_DEVICES else _TRIAGE_ROUNDS_LARGE):
        problem = supply.problem(site, need_w * served, ESSENTIAL_W * priority)
        solution = solve(replace(problem, enough_gap=_TRIAGE_GAP), warm_start, keep_going)
        if solution.gap > 0 and not keep_going():
            # An answer cut short starves devices that the optimum would serve.
            return state.service.sacrificed
        incident_w = supply.incident_w(solution.power_w)
        warm_start = solution.warm_start
        short = (served & (incident_w < _WHOLE * need_w)).nonzero()[0]
        if not len(short):
            break
        worst = np.argsort(priority[short] * incident_w[short] / need_w[short], kind="stable")
        served[short[worst[: math.ceil(_DROPPED_PER_ROUND * len(short))]]] = False
    return reachable & ~served
