"""The controller holds when the world is not as its site file says."""

import json
from functools import cache

import numpy as np
import pytest

from pb_controller.files.load import load_site
from pb_emulator.commands.demo import BUILT_IN_SITE
from pb_emulator.simulation import simulate, steps
from pb_emulator.truth import load_truth, make_truth
from pb_emulator.world.scenario import Scenario
from pb_proto.errors import InputError
from support.rig import cli
from support.sites import ROOT, SHARED, make_site, needs_shared
from support.slots import Core, Lived, cells, hall, least_power_w, run, told

ENERGY_ONLY = {"activity": False}
SLOTS = 300


@cache
def honest():
    return run(hall(), SLOTS)


@cache
def run_as_modelled():
    return run(hall(), 200)


def with_fault(kind, **more):
    return run(hall(), faults=[{"kind": kind, "slot": 100, **more}])


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        {"reports": {"lost": 0.3}},
        {"reports": {"every_slots": 5}},
        {"reports": {"late": 0.2, "duplicated": 0.2}},
        {"devices": {"activity": "persistent"}},
        {"devices": {"gauge_step": 0.05, "self_discharge_w": 5e-5}},
        {"radio": {"fading_db": 4}},
        {"radio": {"path_loss_exponent": 3.2}, "reports": ENERGY_ONLY},
        {"radio": {"shadowing_db": 3}, "reports": ENERGY_ONLY},
    ],
    ids=str,
)
def test_no_outage(scenario):
    result = run(hall(), 200, **scenario)
    assert result.outages == 0
    assert not told(result, "device_distrusted")
    assert result.mean_power_w != run_as_modelled().mean_power_w


def test_noisy_honest_reports_are_accepted():
    result = run(hall(), 120, devices={"gauge_noise": 0.01}, reports=ENERGY_ONLY)
    assert result.reports_rejected < 1e-3 * result.reports


def test_a_steady_device_that_is_held_at_one_level_is_not_distrusted():
    """Its readings often repeat, and it is far busier than the site says."""
    core = Core(cells({}, control={"policy": "lp"}))
    for slot in range(60):
        outcome = core.slot({"energy_j": 0.13 + 1e-6 * (slot % 3 == 0), "active": 1.0})
        assert not outcome.state.trust.distrust.any()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "slots"), [("device_claims", 5), ("device_fakes_drain", 20)])
def test_a_liar_is_named_fed_and_trusted_again_once_it_stops(kind, slots):
    result = with_fault(kind, device="d4", until_slot=200)
    (named,) = told(result, "device_distrusted")
    (trusted,) = told(result, "device_trusted")
    assert named.id == trusted.id == "d4"
    assert named.slot < 100 + slots and 200 <= trusted.slot < 210
    assert result.outages == 0 and result.mean_power_w < 1.1 * honest().mean_power_w


@pytest.mark.slow
def test_a_busy_device_that_is_distrusted_keeps_its_learned_ration():
    busy, lie = hall(device={"activity": 1}), {"kind": "device_claims", "device": "d4", "slot": 200}
    result = simulate(hall(), make_truth(busy, Scenario(faults=[lie]), 0), 300)
    assert [event.id for event in told(result, "device_distrusted")] == ["d4"]
    assert result.outages == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "more", "event", "node"),
    [
        ("beacon_dead", {"beacon": "b2"}, "beacon_down", "b2"),
        ("beacon_weak", {"beacon": "b2"}, "beacon_weak", "b2"),
        ("link_blocked", {"beacon": "b2", "device": "d2"}, "link_blocked", "d2"),
    ],
)
def test_a_lost_link_or_beacon_is_named_and_made_up_for(kind, more, event, node):
    result = with_fault(kind, **more)
    assert [(e.id, e.slot >= 100) for e in told(result, event)][:1] == [(node, True)]
    assert result.outage < 1e-3


def test_an_empty_device_falls_silent_and_comes_back_when_charged():
    site = make_site([[1, 0]], [[0, 0]])
    dead = [{"kind": "beacon_dead", "beacon": "b0", "slot": 5, "until_slot": 40}]
    lived = list(steps(site, make_truth(site, Scenario(faults=dead), 0), 80))
    heard = np.array([len(step.outcome.seen.verdict) for step in lived])
    assert heard[:5].all() and not heard[30:39].any() and heard[70:].all()
    assert lived[35].energy_j == 0 and lived[35].in_outage and lived[-1].energy_j > 0.25


@pytest.mark.slow
def test_mobile_beacons_follow_a_drifting_fleet():
    drift = {"drift_m_s": [5e-4, 0]}
    fixed, mobile = (
        run(hall(device={"speed_m_s": 0.01}, beacon={"mobile": flag}), 90, 10, devices=drift)
        for flag in (False, True)
    )
    assert fixed.outage > 0.02 and mobile.outage < fixed.outage / 10


def test_a_trace_sets_the_activity(tmp_path):
    (tmp_path / "office.csv").write_text("occupancy\n" + "0\n" * 60 + "1\n" * 60)
    lived = Lived(hall(), 70, devices={"activity": "trace", "trace": tmp_path / "office.csv"})
    assert lived.power_w[15:30].sum() < lived.power_w[45:60].sum() / 3
    assert not lived.in_outage.any()


@needs_shared
@pytest.mark.slow
def test_office_occupancy_as_activity():
    trace = SHARED / "data/activity/occupancy.txt"
    assert run(hall(), 720, devices={"activity": "trace", "trace": trace}).outages == 0


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/scenarios/*.toml")), ids=lambda p: p.stem
)
def test_the_examples_fit_the_demo_site(path):
    assert load_truth(load_site(BUILT_IN_SITE), path, 0).scenario != Scenario()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[radio]\nshadow_db = 3", "shadowing_db"),
        ('[[faults]]\nkind = "beacon_dead"', "needs a beacon"),
        ('[[faults]]\nkind = "beacon_dead"\nbeacon = "nobody"', "nobody"),
        (
            "[reports]\nevery_slots = 9999999999999999999999",
            ":2: reports.every_slots should be less",
        ),
        (
            '[[faults]]\nkind = "beacon_dead"\nbeacon = "b0"\nslot = 50\nuntil_slot = 10',
            ":5: .*until_slot should be after slot 50",
        ),
        ('[presence]\ntrace = "office.csv"', "needs an area with a `sensor`"),
    ],
)
def test_a_bad_scenario_is_explained(text, cause, tmp_path):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=f"bad.toml.*{cause}"):
        load_truth(hall(), tmp_path / "bad.toml", 0)


@pytest.mark.parametrize("slot", [1, 3])
def test_a_swapped_battery_is_in_the_report_of_its_slot(slot):
    site = make_site([[1, 0]], [[0, 0]])
    fault = {"kind": "battery_swapped", "device": "d0", "slot": slot, "value": 0.9}
    *_, step = steps(site, make_truth(site, Scenario(faults=[fault]), 0), slot)
    assert step.outcome.explainer.inputs.reports.energy_j.tolist() == [0.9]


def test_a_table_gives_the_real_gains(tmp_path):
    table = tmp_path / "links.csv"
    table.write_text("device,beacon,gain_db\nd0,b0,-40\nd0,unused,-30\n")
    site = make_site([[1, 0]], [[0, 0]])
    assert make_truth(site, Scenario(radio={"gains": table}), 0).site.links.matrix == 1e-4
    table.write_text("device,beacon,gain_db\nd0,m0,-40\n")
    with pytest.raises(InputError, match="none of the site's beacons"):
        make_truth(site, Scenario(radio={"gains": table}), 0)


@pytest.mark.slow
def test_simulate_is_seeded():
    first, again, other = (
        json.loads(
            cli("pbemu", "simulate", BUILT_IN_SITE, "--slots", 30, "--seed", seed, "--json").stdout
        )
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_a_budget_that_is_too_small_is_used_up():
    budget_w = 0.8 * least_power_w(hall()).sum()
    assert run(hall(control={"budget_w": budget_w}), 100, 40).mean_power_w > 0.95 * budget_w
