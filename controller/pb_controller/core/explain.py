"""Name what is wrong and why. An event marks the start or the end of a trouble, not each slot."""

import math
from dataclasses import dataclass
from enum import IntFlag
from functools import cached_property

import numpy as np

from pb_controller.core.allocate import Supply
from pb_controller.core.demand import BLIND_RATION, expected_draw_w, silent
from pb_controller.core.fleet import MISSED_ACKNOWLEDGEMENTS
from pb_controller.core.inputs import Inputs
from pb_controller.core.policies.base import Decision, Policy
from pb_controller.core.state import FACTORS, LEARNED_LINKS, State
from pb_controller.core.verdicts import REASONS, Verdict
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.site import Site
from pb_proto.mqtt.messages import Event

MAX_EVENTS_OF_A_KIND = 100  # per slot; the retained device topics and the summary have the rest
_LINK_CHECK_SLOTS = 4


class Trouble(IntFlag):
    """Stored in the state: add, never renumber."""

    SHORT = 1
    DISTRUSTED = 2
    SILENT = 4
    LINK_BLOCKED = 8
    POSITION_REFUSED = 16
    DOWN = 32
    WEAK = 64
    HOLDS_BACK = 128


# The kind of event at a trouble's start and at its end.
EVENT_KINDS = {
    Trouble.SHORT: ("device_short", "device_served"),
    Trouble.DISTRUSTED: ("device_distrusted", "device_trusted"),
    Trouble.SILENT: ("device_silent", "device_heard"),
    Trouble.LINK_BLOCKED: ("link_blocked", "link_usable"),
    Trouble.POSITION_REFUSED: ("position_rejected", "position_accepted"),
    Trouble.DOWN: ("beacon_down", "beacon_up"),
    Trouble.WEAK: ("beacon_weak", "beacon_effective"),
    Trouble.HOLDS_BACK: ("beacon_limited", "beacon_unlimited"),
}


def find_troubles(
    site: Site, state: State, shortfall_j: Floats, misplaced: Flags
) -> tuple[Ints, Ints]:
    """The Trouble bits of every device, and of every beacon."""
    fleet, before = state.fleet, state.service.trouble
    blocked, weak = before & Trouble.LINK_BLOCKED.value > 0, fleet.trouble & Trouble.WEAK.value > 0
    if state.slot % _LINK_CHECK_SLOTS == 0:
        blocked, weak = _faded_links(site, state, blocked, weak)
    devices = (
        (shortfall_j > 0) * Trouble.SHORT.value
        + (state.trust.distrust > 0) * Trouble.DISTRUSTED.value
        + (silent(state) & (state.slot > 3)) * Trouble.SILENT.value
        + misplaced * Trouble.POSITION_REFUSED.value
        + blocked * Trouble.LINK_BLOCKED.value
    )
    holds_back = fleet.ceiling_w < site.beacons.max_power_w
    beacons = fleet.down * Trouble.DOWN.value + holds_back * Trouble.HOLDS_BACK.value
    return devices, beacons + weak * Trouble.WEAK.value


def _faded_links(site: Site, state: State, blocked: Flags, weak: Flags) -> tuple[Flags, Flags]:
    """Devices with a link that surely carries far less than before; beacons with mostly such."""
    belief = state.belief
    settled = belief.settled_factor[:, :LEARNED_LINKS]
    share = belief.mean[:, FACTORS][:, :LEARNED_LINKS] / settled
    variance = np.einsum("dii->di", belief.covariance)[:, FACTORS][:, :LEARNED_LINKS] / settled**2
    at_most = share + 2 * np.sqrt(np.maximum(variance, 0.0))
    real = belief.link_beacon >= 0
    beacon, weight = belief.link_beacon[real], 1 / (variance[real] + 0.01)

    def per_beacon(values: Floats | Flags) -> Floats:
        return np.bincount(beacon, values, len(site.beacons)).astype(float)

    mean_share = per_beacon(weight * share[real]) / (per_beacon(weight) + 1e-30)
    witnesses = per_beacon(at_most[real] < 0.8)
    # A trouble ends at a kinder level than it starts, so that it does not flicker.
    now_weak = (mean_share < np.where(weak, 0.8, 0.62)) & ((witnesses >= 2) | weak)
    faded = real & np.where(blocked[:, None], share < 0.5, at_most < 0.4)
    return faded.sum(axis=1) > 0, now_weak


@dataclass(frozen=True, eq=False)
class Explainer:
    """Puts one slot's troubles into words, on demand: a large site has too many to do them all."""

    site: Site
    state: State
    inputs: Inputs
    supply: Supply
    shortfall_j: Floats
    before: State
    verdict: Ints
    policy: Policy
    decision: Decision

    def events(self) -> list[Event]:
        site, reports, before, verdict = self.site, self.inputs.reports, self.before, self.verdict
        events = [
            Event(
                kind="report_rejected",
                id=site.devices.ids[reports.device[report]],
                reason=f"{REASONS[verdict[report]]} (it reported {reports.energy_j[report]:.4g} J)",
            )
            for report in verdict.nonzero()[0][:MAX_EVENTS_OF_A_KIND]
        ]
        for ids, old, new in (
            (site.devices.ids, before.service.trouble, self.state.service.trouble),
            (site.beacons.ids, before.fleet.trouble, self.state.fleet.trouble),
        ):
            changed = old ^ new
            for trouble in Trouble(int(np.bitwise_or.reduce(changed))) if changed.any() else ():
                starts, ends = EVENT_KINDS[trouble]
                events += [
                    Event(kind=starts, id=ids[row], reason=self.reason(trouble, row))
                    if new[row] & trouble
                    else Event(kind=ends, id=ids[row], reason=f"no longer {starts}")
                    for row in (changed & trouble.value).nonzero()[0][:MAX_EVENTS_OF_A_KIND]
                ]
        failure = self.decision.solver_failure
        if failure and not before.strategy.solver_failed:
            fallback = "until it recovers, each device is fed by its strongest beacon alone"
            events.append(Event(kind="solver_failed", reason=f"{failure}; {fallback}"))
        if self.decision.policy_failure:
            events.append(Event(kind="policy_failed", reason=self.decision.policy_failure))
        return events

    def reason(self, trouble: Trouble, row: int) -> str:
        """`row` is a device's or a beacon's, as the trouble implies."""
        state, ration = self.state, f"it is given {BLIND_RATION} times its expected draw"
        if not self.policy.learns:
            ration = "the model's estimate stands in"
        match trouble:
            case Trouble.SHORT:
                return f"{self.shortfall_j[row]:.3g} J short: {self._why_short(row)}"
            case Trouble.DISTRUSTED:
                return f"{REASONS[Verdict(state.trust.distrust[row])]}; {ration}"
            case Trouble.SILENT:
                slots = state.record.silent_slots[row]
                since = "never heard" if np.isinf(slots) else f"not heard for {slots:.0f} slots"
                return f"{since}; {ration}"
            case Trouble.LINK_BLOCKED:
                share = (state.belief.mean[row, FACTORS] / state.belief.settled_factor[row])[:-1]
                beacon = self.site.beacons.ids[state.belief.link_beacon[row, share.argmin()]]
                return f"the link from {beacon} carries {share.min():.0%} of what was expected"
            case Trouble.POSITION_REFUSED:
                speed = self.site.devices.speed_m_s[row]
                return f"it cannot have reached the position it reports at speed_m_s = {speed:g}"
            case Trouble.DOWN if self.inputs.offline[row]:
                return "its status is offline; the others make up for it"
            case Trouble.DOWN:
                return (
                    f"{MISSED_ACKNOWLEDGEMENTS} setpoints went unacknowledged; the others make up"
                )
            case Trouble.WEAK:
                return "its devices harvest far less from it than its power should give"
            case _:
                return f"it applied less than it was told, about {state.fleet.ceiling_w[row]:.3g} W"

    @cached_property
    def _balance_w(self) -> tuple[Floats, Floats, float]:
        """What each device can harvest at the most, what it draws, and the beacons' sum."""
        most_w, fleet = self.site.harvesters.output_w(self.supply.reach_w), self.state.fleet
        return most_w, expected_draw_w(self.site, self.state), float(fleet.level_w @ fleet.duty)

    def _why_short(self, row: int) -> str:
        site, supply, state = self.site, self.supply, self.state
        control, (all_most_w, all_draw_w, total_w) = site.settings.control, self._balance_w
        if self.inputs.stopped:
            return "the site is stopped; `pbctl resume` ends that"
        nearest = int(site.links.near_source[row, 0])
        name = site.beacons.ids[nearest]
        distance_m = math.dist(site.devices.position_m[row], site.beacons.position_m[nearest])
        if state.fleet.down[nearest]:
            return f"its nearest beacon, {name}, is down"
        if self.inputs.fixed_w[nearest] < site.beacons.max_power_w[nearest]:
            return f"its nearest beacon, {name}, is overridden"
        most_w, draw_w = all_most_w[row], all_draw_w[row]
        if most_w < draw_w:
            return (
                f"at full power it harvests {most_w * 1e3:.3g} mW and draws {draw_w * 1e3:.3g} mW; "
                f"it needs a beacon nearer than {name} at {distance_m:.1f} m, or less activity"
            )
        if control.budget_w is not None and total_w >= 0.97 * control.budget_w:
            return f"the budget of {control.budget_w:g} W is spent; raise it, or this priority"
        at_full = state.fleet.level_w[nearest] >= 0.999 * supply.upper_w[nearest] > 0
        if site.exposure is not None and not at_full:
            return f"the exposure limit holds {name} back; move it further from people"
        if state.service.sacrificed[row]:
            return "the site's limits leave too little for it; raise its priority"
        if self.policy.strongest_beacon_only and at_full:
            return f"`{control.policy}` counts on {name} alone, and that is at full power"
        return "more than the beacons can deliver in one slot; charging goes on in the next"
