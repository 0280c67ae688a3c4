import numpy as np
import pytest

from pb_controller.core.verdicts import REASONS, Verdict
from support.sites import make_site
from support.slots import Core

OK = Verdict.ACCEPTED


def lone(**settings):
    return Core(make_site([[1, 0]], [[0, 0]], **settings))


def verdicts(core, *reports):
    """One report a slot."""
    return [Verdict(core.slot({"energy_j": 0.5} | report).seen.verdict[0]) for report in reports]


def test_every_rejection_has_a_reason():
    assert set(REASONS) == set(Verdict) - {OK}


@pytest.mark.parametrize(
    ("energy_j", "verdict"),
    [
        (-0.1, Verdict.OUT_OF_RANGE),
        (1.2, Verdict.OUT_OF_RANGE),
        (0.1, Verdict.FELL_TOO_FAST),
        (1.0, Verdict.ROSE_TOO_FAST),
    ],
)
def test_an_impossible_reading_is_named_and_replaced_by_the_estimate(energy_j, verdict):
    core, unheard = lone(), lone()
    core.batteries([0.5]), unheard.batteries([0.5])
    outcome = core.batteries([energy_j])
    assert outcome.seen.verdict.tolist() == [verdict]
    assert outcome.setpoints.level_w == unheard.slot().setpoints.level_w
    assert [(e.kind, e.id) for e in outcome.events] == [("report_rejected", "d0")]
    assert REASONS[verdict] in outcome.events[0].reason


def test_duplicates_and_replays_are_refused_and_a_reboot_is_not():
    found = verdicts(lone(), *({"seq": seq} for seq in (40, 40, 41, 17, 0, 1)))
    assert found == [OK, Verdict.DUPLICATE, OK, Verdict.REPLAYED, OK, OK]


def test_a_reboot_whose_first_reports_were_lost_costs_one_report():
    found = verdicts(lone(), *({"seq": seq} for seq in (900, 4, 5, 6)))
    assert found == [OK, Verdict.REPLAYED, OK, OK]


@pytest.mark.parametrize(("start", "size"), [(65450, 2**16), (200, 2**8), (2**32 - 60, 2**32)])
def test_a_counter_may_wrap_round(start, size):
    assert set(verdicts(lone(), *({"seq": (start + 19 * n) % size} for n in range(8)))) == {OK}


@pytest.mark.parametrize(("reading_j", "taken_j"), [(1.08, 1.0), (-0.002, 0.0)])
def test_a_reading_just_outside_the_battery_is_full_or_empty(reading_j, taken_j):
    outcome = lone().batteries([reading_j])
    assert outcome.seen.verdict == OK and outcome.seen.energy_j == taken_j
    assert (outcome.setpoints.level_w > 0.5) == (taken_j == 0)


def test_a_stated_interval_is_no_silence():
    hourly, unstated = lone(device={"report_interval_s": 3600}), lone()
    kinds = [{e.kind for _ in range(12) for e in core.slot().events} for core in (hourly, unstated)]
    assert kinds == [set(), {"device_silent"}]


def test_a_repeated_value_is_no_measurement_and_is_named_in_the_end():
    core = lone()
    events = [event.kind for _ in range(25) for event in core.batteries([0.5]).events]
    assert core.state.belief.unseen_slots == 24 and core.state.record.silent_slots == 0
    assert events == ["reading_stale"]


def test_reports_from_another_time_are_refused():
    core = lone()
    found = verdicts(core, {"slot": 1}, {"slot": 9}, {}, {}, {"slot": 1}, {"slot": 5})
    assert found == [OK, Verdict.WRONG_SLOT, OK, OK, Verdict.WRONG_SLOT, OK]


def test_a_bad_report_does_not_displace_a_good_one_in_the_same_slot():
    core = lone()
    core.batteries([0.5])
    assert core.slot({"energy_j": 0.48}, {"energy_j": 0.0}).seen.energy_j == 0.48


def test_a_swapped_battery_is_accepted_at_the_third_reading():
    found = verdicts(lone(), *({"energy_j": joules} for joules in (0.9, 0.2, 0.21, 0.2)))
    assert found == [OK, Verdict.FELL_TOO_FAST, Verdict.FELL_TOO_FAST, OK]


def test_a_device_never_heard_gets_its_ration_and_is_named():
    core = lone()
    outcomes = [core.slot() for _ in range(5)]
    assert outcomes[-1].harvest_j == pytest.approx(1.2 * 120 * 5.05e-4)
    assert [e.kind for outcome in outcomes for e in outcome.events] == ["device_silent"]


def test_gains_follow_a_plausible_move_only():
    core = lone(device={"speed_m_s": 0.01})
    near = core.slot({"energy_j": 0.5, "at": [1, 0, 0]})
    leapt = core.slot({"energy_j": 0.5, "at": [40, 0, 0]})
    walked = core.slot({"energy_j": 0.5, "at": [2, 0, 0]})
    assert [event.kind for event in leapt.events] == ["position_rejected"]
    assert leapt.site.devices.position_m.tolist() == [[1, 0, 0]]
    assert walked.setpoints.level_w / near.setpoints.level_w == pytest.approx(2**2.7, rel=0.2)


def test_voltage_becomes_energy_by_capacitance():
    site = make_site([[1, 0]], [[0, 0]], device={"capacitance_f": 0.1, "cutoff_v": 2})
    assert [site.energy_from_voltage_j(0, volts) for volts in (3, 1)] == pytest.approx([0.25, 0])
    assert np.isnan(lone().site.energy_from_voltage_j(0, 3))


def test_a_beacon_is_down_by_its_will_or_by_two_missed_acknowledgements():
    site = make_site([[1, 0]], [[0, 0], [2.2, 0]])
    by_will = Core(site).batteries([0.5], offline=np.array([True, False]))
    assert by_will.setpoints.level_w[0] == 0 < by_will.setpoints.level_w[1]
    core = Core(site)
    core.batteries([0.5], acknowledged_w=np.zeros(2))
    outcomes = [core.batteries([0.5], acknowledged_w=np.array([np.nan, 0])) for _ in range(2)]
    assert [[(e.kind, e.id) for e in o.events] for o in outcomes] == [[], [("beacon_down", "b0")]]


def test_a_beacon_that_boots_late_is_not_written_off():
    core = lone()
    usual_w = core.batteries([0.7]).setpoints.level_w
    unpowered = [core.batteries([0.7 - 0.06 * slot]) for slot in range(1, 5)]
    assert unpowered[-1].setpoints.level_w > 3 * usual_w
    assert core.batteries([0.42], online=np.array([True])).setpoints.level_w < 1.6 * usual_w
