"""One slot, as a straight line:

    reports -> validate -> estimate -> policy -> safety -> setpoints

Nothing here reads a clock or does I/O. The same site, state and inputs give the same bits, as long
as `keep_going`, the solver's only view of its deadline, gives the same answers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pb_controller.core import allocate, motion
from pb_controller.core.estimation.estimate import estimate
from pb_controller.core.estimation.memory import reset_links_to
from pb_controller.core.explain import Explainer
from pb_controller.core.fleet import commanded, observe_fleet
from pb_controller.core.forecast import ambient_w, forecast_harvest
from pb_controller.core.inputs import Inputs
from pb_controller.core.policies import policy_named
from pb_controller.core.policies.base import Policy, Situation
from pb_controller.core.record import found_stuck
from pb_controller.core.state import ENERGY, State, carry_over
from pb_controller.core.tags import count_packets
from pb_controller.core.troubles import find_troubles
from pb_controller.core.trust import weigh_trust
from pb_controller.core.validate import validate
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.site import Site
from pb_controller.model.waveform import Waveform
from pb_controller.safety.limits import OnAir
from pb_proto.mqtt.messages import Event

_SHORTFALL_TOLERANCE = 1e-5  # of what is due; less is the solver's rounding


@dataclass(frozen=True, eq=False)
class Observation:
    site: Site  # with its nodes where they now are
    state: State
    verdict: Ints  # per report
    energy_j: Floats  # per device: its accepted reading, or else the estimate
    misplaced: Flags
    radiated_j: Floats  # per beacon, since the last slot
    delivered_j: Floats  # per device, since the last slot, by the learned gains


@dataclass(frozen=True, eq=False)
class Outcome:
    site: Site  # pass this and `state` to the next slot
    state: State
    setpoints: Waveform
    seen: Observation
    need_w: Floats
    harvest_j: Floats  # expected from these setpoints
    shortfall_j: Floats
    gap: float
    explainer: Explainer

    @property
    def policy_failure(self) -> str | None:
        return self.explainer.decision.policy_failure

    @cached_property
    def events(self) -> list[Event]:
        return self.explainer.events()


def run_slot(
    site: Site,
    state: State,
    inputs: Inputs,
    keep_going: Callable[[], bool] = lambda: True,
    policy: Policy | None = None,
) -> Outcome:
    """Without a `policy`, the built-in one that `control.policy` names decides."""
    before = state
    seen = observe(site, state, inputs)
    site = seen.site
    control = site.settings.control
    if policy is None:
        policy = policy_named(control.policy)

    situation = situation_of(seen, inputs, policy.learns, keep_going)
    supply = situation.supply
    on_air = situation.on_air
    decision = policy.decide(situation)
    state = decision.state
    wanted = decision.demand
    solution = decision.solution

    shaped = decision.waveform or allocate.shape(site, supply.limits, solution.power_w, on_air)
    setpoints = supply.limits.permit(shaped, on_air)

    harvest_w = allocate.harvest_w(site, supply, setpoints)
    shortfall_j = wanted.due_j - control.slot_s * harvest_w
    shortfall_j[shortfall_j <= _SHORTFALL_TOLERANCE * wanted.due_j] = 0.0
    device_trouble, beacon_trouble = find_troubles(site, state, shortfall_j, seen.misplaced)
    fleet = replace(commanded(state.fleet, setpoints), trouble=beacon_trouble)
    if site.moving:
        fleet = replace(fleet, target_m=motion.steer(site, state, inputs))
    waveform_yield = allocate.waveform_yield(site, state, supply, setpoints, harvest_w)
    state = replace(
        state,
        fleet=fleet,
        service=replace(state.service, trouble=device_trouble, waveform_yield=waveform_yield),
        strategy=replace(state.strategy, solver_failed=decision.solver_failure is not None),
        warm_start=solution.warm_start,
    )

    return Outcome(
        site=site,
        state=state,
        setpoints=setpoints,
        seen=seen,
        need_w=wanted.need_w,
        harvest_j=control.slot_s * harvest_w,
        shortfall_j=shortfall_j,
        gap=solution.gap,
        explainer=Explainer(
            site, state, inputs, supply, shortfall_j, before, seen.verdict, policy, decision
        ),
    )


def situation_of(
    seen: Observation, inputs: Inputs, learns: bool, keep_going: Callable[[], bool]
) -> Situation:
    """What a policy is given; with the learned gains if it `learns`."""
    state = seen.state
    on_air = inputs.on_air
    if not len(on_air.barred):
        on_air = OnAir.after(state.fleet.setpoints)
    supply = allocate.available_supply(seen.site, state, inputs, on_air, learns)
    return Situation(seen.site, state, inputs, seen.energy_j, supply, on_air, keep_going)


def observe(site: Site, state: State, inputs: Inputs) -> Observation:
    """The first half of a slot: what has happened, and what is believed as a result."""
    fleet, aired = observe_fleet(site, state.fleet, inputs)
    harvest = forecast_harvest(site, state.belief, aired, ambient_w(site, inputs))
    verdict, readings, record = validate(site, state.belief, state.record, harvest, inputs)
    trust = weigh_trust(site, state, readings, harvest, inputs)
    trusted = trust.distrust == 0
    accepted = (readings.explained | readings.swapped) & trusted
    discredited = ~trusted & (state.trust.distrust == 0)
    discredited |= found_stuck(site.devices, state.record, record)
    verdict = np.where(verdict, verdict, trust.distrust[inputs.reports.device])
    belief = reset_links_to(site, state.belief, fleet.speaks & ~state.fleet.speaks)
    belief = estimate(
        site, belief, record, harvest, readings, accepted, discredited, inputs.elapsed_slots
    )
    service = count_packets(site, state.service, readings, inputs)

    strategy = state.strategy
    if (fleet.down != state.fleet.down).any():
        strategy = replace(strategy, review_in_slots=0)
    state = State(inputs.slot, belief, record, trust, service, fleet, strategy, state.warm_start)
    state, misplaced = motion.follow(site, state, readings, accepted, inputs)
    if site.moving:
        site, state = motion.locate(site, state)
    energy_j = np.where(accepted, readings.energy_j, belief.mean[:, ENERGY])
    radiated_j = sum((seconds * power_w for seconds, power_w in aired), np.zeros(len(site.beacons)))
    return Observation(site, state, verdict, energy_j, misplaced, radiated_j, harvest.expected_j)


def adopt(site: Site, former: Site, state: State) -> tuple[Site, State]:
    """Go on with a changed `site`, from the `state` that was reached on the `former` one."""
    return motion.locate(site, carry_over(state, former.devices.ids, former.beacons.ids, site))
