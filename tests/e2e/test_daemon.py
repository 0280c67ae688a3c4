"""The daemon as a process: start-up, signals, its supervisor, reloads, floods and rubbish."""

import json
import random
import re
import signal
import socket
import sys
from pathlib import Path

import psutil
import pytest

from pb_controller.core.state import ACTIVITY
from pb_controller.store.recorder import Recorder
from support.invariants import assert_safe
from support.payloads import MALFORMED, ODD_VALUES
from support.rig import PATIENCE_S, Rig, cli, eventually
from support.sites import make_site


def lab_site(devices_m=((0, 0), (4, 0), (2, 1.5)), beacons_m=((1, 0), (3.5, 0.5)), **settings):
    """Its batteries outlast any test, since an empty device falls silent."""
    usual = {"speed": 400, "device": {"capacity_j": 100.0}}
    return make_site(devices_m, beacons_m, **usual | settings)


def catches(pid, number):
    mask = re.search(r"SigCgt:\s+(\w+)", Path(f"/proc/{pid}/status").read_text())[1]
    return int(mask, 16) >> (number - 1) & 1


def test_signals_while_it_is_still_importing(rig):
    rig.write(lab_site())
    rig.controller()
    eventually(lambda: catches(rig.children.running["controller"].pid, signal.SIGTERM))
    rig.signal("controller", signal.SIGHUP)
    assert rig.kill("controller", signal.SIGTERM) == 0
    assert "Traceback" not in rig.log()


@pytest.mark.parametrize("tls", [False, True], ids=["before the login", "in the TLS handshake"])
def test_sigterm_while_the_broker_does_not_answer(rig, tls):
    rig.write(lab_site(mqtt={"tls": tls, "keepalive_s": 3600}))
    with socket.create_server(("127.0.0.1", rig.port)) as mute:
        mute.settimeout(PATIENCE_S)
        rig.controller()
        with mute.accept()[0] as client:
            assert client.recv(1)
            assert rig.kill("controller", signal.SIGTERM) == 0


def test_without_a_broker_it_is_ready_feeds_the_watchdog_and_says_why(rig):
    rig.write(lab_site())
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0pb-test-{rig.port}")
        systemd.settimeout(PATIENCE_S)

        def hears(text):
            eventually(lambda: text in systemd.recv(4096).decode(), text)

        rig.controller(env={"NOTIFY_SOCKET": f"@pb-test-{rig.port}", "WATCHDOG_USEC": 400_000})
        for text in ("READY=1", "connection refused", "WATCHDOG=1", "WATCHDOG=1", "WATCHDOG=1"):
            hears(text)
        rig.signal("controller", signal.SIGTERM)
        hears("STOPPING=1")
        assert rig.children.running["controller"].wait(PATIENCE_S) == 0


def test_sigterm_on_standby_and_while_collecting_reports(rig):
    watcher = rig.up(lab_site(speed=0.01, beacon={"failsafe_w": 0.1}), "controller")
    watcher.next("slot", since=0)
    rig.controller(name="second")
    rig.logged("another controller", "second")
    assert rig.kill("second", signal.SIGINT) == 0
    assert not watcher.all("beacon/+/set")
    assert watcher.all("controller/status") == [{"state": "online"}]

    assert rig.kill("controller", signal.SIGTERM) == 0
    watcher.next("controller/status", lambda status: status["state"] == "offline", since=0)
    assert [setpoint["power_w"] for setpoint in watcher.all("beacon/+/set")] == [0.1, 0.1]


def test_a_log_that_cannot_be_written_does_not_end_control(rig):
    watcher = rig.up(lab_site())
    command = [sys.executable, "-m", "pb_controller", "run", rig.site_dir, "--verbose"]
    rig.children.start("controller", ["sh", "-c", 'exec "$@" 2>/dev/full', "sh", *command])
    watcher.next("summary", lambda summary: summary["slot"] > 2)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """One running site for the tests below."""
    rig = Rig(tmp_path_factory.mktemp("daemon"))
    try:
        rig.start_broker()
        rig.write(lab_site())
        # Not the floods, which would cost this process more than the controller.
        own = ("slot", "summary", "event", "beacon/+/set", "beacon/b0/state", "device/+/info")
        rig.watcher = rig.watch(["pbemu/lab/air/+", *(f"pb/lab/{topic}" for topic in own)]).ready()
        rig.controller()
        rig.beacons()
        rig.devices()
        rig.watcher.next("beacon/b0/state")
        rig.watcher.next("summary", lambda summary: summary["reports_accepted"] == 3)
        yield rig
    finally:
        rig.close()


def reloaded(rig, kind="reloaded"):
    since = rig.watcher.mark()
    rig.signal("controller", signal.SIGHUP)
    return rig.watcher.event(kind, since=since)


def test_reload_takes_nodes_and_settings_and_keeps_slots_and_learning(lab):
    watcher = lab.watcher

    def remembered():
        return Recorder(lab.site.settings.state_dir, print).recover(lambda: None).state.belief

    watcher.next("summary", lambda summary: summary["slot"] > 5)
    lab.signal("devices", signal.SIGSTOP)  # so that nothing can be learned anew
    watcher.next("summary", lambda summary: not summary["reports_accepted"])
    began, before = watcher.mark(), remembered()
    lab.write(lab_site([(0, 0), (4, 0), (2, 1), (1, 1)], [(1, 0)], control={"budget_w": 0.5}))
    event = reloaded(lab)
    assert event["reason"] == "now 4 devices and 1 beacons"
    summary = watcher.next("summary", lambda summary: summary["slot"] > event["slot"] + 1)
    assert (summary["devices"], summary["beacons"]) == (4, 1) and summary["total_power_w"] <= 0.5
    assert watcher.all("beacon/b1/set")[-1]["power_w"] == 0
    after = remembered()
    lab.signal("devices", signal.SIGCONT)
    # In silence, what was learned fades a little towards the configured 0.5.
    assert after.mean[:3, ACTIVITY] - 0.5 == pytest.approx(before.mean[:, ACTIVITY] - 0.5, rel=0.2)
    assert after.mean[3, ACTIVITY] == 0.5 and (before.mean[:, ACTIVITY] != 0.5).all()

    (lab.site_dir / "devices.csv").write_text("id,x,y\nd0,0,0\nd1,there,0\n")
    assert "devices.csv:3" in reloaded(lab, "reload_failed")["reason"]
    assert watcher.next("summary")["devices"] == 4

    lab.write(lab_site(mqtt={"keepalive_s": 99}))
    reloaded(lab)
    lab.logged('"keys": ["mqtt"], "event": "these settings take a restart')
    watcher.next("beacon/b1/set")
    starts = watcher.all("slot", began)
    assert [start["slot"] - starts[0]["slot"] for start in starts] == list(range(len(starts)))
    assert len({start["run"] for start in starts}) == 1
    cli("pbctl", "replay", lab.site_dir)


@pytest.mark.parametrize(
    ("topic", "sender"), [("device/d2/battery", "d2"), ("gateway/loud/batteries", "loud")]
)
def test_a_flood_costs_the_others_no_slot_and_grows_no_memory(lab, topic, sender):
    watcher, process = lab.watcher, psutil.Process(lab.children.running["controller"].pid)
    since, rss = watcher.mark(), process.memory_info().rss
    command = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(lab.port), "-t", f"pb/lab/{topic}"]
    lab.children.start("flood", [*command, "-m", '{"energy_j":0.3}', "--repeat", "20000000"])
    try:
        assert "not listened to" in watcher.event("node_flooding", sender, since)["reason"]
        for _ in range(4):
            watcher.next("summary", lambda summary: summary["reports_accepted"] in (2, 3))
        lab.children.check()
    finally:
        lab.kill("flood")
    assert process.memory_info().rss < rss + 10e6


def test_rubbish_on_every_topic_ends_nothing(lab):
    watcher, chance, since = lab.watcher, random.Random(0), lab.watcher.mark()
    report = {"energy_j": 0.3, "voltage_v": 2, "slot": 1, "seq": 1, "active": 1, "x": 1, "y": 1}
    sound = {
        "device/d0/battery": report,
        "device/d1/battery": {"energy_j": 0.3, "active": 0.5},
        "gateway/g/batteries": {"reports": [report | {"id": "d1"}]},
        "beacon/b1/state": {"slot": None, "power_w": 1, "duty": 1, "x": 1, "y": 1, "z": 1},
        "beacon/b1/status": {"state": "online"},
        "beacon/b1/heard": {"slot": 1, "reports": [report | {"id": "d1"}]},
        "beacon/b1/signed": {"height": 1},
        "controller/request": {"action": "override", "id": "b1", "power_w": 1, "duration_s": 0.1},
    }

    def spoilt(item):
        if isinstance(item, dict | list) and chance.random() < 0.95:
            key = chance.choice(list(item) if isinstance(item, dict) else [0])
            item = item.copy()
            item[key] = spoilt(item[key])
            return item
        return chance.choice(ODD_VALUES)

    for turn in range(10):
        for topic, message in sound.items():
            for payload in [MALFORMED[turn], *(json.dumps(spoilt(message)) for _ in range(20))]:
                watcher.client.publish(f"pb/lab/{topic}", payload)
        watcher.next("summary")
    watcher.next("summary", lambda summary: summary["reports_accepted"] >= 2)
    assert watcher.all("pbemu/lab/air/+", since) and watcher.all("beacon/+/set", since)
    assert_safe(lab.site, watcher.seen[since:])
    assert "Traceback" not in lab.log() and "could not be handled" not in lab.log()
    assert "solver_failed" not in lab.log() and "Warning" not in lab.log()


def test_a_small_sites_daemon_is_spared_the_memory_of_scipy(lab):
    mapped = Path(f"/proc/{lab.children.running['controller'].pid}/maps").read_text()
    assert "/numpy/" in mapped and "/scipy/" not in mapped
