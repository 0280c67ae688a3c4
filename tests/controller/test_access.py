"""The ACL of `pbctl acl`, as a real Mosquitto enforces it."""

import signal
from dataclasses import replace

import pytest

from pb_controller.agent.equipment import plug_topics
from pb_controller.commands.acl import command as acl_command
from pb_controller.files.acl import mosquitto_acl, site_users, user_name
from pb_proto.errors import InputError
from pb_proto.mqtt.settings import MqttSettings
from support.bench import KINDS, agent_for, bench_for, command, equipped_site
from support.logins import login, password_config
from support.sites import make_site

# Who may write each topic under pb/lab/, besides the controller.
WRITERS = {
    "device/d0/battery": {"device-d0", "emulator"},
    "device/d1/battery": {"emulator"},
    "device/d0/packet": {"device-d0", "gateway-hall", "emulator"},
    "device/d1/packet": {"gateway-hall", "emulator"},
    "gateway/hall/batteries": {"gateway-hall", "emulator"},
    "gateway/other/batteries": {"emulator"},
    **{
        f"beacon/b0/{leaf}": {"beacon-b0", "emulator"}
        for leaf in ("state", "status", "heard", "signed", "head")
    },
    "beacon/b1/state": {"emulator"},
    "controller/request": {"operator", "homeassistant"},
    "controller/stop": {"operator"},
    "outside/reading": set(),
    **dict.fromkeys(("beacon/b0/set", "beacon/b1/set", "beacon/b0/sign", "slot"), frozenset()),
    **dict.fromkeys(("summary", "controller/status", "controller/reply", "border"), frozenset()),
}
READS = {
    "device-d0": {"slot"},
    "gateway-hall": {"slot"},
    "beacon-b0": {"slot", "controller/stop", "beacon/b0/set", "beacon/b0/sign", "beacon/b0/head"},
    "viewer": set(WRITERS),
    "operator": {*WRITERS, "some/where/d0/reading"},
}
USERS = ["controller", "emulator", "homeassistant", "foreign", *READS]


def lab(**settings):
    return make_site([(0, 0), (4, 0)], [(1, 0), (3.5, 0.5)], speed=600, **settings)


def start_broker(rig, acl, users=USERS):
    (rig.folder / "acl").write_text(acl, encoding="utf-8")
    rig.start_broker(password_config(rig.folder, users) + f"acl_file {rig.folder}/acl")


def test_each_user_speaks_and_hears_only_what_is_its_own(rig, capfd):
    foreign = [{"topic": "+/+/{id}/reading", "unit": "J"}]
    rig.write(lab(home_assistant={"enabled": True}, foreign=foreign))
    acl_command(rig.site_dir, ["hall"], emulator=True)
    start_broker(rig, capfd.readouterr().out)
    clients = {user: rig.watch(login=login(user)).ready() for user in USERS}
    for user, client in clients.items():
        for topic in WRITERS:
            client.send(topic, {"from": user})
    clients["foreign"].client.publish("some/where/d0/reading", "0.3", 1).wait_for_publish()
    clients["controller"].send("slot", {"from": "last"})

    for user in (*READS, "controller"):
        clients[user].next("slot", lambda message: message["from"] == "last", since=0)
    for topic, writers in WRITERS.items():
        senders = {message["from"] for message in clients["controller"].all(topic)}
        assert senders - {"last"} == {"controller", *writers}, topic
    for user, topics in READS.items():
        assert {topic for topic, _ in clients[user].seen} == topics, user
    assert clients["controller"].all("some/#") == [0.3]


def test_files_of_several_sites_can_be_joined_and_ids_stay_text(rig):
    rig.write(site := lab())
    odd = "süd: 100% a"
    users = site_users(site, gateways=[odd])
    other = make_site([(0, 0)], [(1, 0)])
    object.__setattr__(other, "settings", other.settings.model_copy(update={"name": "yard"}))
    acl = mosquitto_acl(users) + mosquitto_acl(site_users(other), "yard-")
    names = ["controller", "yard-controller", user_name("gateway", odd)]
    start_broker(rig, acl, names)
    own, neighbour, gateway = (rig.watch(login=login(name)).ready() for name in names)
    neighbour.send("beacon/b0/set", {})
    gateway.send(f"gateway/{odd}/batteries", {})
    own.next("gateway/#", since=0)
    assert not own.all("beacon/#")
    with pytest.raises(InputError, match="--gateway"):
        list(site_users(site, gateways=["a\nuser viewer"]))


def test_home_assistant_has_one_login_for_two_sites(rig):
    rig.write(site := lab(home_assistant={"enabled": True}))
    yard = replace(site, settings=site.settings.model_copy(update={"name": "yard"}))
    acl = mosquitto_acl(site_users(site), "lab-") + mosquitto_acl(site_users(yard), "yard-")
    assert "-homeassistant" not in acl
    names = ["homeassistant", "lab-controller", "yard-controller"]
    start_broker(rig, acl, names)
    assistant, *controllers = (rig.watch(login=login(name)).ready() for name in names)
    for name, controller in zip(("lab", "yard"), controllers, strict=True):
        assistant.root = controller.root = f"pb/{name}/"
        assistant.send("controller/request", {"action": "stop"})
        controller.next("controller/request", since=0)
        controller.send("summary", {"of": name})
        assistant.next("summary", lambda summary, name=name: summary["of"] == name, since=0)


def test_the_agent_its_plugs_and_sensors_have_their_own_topics_only(rig):
    area = {"x": [9, 10], "y": [9, 10], "sensor": "hall/occupancy"}
    rig.write(site := equipped_site([*KINDS, ""], exposure={"areas": [area]}))
    writers = {
        "pb/lab/beacon/b0/state": {"agent"},
        "pb/lab/beacon/b5/state": set(),
        "pb/lab/beacon/b0/set": set(),
        "pb/lab/device/d0/packet": {"agent"},
        "cmnd/box-0/Power": {"agent"},
        "cmnd/kettle/Power": set(),
        "stat/box-0/RESULT": {"plug-b0"},
        "box-1/rpc": {"agent", "plug-b1"},
        "box-1/agent/rpc": {"plug-b1"},
        "zigbee2mqtt/box-2/set": {"agent", "zigbee2mqtt"},
        "zigbee2mqtt/lock/set": {"zigbee2mqtt"},
        "hall/occupancy": {"presence"},
    }
    names = ["agent", "plug-b0", "plug-b1", "zigbee2mqtt", "presence"]
    acl = mosquitto_acl(site_users(site, plugs=plug_topics(site)))
    start_broker(rig, acl + "\nuser spy\ntopic readwrite #\n", [*names, "spy", "controller"])
    clients = {name: rig.watch(login=login(name)).ready() for name in [*names, "controller", "spy"]}
    for client in clients.values():
        client.root = ""
    for name in names:
        for topic in writers:
            clients[name].send(topic, {"from": name})
    clients["spy"].send("hall/occupancy", {"from": "last"})
    for name in ("spy", "controller"):
        clients[name].next("hall/occupancy", lambda said: said["from"] == "last", since=0)
    for topic, expected in writers.items():
        assert {said["from"] for said in clients["spy"].all(topic)} - {"last"} == expected, topic
    for name, topic in [
        ("plug-b0", "cmnd/box-0/Power"),
        ("plug-b1", "box-1/rpc"),
        ("zigbee2mqtt", "zigbee2mqtt/box-2/set"),
        ("agent", "stat/box-0/RESULT"),
        ("agent", "box-1/agent/rpc"),
    ]:
        clients[name].next(topic, since=0)


def test_the_agent_drives_every_kind_under_it(rig):
    rig.write(equipped_site(KINDS, columns={"software_lease": [True] * 5}))
    acl = mosquitto_acl(site_users(rig.site, emulator=True, plugs=plug_topics(rig.site)))
    start_broker(rig, acl, ["agent", "emulator", "controller"])
    controller = rig.watch(login=login("controller")).ready()

    def as_user(name):
        mqtt = MqttSettings(port=rig.port, username=name, password=login(name)[1])
        return replace(rig.site, settings=rig.site.settings.model_copy(update={"mqtt": mqtt}))

    with bench_for(as_user("emulator")), agent_for(as_user("agent"), controller):
        for name in rig.site.beacons.ids:
            assert command(controller, name, 1, 1.0)["power_w"] == pytest.approx(1)


@pytest.mark.slow
def test_a_site_runs_under_it_and_a_silent_denial_is_named(rig):
    rig.write(lab(mqtt={"protocol": "5"}))
    acl = mosquitto_acl(site_users(rig.site, emulator=True))
    start_broker(rig, acl)
    watcher = rig.watch(login=login("viewer")).ready()

    def as_user(user):
        return {"PB_MQTT__USERNAME": user, "PB_MQTT__PASSWORD": login(user)[1]}

    rig.controller("--verbose", env=as_user("controller"))
    rig.start("beacons", "pbemu", "beacon", env=as_user("emulator"))
    rig.start("devices", "pbemu", "device", env=as_user("emulator"))
    watcher.next("summary", lambda summary: summary["reports_accepted"] == 2)
    watcher.next("beacon/b1/state")

    since = watcher.mark()
    broken = acl.replace("topic write pb/lab/#", "topic write pb/lab/#\ntopic deny pb/+/beacon/#")
    (rig.folder / "acl").write_text(broken)
    rig.signal(f"broker-{rig.port}", signal.SIGHUP)
    reason = watcher.event("acl_denied", since=since)["reason"]
    assert "pb/lab/beacon/b0/set" in reason and "ACL" in reason

    assert rig.kill("controller", signal.SIGTERM) == 0
    for file in rig.folder.rglob("*"):
        assert not file.is_file() or b"secret-of" not in file.read_bytes(), file
    assert "secret-of" not in repr(watcher.seen)
