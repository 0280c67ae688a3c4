"""The nodes' condition and the events of slots in journal format 1, which stored neither.

They are worked out from reports, verdicts and operators' requests, by the rules of that release.
What took its solver or estimator to know, such as a device that was short of power, is lost.
"""

from typing import Any

import numpy as np

from pb_controller.core.verdicts import REASONS, Verdict
from pb_controller.model.arrays import Flags
from pb_controller.model.battery import in_outage
from pb_controller.store.checkpoints import Checkpoint
from pb_controller.store.history.events import PastEvent
from pb_controller.store.history.rollup import Slot
from pb_controller.store.records import Condition, SlotRecord
from pb_proto.mqtt.messages import Event

# A device was silent after this many of its usual gaps between reports, but not in the first slots.
_SILENT_GAPS = 6.0
_FIRST_SLOTS = 3
# The usual gap moved by this share towards each new gap, taken as at most four usual ones.
_GAP_LEARNING_RATE = 0.25
_LONGEST_GAPS = 4.0
_NOT_FRESH = (Verdict.OUT_OF_RANGE, Verdict.DUPLICATE, Verdict.REPLAYED, Verdict.WRONG_SLOT)
_DISTRUST = (Verdict.CLAIMS_EMPTY, Verdict.IGNORES_POWER)
_MAX_EVENTS_OF_A_KIND = 100  # in one slot
_EVENT_OF_ACTION = {
    "stop": "stopped",
    "resume": "resumed",
    "override": "override_started",
    "release": "override_ended",
    "reload": "reloaded",
}


class ReleasedSlots:
    """Follows the records after one checkpoint."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        items = checkpoint.items
        self._site = checkpoint.site
        self._silent_slots = items["state.record.silent_slots"]
        self._usual_gap_slots = items["state.record.usual_gap_slots"]
        self._reading_j = items["state.record.claim_j"].copy()
        self._verdict = items["state.trust.distrust"].copy()  # of each device's last report
        self._condition = self._judge(items["state.slot"], items["state.fleet.down"])

    def follow(self, record: SlotRecord, unix_s: float) -> Slot:
        inputs = record.inputs
        before = self._condition
        events = self._rejections(record)
        self._take_reports(record)
        down = inputs.offline | (before.down & ~(inputs.acknowledged_w >= 0) & ~inputs.online)
        now = self._condition = self._judge(inputs.slot, down)

        device_ids = self._site.devices.ids
        beacon_ids = self._site.beacons.ids
        for ids, started, kind, reason in (
            (device_ids, now.silent & ~before.silent, "device_silent", "its reports do not come"),
            (device_ids, before.silent & ~now.silent, "device_heard", "it reports again"),
            (beacon_ids, now.down & ~before.down, "beacon_down", "its status is offline"),
            (beacon_ids, before.down & ~now.down, "beacon_up", "it answers again"),
        ):
            rows = np.flatnonzero(started)[:_MAX_EVENTS_OF_A_KIND]
            events += [Event(kind=kind, id=ids[row], reason=reason) for row in rows]
        past = [PastEvent.of(_operator_event(note), unix_s, inputs.slot) for note in record.notes]
        past += [PastEvent.of(event, unix_s, inputs.slot) for event in events]
        return Slot(self._site, record, unix_s, now, past)

    def _rejections(self, record: SlotRecord) -> list[Event]:
        """Only the first of a run with one cause."""
        reports = record.inputs.reports
        new = (record.verdict > 0) & (record.verdict != self._verdict[reports.device])
        return [
            Event(
                kind="report_rejected",
                id=self._site.devices.ids[reports.device[row]],
                reason=f"{REASONS[record.verdict[row]]} ({reports.energy_j[row]:.4g} J reported)",
            )
            for row in np.flatnonzero(new)[:_MAX_EVENTS_OF_A_KIND]
        ]

    def _take_reports(self, record: SlotRecord) -> None:
        reports = record.inputs.reports
        accepted = record.verdict == Verdict.ACCEPTED
        self._verdict[reports.device] = record.verdict
        self._reading_j[reports.device[accepted]] = reports.energy_j[accepted]
        heard = np.zeros(len(self._verdict), dtype=bool)
        heard[reports.device[~np.isin(record.verdict, _NOT_FRESH)]] = True
        gap_slots = self._silent_slots + record.inputs.elapsed_slots
        usual = self._usual_gap_slots
        change = np.minimum(gap_slots, _LONGEST_GAPS * usual) - usual
        self._usual_gap_slots = usual + _GAP_LEARNING_RATE * heard * change
        self._silent_slots = np.where(heard, 0.0, gap_slots)

    def _judge(self, slot: int, down: Flags) -> Condition:
        slot_draw_j = self._site.devices.mean_draw_w * self._site.settings.control.slot_s
        overdue = self._silent_slots > _SILENT_GAPS * self._usual_gap_slots
        distrusted = np.isin(self._verdict, _DISTRUST)
        return Condition(
            empty=in_outage(self._reading_j, slot_draw_j) & ~distrusted,
            silent=overdue & (slot > _FIRST_SLOTS),
            short=np.zeros(len(overdue), dtype=bool),
            distrusted=distrusted,
            down=down,
        )


def _operator_event(note: dict[str, Any]) -> Event:
    action = str(note.get("action"))
    given = [f", {key} = {note[key]}" for key in ("power_w", "duration_s") if note.get(key)]
    reason = f"the journal notes `{action}`{''.join(given)}"
    return Event(kind=_EVENT_OF_ACTION.get(action, action), id=note.get("id"), reason=reason)
