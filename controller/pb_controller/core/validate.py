"""Judge each report on its own: is it in range, is it fresh, and can physics explain it?

A rejected report changes no estimate. Unexplained readings that agree with each other three times
running are a swapped battery, and are accepted.
"""

from dataclasses import dataclass

import numpy as np

from pb_controller.core.forecast import Harvest
from pb_controller.core.inputs import Inputs, Reports
from pb_controller.core.state import Belief, Record
from pb_controller.core.verdicts import Verdict
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.site import Site

GAUGE_TOLERANCE_SD = 6.0  # of one reading; a little over four of the difference between two
MAX_LATE_SLOTS = 3
SWAP_READINGS = 3
_FIRST_SEQ = 1  # a rebooted device counts from 0 or 1
_LOST_IN_A_ROW = 5


@dataclass(frozen=True, eq=False)
class Readings:
    """Per device, its best fresh report of this slot; NaN where it has none."""

    energy_j: Floats
    active: Floats
    age_slots: Floats
    position_m: Floats
    explained: Flags
    swapped: Flags
    follows: Flags  # it is in step with the device's previous claim, believed or not


def most_spent_j(site: Site) -> Floats:
    """The most a battery can lose in a slot; the fifth on top covers self-discharge and timing."""
    return 1.2 * site.settings.control.slot_s * site.devices.active_w


def validate(
    site: Site, belief: Belief, record: Record, harvest: Harvest, inputs: Inputs
) -> tuple[Ints, Readings, Record]:
    """Each report's verdict, each device's reading, and the record that follows."""
    reports, devices = inputs.reports, site.devices
    row, energy_j, count = reports.device, reports.energy_j, len(devices)
    tolerance_j = GAUGE_TOLERANCE_SD * devices.gauge_j
    spent_j = most_spent_j(site)
    late_slots = inputs.slot - reports.slot
    age_slots = np.fmax(reports.age_slots, late_slots)

    verdict = np.zeros(len(row), dtype=np.int64)
    verdict[(late_slots < 0) | (age_slots > MAX_LATE_SLOTS)] = Verdict.WRONG_SLOT
    in_range = (energy_j >= 0) & (energy_j <= (devices.capacity_j + tolerance_j)[row])
    verdict[~in_range] = Verdict.OUT_OF_RANGE
    seq, stray_seq, slot = _reject_repeats(verdict, reports, record)
    fresh = verdict == 0

    floor_j = belief.floor_j - spent_j * inputs.elapsed_slots - tolerance_j
    ceiling_j = belief.ceiling_j + harvest.at_most_j + tolerance_j
    verdict[fresh & (energy_j < floor_j[row])] = Verdict.FELL_TOO_FAST
    verdict[fresh & (energy_j > ceiling_j[row])] = Verdict.ROSE_TOO_FAST

    # A device's last explained report stands for it; failing that, its last fresh one.
    chosen = np.full(count, -1)
    for usable in (fresh, verdict == 0):
        np.maximum.at(chosen, row[usable], usable.nonzero()[0] + len(row) * (verdict[usable] == 0))
    heard, explained = chosen >= 0, chosen >= max(len(row), 1)
    chosen = chosen[heard] % max(len(row), 1)
    columns = np.full((count, 6), np.nan)
    columns[heard] = np.column_stack([energy_j, reports.active, age_slots, reports.position_m])[
        chosen
    ]
    reading_j = columns[:, 0]

    gap_slots = record.silent_slots + inputs.elapsed_slots
    given_j = record.given_j + harvest.settled_j
    step_j = reading_j - record.claim_j
    follows = (step_j <= 2 * given_j + harvest.at_most_j + tolerance_j) & (
        (step_j + tolerance_j) / gap_slots >= -spent_j
    )
    run = np.where(
        heard, ~explained * (follows * record.unexplained_run + 1), record.unexplained_run
    )
    swapped = run >= SWAP_READINGS
    verdict[chosen[swapped[heard]]] = Verdict.ACCEPTED

    usual_gap = record.usual_gap_slots
    gap_change = np.minimum(gap_slots, 4 * usual_gap) - usual_gap
    return (
        verdict,
        Readings(
            reading_j, columns[:, 1], columns[:, 2], columns[:, 3:], explained, swapped, follows
        ),
        Record(
            seq=seq,
            stray_seq=stray_seq,
            slot=slot,
            claim_j=np.where(heard, reading_j, record.claim_j),
            silent_slots=np.where(heard, 0.0, gap_slots),
            usual_gap_slots=usual_gap + 0.25 * heard * gap_change,
            given_j=given_j * ~heard,
            unexplained_run=run * ~swapped,
        ),
    )


def _reject_repeats(verdict: Ints, reports: Reports, record: Record) -> tuple[Floats, ...]:
    """Mark duplicates and replays in `verdict`; return each device's seq, stray seq and slot."""
    last_seq, stray_seq, last_slot = record.seq.copy(), record.stray_seq.copy(), record.slot.copy()
    last_j = record.claim_j.copy()
    for turn in _turns(reports.device, (verdict == 0).nonzero()[0], len(last_seq)):
        row, seq, slot = reports.device[turn], reports.seq[turn], reports.slot[turn]
        seq_step, slot_step = seq - last_seq[row], slot - last_slot[row]
        unchanged = reports.energy_j[turn] == last_j[row]
        # A seq that falls is a reboot if the slot is new, if it starts over, or if it goes on
        # from a refused one because the first reports after the reboot were lost.
        stray_step = seq - stray_seq[row]
        resumes = (stray_step > 0) & (stray_step <= _LOST_IN_A_ROW)
        rebooted = (slot_step > 0) | (np.isnan(slot_step) & ((seq <= _FIRST_SEQ) | resumes))
        replayed = (slot_step < 0) | ((seq_step < 0) & ~rebooted)
        duplicate = np.where(
            np.isnan(seq_step), (slot_step == 0) & unchanged, (seq_step == 0) & ~(slot_step > 0)
        )
        verdict[turn] = np.where(
            replayed, Verdict.REPLAYED.value, duplicate * Verdict.DUPLICATE.value
        )
        stray_seq[row] = np.where(replayed, seq, np.nan)
        fresh = ~(replayed | duplicate)
        row = row[fresh]
        last_seq[row] = np.where(np.isnan(seq[fresh]), last_seq[row], seq[fresh])
        last_slot[row] = np.fmax(slot[fresh], last_slot[row])
        last_j[row] = reports.energy_j[turn[fresh]]
    return last_seq, stray_seq, last_slot


def _turns(device: Ints, pending: Ints, device_count: int) -> list[Ints]:
    """Split reports into turns that hold each device once, keeping every device's order."""
    turns = []
    while len(pending):
        first = np.full(device_count, len(device))
        np.minimum.at(first, device[pending], pending)
        now = first[device[pending]] == pending
        turns.append(pending[now])
        pending = pending[~now]
    return turns
