"""Devices that are not the paper's: other scales, poor reports, other sources, tags, real rooms.

A slot costs the same for one device as for ten, so each run holds many kinds, a beacon apiece.
"""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from pb_controller.core.state import ACTIVITY, ENERGY, INCOME, carry_over, initial_state
from pb_controller.core.status import device_status
from pb_controller.model.devices import least_capacity_j, reserve_j, voltage_refusal
from pb_proto.errors import InputError
from support.sites import SHARED, make_site, needs_shared
from support.slots import Core, Lived, cells, hall, least_power_w

PLAIN = {"activity": False, "numbered": False}  # reports that hold only the energy
BURSTY = {"sleep_w": 6e-6, "active_w": 0.12, "activity": 2e-4}
TAG = {"packet_j": 2e-3, "interval_s": 60}
BLAME = ("device_distrusted", "report_rejected", "beacon_weak", "link_blocked")


def fault(kind, row, **more):
    return {"kind": kind, "device": f"d{row}", **more}


def test_a_device_can_be_stated_as_its_owner_knows_it():
    devices = cells(
        {"draw_w": 3e-5},
        {"draw_w": 3e-5, "sleep_w": 6e-6, "active_w": 0.12},
        {"capacitance_f": 0.05, "cutoff_v": 1.8, "full_v": 3.3},
        {"capacity_mah": 40, "nominal_v": 3.7},
        TAG,
    ).devices
    assert devices.mean_draw_w == pytest.approx([3e-5, 3e-5, 5.05e-4, 5.05e-4, 2e-3 / 60])
    assert devices.active_w[:2].tolist() == [3e-5, 0.12]
    assert devices.capacity_j[:4] == pytest.approx([1, 1, 0.19125, 532.8])


def test_a_row_wins_over_the_section_however_either_is_stated():
    section = {"capacitance_f": 0.05, "full_v": 3, "draw_w": 3e-5}
    devices = cells({}, {"capacity_j": 7, "activity": 1}, device=section).devices
    assert devices.capacity_j == pytest.approx([0.225, 7])
    assert devices.mean_draw_w == pytest.approx([3e-5, 1e-3])


@pytest.mark.parametrize(
    ("device", "cause"),
    [
        ({"capacity_j": 2, "capacitance_f": 0.05, "full_v": 3}, "state only one"),
        ({"draw_w": 3e-5, "activity": 0.9}, "state only one"),
        ({"capacity_mah": 40}, "needs nominal_v"),
        ({"packet_j": 1e-3}, "needs interval_s"),
    ],
)
def test_a_contradictory_or_incomplete_device_is_refused(device, cause):
    with pytest.raises((ValidationError, InputError), match=cause):
        cells({}, device=device)


def test_the_reserve_is_a_share_of_any_store():
    site = cells({"capacity_j": 0.01}, {"capacity_j": 500}, {"capacity_j": 500, "reserve": 0.4})
    assert reserve_j(site.devices, site.settings.control) == pytest.approx([0.0025, 125, 200])


def test_an_impossible_voltage_is_refused_with_a_hint():
    devices = replace(cells({}).devices, voltage_table=np.array(["cell"]))
    tables = {"cell": np.array([[2.4, 0.0], [3.3, 1.0]])}
    assert [voltage_refusal(devices, tables, 0, volts) for volts in (2.0, 3.31)] == [None, None]
    assert "in mV" in voltage_refusal(devices, tables, 0, 2900)
    assert "error" in voltage_refusal(devices, tables, 0, 65.535)
    assert "in V" in voltage_refusal(devices, tables, 0, 0.0029)


def test_any_scale_is_fed_at_near_the_least_power():
    site = cells(
        {"capacity_j": 0.01, "draw_w": 1e-5},
        {"capacity_j": 0.01, "sleep_w": 2e-6, "active_w": 0.1, "activity": 3e-5},
        BURSTY | {"capacity_j": 0.19},
        BURSTY | {"capacity_j": 0.19, "burst_s": 0.005},
        {"capacity_j": 5000},
    )
    lived = Lived(site, 200, reports=PLAIN)
    assert (lived.power_w[60:].mean(axis=0) < 1.15 * least_power_w(site)).all()
    assert not lived.in_outage.any() and not lived.named(*BLAME)


@pytest.mark.slow
def test_the_noise_of_a_large_batterys_gauge_is_not_taken_for_a_flow_of_energy():
    site = cells(*[{"capacity_j": 5000}] * 30)
    lived = Lived(site, 300, reports=PLAIN, devices={"start_charge": 0.28, "gauge_noise": 0.01})
    assert (lived.power_w[100:].mean(axis=0) < 2 * least_power_w(site)).all()
    assert lived.power_w[100:].sum(axis=1).mean() < 1.15 * least_power_w(site).sum()


def test_a_large_battery_that_stays_full_is_no_evidence_of_another_source():
    """A slot's draw is far below the gauge's error, and the fixed power just covers it."""
    core = Core(cells({"capacity_j": 40}))
    fixed_w = least_power_w(core.site)
    rising = np.linspace(0.976, 0.98, 4)
    noise = np.random.default_rng(0).normal(0, 0.001, 200)
    for share in [*rising, *(0.98 + noise)]:
        outcome = core.batteries([40 * share], fixed_w=fixed_w)
    believed_w = outcome.harvest_j / 120 + core.state.belief.mean[:, INCOME]
    assert believed_w < 2.5 * core.site.devices.mean_draw_w


@pytest.mark.slow
def test_the_least_store_that_check_accepts_is_enough():
    kinds = [{}, BURSTY, BURSTY | {"burst_s": 0.05}, {"draw_w": 3e-5}, {"activity": 0.1}] * 4
    least_j = least_capacity_j(cells(*kinds).devices, 120)
    site = cells(*(kind | {"capacity_j": j} for kind, j in zip(kinds, least_j, strict=True)))
    lived = Lived(site, 400, reports=PLAIN)
    assert lived.in_outage[20:].mean() <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("hourly", [False, True])
def test_a_large_battery_is_brought_to_its_reserve_and_then_left_there(hourly):
    site = cells(*[{"capacity_j": 500}] * 4, device={"report_interval_s": 3600 * hourly})
    lived = Lived(site, 400, reports=PLAIN, devices={"start_charge": 0.12, "gauge_step": 0.01})
    assert (lived.energy_j[-1] > 0.24 * 500).all() and not lived.named(*BLAME, "device_silent")
    assert lived.power_w[300:].mean(axis=0).sum() < 1.15 * least_power_w(site).sum()


@pytest.mark.slow
def test_a_cached_reading_is_no_worse_than_silence():
    reports = PLAIN | {"refresh_slots": 30}
    lived = Lived(hall(), 400, reports=reports, devices={"gauge_step": 0.01})
    assert lived.result.outage <= 0.005 and not lived.named(*BLAME)
    assert lived.power_w[100:].sum(axis=1).mean() < 1.25 * least_power_w(hall()).sum()


def test_old_knowledge_fades_to_the_stated_draw():
    faults = [
        fault("device_claims", 0, value=1),
        fault("device_unheard", 0, slot=26),
        fault("device_activity", 1, value=0, until_slot=61),
        fault("device_unheard", 1, slot=61),
        fault("device_claims", 2, value=1, slot=40),
        fault("device_stuck", 3, slot=40),
    ]
    site = cells({}, {}, {}, {})
    lived = Lived(site, 140, reports=PLAIN, faults=faults)
    assert lived.power_w[45:60, 1].mean() < 0.3 * least_power_w(site)[1]
    assert (lived.power_w[110:].mean(axis=0) > 1.15 * least_power_w(site)).all()
    assert lived.result.outage <= 0.005


def test_a_gauge_that_sticks_at_full_is_found_at_the_first_brown_out():
    idle = fault("device_activity", 0, value=0, slot=3, until_slot=20)
    stuck = fault("device_claims", 0, value=1.1, slot=6)
    start = {"start_charge": 0.96}
    lived = Lived(cells({}), 150, reports=PLAIN, faults=[idle, stuck], devices=start)
    assert lived.in_outage[:50].any() and not lived.in_outage[50:].any()
    assert lived.named("reading_stale") == {"d0"}
    assert lived.power_w[50:].mean() < 1.25 * least_power_w(cells({}))


def test_a_full_device_that_keeps_reporting_is_believed_without_power():
    core = Core(cells({}))
    outcomes = [core.batteries([joules]) for joules in [0.96, 0.98, *[1.0] * 60]]
    assert outcomes[-1].setpoints.level_w < 0.1 * least_power_w(core.site)


@pytest.mark.slow
def test_a_solar_cell_is_learned_and_no_beacon_is_blamed_at_dusk():
    lived = Lived(hall(), 450, reports=PLAIN, devices={"solar_w": 1e-3})
    assert lived.power_w[120:240].sum(axis=1).mean() < 0.1 * least_power_w(hall()).sum()
    assert len(lived.named("other_source")) == 18
    assert not lived.named(*BLAME) and not lived.in_outage.any()


@pytest.mark.slow
@pytest.mark.parametrize("reports", [{}, PLAIN], ids=["with activity", "energy only"])
def test_a_draw_above_the_data_sheet_is_learned_and_named(reports):
    site = cells(*[{"draw_w": 2e-4}, {"capacity_j": 2}] * 2)
    lived = Lived(site, 250, reports=reports, devices={"draw_scale": 2})
    status = device_status(site, lived.steps[-1].outcome.state)
    assert status.draw_w == pytest.approx(2 * site.devices.mean_draw_w, rel=0.25)
    assert lived.named("draw_high") == set(site.devices.ids)
    assert not lived.named(*BLAME) and not lived.in_outage.any()


@pytest.mark.parametrize(
    "reports",
    [
        {},
        pytest.param({"received_power": True}, marks=pytest.mark.slow),
        pytest.param({"lost": 0.2}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_tags_reach_their_rate_beside_batteries_although_gains_are_wrong(reports):
    site = cells(TAG, TAG, {"packet_j": 0.01, "interval_s": 600}, {})
    gain = site.links.matrix.diagonal() * [0.5, 2, 0.5, 0.5]
    true = replace(site, measured_gains={(f"d{n}", f"b{n}"): g for n, g in enumerate(gain)})
    lived = Lived(site, 300, true=true, reports=reports)
    arriving = 1 - reports.get("lost", 0)
    rate = arriving * lived.packets[100:, :3].mean(axis=0) * site.devices.interval_s[:3] / 120
    assert (rate > 0.95).all() and not lived.in_outage.any()
    assert (arriving * lived.power_w[100:].mean(axis=0) < 1.25 * least_power_w(true)).all()
    status = device_status(site, lived.steps[-1].outcome.state)
    assert status.heard_interval_s[:3] == pytest.approx([60, 60, 600], rel=0.3)


@pytest.mark.slow
def test_a_tag_that_is_gone_is_named_and_does_not_hold_its_beacon_at_full_power():
    site = cells(TAG)
    lived = Lived(site, 250, faults=[fault("device_unheard", 0, slot=30)])
    assert lived.named("device_silent") == {"d0"}
    assert lived.power_w[200:].mean() == pytest.approx(1.2 * least_power_w(site), rel=0.3)


def test_a_tag_can_be_known_by_its_received_power_alone():
    core = Core(cells(TAG))
    modelled = core.site.links.matrix[0]
    power_w = core.slot().setpoints.level_w
    for _ in range(15):
        received = {"packets": np.zeros(1), "received_w": 0.5 * modelled * power_w}
        power_w = core.slot(**received).setpoints.level_w
    assert power_w == pytest.approx(2 * least_power_w(core.site), rel=0.1)


def room_with_a_surprise():
    """The model says that b0 is the best beacon. In truth b2 is, which it would never use."""
    site = make_site([[0, 0]], [[1.5, 0], [0, 2.5], [-3, 0]], radio={"scatter_db": 8})
    return site, replace(site, measured_gains={("d0", "b2"): 4 * site.links.matrix[0, 0]})


def test_probing_finds_a_far_beacon_that_is_better_than_modelled():
    site, true = room_with_a_surprise()
    lived = Lived(site, 160, true=true, reports=PLAIN)
    assert lived.power_w[100:].sum(axis=1).mean() < 1.5 * least_power_w(true).sum()
    assert lived.energy_j.min() > 0.25


def test_a_device_that_never_reports_is_not_experimented_on():
    site, _ = room_with_a_surprise()
    lived = Lived(site, 10, reports={"lost": 1})
    assert lived.power_w == pytest.approx(np.tile(1.2 * least_power_w(site), (10, 1)), rel=0.02)


def test_memory_per_device_is_bounded_and_knowledge_survives_a_change_of_size():
    places_m = np.random.default_rng(0).random((8000, 2)) * 100
    small, large = (make_site(places_m[:n], places_m[-20:] + 1) for n in (10, 8000))
    state = initial_state(small)
    mean = state.belief.mean * np.arange(1, 25)
    state = replace(state, belief=replace(state.belief, mean=mean))
    grown = carry_over(state, small.devices.ids, small.beacons.ids, large).belief
    assert grown.covariance.shape == (8000, 8, 8)
    np.testing.assert_equal(grown.mean[:10, :7], mean[:, :7])
    assert grown.mean[10, ENERGY] == 0.25 and grown.mean[10, ACTIVITY] == 0.5


def office(sensor):
    area = {"x": [-1, 1], "y": [0.3, 2], "limit": 0.05, "sensor": sensor}
    return cells({"capacity_j": 40}, exposure={"areas": [area]})


@pytest.mark.slow
def test_batteries_are_filled_while_the_room_is_empty(tmp_path):
    (tmp_path / "days.csv").write_text("occupancy\n" + "0\n" * 240 + "1\n" * 600)
    presence = {"trace": tmp_path / "days.csv"}
    lived = Lived(office("room/occupancy"), 420, presence=presence)
    assert lived.energy_j[119] > 38 and lived.power_w[121:].max() < 0.05
    assert not lived.in_outage.any() and not lived.named(*BLAME, "device_short")


@needs_shared
@pytest.mark.slow
def test_a_site_that_starves_under_a_permanent_limit_lives_on_real_occupancy():
    presence = {"trace": SHARED / "data/activity/occupancy.txt"}
    assert Lived(office(None), 500).result.outage > 0.1
    assert Lived(office("room/occupancy"), 900, presence=presence).result.outage == 0
