"""The slow decisions of `predictive`: whether to charge in bursts, and whom to leave out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pb_controller.core.allocate import Supply
from pb_controller.core.demand import expected_draw_w
from pb_controller.core.state import State
from pb_controller.model.arrays import Flags
from pb_controller.model.bursts import best_duty
from pb_controller.model.site import Site
from pb_controller.solvers.problem import ESSENTIAL_W
from pb_controller.solvers.solve import solve

REVIEW_SLOTS = 25
_BURST_SWING = 0.1  # of capacity: the most that a battery may fall between bursts
_HEADROOM = 1.08  # a device with less over its mean draw would still run empty now and then
_TRIAGE_ROUNDS, _TRIAGE_ROUNDS_LARGE, _LARGE_DEVICES = 16, 2, 2000


def review(site: Site, state: State, supply: Supply, keep_going: Callable[[], bool]) -> State:
    """Step the burst clock, and decide afresh when it is time."""
    strategy = state.strategy
    credit = strategy.burst_credit - (strategy.burst_credit >= 1) + strategy.burst_duty
    if strategy.review_in_slots > 0:
        waiting = strategy.review_in_slots - 1
        return replace(
            state, strategy=replace(strategy, burst_credit=credit, review_in_slots=waiting)
        )

    draw_w, control = expected_draw_w(site, state), site.settings.control
    allowed_w = supply.limits.granted_w(supply.upper_w)
    least_duty = (control.slot_s * draw_w / (_BURST_SWING * site.devices.capacity_j)).max()
    duty = best_duty(site.harvesters, draw_w, supply.incident_w(allowed_w), least_duty)
    sacrificed = np.zeros(len(draw_w), dtype=bool)
    if supply.limits.exposure is not None or control.budget_w is not None:
        sacrificed = _triage(site, state, supply, keep_going)
    return replace(
        state,
        strategy=replace(
            strategy, burst_duty=duty, burst_credit=credit, review_in_slots=REVIEW_SLOTS
        ),
        service=replace(state.service, sacrificed=sacrificed),
    )


def _triage(site: Site, state: State, supply: Supply, keep_going: Callable[[], bool]) -> Flags:
    """Devices that full power could sustain, but that must go for the rest to fit the limits.

    Serving as much as possible leaves many a little short, and a little short is dead in the end.
    So the worst served are dropped, a few at a time, until all that remain are whole.
    """
    draw_w = expected_draw_w(site, state)
    reachable = site.harvesters.required_w(draw_w) <= supply.reach_w
    need_w = np.minimum(site.harvesters.required_w(_HEADROOM * draw_w), supply.reach_w)
    priority, served, warm_start = site.devices.priority, reachable.copy(), None
    for _ in range(_TRIAGE_ROUNDS if len(need_w) < _LARGE_DEVICES else _TRIAGE_ROUNDS_LARGE):
        problem = supply.problem(site, need_w * served, ESSENTIAL_W * priority)
        solution = solve(problem, warm_start, keep_going)
        if solution.gap > 0 and not keep_going():
            # An answer cut short starves devices that the optimum would serve.
            return state.service.sacrificed
        incident_w, warm_start = supply.incident_w(solution.power_w), solution.warm_start
        short = (served & (incident_w < 0.98 * need_w)).nonzero()[0]
        if not len(short):
            break
        worst = np.argsort(priority[short] * incident_w[short] / need_w[short], kind="stable")
        served[short[worst[: -(-len(short) // 4)]]] = False
    return reachable & ~served
