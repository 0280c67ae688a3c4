"""Keep track of when each device is heard, what it last measured, and how its gauge behaves."""

import numpy as np

from pb_controller.core.forecast import Harvest
from pb_controller.core.gauge import GAUGE_TOLERANCE_SD, is_full
from pb_controller.core.per_site import per_site
from pb_controller.core.readings import Readings
from pb_controller.core.state import INCOME, Belief, Record, is_learning
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.devices import Devices
from pb_controller.model.site import Site

# The usual gap between reports moves halfway to each new gap, counting that as at most eight times
# the usual. So an hourly reporter is known after two reports, and one outage is soon forgotten.
_GAP_WEIGHT = 0.5
_LONGEST_GAP_RATIO = 8.0
_RUN_DOWN_SHARE = 0.5  # of capacity, unfed at the stated draw: the real one may be twice that
_MISSING_GAPS = 1.5  # of silence; one report that comes a little late is no brown-out
_REPEATS_KEPT = 0.7  # of the usual repeats per change: a long run counts at once, and fades slowly


@per_site
def stated_gap_slots(site: Site) -> Floats:
    return site.devices.expected_gap_s / site.settings.control.slot_s


def report_gap_slots(site: Site, record: Record) -> Floats:
    """The usual time between a device's messages: as stated, or as learned if that is longer."""
    return np.maximum(stated_gap_slots(site), record.usual_gap_slots)


def measurement_gap_slots(site: Site, record: Record) -> Floats:
    """The usual time between its measurements, which is longer if it repeats them."""
    by_repeats = record.usual_gap_slots * (1 + record.usual_repeats)
    return np.maximum(stated_gap_slots(site), by_repeats)


def next_record(
    site: Site,
    belief: Belief,
    record: Record,
    readings: Readings,
    harvest: Harvest,
    elapsed_slots: float,
) -> Record:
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
    unfed_j = _unfed_j(site, record, moved, harvest, elapsed_slots)
    browned_out = may_have_run_down(site.devices, unfed_j) & ~heard
    if browned_out.any():
        browned_out &= gap_slots > _MISSING_GAPS * report_gap_slots(site, record)
    doubted = (
        readings.swapped | browned_out | _leapt_to_full(site, belief, record, readings, harvest)
    )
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
        unexplained_run=readings.unexplained_run,
    )


def _leapt_to_full(
    site: Site, belief: Belief, record: Record, readings: Readings, harvest: Harvest
) -> Flags:
    """Readings of full that no known income explains. A gauge that fails often reads full."""
    if not readings.full.any():
        return readings.full
    income_j = site.settings.control.slot_s * np.maximum(belief.mean[:, INCOME], 0.0)
    gained_j = record.given_j + harvest.higher_j + income_j
    rise_j = readings.energy_j - record.claim_j - GAUGE_TOLERANCE_SD * readings.gauge_j
    return readings.full & (rise_j > gained_j) & ~is_learning(site, belief)


def _unfed_j(
    site: Site, record: Record, moved: Flags, harvest: Harvest, elapsed_slots: float
) -> Floats:
    """It stays as it is while the gauge is doubted, so that the ration does not clear the doubt."""
    drawn_j = elapsed_slots * site.settings.control.slot_s * site.devices.mean_draw_w
    unfed_j = np.maximum(record.unfed_j + (drawn_j - harvest.settled_j) * record.responsive, 0.0)
    return np.where(is_full(site.devices, record.claim_j) & ~moved, unfed_j, 0.0)


def may_have_run_down(devices: Devices, unfed_j: Floats) -> Flags:
    """Whether a battery that reads full may be empty, if its gauge is stuck."""
    return unfed_j > _RUN_DOWN_SHARE * devices.capacity_j


def found_stuck(devices: Devices, before: Record, after: Record) -> Flags:
    """Devices whose gauge has in this slot come to be taken as stuck at full."""
    return before.responsive & ~after.responsive & may_have_run_down(devices, after.unfed_j)
