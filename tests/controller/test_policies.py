import json
from dataclasses import replace

import numpy as np
import pytest

from pb_controller.core import strategy
from pb_controller.core.inputs import Inputs, Reports
from pb_controller.core.policies import least_power
from pb_controller.core.slot import run_slot
from pb_controller.core.state import initial_state
from pb_controller.core.troubles import Trouble
from pb_controller.files.load import load_site
from pb_controller.files.write import write_site
from pb_controller.model.harvester import MeasuredCurve
from pb_controller.planning.steady import steady_state
from pb_controller.solvers.problem import SolverError
from pb_emulator.commands.demo import BUILT_IN_SITE
from pb_emulator.simulation import simulate
from pb_emulator.truth import make_truth
from pb_emulator.world.scenario import Scenario
from support.journals import pbctl
from support.sites import make_site
from support.slots import Core, hall, run, told

DEVICES_M, BEACONS_M = [[0, 0], [4, 0], [2, 1.5]], [[1, 0], [3.5, 0.5]]
ENERGIES_J = [0.20, 0.15, 0.18]


def with_column(site, **columns):
    return replace(site, devices=replace(site.devices, **columns))


@pytest.mark.parametrize(
    ("policy", "expected_w"),
    [("lp", [1.85252336, 0.19065209]), ("approx", [2.04317545, 0.22807571])],
)
def test_the_papers_policies_give_the_reference_powers(policy, expected_w, tmp_path):
    write_site(make_site(DEVICES_M, BEACONS_M), tmp_path)
    (tmp_path / "now.csv").write_text("ID;Energy (mJ)\nd2;180\nd0;200,0\nd1;150\n")
    done = pbctl(
        "allocate",
        tmp_path,
        "--batteries",
        tmp_path / "now.csv",
        "--policy",
        policy,
        "--json",
    )
    answer = json.loads(done.stdout)
    assert list(answer["power_w"].values()) == pytest.approx(expected_w, rel=1e-7)
    assert answer["shortfall_j"] == {} and answer["solve_s"] > 0


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("dx,0.1", "not a device"),
        ("d0,0.1", "duplicate"),
        ("d1,1.5", "outside"),
        ("d1,", "energy_j"),
    ],
)
def test_allocate_names_a_bad_row(row, cause, tmp_path):
    write_site(make_site(DEVICES_M, BEACONS_M), tmp_path)
    (tmp_path / "now.csv").write_text(f"id,energy_j\nd0,0.2\n{row}\n")
    error = pbctl("allocate", tmp_path, "--batteries", tmp_path / "now.csv", expect=2).stderr
    assert "now.csv" in error and "3" in error and cause in error


@pytest.mark.parametrize("policy", ["lp", "approx"])
def test_devices_at_the_threshold_need_nothing(policy):
    site = make_site(DEVICES_M, BEACONS_M, control={"policy": policy})
    assert not Core(site).batteries([0.25, 0.3, 1.0]).setpoints.level_w.any()


def test_lp_goes_to_full_power_for_a_device_out_of_reach_and_says_why():
    site = make_site([[0, 0], [30, 0]], BEACONS_M, control={"policy": "lp"})
    outcome = Core(site).batteries([0.5, 0.05])
    most_j = 120 * site.harvesters.output_w(site.links.apply(np.full(2, 4.0)))[1]
    assert outcome.setpoints.level_w.tolist() == [4, 4]
    assert outcome.shortfall_j == pytest.approx([0, 0.2 - most_j])
    assert "nearer than b1 at 26.5 m" in outcome.explainer.reason(Trouble.SHORT, 1)


@pytest.mark.slow
def test_predictive_names_a_hopeless_device_and_spends_nothing_on_it():
    plain = hall()
    site = make_site([*plain.devices.position_m, [25, 3, 0]], plain.beacons.position_m)
    result = run(site)
    assert result.mean_power_w < 1.1 * run(plain).mean_power_w
    assert {event.id for event in told(result, "device_short")} == {"d18"}


@pytest.mark.slow
def test_predictive_is_near_the_steady_optimum_and_beats_lp():
    site = load_site(BUILT_IN_SITE)
    ours, papers = run(site), run(load_site(BUILT_IN_SITE, {"control.policy": "lp"}))
    assert ours.outages == 0
    assert ours.mean_power_w < 1.1 * steady_state(site).power_w.sum()
    assert ours.mean_power_w < 0.9 * papers.mean_power_w


def test_predictive_learns_what_devices_really_consume():
    believed_idle = hall(device={"activity": 0.05})
    truth = make_truth(hall(), Scenario(reports={"activity": False}), 0)
    assert simulate(believed_idle, truth, 100, 40).outages == 0


@pytest.mark.slow
def test_a_budget_saves_the_most_devices_and_priority_decides_which():
    # Each beacon has one device, and those further out cost more: about 0.4, 1.1 and 1.5 W.
    site = make_site(
        [[0, 1], [50, 1.5], [100, 1.7]], [[0, 0], [50, 0], [100, 0]], control={"budget_w": 2.3}
    )
    for priority, lost in (([1, 1, 1], "d2"), ([1, 1, 5], "d1")):
        result = run(with_column(site, priority=np.array(priority, dtype=float)), 200, 100)
        short = told(result, "device_short")
        assert result.mean_power_w <= 2.3
        assert short[0].id == lost and "priority" in short[0].reason
        assert result.outage <= 1 / 3


@pytest.mark.slow
def test_a_solver_that_is_out_of_time_sacrifices_nobody():
    rng = np.random.default_rng(0)
    beacons_m = 3.0 * np.array([[x, y] for x in range(15) for y in range(15)])
    devices_m = np.repeat(beacons_m, 3, axis=0) + rng.uniform(-1.4, 1.4, (675, 2))
    enough_w = 1.1 * steady_state(make_site(devices_m, beacons_m)).power_w.sum()
    site = make_site(devices_m, beacons_m, control={"budget_w": enough_w})
    inputs = Inputs.plain(site, 1, Reports.of(np.arange(675), np.full(675, 0.6)))
    for keep_going in (lambda: True, lambda: False):
        outcome = run_slot(site, initial_state(site), inputs, keep_going)
        assert not outcome.state.service.sacrificed.any()


@pytest.mark.slow
def test_a_harvester_that_is_deaf_at_low_power_is_charged_in_bursts():
    deaf = MeasuredCurve(np.array([0, 1e-4, 3e-4, 1e-2]), np.array([0, 4e-6, 1.6e-4, 5e-3]))
    sites = [
        replace(hall(device={"active_w": 5e-5}, control={"policy": policy}), curves={"": deaf})
        for policy in ("predictive", "lp")
    ]
    ours, papers = (run(site, 500, 250) for site in sites)
    assert ours.outages == 0 and ours.mean_power_w < 0.5 * papers.mean_power_w


@pytest.mark.parametrize("beacon", [{"min_power_w": 4}, {"min_power_w": 1, "step_w": 1}])
def test_coarse_beacons_get_levels_they_have_and_still_serve(beacon):
    setpoints = Core(hall(beacon=beacon)).batteries([0.4] * 18).setpoints
    assert set(setpoints.level_w) <= {0, *range(beacon["min_power_w"], 5)}
    assert setpoints.duty.min() < 1
    assert run(hall(beacon=beacon), 80, 20).outages == 0


def test_a_failed_solver_falls_back_to_the_strongest_beacons_and_says_so_once(monkeypatch):
    def broken(*_):
        raise SolverError("out of order")

    monkeypatch.setattr(least_power, "solve", broken)
    monkeypatch.setattr(strategy, "solve", broken)
    result = run(hall(control={"budget_w": 20}), 70, 20)
    assert result.outages == 0
    assert ["out of order" in event.reason for event in told(result, "solver_failed")] == [True]


def test_the_others_make_up_for_an_override_and_a_stop_silences_all():
    site, fixed_w = make_site([[1, 0]], [[0, 0], [2.2, 0]]), np.array([0.0, np.nan])
    assert Core(site).batteries([0.5]).setpoints.level_w[1] == 0
    held, other = Core(site).batteries([0.5], fixed_w=fixed_w).setpoints.level_w
    assert held == 0 < other
    stopped = Core(site).batteries([0.1], stopped=True, fixed_w=np.array([3.0, np.nan]))
    assert not stopped.setpoints.level_w.any()
