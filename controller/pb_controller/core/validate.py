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

from dataclasses import dataclass

import numpy as np

from pb_controller.core.forecast import Harvest
from pb_controller.core.inputs import Inputs
from pb_controller.core.per_site import per_site
from pb_controller.core.sequence import reject_repeats
from pb_controller.core.state import INCOME, Belief, Record, is_learning
from pb_controller.core.verdicts import Verdict
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.devices import Devices
from pb_controller.model.site import Site

GAUGE_TOLERANCE_SD = 6.0  # of one reading; a little over four of the difference between two
_GAUGE_END_SD = 2.5  # a reading this close to empty or full only says "at most" or "at least"
MAX_LATE_SLOTS = 3
SWAP_READINGS = 3
_GAUGE_SCALE_ERROR = 0.1  # a capacitor's or a cell's usual tolerance
_COARSEST_STEP = 0.1  # of capacity: a larger change is no evidence of a gauge's resolution
_ROUNDING_SD: float = 12**-0.5  # of a step: that of a uniform distribution
# The most that a device may draw, over its stated `active_w`. Data sheets are often off by two.
_UNFORESEEN_DRAW = 2.5
_UNFORESEEN_BURST = 4.0  # further, for a device of which only the mean draw is known
_UNFORESEEN_INCOME = 0.1  # of capacity per slot: the sun may come out on a solar cell
# The usual gap between reports moves halfway to each new gap, counting that as at most eight times
# the usual. So an hourly reporter is known after two reports, and one outage is soon forgotten.
_GAP_WEIGHT = 0.5
_LONGEST_GAP_RATIO = 8.0
_RUN_DOWN_SHARE = 0.5  # of capacity, unfed at the stated draw: the real one may be twice that
_MISSING_GAPS = 1.5  # of silence; one report that comes a little late is no brown-out
_REPEATS_KEPT = 0.7  # of the usual repeats per change: a long run counts at once, and fades slowly


@dataclass(frozen=True, eq=False)
class Readings:
    """Per device, its best fresh report of this slot; NaN where it has none."""

    report: Ints  # its place among the slot's reports; -1 for none
    energy_j: Floats  # within 0 and the capacity
    active: Floats
    age_slots: Floats
    full: Flags
    empty: Flags
    gauge_j: Floats  # its standard error, as known before it
    explained: Flags  # physics allows it
    swapped: Flags  # physics does not, but it is the third such that agree
    measured: Flags  # it is no mere repeat
    follows: Flags  # it is in step with the device's previous claim, believed or not
    packets: Floats  # of a tag; 0 for none
    received_w: Floats
    tag_heard: Flags
    # Since the last slot, the most that its battery can have lost, and have gained.
    most_lost_j: Floats
    most_gained_j: Floats


@per_site
def most_spent_j(site: Site) -> Floats:
    """The most that an honest battery is taken to lose in a slot."""
    devices = site.devices
    only_mean_known = (devices.draw_w > 0) & (devices.active_w == devices.sleep_w)
    factor = _UNFORESEEN_DRAW * np.where(only_mean_known, _UNFORESEEN_BURST, 1.0)
    return factor * site.settings.control.slot_s * devices.active_w


@per_site
def _most_income_j(site: Site) -> Floats:
    return _UNFORESEEN_INCOME * site.devices.capacity_j


def _slot_bounds_j(
    site: Site, belief: Belief, harvest: Harvest, elapsed_slots: float
) -> tuple[Floats, Floats]:
    """The most that each battery can have lost, and have gained, in the elapsed time."""
    learned_j = _UNFORESEEN_DRAW * site.settings.control.slot_s * belief.mean[:, INCOME]
    lost_j = most_spent_j(site) - np.minimum(learned_j, 0.0)
    income_j = _most_income_j(site) + np.maximum(learned_j, 0.0)
    return elapsed_slots * lost_j, elapsed_slots * income_j + harvest.at_most_j


def in_range(devices: Devices, rows: Ints, energy_j: Floats) -> Flags:
    """Whether a gauge can read this. A little outside the battery's range means empty or full."""
    lowest_j, highest_j = _gauge_range_j(devices)
    return (energy_j >= lowest_j[rows]) & (energy_j <= highest_j[rows])


@per_site
def _gauge_range_j(devices: Devices) -> tuple[Floats, Floats]:
    tolerance_j = GAUGE_TOLERANCE_SD * devices.gauge_j
    return -tolerance_j, (1 + _GAUGE_SCALE_ERROR) * devices.capacity_j + tolerance_j


@per_site
def gauge_ends_j(devices: Devices) -> tuple[Floats, Floats]:
    """The highest reading that means empty, and the lowest that means full."""
    margin_j = _GAUGE_END_SD * devices.gauge_j
    return margin_j, devices.capacity_j - margin_j


def is_full(devices: Devices, energy_j: Floats) -> Flags:
    return energy_j >= gauge_ends_j(devices)[1]


def may_have_run_down(devices: Devices, unfed_j: Floats) -> Flags:
    """Whether a battery that reads full may be empty, if its gauge is stuck."""
    return unfed_j > _RUN_DOWN_SHARE * devices.capacity_j


def found_stuck(devices: Devices, before: Record, after: Record) -> Flags:
    """Devices whose gauge has in this slot come to be taken as stuck at full."""
    return before.responsive & ~after.responsive & may_have_run_down(devices, after.unfed_j)


def gauge_error_j(devices: Devices, record: Record) -> Floats:
    """The standard error of a reading: as stated, or that of rounding to the steps it moves in."""
    stepped = record.least_step_j <= _COARSEST_STEP * (1 + 1e-6) * devices.capacity_j
    return np.maximum(devices.gauge_j, _ROUNDING_SD * np.where(stepped, record.least_step_j, 0.0))


@per_site
def _stated_gap_slots(site: Site) -> Floats:
    return site.devices.expected_gap_s / site.settings.control.slot_s


def report_gap_slots(site: Site, record: Record) -> Floats:
    """The usual time between a device's messages: as stated, or as learned if that is longer."""
    return np.maximum(_stated_gap_slots(site), record.usual_gap_slots)


def measurement_gap_slots(site: Site, record: Record) -> Floats:
    """The usual time between its measurements, which is longer if it repeats them."""
    by_repeats = record.usual_gap_slots * (1 + record.usual_repeats)
    return np.maximum(_stated_gap_slots(site), by_repeats)


def validate(
    site: Site, belief: Belief, record: Record, harvest: Harvest, inputs: Inputs
) -> tuple[Ints, Readings, Record]:
    """Each report's verdict, each device's reading, and the record that follows."""
    devices = site.devices
    reports = inputs.reports
    row = reports.device
    late_slots = inputs.slot - reports.slot
    age_slots = np.fmax(reports.age_slots, late_slots)
    verdict = np.zeros(len(row), dtype=np.int64)
    verdict[(late_slots < 0) | (age_slots > MAX_LATE_SLOTS)] = Verdict.WRONG_SLOT
    verdict[~in_range(devices, row, reports.energy_j)] = Verdict.OUT_OF_RANGE
    verdict[devices.is_tag[row]] = Verdict.FROM_A_TAG

    energy_j = np.minimum(np.maximum(reports.energy_j, 0.0), devices.capacity_j[row])
    record = reject_repeats(verdict, reports, energy_j, record)
    fresh = verdict == 0

    gauge_j = gauge_error_j(devices, record)
    tolerance_j = GAUGE_TOLERANCE_SD * gauge_j
    lost_j, gained_j = _slot_bounds_j(site, belief, harvest, inputs.elapsed_slots)
    floor_j = belief.floor_j - lost_j - tolerance_j
    ceiling_j = belief.ceiling_j + gained_j + tolerance_j
    verdict[fresh & (energy_j < floor_j[row])] = Verdict.FELL_TOO_FAST
    verdict[fresh & (energy_j > ceiling_j[row])] = Verdict.ROSE_TOO_FAST

    # A device's last explained report stands for it; failing that, its last fresh one.
    chosen = _last_of_each(row, verdict == 0, len(devices))
    explained = chosen >= 0
    if verdict.any():
        chosen = np.where(explained, chosen, _last_of_each(row, fresh, len(devices)))
    reported = chosen >= 0
    reading_j = picked(energy_j, chosen)
    full = is_full(devices, reading_j)
    empty = (reading_j <= gauge_ends_j(devices)[0]) & ~full

    step_j = reading_j - record.claim_j
    follows = _follows(site, record, harvest, inputs.elapsed_slots, step_j, tolerance_j)
    run = record.unexplained_run * ~explained
    run = np.where(reported & ~explained, follows * run + 1, run)
    swapped = run >= SWAP_READINGS
    verdict[chosen[swapped]] = Verdict.ACCEPTED
    confirmed = _confirms_an_end(site, record, full, empty, inputs.elapsed_slots)

    packets, received_w, tag_heard = _from_tags(devices, inputs)
    readings = Readings(
        report=chosen,
        energy_j=reading_j,
        active=picked(reports.active, chosen),
        age_slots=picked(age_slots, chosen),
        full=full,
        empty=empty,
        gauge_j=gauge_j,
        explained=explained,
        swapped=swapped,
        measured=swapped | confirmed | (reported & (step_j != 0)),
        follows=follows,
        packets=packets,
        received_w=received_w,
        tag_heard=tag_heard,
        most_lost_j=lost_j,
        most_gained_j=gained_j,
    )
    leapt = full & _rose_unexplained(site, belief, record, harvest, step_j - tolerance_j)
    record = _next_record(site, record, readings, run, leapt, harvest, inputs.elapsed_slots)
    return verdict, readings, record


def _last_of_each(device: Ints, usable: Flags, device_count: int) -> Ints:
    """Per device, the index of its last usable report, or -1."""
    last = np.full(device_count, -1)
    (index,) = usable.nonzero()
    np.maximum.at(last, device[index], index)
    return last


def picked(values: Floats, index: Ints) -> Floats:
    """`values[index]`, with NaN for an index of -1."""
    padded = np.empty((len(values) + 1, *values.shape[1:]))
    padded[:-1] = values
    padded[-1] = np.nan
    return padded[index]


def _from_tags(devices: Devices, inputs: Inputs) -> tuple[Floats, Floats, Flags]:
    """Each device's packets and received power, and whether it is a tag that gave either."""
    packets, received_w, heard = _no_tag_heard(devices)
    if len(inputs.packets):
        packets = np.where(devices.is_tag, np.fmax(inputs.packets, 0.0), 0.0)
        heard = packets > 0
    if len(inputs.received_w):
        received_w = inputs.received_w
        heard = heard | (devices.is_tag & (received_w >= 0))
    return packets, received_w, heard


@per_site
def _no_tag_heard(devices: Devices) -> tuple[Floats, Floats, Flags]:
    count = len(devices)
    return np.broadcast_to(0.0, count), np.broadcast_to(np.nan, count), np.zeros(count, dtype=bool)


def _follows(
    site: Site,
    record: Record,
    harvest: Harvest,
    elapsed_slots: float,
    step_j: Floats,
    tolerance_j: Floats,
) -> Flags:
    """Whether this step from the device's own last claim, believed or not, is a possible one."""
    gap_slots = record.claim_age_slots + elapsed_slots
    given_j = record.given_j + harvest.settled_j
    highest_j = 2 * given_j + harvest.at_most_j + _most_income_j(site)
    slow_enough = (step_j + tolerance_j) / gap_slots >= -most_spent_j(site)
    return (step_j <= highest_j + tolerance_j) & slow_enough


def _confirms_an_end(
    site: Site, record: Record, full: Flags, empty: Flags, elapsed_slots: float
) -> Flags:
    """Whether a reading is a measurement even if it repeats the last one.

    A battery that stays full or empty rightly repeats itself. That counts as often as the device's
    value usually changes. "Full" makes us withhold power, so it counts only from a gauge that has
    been seen to move, and not once the device may have browned out behind it.
    """
    due = record.repeats + 1 > record.usual_repeats
    due &= record.claim_age_slots + (elapsed_slots + 0.5) >= _stated_gap_slots(site)  # rounded
    return due & (empty | (full & record.responsive))


def _rose_unexplained(
    site: Site, belief: Belief, record: Record, harvest: Harvest, rise_j: Floats
) -> Flags:
    """Whether a rise exceeds all known income. A gauge that fails often leaps to full."""
    income_j = site.settings.control.slot_s * np.maximum(belief.mean[:, INCOME], 0.0)
    return (rise_j > record.given_j + harvest.higher_j + income_j) & ~is_learning(site, belief)


def _next_record(
    site: Site,
    record: Record,
    readings: Readings,
    unexplained_run: Ints,
    leapt: Flags,
    harvest: Harvest,
    elapsed_slots: float,
) -> Record:
    """Keep track of when each device is heard, what it last measured, and how its gauge behaves."""
    reported = readings.report >= 0
    heard = reported | readings.tag_heard
    gap_slots = record.silent_slots + elapsed_slots
    usual_slots = record.usual_gap_slots
    change_slots = np.minimum(gap_slots, _LONGEST_GAP_RATIO * usual_slots) - usual_slots
    change_slots *= heard & np.isfinite(gap_slots)

    measured = readings.measured
    step_j = np.abs(readings.energy_j - record.claim_j)
    moved = (step_j > 0) & readings.explained
    usual_repeats = np.maximum(record.repeats, _REPEATS_KEPT * record.usual_repeats)

    # A gauge that is stuck at full makes us withhold power until the device browns out.
    unfed_j = record.unfed_j
    doubted = readings.swapped | leapt
    resting = is_full(site.devices, record.claim_j) & ~moved
    if resting.any() or unfed_j.any():
        drawn_j = elapsed_slots * site.settings.control.slot_s * site.devices.mean_draw_w
        unfed_j = np.maximum(unfed_j + (drawn_j - harvest.settled_j) * record.responsive, 0.0)
        unfed_j *= resting
        missing = ~heard & (gap_slots > _MISSING_GAPS * report_gap_slots(site, record))
        doubted |= missing & may_have_run_down(site.devices, unfed_j)
    return Record(
        seq=record.seq,
        stray_seq=record.stray_seq,
        slot=record.slot,
        silent_slots=np.where(heard, 0.0, gap_slots),
        usual_gap_slots=usual_slots + _GAP_WEIGHT * change_slots,
        claim_j=np.where(measured, readings.energy_j, record.claim_j),
        claim_age_slots=np.where(measured, 0.0, record.claim_age_slots + elapsed_slots),
        given_j=np.where(measured, 0.0, record.given_j + harvest.settled_j),
        repeats=np.where(measured, 0.0, record.repeats + reported),
        usual_repeats=np.where(moved, usual_repeats, record.usual_repeats),
        responsive=(record.responsive | moved) & ~doubted,
        unfed_j=unfed_j,
        least_step_j=np.where(moved, np.minimum(record.least_step_j, step_j), record.least_step_j),
        unexplained_run=unexplained_run * ~readings.swapped,
    )
