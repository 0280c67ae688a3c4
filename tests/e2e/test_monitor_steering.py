"""`pbctl status`, `stop`, `resume` and `override`, against a real broker and real processes."""

import json
import signal

import pytest

from pb_controller.commands import override
from pb_controller.files.acl import mosquitto_acl, site_users
from pb_controller.monitor.console.session import ask, make_request
from pb_controller.monitor.console.stop import EmergencyStop
from pb_controller.store.holds import load_holds
from pb_proto.errors import InputError, RunError
from support.rig import cli, eventually
from support.sites import make_site

# d2 is out of reach.
DEVICES_M, BEACONS_M = [[0, 1], [2, 1], [1, 40]], [[0, 0], [2, 0]]
# One slot, and then none for the length of a test.
ONE_SLOT = {"slot_s": 3600, "window": 1e-4}


def request(rig, **fields):
    return ask(rig.site.settings, make_request(**fields), 60).detail


def test_status_explains_and_override_holds_for_a_time(rig):
    site = make_site(DEVICES_M[:2], BEACONS_M, speed=1200, control={"budget_w": 3})
    seen = rig.up(site, "beacons", "controller")
    seen.next("beacon/b0/state")
    rig.devices()
    seen.next("summary", lambda s: s["reports_accepted"] and s["slot"] > 5)
    seen.next("beacon/b0/info", lambda info: info["set_by"][:1] == ["d0"])
    report = json.loads(
        cli("pbctl", "status", rig.site_dir, "b0", "--json", "--timeout", 60).stdout
    )
    assert (report["state"], report["devices"], report["beacon"]["id"]) == ("live", 2, "b0")
    assert (
        "no device or beacon 'b9'"
        in cli("pbctl", "status", rig.site_dir, "b9", "--timeout", 60, expect=2).stderr
    )

    before_w = seen.next("beacon/b1/set", lambda s: s["power_w"])["power_w"]
    cli("pbctl", "override", rig.site_dir, "b0", 0, "--for", "1h", "--timeout", 60)
    seen.next("beacon/b0/info", lambda info: info.get("override_w") == info["power_w"] == 0)
    seen.next("beacon/b1/set", lambda s: s["power_w"] > max(2 * before_w, 1))
    request(rig, action="release", id="b0")

    seen.next("beacon/b0/info", lambda info: "override_w" not in info)
    mark = seen.mark()
    detail = request(rig, action="override", id="b0", power_w=4.0, duration_s=0.45)
    assert "3 W, the most that the site's limits allow" in detail
    ended = seen.event("override_ended", "b0", mark)["slot"]
    held = [s for s in seen.all("beacon/b0/set", mark) if s["power_w"] == pytest.approx(3)]
    assert 1 <= len([s for s in held if s["slot"] < ended]) <= 5

    for fields, cause in (
        ({"action": "override", "id": "b0", "power_w": 5.0, "duration_s": 1.0}, "max_power_w"),
        ({"action": "override", "id": "b7", "power_w": 1.0, "duration_s": 1.0}, "no beacon"),
        ({"action": "override", "id": "b0", "power_w": 1.0}, "duration_s"),
        ({"action": "release", "id": "b1"}, "not overridden"),
    ):
        with pytest.raises(InputError, match=cause):
            request(rig, **fields)

    assert EmergencyStop(rig.site.settings, 60).run().ok
    request(rig, action="resume")
    seen.next("beacon/b0/state", lambda state: state["power_w"] > 0)

    rig.start("watch", "pbctl", "status", "--watch", "--json", "--timeout", 60)
    eventually(lambda: '"state": "live"' in rig.log("watch"))
    rig.signal("controller", signal.SIGSTOP)
    eventually(lambda: '"state": "stale", "healthy": false' in rig.log("watch"))
    rig.signal("controller", signal.SIGCONT)
    rig.kill("controller", signal.SIGTERM)
    eventually(lambda: '"state": "offline"' in rig.log("watch"))
    assert rig.kill("watch", signal.SIGINT) == 1

    slots = map(json.loads, cli("pbctl", "replay", rig.site_dir, "--show").stdout.splitlines())
    journalled = [note["action"] for slot in slots for note in slot["notes"]]
    assert journalled == ["override", "release", "override", "stop", "resume"]


def test_a_stop_acts_mid_slot_and_outlasts_controller_and_broker(rig):
    site = make_site(DEVICES_M, BEACONS_M, control=ONE_SLOT, beacon={"failsafe_w": 1})
    seen = rig.up(site)
    rig.beacons("--share", "1/2")
    seen.next("beacon/b0/status", since=0)
    seen.send("controller/request", {"action": "stop"}, retain=True)  # of unknown age: ignored
    rig.controller()
    seen.next("beacon/b0/state", lambda state: state["power_w"] > 0, since=0)
    seen.next("device/d2/info", since=0)
    shown = cli("pbctl", "status", rig.site_dir, "--strict", "--timeout", 60, expect=1).stdout
    assert "LIVE" in shown
    assert "needs a beacon nearer than b" in " ".join(shown.split())

    said = cli("pbctl", "stop", rig.site_dir, "--timeout", 60, expect=1).stdout
    assert "Confirmed at zero, 1 of 2: b0" in said
    assert "NOT CONFIRMED, 1 of 2: b1" in said
    assert len(seen.all("slot")) == 1
    assert seen.all("beacon/b0/state")[-1]["power_w"] == 0

    rig.kill("controller")
    rig.kill_broker()
    rig.start_broker()
    mark = seen.mark()
    rig.controller()
    assert seen.next("summary", lambda s: s["slot"] > 1, mark)["stopped"] == 1
    assert {setpoint["power_w"] for setpoint in seen.all("beacon/+/set", mark)} <= {0}

    cli("pbctl", "resume", rig.site_dir, "--timeout", 60)
    assert not load_holds(rig.site.settings.state_dir).stopped


def test_a_stop_with_no_controller_silences_beacons_and_binds_the_next_one(rig):
    seen = rig.up(make_site(DEVICES_M, BEACONS_M, control=ONE_SLOT), "beacons")
    eventually(lambda: len(seen.all("beacon/+/status")) == 2)
    seen.send("beacon/b0/set", {"slot": 9, "power_w": 2, "valid_s": 999})
    seen.next("beacon/b0/state", lambda state: state["power_w"] == 2, since=0)
    table = rig.site_dir / "beacons.csv"
    whole = table.read_bytes()
    table.write_text("half edited")

    reply = EmergencyStop(rig.site.settings, 60).run()
    assert (reply.ok, reply.confirmed, reply.unconfirmed) == (False, ["b0", "b1"], [])
    assert seen.next("beacon/b1/set", since=0)["stop"]
    with pytest.raises(RunError, match="no controller"):
        request(rig, action="resume")

    table.write_bytes(whole)
    rig.controller()
    assert seen.next("summary", since=0)["total_power_w"] == 0


def test_a_stop_with_no_broker_waits_in_the_state_folder(rig):
    seen = rig.up(make_site(DEVICES_M, BEACONS_M, speed=600), "controller")
    seen.next("summary", lambda summary: summary["total_power_w"] > 0)
    rig.kill_broker()
    reply = EmergencyStop(rig.site.settings, 0.1).run()
    assert not reply.ok
    assert "NOTHING WAS SENT" in reply.detail
    rig.start_broker()
    seen.next("summary", lambda summary: summary["stopped"] and not summary["total_power_w"])


def test_the_acl_lets_an_operator_stop_beacons_alone_and_a_viewer_not(rig):
    site = make_site(DEVICES_M, BEACONS_M)
    acl = rig.folder / "acl"
    acl.write_text("topic readwrite #\n" + mosquitto_acl(site_users(site)))  # first: anonymous
    rig.start_broker(f"acl_file {acl}")
    rig.write(site)
    seen = rig.watch().ready()
    rig.beacons()
    eventually(lambda: len(seen.all("beacon/+/status")) == 2)

    def stop_as(username, timeout_s):
        settings = rig.site.settings
        login = settings.mqtt.model_copy(update={"username": username})
        return EmergencyStop(settings.model_copy(update={"mqtt": login}), timeout_s).run()

    refused = stop_as("viewer", 1)
    assert "ACL refuses" in refused.detail
    assert refused.confirmed == []
    assert stop_as("operator", 60).confirmed == ["b0", "b1"]
    assert seen.all("beacon/+/set") == []


def test_a_bad_override_is_bad_input(tmp_path):
    for power_w, length, cause in ((1.0, "soon", "--for soon"), (1.0, "8d", "duration_s")):
        with pytest.raises(InputError, match=cause):
            override.command(tmp_path, "b0", power_w, length)
