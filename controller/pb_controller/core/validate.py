"""Judge each report on its own, in this order:

1. Is its energy within the battery's range, and its slot a recent one?
2. Is it new, and no duplicate or replay? (sequence.py)
3. Can physics explain the change since the last believed measurement? If not, it is rejected and
   changes no estimate. But the third such reading in a row that agree with each other is accepted:
   the battery was swapped.
4. Is it a measurement? Bridges repeat their cached value, and a coarse gauge stays on one step for
   hours. So a value that equals the last one shows only that the device is alive.

trust.py then judges what a device's reports say over time.
"""

from dataclasses import dataclass, replace

import numpy as np

from pb_controller.core.forecast import Harvest
from pb_controller.core.inputs import Inputs
from pb_controller.core.sequence import reject_repeats
from pb_controller.core.state import INCOME, Belief, Record, is_learning
from pb_controller.core.verdicts import Verdict
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.devices import Devices
from pb_controller.model.site import Site

GAUGE_TOLERANCE_SD = 6.0  # of one reading; a little over four of the difference between two
GAUGE_END_SD = 2.5  # a reading this close to empty or full only says "at most" or "at least"
MAX_LATE_SLOTS = 3
SWAP_READINGS = 3
_GAUGE_SCALE_ERROR = 0.1  # a capacitor's or a cell's usual tolerance
_COARSEST_STEP = 0.1  # of capacity: a larger change is no evidence of a gauge's resolution
# The most that a device may draw, over its stated `active_w`. Data sheets are often off by two.
_UNFORESEEN_DRAW = 2.5
_UNFORESEEN_BURST = 4.0  # further, for a device of which only the mean draw is known
_UNFORESEEN_INCOME = 0.1  # of capacity per slot: the sun may come out on a solar cell
# The usual gap between reports moves halfway to each new gap, counting that as at most eight times
# the usual. So an hourly reporter is known after two reports, and one outage is soon forgotten.
_GAP_WEIGHT = 0.5
_LONGEST_GAP_RATIO = 8.0
_REPEATS_KEPT = 0.7  # of the usual repeats per change: a long run counts at once, and fades slowly


@dataclass(frozen=True, eq=False)
class Readings:
    """Per device, its best fresh report of this slot; NaN where it has none."""

    energy_j: Floats  # within 0 and the capacity
    active: Floats
    age_slots: Floats
    position_m: Floats
    explained: Flags  # physics allows it
    swapped: Flags  # physics does not, but it is the third such that agree
    measured: Flags  # it is no mere repeat
    follows: Flags  # it is in step with the device's previous claim, believed or not
    packets: Floats  # of a tag; 0 for none
    received_w: Floats


def most_spent_j(site: Site) -> Floats:
    """The most that an honest battery is taken to lose in a slot."""
    devices = site.devices
    only_mean_known = (devices.draw_w > 0) & (devices.active_w == devices.sleep_w)
    factor = _UNFORESEEN_DRAW * np.where(only_mean_known, _UNFORESEEN_BURST, 1.0)
    return factor * site.settings.control.slot_s * devices.active_w


def slot_bounds_j(
    site: Site, belief: Belief, harvest: Harvest, elapsed_slots: float
) -> tuple[Floats, Floats]:
    """The most that each battery can have lost, and have gained, in the elapsed time."""
    learned_j = _UNFORESEEN_DRAW * site.settings.control.slot_s * belief.mean[:, INCOME]
    lost_j = most_spent_j(site) + np.maximum(-learned_j, 0.0)
    income_j = _UNFORESEEN_INCOME * site.devices.capacity_j + np.maximum(learned_j, 0.0)
    return elapsed_slots * lost_j, elapsed_slots * income_j + harvest.at_most_j


def in_range(devices: Devices, rows: Ints, energy_j: Floats) -> Flags:
    """Whether a gauge can read this. A little outside the battery's range means empty or full."""
    tolerance_j = GAUGE_TOLERANCE_SD * devices.gauge_j[rows]
    highest_j = (1 + _GAUGE_SCALE_ERROR) * devices.capacity_j[rows] + tolerance_j
    return (energy_j >= -tolerance_j) & (energy_j <= highest_j)


def gauge_end(devices: Devices, energy_j: Floats) -> Floats:
    """1 for a reading of full, -1 for one of empty, and 0 for any other or none."""
    margin_j = GAUGE_END_SD * devices.gauge_j
    return np.where(energy_j >= devices.capacity_j - margin_j, 1.0, -1.0 * (energy_j <= margin_j))


def gauge_error_j(devices: Devices, record: Record) -> Floats:
    """The standard error of a reading: as stated, or that of rounding to the steps it moves in."""
    stepped = record.least_step_j <= _COARSEST_STEP * devices.capacity_j * (1 + 1e-6)
    result: Floats = np.maximum(
        devices.gauge_j, np.where(stepped, record.least_step_j, 0.0) / np.sqrt(12)
    )
    return result


def report_gap_slots(site: Site, record: Record) -> Floats:
    """The usual time between a device's messages: as stated, or as learned if that is longer."""
    stated_slots = site.devices.expected_gap_s / site.settings.control.slot_s
    return np.maximum(stated_slots, record.usual_gap_slots)


def measurement_gap_slots(site: Site, record: Record) -> Floats:
    """The usual time between its measurements, which is longer if it repeats them."""
    by_repeats = record.usual_gap_slots * (1 + record.usual_repeats)
    return np.maximum(report_gap_slots(site, record), by_repeats)


def validate(
    site: Site, belief: Belief, record: Record, harvest: Harvest, inputs: Inputs
) -> tuple[Ints, Readings, Record]:
    """Each report's verdict, each device's reading, and the record that follows."""
    devices = site.devices
    row = inputs.reports.device
    late_slots = inputs.slot - inputs.reports.slot
    age_slots = np.fmax(inputs.reports.age_slots, late_slots)
    verdict = np.zeros(len(row), dtype=np.int64)
    verdict[(late_slots < 0) | (age_slots > MAX_LATE_SLOTS)] = Verdict.WRONG_SLOT
    verdict[~in_range(devices, row, inputs.reports.energy_j)] = Verdict.OUT_OF_RANGE
    verdict[devices.is_tag[row]] = Verdict.FROM_A_TAG

    energy_j = inputs.reports.energy_j.clip(0.0, devices.capacity_j[row])
    reports = replace(inputs.reports, energy_j=energy_j)
    record = reject_repeats(verdict, reports, record)
    fresh = verdict == 0

    tolerance_j = GAUGE_TOLERANCE_SD * gauge_error_j(devices, record)
    lost_j, gained_j = slot_bounds_j(site, belief, harvest, inputs.elapsed_slots)
    floor_j = belief.floor_j - lost_j - tolerance_j
    ceiling_j = belief.ceiling_j + gained_j + tolerance_j
    verdict[fresh & (energy_j < floor_j[row])] = Verdict.FELL_TOO_FAST
    verdict[fresh & (energy_j > ceiling_j[row])] = Verdict.ROSE_TOO_FAST

    # A device's last explained report stands for it; failing that, its last fresh one.
    last_explained = _last_of_each(row, verdict == 0, len(devices))
    explained = last_explained >= 0
    chosen = np.where(explained, last_explained, _last_of_each(row, fresh, len(devices)))
    reported = chosen >= 0
    reading_j = _picked(energy_j, chosen)

    follows = _follows(site, record, harvest, inputs, reading_j, tolerance_j)
    run = np.where(
        reported, ~explained * (follows * record.unexplained_run + 1), record.unexplained_run
    )
    swapped = run >= SWAP_READINGS
    verdict[chosen[swapped]] = Verdict.ACCEPTED

    none = np.zeros(len(devices))
    readings = Readings(
        energy_j=reading_j,
        active=_picked(reports.active, chosen),
        age_slots=_picked(age_slots, chosen),
        position_m=_picked(reports.position_m, chosen),
        explained=explained,
        swapped=swapped,
        measured=swapped | _is_measurement(site, record, reading_j, inputs.elapsed_slots),
        follows=follows,
        packets=np.nan_to_num(inputs.packets) * devices.is_tag if len(inputs.packets) else none,
        received_w=inputs.received_w if len(inputs.received_w) else none + np.nan,
    )
    record = _note_arrivals(record, devices, readings, inputs.elapsed_slots)
    leapt = _leapt_to_full(site, belief, record, harvest, reading_j, tolerance_j)
    record = _note_claims(record, readings, leapt, harvest, inputs.elapsed_slots)
    return verdict, readings, replace(record, unexplained_run=run * ~swapped)


def _last_of_each(device: Ints, usable: Flags, device_count: int) -> Ints:
    """Per device, the index of its last usable report, or -1."""
    last = np.full(device_count, -1)
    np.maximum.at(last, device[usable], np.flatnonzero(usable))
    return last


def _picked(values: Floats, index: Ints) -> Floats:
    """`values[index]`, with NaN for an index of -1."""
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[index]


def _follows(
    site: Site,
    record: Record,
    harvest: Harvest,
    inputs: Inputs,
    reading_j: Floats,
    tolerance_j: Floats,
) -> Flags:
    """Whether a reading could follow from the device's own last claim, believed or not."""
    gap_slots = record.claim_age_slots + inputs.elapsed_slots
    step_j = reading_j - record.claim_j
    given_j = record.given_j + harvest.settled_j
    highest_j = 2 * given_j + harvest.at_most_j + _UNFORESEEN_INCOME * site.devices.capacity_j
    slow_enough = (step_j + tolerance_j) / gap_slots >= -most_spent_j(site)
    return (step_j <= highest_j + tolerance_j) & slow_enough


def _is_measurement(site: Site, record: Record, reading_j: Floats, elapsed_slots: float) -> Flags:
    """A changed value is a measurement. A repeated one is so only at an end of the gauge.

    A battery that stays full or empty rightly repeats itself. That counts as often as the device's
    value usually changes. "Full" makes us withhold power, so it counts only from a gauge that has
    been seen to move.
    """
    changed = ~np.isnan(reading_j) & (reading_j != record.claim_j)
    stated_slots = site.devices.expected_gap_s / site.settings.control.slot_s
    due = record.repeats + 1 > record.usual_repeats
    due &= record.claim_age_slots + elapsed_slots + 0.5 >= stated_slots  # to the nearest slot
    end = gauge_end(site.devices, reading_j)
    measured: Flags = changed | (due & ((end < 0) | ((end > 0) & record.responsive)))
    return measured


def _leapt_to_full(
    site: Site,
    belief: Belief,
    record: Record,
    harvest: Harvest,
    reading_j: Floats,
    tolerance_j: Floats,
) -> Flags:
    """Readings of full that no known income explains. A gauge that fails often reads full."""
    income_j = site.settings.control.slot_s * np.maximum(belief.mean[:, INCOME], 0.0)
    gained_j = record.given_j + np.maximum(harvest.expected_j, harvest.settled_j) + income_j
    full = gauge_end(site.devices, reading_j) > 0
    return full & (reading_j - record.claim_j > gained_j + tolerance_j) & ~is_learning(site, belief)


def _note_arrivals(
    record: Record, devices: Devices, readings: Readings, elapsed_slots: float
) -> Record:
    """Keep track of when each device is heard."""
    from_tag = (readings.packets > 0) | (devices.is_tag & (readings.received_w >= 0))
    heard = from_tag | ~np.isnan(readings.energy_j)
    gap_slots = record.silent_slots + elapsed_slots
    usual_slots = record.usual_gap_slots
    change_slots = np.minimum(gap_slots, _LONGEST_GAP_RATIO * usual_slots) - usual_slots
    again = heard & np.isfinite(gap_slots)
    return replace(
        record,
        silent_slots=np.where(heard, 0.0, gap_slots),
        usual_gap_slots=usual_slots + _GAP_WEIGHT * again * change_slots,
    )


def _note_claims(
    record: Record, readings: Readings, leapt: Flags, harvest: Harvest, elapsed_slots: float
) -> Record:
    """Keep track of what each device last measured, and of how its gauge behaves."""
    measured = readings.measured
    step_j = np.abs(readings.energy_j - record.claim_j)
    moved = (step_j > 0) & readings.explained
    repeated = ~np.isnan(readings.energy_j) & ~measured
    usual_repeats = np.maximum(record.repeats, _REPEATS_KEPT * record.usual_repeats)
    return replace(
        record,
        claim_j=np.where(measured, readings.energy_j, record.claim_j),
        claim_age_slots=np.where(measured, 0.0, record.claim_age_slots + elapsed_slots),
        given_j=(record.given_j + harvest.settled_j) * ~measured,
        repeats=(record.repeats + repeated) * ~measured,
        usual_repeats=np.where(moved, usual_repeats, record.usual_repeats),
        responsive=(record.responsive | moved) & ~readings.swapped & ~leapt,
        least_step_j=np.where(moved, np.minimum(record.least_step_j, step_j), record.least_step_j),
    )
