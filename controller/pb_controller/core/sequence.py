"""Find duplicated and replayed reports by their `seq` and `slot`, whichever of them are given."""

from dataclasses import replace

import numpy as np

from pb_controller.core.inputs import Reports
from pb_controller.core.state import Record
from pb_controller.core.verdicts import Verdict
from pb_controller.model.arrays import Flags, Floats, Ints

_FIRST_SEQ = 1  # a rebooted device counts from 0 or 1
_COUNTER_SIZES = np.array([[2.0**8], [2.0**16], [2.0**32]])
_WRAP_SHARE = 1 / 8  # of a counter's range: the longest step that counts as wrapping round


def reject_repeats(verdict: Ints, reports: Reports, energy_j: Floats, record: Record) -> Record:
    """Mark duplicates and replays in `verdict`. Returns the record with the newest numbers."""
    (numbered,) = ((verdict == 0) & ~np.isnan(np.fmax(reports.seq, reports.slot))).nonzero()
    if not len(numbered):
        return record
    last_seq = record.seq.copy()
    stray_seq = record.stray_seq.copy()
    last_slot = record.slot.copy()
    last_j = record.claim_j.copy()
    for turn in _turns(reports.device, numbered, len(last_seq)):
        row = reports.device[turn]
        seq = reports.seq[turn]
        slot = reports.slot[turn]
        seq_step = seq - last_seq[row]
        slot_step = slot - last_slot[row]
        behind = np.fmin(seq_step, slot_step) <= 0
        if behind.any():
            # Without a slot to go by, a lower seq is a fresh start if it begins anew, has wrapped
            # round, or goes on from a refused one as the first reports after a reboot were lost.
            wrapped = _wrapped(seq, last_seq[row])
            counts_on = (seq <= _FIRST_SEQ) | wrapped | (seq > stray_seq[row])
            restarted = (slot_step > 0) | (np.isnan(slot_step) & counts_on)
            restarted |= (slot_step == 0) & wrapped
            replayed = (slot_step < 0) | ((seq_step < 0) & ~restarted)
            same_value = (slot_step == 0) & (energy_j[turn] == last_j[row])
            duplicate = np.where(np.isnan(seq_step), same_value, (seq_step == 0) & ~(slot_step > 0))
            verdict[turn[duplicate]] = Verdict.DUPLICATE
            verdict[turn[replayed]] = Verdict.REPLAYED
            stray_seq[row] = np.where(replayed, seq, np.nan)
            turn = turn[~(replayed | duplicate)]
            row = reports.device[turn]
            seq = reports.seq[turn]
        else:
            stray_seq[row] = np.nan
        last_seq[row] = np.where(np.isnan(seq), last_seq[row], seq)
        last_slot[row] = np.fmax(reports.slot[turn], last_slot[row])
        last_j[row] = energy_j[turn]
    return replace(record, seq=last_seq, stray_seq=stray_seq, slot=last_slot)


def _wrapped(seq: Floats, last_seq: Floats) -> Flags:
    """Whether `seq` is a short step on from `last_seq`, past the end of 8, 16 or 32 bits."""
    step = seq + _COUNTER_SIZES - last_seq
    fits = (last_seq < _COUNTER_SIZES) & (step <= _WRAP_SHARE * _COUNTER_SIZES)
    wrapped: Flags = fits.any(axis=0)
    return wrapped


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
