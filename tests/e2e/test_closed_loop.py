"""The main job, as a user does it: separate processes around a real Mosquitto."""

import json
import signal
import subprocess

import numpy as np
import pytest

from pb_controller.files.load import load_site
from pb_emulator.commands.demo import BUILT_IN_SITE
from support.rig import cli
from support.sites import SHARED, make_site, needs_shared
from support.slots import run


def lived(watcher, slots):
    """What the emulated devices really went through in their first `slots` slots."""
    first = watcher.next("pbemu/+/truth/+", since=0)["slot"]
    watcher.next("pbemu/+/truth/+", lambda lived: lived["slot"] >= first + slots, 0)
    return watcher.all("pbemu/+/truth/+")[:slots]


def start_all(rig, site):
    watcher = rig.up(site, "beacons", "controller")
    watcher.next("beacon/+/state")
    rig.devices()
    return watcher


@pytest.mark.parametrize(
    "layout", [pytest.param("intel lab", marks=[needs_shared, pytest.mark.slow]), "made here"]
)
def test_a_planned_site_stays_charged(rig, tmp_path, layout):
    table, beacons = SHARED / "data/layouts/mote_locs.txt", 26
    if layout == "made here":
        table, beacons = tmp_path / "devices.txt", 5
        cli("pbemu", "layout", "--devices", 12, "-o", table)
    cli("pbctl", "plan", table, "--beacons", beacons, "-o", tmp_path / "planned")
    site = load_site(tmp_path / "planned", {"speed": 600})
    watcher = start_all(rig, site)
    slots = lived(watcher, 30)
    assert sum(slot["outages"] for slot in slots) == 0
    assert slots[-1]["min_energy_j"] > 0.1 and slots[-1]["radiated_w"] < 4 * beacons
    watcher.next("summary", lambda summary: summary["reports_accepted"] == len(site.devices))


@pytest.mark.slow
def test_the_loop_agrees_with_the_simulation(rig):
    site = load_site(BUILT_IN_SITE, {"speed": 400})
    slots = lived(start_all(rig, site), 100)[40:]
    simulated = run(site, 100, 40)
    assert np.mean([s["radiated_w"] for s in slots]) == pytest.approx(
        simulated.mean_power_w, rel=0.1
    )
    assert sum(s["outages"] for s in slots) / (64 * 60) == pytest.approx(
        simulated.outage, abs=0.005
    )


def test_a_typed_report_changes_a_setpoint(rig):
    site = make_site([[1, 0]], [[0, 0]], speed=600, control={"policy": "lp"})
    watcher = rig.up(site, "controller")
    broker = ["-h", "127.0.0.1", "-p", str(rig.port)]

    def setpoint_w(energy_j, until):
        """Report once a slot, as a device would, until a setpoint answers it."""
        listen = ["mosquitto_sub", *broker, "-t", "pb/lab/beacon/b0/set", "-W", "60"]
        report = ["-t", "pb/lab/device/d0/battery", "-m", f'{{"energy_j":{energy_j}}}']
        with subprocess.Popen(listen, stdout=subprocess.PIPE) as listener:
            for line in listener.stdout:
                if until(json.loads(line)["power_w"]):
                    listener.terminate()
                    return json.loads(line)
                subprocess.run(["mosquitto_pub", *broker, *report], check=True)
        pytest.fail(f"no setpoint answered {energy_j} J")

    needed_w = site.harvesters.required_w(np.array([0.04 / 120]))[0] / 2.37143069e-3
    low = setpoint_w(0.21, lambda watts: watts == pytest.approx(needed_w))
    assert low["v"] == 1 and low["valid_s"] == pytest.approx(0.5)
    assert setpoint_w(0.3, lambda watts: watts == 0)["slot"] > low["slot"]
    assert rig.kill("controller", signal.SIGINT) == 0
    watcher.next("controller/status", lambda status: status == {"state": "offline"}, 0)


def test_batches_voltages_and_strangers(rig):
    capacitor = {"capacitance_f": 0.1}
    watcher = rig.up(
        make_site([[1, 0], [0, 1]], [[0, 0]], speed=600, device=capacitor), "controller"
    )
    watcher.next("slot")
    batch = [
        {"id": "d0", "voltage_v": 1},
        {"id": "d1", "energy_j": True},
        {"id": "dx", "energy_j": 1},
    ]
    watcher.send("gateway/g/batteries", {"reports": batch})
    summary = watcher.next("summary", lambda summary: summary["reports_accepted"], 0)
    assert summary["reports_accepted"] == 1 and summary["min_energy_j"] == pytest.approx(0.05)
    assert "energy_j" in watcher.event("report_rejected", "d1")["reason"]
    assert "no device" in watcher.event("report_rejected", "dx")["reason"]
