"""The retained tree, Home Assistant, Prometheus and foreign devices, on a real daemon."""

import json
import re
import shutil
import signal
import subprocess
import urllib.error
import urllib.request
from dataclasses import replace

import jinja2
import numpy as np
import pytest

from pb_controller.files.load import load_site
from pb_emulator.demo.broker import free_port
from support.rig import eventually
from support.sites import ROOT, make_site

PROMETHEUS = ROOT / "examples" / "prometheus"
ODD_ID = 'dé "{{ 1 }}"'
NODE_TOPICS = {"device/d0/info", f"device/{ODD_ID}/info", "beacon/b0/info", "beacon/b1/info"}
SITE_TOPICS = {"summary", "layout", "snapshot", "controller/status", "controller/stop"}


def small_site(**settings):
    site = make_site([[0, 1], [2, 1]], [[0, 0], [2, 0]], **settings)
    return replace(site, devices=replace(site.devices, ids=("d0", ODD_ID)))


def retained(rig):
    """What a newcomer finds. The broker sends all that before it passes on our marker."""
    client = rig.watch()
    client.client.on_message = lambda _, __, message: client.seen.append(message)
    client.client.subscribe("#")
    client.send("marker", "here")
    eventually(lambda: any(getattr(m, "topic", "").endswith("marker") for m in client.seen))
    client.close()
    found = (m for m in client.seen if getattr(m, "retain", False))
    return {m.topic.removeprefix("pb/lab/"): json.loads(m.payload) for m in found}


def retained_with(rig, wanted):
    return eventually(lambda: (tree := retained(rig)).keys() >= wanted and tree, "the whole tree")


def entries(tree):
    return {topic: config for topic, config in tree.items() if topic.startswith("homeassistant/")}


def rendered(template, tree, topic):
    jinja = jinja2.Environment(undefined=jinja2.StrictUndefined)
    return jinja.from_string(template).render(value_json=tree[topic.removeprefix("pb/lab/")])


@pytest.mark.slow
def test_the_tree_and_discovery_come_back_after_a_broker_restart_with_no_new_slot(rig):
    control = {"slot_s": 3600, "window": 1e-4}
    seen = rig.up(small_site(control=control, home_assistant={"enabled": True}))
    for ghost in ("device/gone/info", "beacon/gone/info", "beacon/gone/status"):
        seen.send(ghost, {"state": "online"}, retain=True)
    for name in ("pb_lab_device_gone", "pb_lab2_device_d0"):
        seen.client.publish(f"homeassistant/device/{name}/config", "{}", retain=True)
    rig.controller()
    retained_with(rig, NODE_TOPICS | SITE_TOPICS)
    eventually(lambda: not any("gone" in topic for topic in retained(rig)))
    assert "homeassistant/device/pb_lab2_device_d0/config" in retained(rig)

    rig.kill_broker()
    rig.start_broker()
    tree = retained_with(rig, NODE_TOPICS | SITE_TOPICS)
    configs = entries(tree)
    assert len(configs) == 5
    states = {}
    for topic, config in configs.items():
        assert re.fullmatch(r"homeassistant/device/[\w-]+/config", topic, re.ASCII)
        assert config["origin"]["name"] and config["device"]["identifiers"]
        for part in config["components"].values():
            assert part["platform"] and part["unique_id"] not in states
            states[part["unique_id"]] = rendered(part["value_template"], tree, part["state_topic"])
            for rule in part.get("availability", config["availability"]):
                assert rendered(rule["value_template"], tree, rule["topic"]) == "online"
    assert states["pb_lab_controller_stop"] == "OFF"
    assert states["pb_lab_controller_lowest"] == states["pb_lab_device_d0_battery"] == "None"
    assert float(states["pb_lab_beacon_b0_power"]) == tree["beacon/b0/info"]["power_w"]

    mark = seen.ready().mark()
    seen.client.publish("homeassistant/status", "online")
    seen.next("homeassistant/device/pb_lab_controller/config", since=mark)
    switch = configs["homeassistant/device/pb_lab_controller/config"]["components"]["stop"]
    assert switch["entity_category"] == "config"  # "turn off" for an area passes these over
    for payload, stopped in ((switch["payload_on"], True), (switch["payload_off"], False)):
        mark = seen.mark()
        seen.client.publish(switch["command_topic"], payload)
        assert seen.next("controller/stop", since=mark)["stopped"] is stopped


def fetch(port, path):
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}{path}", timeout=60) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def promtool(*arguments, text=None):
    done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool (Debian: prometheus)")
@pytest.mark.slow
def test_promtool_accepts_the_metrics_and_the_example_rules(rig):
    port = free_port()
    rig.up(small_site(speed=1200, metrics={"port": port}), "controller").next("summary")
    eventually(lambda: fetch(port, "/healthz")[0] == 200)
    promtool("check", "metrics", text=fetch(port, "/metrics")[1])
    promtool("check", "config", PROMETHEUS / "prometheus.yml")
    promtool("test", "rules", PROMETHEUS / "alerts_test.yml")


@pytest.mark.slow
def test_metrics_health_and_a_reload_that_removes_nodes(rig):
    port = free_port()
    site = small_site(speed=1200, metrics={"port": port}, home_assistant={"enabled": True})
    seen = rig.up(site, "controller")
    seen.next("summary", lambda summary: summary["devices_silent"] == 2)
    eventually(lambda: "pb_devices_silent 2.0" in fetch(port, "/metrics")[1])
    eventually(lambda: fetch(port, "/healthz")[0] == 200)  # trouble is not ill health
    metrics = fetch(port, "/metrics")[1]
    values = dict(line.rsplit(" ", 1) for line in metrics.splitlines() if line[0] != "#")
    assert float(values["pb_radiated_joules_total"]) > 0
    assert values["pb_devices_assumed"] == "2.0"
    for name in re.findall(r"pb_\w+", (PROMETHEUS / "alerts.yml").read_text()):
        assert any(key.partition("{")[0] == name for key in values), name

    assert len(entries(retained_with(rig, NODE_TOPICS))) == 5
    first = np.array([0])
    rig.write(replace(site, devices=site.devices.take(first), beacons=site.beacons.take(first)))
    rig.signal("controller", signal.SIGHUP)
    left = SITE_TOPICS | {"device/d0/info", "beacon/b0/info"}
    eventually(lambda: (t := retained(rig)).keys() - entries(t) == left and len(entries(t)) == 3)
    assert retained(rig)["layout"]["device_ids"] == ["d0"]

    rig.kill_broker()
    eventually(lambda: fetch(port, "/healthz")[0] == 503)
    assert "telemetry failed" not in rig.log()


@pytest.mark.slow
def test_the_foreign_examples_become_reports(rig):
    folder = ROOT / "examples" / "foreign"
    seen = rig.up(load_site(folder, {"speed": 600}), "controller")
    seen.next("summary")
    uplink = "application/5e1f/device/0102030405060708/event/up"
    for topic, payload, device, energy_j in (
        (uplink, (folder / "chirpstack.json").read_text(), "soil-7", 0.165 * (2.8**2 - 1.8**2)),
        ("zigbee2mqtt/hall_door", (folder / "zigbee2mqtt.json").read_text(), "hall_door", 0.64),
        ("sensors/shelf-2/millivolts", "2600", "shelf-2", 0.165 * (2.6**2 - 1.8**2)),
    ):
        mark = seen.mark()
        seen.client.publish(topic, payload)
        seen.next("summary", lambda summary: summary["reports_accepted"], mark)
        info = seen.next(f"device/{device}/info", lambda info: "heard_ago_s" in info, mark)
        # The estimate moves on by a slot's balance for each slot since.
        drift_j = info["heard_ago_s"] * 1e-3
        assert info["energy_j"] == pytest.approx(energy_j, abs=0.02 + drift_j)

    for topic, payload in (
        (uplink, '{"deviceInfo": {"deviceName": "not ours"}, "object": {"batteryVoltage": 3}}'),
        ("zigbee2mqtt/hall_door", '{"contact": false}'),
        ("sensors/shelf-2/millivolts", "[" * 5000),
        ("zigbee2mqtt/hall_door", '{"battery": true}'),
    ):
        seen.client.publish(topic, payload)
    assert seen.event("report_rejected", "hall_door")["reason"] == "battery is not a number"
    rejected = [e["id"] for e in seen.all("event") if e["kind"] == "report_rejected"]
    assert rejected == ["shelf-2", "hall_door"]
