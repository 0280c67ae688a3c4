"""Limits and the stop on real processes. tests/safety has the many orders that faults can take."""

import signal

import pytest

from pb_controller.store.holds import load_holds
from support.cable import Cable
from support.pair import PAIR_W, PERSON
from support.rig import cli, eventually
from support.sites import make_site


def hungry_pair(**settings):
    usual = {"speed": 200, "device": {"active_w": 0.01}, "exposure": PERSON}
    return make_site([(-0.4, 2)], [(-1, 0), (1, 0)], **usual | settings)


@pytest.mark.slow
def test_a_standby_leaves_room_for_the_lease_of_a_beacon_that_is_cut_off(rig):
    seen = rig.up(hungry_pair(control={"lease_slots": 10}))
    cable = Cable(rig.port)
    rig.start("b0", "pbemu", "beacon", "--id", "b0", "--port", cable.port)
    rig.start("b1", "pbemu", "beacon", "--id", "b1")
    rig.controller()
    seen.next("beacon/b0/state", lambda state: state["power_w"] > 0.6 * PAIR_W)
    rig.controller(
        "--state-dir", rig.folder / "other", "--set", "control.lease_slots=1.5", name="standby"
    )
    rig.logged("another controller", "standby")
    cable.flowing.clear()
    cable.cut()
    rig.kill("controller")
    since, logged = seen.mark(), len(rig.log("b0"))
    seen.next("beacon/b1/set", lambda setpoint: setpoint["power_w"] > 0.4 * PAIR_W, since)
    assert "lease ended" in rig.log("b0")[logged:]
    cable.close()


@pytest.mark.slow
def test_every_route_to_a_stop_holds_also_with_a_broken_site_file(rig):
    seen = rig.up(hungry_pair(exposure={}), "beacons", "controller")
    rig.logged("nobody is protected")
    site_file = rig.site_dir / "site.toml"
    sound = site_file.read_text()

    def with_a_typo():
        site_file.write_text(sound + "\n[contol]\nslot_s = = 3\n")
        assert "site.toml" in cli("pbctl", "stop", rig.site_dir, "--timeout", 60).stderr
        site_file.write_text(sound)

    for stop in (
        with_a_typo,
        lambda: seen.send("controller/stop", {"stopped": True}),
        lambda: cli("pbctl", "stop", rig.site_dir, "--port", 1, "--timeout", 0.1, expect=1),
    ):
        seen.next("beacon/b0/state", lambda state: state["power_w"] > 0)
        stop()
        slot = seen.next("summary", lambda summary: summary["stopped"])["slot"]
        later = seen.next("summary", lambda summary, since=slot: summary["slot"] > since + 1)
        assert later["stopped"] and seen.next("beacon/b0/state")["power_w"] == 0
        eventually(lambda: load_holds(rig.site.settings.state_dir).stopped)
        seen.send("controller/request", {"action": "resume"})


def test_power_follows_an_occupancy_sensor_within_a_slot(rig):
    room = {"x": [0, 1], "y": [3, 4], "limit": 0, "sensor": "rooms/1"}
    one_slot = {"slot_s": 3600, "window": 0.75}
    seen = rig.up(hungry_pair(speed=1, control=one_slot, exposure={"areas": [room]}), "beacons")
    eventually(lambda: len(seen.all("beacon/+/status")) == 2)
    rig.controller()
    seen.next("beacon/b0/state", since=0)  # the answer to its probe
    seen.client.publish("rooms/1", '{"occupancy":false}')
    seen.send("device/d0/battery", {"energy_j": 0.1})  # which closes the window
    assert seen.next("beacon/b0/set", lambda setpoint: setpoint["power_w"], 0)["valid_s"] == 30
    since = seen.mark()
    seen.client.publish("rooms/1", '{"occupancy":true}')
    seen.next("beacon/b0/state", lambda state: state["power_w"] == 0, since)
    assert len(seen.all("slot")) == 1
    assert rig.kill("controller", signal.SIGTERM) == 0
