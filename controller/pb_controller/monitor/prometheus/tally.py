"""Running totals for `/metrics`. Counters belong to the process, and outlast a spell of control."""

import time
from collections import Counter
from dataclasses import dataclass, field

from pb_controller.core.slot import Outcome
from pb_controller.model.waveform import Waveform
from pb_controller.monitor.retained.nodes import with_setpoints
from pb_controller.monitor.retained.safety_notes import SafetyNotes
from pb_controller.planning.supply import has_supply_model
from pb_proto.mqtt.messages import Summary


@dataclass
class Tally:
    slots: int = 0
    reports_accepted: int = 0
    reports_rejected: int = 0
    radiated_j: float = 0.0
    supply_j: float = 0.0
    solve_s: float = 0.0
    done_unix_s: float = 0.0
    events: Counter[str] = field(default_factory=Counter)
    latest: tuple[Outcome, Summary] | None = None
    safety: SafetyNotes = field(default_factory=SafetyNotes)

    def add(self, outcome: Outcome, summary: Summary, new_events: Counter[str]) -> None:
        self.slots += 1
        self.reports_accepted += summary.reports_accepted
        self.reports_rejected += summary.reports_rejected
        self.radiated_j += float(outcome.seen.radiated_j.sum())
        site = outcome.site
        if has_supply_model(site.beacons):
            supply_w = site.beacons.supply_w(outcome.setpoints.level_w, outcome.setpoints.duty)
            self.supply_j += float(supply_w.sum()) * site.settings.control.slot_s
        self.solve_s += summary.solve_s
        self.done_unix_s = time.time()
        # Replaced, not changed: another thread may be reading it.
        self.events = self.events + new_events
        self.latest = outcome, summary

    def replace_setpoints(self, sent: Waveform | None) -> None:
        if self.latest is not None:
            outcome, summary = self.latest
            self.latest = with_setpoints(outcome, sent), summary


TALLY = Tally()
