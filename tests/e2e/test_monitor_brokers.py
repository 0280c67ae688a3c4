"""Control never depends on telemetry, and both work on brokers other than ours."""

import shutil
from contextlib import closing
from queue import SimpleQueue

import numpy as np
import pytest

from pb_controller.model.waveform import Waveform
from pb_controller.monitor.console.view import SiteView
from pb_controller.monitor.listening import listen_whole_or_in_parts
from pb_controller.monitor.retained import large_topics
from pb_controller.monitor.retained.safety_notes import SafetyNotes
from pb_controller.monitor.retained.tree import RetainedTree
from pb_emulator.demo.broker import free_port
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.telemetry import Layout
from support import picky_broker as wire
from support.displays import first_outcome, summary_of
from support.rig import PATIENCE_S, cli, eventually
from support.sites import make_site

NATS = shutil.which("nats-server") or shutil.which("nats-server", path="/usr/sbin")


def large_site(**settings):
    return make_site(np.random.default_rng(0).random((600, 2)) * 3, [[1, 1], [2, 2]], **settings)


@pytest.mark.parametrize(
    ("limit", "protocol"),
    [("max_packet_size", "3.1.1"), ("max_packet_size", "5"), ("message_size_limit", "3.1.1")],
)
def test_a_newcomer_gets_the_whole_map_under_a_small_limit(rig, monkeypatch, limit, protocol):
    monkeypatch.setattr(large_topics, "ECHO_PATIENCE_S", 0.3)
    rig.start_broker(f"{limit} 2048")
    site = large_site(speed=1200, mqtt={"port": rig.port, "protocol": protocol})
    outcome, jobs = first_outcome(site, [0.5] * 600), SimpleQueue()

    def newcomers_map():
        while not jobs.empty():
            jobs.get()()
        tree.slot_done(outcome, summary_of(outcome))
        with closing(Link(site.settings.mqtt, "viewer")) as link:
            view, layouts = SiteView(site.settings, link), []
            listen_whole_or_in_parts(link, "pb/lab/layout", Layout, lambda x, _: layouts.append(x))
            link.start()
            assert link.ready.wait(PATIENCE_S)
        return view.snapshot and layouts and (layouts[0], view.snapshot)

    with closing(RetainedTree(site, post=jobs.put)) as tree:
        tree.connected()
        layout, snapshot = eventually(newcomers_map)
    assert layout.device_ids == list(site.devices.ids) and snapshot.layout == layout.key


def test_an_alarm_and_a_cut_right_after_a_slot_do_not_wait_for_the_next(rig):
    watcher = rig.up(make_site([[1, 0]], [[0, 0]]))
    outcome, jobs = first_outcome(rig.site, [0.1]), SimpleQueue()
    with closing(RetainedTree(rig.site, post=jobs.put)) as tree:
        tree.publish("pb/lab/event", b'{"kind": "early"}')
        tree.connected()
        jobs.get(timeout=PATIENCE_S)()
        tree.slot_done(outcome, summary_of(outcome))
        tree.safety_changed(SafetyNotes({"b0": 40.0}), Waveform.steady(np.zeros(1)))
        jobs.get(timeout=PATIENCE_S)()
    watcher.next("beacon/b0/info", lambda info: info.get("excess_w") == 40, since=0)
    before, after = watcher.all("snapshot")
    assert before["power_w"] > 0 == after["power_w"] and after["excess_w"] == {"b0": 40}
    assert watcher.all("event") == [{"kind": "early"}]


@pytest.mark.slow
def test_status_shows_the_daemons_presence_and_its_alarm_in_mid_slot(rig):
    areas = [{"x": [0.5, 2], "y": [0, 1], "sensor": "pb-test/pir", "limit": 0}]
    control = {"slot_s": 3600, "window": 1e-4}
    watcher = rig.up(make_site([[1, 0]], [[0, 0]], control=control, exposure={"areas": areas}))
    with closing(Link(rig.site.settings.mqtt, "viewer")) as link:
        view = SiteView(rig.site.settings, link)
        link.start()
        rig.controller()
        notes = eventually(lambda: view.report().get("notes"))
        assert notes["presence"] == "1 of 1 area taken as occupied"
        slot = view.report()["slot"]
        for _ in range(3):
            watcher.send("beacon/b0/state", {"slot": slot, "power_w": 3})
        eventually(lambda: view.report()["detail"].startswith("ALARM: b0 reports 3 W"))
        assert view.report()["slot"] == slot


@pytest.mark.slow
def test_the_snapshot_keeps_the_hint_at_a_mapping_that_fits_nothing(rig):
    foreign = [{"topic": "bridge/{id}", "value": "batery", "unit": "percent"}]
    watcher = rig.up(make_site([[1, 0]], [[0, 0]], speed=600, foreign=foreign), "controller")

    def hint():
        watcher.client.publish("bridge/d0", '{"battery": 50}')
        return watcher.next("snapshot").get("hint")

    assert "none had `batery`" in eventually(hint)


def assert_unbroken_setpoints(watcher, count, most_drops=0):
    eventually(lambda: len(watcher.all("beacon/b0/set")) >= count, "setpoints")
    slots = sorted({setpoint["slot"] for setpoint in watcher.all("beacon/b0/set")})
    assert slots == list(range(1, len(slots) + 1))
    assert watcher.all("controller/status").count({"state": "offline"}) <= most_drops


@pytest.mark.slow
def test_a_layout_over_the_brokers_limit_costs_no_setpoint_and_is_named(rig):
    rig.start_broker("max_packet_size 8192")
    rig.write(large_site(speed=200))
    watcher = rig.watch().ready()
    rig.controller()
    rig.logged("on pb/lab/layout, which may be over its size limit")
    watcher.next("layout/0", bool, since=0)
    assert_unbroken_setpoints(watcher, 6)
    assert rig.log(f"broker-{rig.port}").count(" as pb-controller-") == 1


@pytest.mark.slow
def test_a_broker_that_hangs_up_on_all_telemetry_costs_no_setpoint(rig):
    refused = ("/layout", "/snapshot", "/info", "/summary", "/event", "/config")

    def rule(kind, body):
        forbidden = kind == wire.PUBLISH and wire.text_at(body, 0).endswith(refused)
        return wire.HANG_UP if forbidden else None

    watcher = rig.up(make_site([[1, 0]], [[0, 0]], speed=200, home_assistant={"enabled": True}))
    with closing(wire.PickyBroker(rig.port, rule)) as front:
        rig.controller("--port", front.port)
        # The first summary follows the setpoints on their own connection; later ones do not.
        assert_unbroken_setpoints(watcher, 8, most_drops=1)
        assert front.hang_ups > 1


@pytest.mark.slow
@pytest.mark.skipif(NATS is None, reason="needs nats-server (Debian: nats-server)")
def test_the_closed_loop_and_a_stop_on_nats_server(rig):
    config = rig.folder / "nats.conf"
    config.write_text(
        f'server_name: test\nlisten: "127.0.0.1:{free_port()}"\n'
        f'jetstream {{ store_dir: "{rig.folder}" }}\nmqtt {{ listen: "127.0.0.1:{rig.port}" }}\n'
    )
    rig.children.start("nats", [NATS, "-c", config])
    rig.logged("Server is ready", "nats")
    rig.write(make_site([[1, 0], [0, 1], [3, 1]], [[0, 0], [3, 0]], speed=300))
    watcher = rig.watch(["pb/#", "pbemu/#"]).ready()
    for start in (rig.beacons, rig.controller):
        start()
    watcher.next("beacon/+/state")
    rig.devices()
    heard = watcher.next("summary", lambda summary: summary["reports_accepted"] == 3)
    watcher.next("summary", lambda summary: summary["slot"] >= heard["slot"] + 15)
    lived = watcher.all("pbemu/+/truth/+")
    assert len(lived) >= 10 and sum(slot["outages"] for slot in lived) == 0
    assert lived[-1]["radiated_w"] > 0 and lived[-1]["min_energy_j"] > 0.2

    assert "Every device is served" in cli("pbctl", "status", rig.site_dir, "--timeout", 20).stdout
    assert "2 of 2" in cli("pbctl", "stop", rig.site_dir, "--timeout", 20).stdout
    assert "STOPPED" in cli("pbctl", "status", rig.site_dir, "--timeout", 20).stdout
