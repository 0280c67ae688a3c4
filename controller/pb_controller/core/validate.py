"""Judge each report on its own, in this order:

1. Is its energy within the battery's range, and its slot a recent one?
2. Is it new, and no duplicate or replay? (sequence.py)
3. Can physics explain the change since the last believed measurement? If not, it is rejected and
   changes no estimate. But the third such reading in a row that agree with each other is accepted:
   the battery was swapped.
4. Is it a measurement? Bridges repeat their cached value, and a coarse gauge stays on one step for
   hours. So a value that equals the last one shows only that the device is alive.

record.py remembers what was claimed, and trust.py judges what a device's reports say over time.
"""

import numpy as np

from pb_controller.core.forecast import Harvest
from pb_controller.core.gauge import (
    GAUGE_TOLERANCE_SD,
    gauge_ends_j,
    gauge_error_j,
    in_range,
    is_full,
)
from pb_controller.core.inputs import Inputs
from pb_controller.core.per_site import per_site
from pb_controller.core.readings import Readings, picked
from pb_controller.core.record import next_record, stated_gap_slots
from pb_controller.core.sequence import reject_repeats
from pb_controller.core.state import INCOME, Belief, Record
from pb_controller.core.verdicts import Verdict
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.devices import Devices
from pb_controller.model.site import Site

MAX_LATE_SLOTS = 3
SWAP_READINGS = 3
# The most that a device may draw, over its stated `active_w`. Data sheets are often off by two.
_UNFORESEEN_DRAW = 2.5
_UNFORESEEN_BURST = 4.0  # further, for a device of which only the mean draw is known
_UNFORESEEN_INCOME = 0.1  # of capacity per slot: the sun may come out on a solar cell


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
        unexplained_run=run * ~swapped,
        follows=follows,
        packets=packets,
        received_w=received_w,
        tag_heard=tag_heard,
        most_lost_j=lost_j,
        most_gained_j=gained_j,
    )
    record = next_record(site, belief, record, readings, harvest, inputs.elapsed_slots)
    return verdict, readings, record


def _last_of_each(device: Ints, usable: Flags, device_count: int) -> Ints:
    """Per device, the index of its last usable report, or -1."""
    last = np.full(device_count, -1)
    (index,) = usable.nonzero()
    np.maximum.at(last, device[index], index)
    return last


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
    due &= record.claim_age_slots + (elapsed_slots + 0.5) >= stated_gap_slots(site)  # rounded
    return due & (empty | (full & record.responsive))
