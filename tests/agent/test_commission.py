"""`pbctl commission`: gains from what devices report."""

import csv

import numpy as np
import pytest

from pb_controller.agent.survey import Survey
from pb_controller.commands.commission import command as commission
from pb_controller.files.load import load_site
from pb_emulator.truth import load_truth
from pb_emulator.world.channel import real_links
from pb_proto.errors import RunError
from pb_proto.mqtt.messages import Packet, Report
from support.sites import make_site

SLOT_S = 120
SMALL = {"capacity_j": 0.2, "draw_w": 30e-6}


def surveyed(gain_db, seed=0, true_draw_w=30e-6, start_j=0.1, slots=5):
    """One device under an on/off beacon of 1 W, as an independent battery equation has it."""
    site = make_site([(0, 2)], [(0, 0), (9, 9)], device=SMALL)
    survey = Survey(site)
    survey.radiates(1, 0.0, None)
    dice = np.random.default_rng(seed)
    harvest_w = float(site.curves[""].output_w(np.array([10 ** (gain_db / 10)]))[0])
    energy_j = start_j
    slot = 0
    for duty in (0, 0.14, 1):
        survey.radiates(0, float(duty > 0), duty)
        for _ in range(slots + 1):
            slot += 1
            energy_j = min(energy_j + SLOT_S * (duty * harvest_w - true_draw_w), 0.2)
            report = Report(energy_j=energy_j + dice.normal(0, 0.002), slot=slot)
            survey.report(0, report, at_s=slot * SLOT_S)
    return survey.gains(0).get(0)


@pytest.mark.parametrize(
    ("gain_db", "more"),
    [(-38, {}), (-30, {"start_j": 0.2}), (-38, {"true_draw_w": 60e-6}), (-39, {"start_j": 0.2})],
    ids=["plain", "strong link", "wrong draw", "full store"],
)
def test_the_interval_holds_the_true_gain(gain_db, more):
    gains = [surveyed(gain_db, seed, slots=8, **more) for seed in range(20)]
    measured = [gain for gain in gains if gain and gain.measured]
    assert len(measured) >= 15
    assert sum(g.lowest_db <= gain_db <= g.highest_db for g in measured) >= 0.85 * len(measured)
    assert np.mean([gain.gain_db for gain in measured]) == pytest.approx(gain_db, abs=0.5)


def test_a_link_lost_in_the_noise_gets_only_an_upper_bound():
    gains = [surveyed(-70, seed) for seed in range(20)]
    assert not any(gain.measured for gain in gains)
    assert all(-70 < gain.highest_db < -42 for gain in gains)


def test_nothing_is_learned_while_another_beacon_is_on_or_unknown():
    survey = Survey(make_site([(0, 2)], [(0, 0), (9, 9)], device=SMALL))
    survey.radiates(0, 1.0, None)
    for slot in range(10):
        if slot == 5:
            survey.radiates(1, 0.5, None)
        survey.report(0, Report(energy_j=0.05 + slot / 100, slot=slot), 0.0)
    assert survey.gains(0) == {} == survey.gains(1)


@pytest.mark.parametrize("measures_power", [False, True])
def test_a_tag_is_measured_by_its_packets(measures_power):
    site = make_site([(0, 2)], [(0, 0)], device={"packet_j": 2e-3, "interval_s": 60})
    survey = Survey(site)
    survey.radiates(0, 2.0, None)
    gap_s = 2e-3 / float(site.curves[""].output_w(np.array([2e-4]))[0])
    for number in range(20):
        packet = Packet(count=0, received_w=2e-4) if measures_power else Packet()
        survey.packet(0, packet, number * gap_s)
    assert survey.gains(0)[0].gain_db == pytest.approx(-40, abs=0.11)


def test_it_needs_a_controller_and_gives_way_to_a_stop(rig):
    watcher = rig.up(make_site([(0, 1)], [(0, 0)]))
    with pytest.raises(RunError, match="no controller"):
        commission(rig.site_dir)
    watcher.send("controller/status", {"state": "online"}, retain=True)
    watcher.send("controller/stop", {"stopped": True}, retain=True)
    with pytest.raises(RunError, match="stopped"):
        commission(rig.site_dir)
    assert not watcher.all("controller/request")
    assert not (rig.site_dir / "gains.csv").exists()


@pytest.mark.slow
def test_it_finds_the_emulator_s_true_gains_within_the_budget(rig):
    devices_m = [(0, 2), (1, 2.5), (4, 2), (3, 2.5)]
    device = {"capacity_j": 0.5, "draw_w": 30e-6, "gauge_noise": 0.002}
    site = make_site(devices_m, [(0, 0), (4, 0)], speed=360, device=device, control={"budget_w": 2})
    (scenario := rig.folder / "scenario.toml").write_text("[radio]\nshadowing_db = 4\n")
    watcher = rig.up(site, "controller", "beacons")
    rig.devices("--scenario", scenario)
    watcher.next("summary", lambda summary: summary["reports_accepted"] == 4)
    (rig.site_dir / "gains.csv").write_text("mine\n")
    since = watcher.mark()
    commission(rig.site_dir)

    assert max(summary["total_power_w"] for summary in watcher.all("summary", since)) <= 2
    assert (rig.site_dir / "gains.csv.bak").read_text() == "mine\n"
    true = real_links(load_truth(site, scenario, 0), site.links, np.arange(4), 0).matrix
    rows = list(csv.DictReader((rig.site_dir / "gains.csv").open()))
    links = [(int(row["device"][1]), int(row["beacon"][1])) for row in rows]
    errors_db = [
        float(r["gain_db"]) - 10 * np.log10(true[at]) for r, at in zip(rows, links, strict=True)
    ]
    model_errors_db = [10 * np.log10(site.links.matrix[at] / true[at]) for at in links]
    print(np.round(errors_db, 1), np.round(model_errors_db, 1))
    assert len(rows) >= 6
    assert np.median(np.abs(errors_db)) < 0.5 < np.median(np.abs(model_errors_db))
    assert len(
        load_site(rig.site_dir, {"radio.gains": str(rig.site_dir / "gains.csv")}).measured_gains
    ) == len(rows)
    watcher.event("override_ended", since=since)
