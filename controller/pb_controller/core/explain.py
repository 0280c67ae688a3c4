"""Put a slot's troubles into words. An event marks the start or the end of one, not each slot."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pb_controller.core.allocate import Supply
from pb_controller.core.charging import BLIND_RATION
from pb_controller.core.fleet import MISSED_ACKNOWLEDGEMENTS
from pb_controller.core.inputs import Inputs
from pb_controller.core.outlook import expected_draw_w, other_income_w
from pb_controller.core.policies.base import Decision, Policy
from pb_controller.core.presence import sensors_vacant
from pb_controller.core.state import State
from pb_controller.core.troubles import Trouble, link_shares
from pb_controller.core.verdicts import REASONS, Verdict
from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.site import Site
from pb_proto.mqtt.messages import Event

MAX_EVENTS_OF_A_KIND = 100  # per slot; the retained device topics and the summary have the rest
_BUDGET_SPENT = 0.97  # duties come in steps of 2%, so a budget is rarely used up exactly
_AT_FULL_POWER = 0.999  # of what a beacon may give, within the solver's tolerance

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
    Trouble.STALE: ("reading_stale", "reading_fresh"),
    Trouble.DRAWS_MORE: ("draw_high", "draw_as_stated"),
    Trouble.OTHER_SOURCE: ("other_source", "other_source_ended"),
}
_ENDINGS = {
    Trouble.SHORT: "it gets what it needs again",
    Trouble.DISTRUSTED: "its readings show it charging, and are believed again",
    Trouble.SILENT: "it is heard again",
    Trouble.LINK_BLOCKED: "no link of its is known to be blocked any more",
    Trouble.POSITION_REFUSED: "it no longer reports a position that it cannot have reached",
    Trouble.DOWN: "it answers again",
    Trouble.WEAK: "its devices harvest what is expected from it again",
    Trouble.HOLDS_BACK: "it may be asked for its full power again",
    Trouble.STALE: "it no longer repeats an old reading",
    Trouble.DRAWS_MORE: "its draw is near the stated one again",
    Trouble.OTHER_SOURCE: "it depends on the beacons again",
}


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
        site = self.site
        reports = self.inputs.reports
        before = self.before
        verdict = self.verdict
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
                    else Event(kind=ends, id=ids[row], reason=_ENDINGS[trouble])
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
        state = self.state
        ration = f"it is given {BLIND_RATION} times its expected draw"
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
                share = self._link_shares[row]
                beacon = self.site.beacons.ids[state.belief.link_beacon[row, share.argmin()]]
                return f"the link from {beacon} carries {share.min():.0%} of what was expected"
            case Trouble.STALE:
                return (
                    f"it has reported {state.record.claim_j[row]:.3g} J for "
                    f"{state.record.claim_age_slots[row]:.0f} slots: a cached value, a stuck "
                    f"gauge, or a store that is full at that (see capacity_j and full_v); {ration}"
                )
            case Trouble.DRAWS_MORE:
                return (
                    f"it draws about {self._draw_w[row] * 1e3:.2g} mW, where the site says "
                    f"{self.site.devices.mean_draw_w[row] * 1e3:.2g} mW"
                )
            case Trouble.OTHER_SOURCE:
                return (
                    f"it gains about {other_income_w(state)[row] * 1e3:.2g} mW that the beacons do "
                    "not explain: another source, such as a solar cell, or less draw than stated"
                )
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
    def _link_shares(self) -> Floats:
        return link_shares(self.state)

    @cached_property
    def _draw_w(self) -> Floats:
        return expected_draw_w(self.site, self.state)

    @cached_property
    def _most_harvest_w(self) -> Floats:
        return self.site.harvesters.output_w(self.supply.reach_w)

    def _why_short(self, row: int) -> str:
        site = self.site
        supply = self.supply
        state = self.state
        control = site.settings.control
        total_w = float(state.fleet.setpoints.mean_w.sum())
        if self.inputs.stopped:
            return "the site is stopped; `pbctl resume` ends that"
        nearest = int(site.links.near_source[row, 0])
        name = site.beacons.ids[nearest]
        distance_m = math.dist(site.devices.position_m[row], site.beacons.position_m[nearest])
        if state.fleet.down[nearest]:
            return f"its nearest beacon, {name}, is down"
        if self.inputs.fixed_w[nearest] < site.beacons.max_power_w[nearest]:
            return f"its nearest beacon, {name}, is overridden"
        if supply.barred[nearest] and not sensors_vacant(site, self.inputs).all():
            return "an occupied area's limit holds the beacons back"
        if supply.barred[nearest]:
            return f"safety holds {name} at zero until it is known what is on air"
        most_w = self._most_harvest_w[row]
        draw_w = self._draw_w[row]
        if most_w < draw_w:
            return (
                f"at full power it harvests {most_w * 1e3:.3g} mW and draws {draw_w * 1e3:.3g} mW; "
                f"it needs a beacon nearer than {name} at {distance_m:.1f} m, or less activity"
            )
        if control.budget_w is not None and total_w >= _BUDGET_SPENT * control.budget_w:
            return f"the budget of {control.budget_w:g} W is spent; raise it, or this priority"
        at_full = state.fleet.level_w[nearest] >= _AT_FULL_POWER * supply.upper_w[nearest] > 0
        if supply.limits.exposure is not None and not at_full:
            return f"the exposure limit holds {name} back; move it further from people"
        if state.service.sacrificed[row]:
            return "the site's limits leave too little for it; raise its priority"
        if self.policy.strongest_beacon_only and at_full:
            return f"`{control.policy}` counts on {name} alone, and that is at full power"
        return "more than the beacons can deliver in one slot; charging goes on in the next"
