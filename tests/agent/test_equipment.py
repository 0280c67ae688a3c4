"""The agent against emulated equipment, each over its own protocol."""

import signal
import time
from dataclasses import replace

import numpy as np
import pytest

from pb_controller.agent import transmitter
from pb_controller.agent.drivers import plug, zigbee2mqtt
from pb_emulator.equipment import generator
from support.bench import KINDS, agent_for, bench_for, command, equipped_site, silent
from support.rig import eventually


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(zigbee2mqtt, "_TEST_TIMER_S", 0.1)
    monkeypatch.setattr(transmitter, "RETRY_S", 0.1)


def problem(agent):
    return eventually(lambda: agent.transmitters[0].problem, "a problem")


@pytest.mark.parametrize("kind", KINDS)
def test_a_lease_is_applied_read_back_and_ended(rig, kind):
    watcher = rig.up(equipped_site([kind]))
    with bench_for(rig.site) as bench, agent_for(rig.site, watcher):
        assert command(watcher, "b0", 1, 5.0)["power_w"] == pytest.approx(1.0)
        assert bench.level_w["b0"] == pytest.approx(1.0)

        # 0.7 W is 28.45 dBm. A reader has 28.25 dBm below that, and the generator 28.4 dBm.
        lower_w = {"llrp": 10**2.825 / 1000, "scpi": 10**2.84 / 1000}.get(kind, 0.0)
        assert command(watcher, "b0", 2, 0.701)["power_w"] == pytest.approx(lower_w)
        assert bench.level_w["b0"] == pytest.approx(lower_w)

        assert command(watcher, "b0", 3, 1e-6)["power_w"] == 0
        assert bench.level_w["b0"] == 0

        since = watcher.mark()
        command(watcher, "b0", 4, 1.0, valid_s=0.5)
        ended = watcher.next("beacon/b0/state", lambda state: state.get("failsafe"), since)
        assert ended["power_w"] == 0 == bench.level_w["b0"]

        command(watcher, "b0", 5, 1.0)
    assert bench.level_w["b0"] == 0
    watcher.next("beacon/b0/status", lambda status: status["state"] == "offline", since)


def test_a_generator_never_rounds_up_even_for_an_instant(rig):
    watcher = rig.up(equipped_site(["scpi"]))
    with bench_for(rig.site) as bench, agent_for(rig.site, watcher):
        lowest_w = 10 ** (generator.LOWEST_DBM / 10)
        for slot, power_w in enumerate([1, 0.7079, 0.0999, lowest_w * 0.99, lowest_w, 0.5]):
            del bench.changes[:]
            state = command(watcher, "b0", slot, power_w)
            assert all(level_w <= power_w * (1 + 1e-9) for *_, level_w in bench.changes)
            assert state["power_w"] == pytest.approx(bench.level_w["b0"])
            assert (state["power_w"] > power_w * 0.97) == (power_w >= lowest_w)
        assert bench.equipment["b0"].frequency_hz == 915e6


def test_a_stop_waits_for_no_relay_and_for_no_silent_neighbour(rig, monkeypatch):
    monkeypatch.setattr(plug, "ANSWER_S", 600)
    site = equipped_site(["tasmota", "tasmota", "llrp"], beacon={"min_on_s": 600})
    watcher = rig.up(site)
    with bench_for(rig.site) as bench, agent_for(rig.site, watcher):
        command(watcher, "b1", 1, 1.0, valid_s=600)
        command(watcher, "b2", 1, 1.0, valid_s=600)
        slow = bench.equipment["b0"]
        answer = slow.receive
        held = []
        slow.receive = lambda *message: held.append(message)
        watcher.send("beacon/b0/set", {"slot": 1, "power_w": 1, "valid_s": 600})
        eventually(lambda: held)

        watcher.send("controller/stop", {"stopped": True})
        silent(bench)
        eventually(lambda: held[-1][1] == "OFF")
        assert [payload for _, payload in held] == ["100", "OFF"]  # the timer, and never ON
        slow.receive = answer
        bench.loop.call_soon_threadsafe(answer, *held[-1])


def test_the_timer_is_renewed_without_a_gap_and_never_passes_the_lease(rig, monkeypatch):
    monkeypatch.setattr(transmitter, "TIMER_S", 1.0)
    monkeypatch.setattr(transmitter, "POLL_S", 0.1)
    watcher = rig.up(equipped_site(KINDS[:3], columns={"software_lease": [True] * 3}))
    with bench_for(rig.site) as bench, agent_for(rig.site, watcher):
        for name in bench.level_w:
            command(watcher, name, 1, 1.0, valid_s=1.8)
        silent(bench)
        for name in bench.level_w:
            assert [w for _, who, w in bench.changes if who == name] == [1.0, 0.0]
            (on_at, *_), (off_at, *_) = [c for c in bench.changes if c[1] == name]
            assert off_at - on_at > 1.1


def test_ports_of_a_reader_take_turns_and_reads_become_packets(rig):
    site = equipped_site(["llrp", "llrp"], [(0, 1), (3, 1), (900, 0)], {"output_port": [1, 3]})
    ids = ("3000ABCDEF00000000000003", "shelf", "far")
    epc = np.array(["", "e200-0017-010b-0162", "e2000017010b0163"])
    watcher = rig.up(replace(site, devices=replace(site.devices, ids=ids, epc=epc)))
    with bench_for(rig.site) as bench, agent_for(rig.site, watcher) as agent:
        command(watcher, "b0", 1, 1.0, duty=0.8, period_s=0.4)
        assert command(watcher, "b1", 1, 0.1, duty=0.8, period_s=0.4)["duty"] == 0.5
        watcher.next("beacon/b0/state", lambda state: state["duty"] == 0.5, since=0)
        eventually(lambda: sum(name == "b1" and w > 0 for _, name, w in bench.changes) >= 3)
        agent.publish_packets()
        for name in ids[:2]:
            assert watcher.next(f"device/{name}/packet", since=0)["count"] > 1
        assert not watcher.all("device/far/packet")
    levels_w = {(name, round(w, 6)) for _, name, w in bench.changes if w}
    assert levels_w == {("b0", 1.0), ("b1", 0.1)}


def test_two_relays_of_one_plug_are_two_beacons(rig):
    columns = {"address": ["strip", "strip", "pro", "pro"], "output_port": [1, 2, 1, 2]}
    watcher = rig.up(equipped_site(["tasmota"] * 2 + ["shelly"] * 2, columns=columns))
    with bench_for(rig.site) as bench, agent_for(rig.site, watcher):
        for name in ("b1", "b2"):
            command(watcher, name, 1, 1.0)
        assert command(watcher, "b0", 1, 0.0)["power_w"] == 0
        assert bench.level_w == {"b0": 0, "b1": 1, "b2": 1, "b3": 0}


def test_a_zigbee_plug_without_a_timer_is_refused(rig, monkeypatch):
    monkeypatch.setattr(zigbee2mqtt, "_TEST_GRACE_S", 0.1)
    watcher = rig.up(equipped_site(["zigbee2mqtt"]))
    with bench_for(rig.site) as bench, agent_for(rig.site, watcher) as agent:
        bench.equipment["b0"].has_timer = False
        since = watcher.mark()
        watcher.send("beacon/b0/set", {"slot": 1, "power_w": 1, "valid_s": 60})
        assert "software_lease" in problem(agent)
        watcher.next("beacon/b0/status", lambda status: status["state"] == "offline", since)
        assert [w for *_, w in bench.changes] == [1.0, 0.0]
        assert not watcher.all("beacon/b0/state")


@pytest.mark.parametrize(
    ("kind", "spoil", "cause"),
    [
        ("shelly", lambda plug: plug.config.update(auto_on=True), "Auto ON"),
        ("shelly", lambda plug: plug.config.update(initial_state="on"), "power cut"),
        ("shelly", lambda plug: plug.config.update(initial_state="match_input"), "power cut"),
        ("scpi", lambda generator: setattr(generator, "unit", "V"), "dBm"),
    ],
)
def test_equipment_that_is_set_up_unsafely_is_not_driven(rig, kind, spoil, cause):
    watcher = rig.up(equipped_site([kind]))
    with bench_for(rig.site) as bench:
        spoil(bench.equipment["b0"])
        with agent_for(rig.site, watcher, online=[]) as agent:
            assert cause in problem(agent)
    assert {"state": "online"} not in watcher.all("beacon/b0/status")


def test_an_inverted_pulse_timer_is_put_right(rig):
    watcher = rig.up(equipped_site(["tasmota"]))
    with bench_for(rig.site) as bench:
        bench.equipment["b0"].power_on_state = 5
        with agent_for(rig.site, watcher):
            assert bench.equipment["b0"].power_on_state == 0


def test_a_plug_that_is_switched_on_by_hand_is_switched_off_or_reported(rig, monkeypatch):
    monkeypatch.setattr(transmitter, "POLL_S", 0.05)
    watcher = rig.up(equipped_site(["shelly"]))
    with bench_for(rig.site) as bench, agent_for(rig.site, watcher) as agent:
        relay = bench.equipment["b0"].relays[1]
        bench.loop.call_soon_threadsafe(relay.switch, True)
        eventually(lambda: len(bench.changes) == 2)

        switch = relay.switch
        relay.switch = lambda _: switch(True)  # its contacts have welded
        since = watcher.mark()
        watcher.send("beacon/b0/set", {"slot": 1, "power_w": 1, "valid_s": 0.3})
        assert "does not switch off" in problem(agent)
        state = watcher.next("beacon/b0/state", lambda state: state.get("failsafe"), since)
        assert state["power_w"] == 1


@pytest.mark.parametrize("kind", ["llrp", "scpi"])
def test_equipment_that_comes_late_gets_the_lease_in_force(rig, kind):
    watcher = rig.up(equipped_site([kind]))
    with agent_for(rig.site, watcher, online=[]) as agent:
        problem(agent)
        watcher.next("beacon/b0/status", since=0)
        watcher.send("beacon/b0/set", {"slot": 1, "power_w": 1, "valid_s": 60})
        with bench_for(rig.site) as bench:
            assert watcher.next("beacon/b0/state", since=0)["power_w"] == pytest.approx(1)
            assert bench.level_w["b0"] == pytest.approx(1)
            assert agent.close() == []


@pytest.mark.slow
def test_kill_9_ends_in_silence_within_the_lease_wherever_there_is_a_timer(rig):
    watcher = rig.up(equipped_site(KINDS))
    with bench_for(rig.site) as bench:
        rig.start("agent", "pbctl", "agent")
        for name in bench.level_w:
            watcher.next(f"beacon/{name}/status", lambda s: s["state"] == "online", since=0)
            command(watcher, name, 1, 1.0, valid_s=600)
        for name in bench.level_w:  # a shorter lease must shorten the running timer
            command(watcher, name, 2, 1.0, valid_s=3)
        leases_end_at = time.monotonic() + 3
        since = watcher.mark()
        rig.kill("agent")
        assert all(bench.level_w.values())
        eventually(lambda: [name for name, w in bench.level_w.items() if w] == ["b4"])
        assert bench.changes[-1][0] < leases_end_at + 1
        watcher.next("beacon/b0/status", lambda status: status["state"] == "offline", since)

        rig.start("agent", "pbctl", "agent")  # as systemd would
        silent(bench)
        assert rig.kill("agent", signal.SIGTERM) == 0
