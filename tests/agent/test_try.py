"""`pbctl try`, and what `check` says about equipment."""

import pytest

from pb_controller.agent import drivers, trial
from pb_controller.agent.equipment import driven_rows, equipment_warnings
from pb_controller.agent.service import Agent
from pb_controller.agent.trial import Trial
from pb_proto.errors import InputError, RunError
from support.bench import KINDS, agent_for, bench_for, command, equipped_site
from support.sites import ROOT, make_site


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(trial, "LEASE_S", 0.7)


def tried(site, power_w=None, hear=lambda line: None):
    lines = []
    Trial(site, 0, lambda line: (lines.append(line), hear(line))).run(power_w, 60)
    return "\n".join(lines)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_tried_at_its_lowest_useful_power(rig, monkeypatch, kind):
    monkeypatch.setattr(trial, "LEASE_S", 2.0)
    rig.up(equipped_site([kind]))
    with bench_for(rig.site) as bench:
        said = tried(rig.site)
    level_w = 0.01 if kind in ("llrp", "scpi") else 1.0
    assert max(w for *_, w in bench.changes) == pytest.approx(level_w)
    assert bench.level_w["b0"] == 0
    assert f"read back  {level_w:g} W" in said
    assert ("its own timer ended it" in said) == (kind != "scpi")
    assert ("step_db = 0.25" in said) == (kind == "llrp")


def test_a_timer_that_does_not_work_fails_it(rig, monkeypatch):
    monkeypatch.setattr(trial, "_TIMER_GRACE_S", 0.1)
    rig.up(equipped_site(["shelly"]))
    with bench_for(rig.site) as bench:
        bench.equipment["b0"].relays[1].after = lambda *_: None
        with pytest.raises(RunError, match="timer did not end"):
            tried(rig.site)
    assert [w for *_, w in bench.changes] == [1, 0]


@pytest.mark.parametrize(
    ("topic", "payload", "cause"),
    [
        ("controller/stop", {"stopped": True}, "stopped"),
        ("controller/status", {"state": "online"}, "controller is running"),
        ("beacon/b0/status", {"state": "online"}, "agent is driving"),
        (None, None, "stopped"),
    ],
)
def test_it_gives_way_to_a_stop_and_to_whoever_is_in_control(rig, topic, payload, cause):
    watcher = rig.up(equipped_site(["tasmota"]))
    if topic:
        watcher.send(topic, payload, retain=True)
    else:
        rig.site.settings.state_dir.mkdir()
        (rig.site.settings.state_dir / "holds.json").write_text('{"version":1,"stopped":true}')
    with bench_for(rig.site) as bench, pytest.raises(RunError, match=cause):
        tried(rig.site)
    assert bench.changes == []


def test_a_stop_cuts_it_short(rig, monkeypatch):
    monkeypatch.setattr(trial, "LEASE_S", 10.0)
    watcher = rig.up(equipped_site(["tasmota"]))

    def stop_once_on(line):
        if line.startswith("on"):
            watcher.send("controller/stop", {"stopped": True})

    with bench_for(rig.site) as bench, pytest.raises(RunError, match="stopped"):
        tried(rig.site, hear=stop_once_on)
    assert [w for *_, w in bench.changes] == [1, 0]


@pytest.mark.parametrize("sensor", [{}, {"sensor": "hall/occupancy"}])
def test_it_keeps_the_exposure_limit(rig, sensor):
    # 1 W into a gain of 6 gives 0.48 W/m2 at 1 m.
    area = {"x": [0, 1], "y": [1, 2], **sensor}
    exposure = {"limit": 0.1, "areas": [area]}
    rig.up(equipped_site(["tasmota"], exposure=exposure))
    with bench_for(rig.site) as bench, pytest.raises(RunError, match="limits allow"):
        tried(rig.site)
    assert bench.changes == []

    rig.write(equipped_site(["llrp"], exposure=exposure))
    with bench_for(rig.site) as bench:
        tried(rig.site, power_w=1.0)
    assert 0.1 < max(w for *_, w in bench.changes) < 0.1 / 0.477


@pytest.mark.parametrize(
    ("kinds", "columns", "cause"),
    [
        (["scpi"], {"software_lease": [False]}, "software_lease = true"),
        (["tasmota"], {"address": [""]}, "needs an `address`"),
        (["llrp", "llrp"], {}, "same `address` and `output_port`"),
        (["tasmota"], {"mobile": [True]}, "mobile"),
    ],
)
def test_check_names_what_the_agent_refuses(kinds, columns, cause):
    site = equipped_site(kinds, columns=columns)
    assert any(cause in warning for warning in equipment_warnings(site))
    with pytest.raises(InputError, match=cause):
        Agent(site, driven_rows(site))


@pytest.mark.parametrize("address", ["a/#", "+", "pb/lab/beacon/b1", "a\nuser b", "a//b"])
def test_a_plug_s_address_is_one_topic_outside_ours(address):
    site = equipped_site(["shelly"], columns={"address": [address]})
    with pytest.raises(InputError, match="beacon b0"):
        Agent(site, [0])


def test_equipment_with_a_timer_needs_no_remark():
    assert list(equipment_warnings(equipped_site(["tasmota", "shelly", ""]))) == []
    assert any("killed" in warning for warning in equipment_warnings(equipped_site(["scpi"])))


def test_the_driver_in_the_docs_plugs_in_by_entry_point(rig, tmp_path, monkeypatch):
    page = (ROOT / "docs/hardware.md").read_text()
    source = page.split("```python\n")[1].split("```")[0]
    (tmp_path / "my_driver.py").write_text(source)
    (package := tmp_path / "my_driver-1.dist-info").mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: my-driver\nVersion: 1\n")
    (package / "entry_points.txt").write_text(
        "[pb_controller.drivers]\nmine = my_driver:Transmitter\nbroken = my_driver:Absent\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    for name, cause in (("broken", "cannot be loaded"), ("tasmotta", "not one of .*mine")):
        with pytest.raises(InputError, match=cause):
            drivers.find_driver(name)

    asked = []

    def ask(_, line):
        asked.append(line)
        return next((sent.split()[1] for sent in asked[::-1] if sent.startswith("ON")), "0")

    monkeypatch.setattr(drivers.find_driver("mine"), "_ask", ask)
    watcher = rig.up(make_site([(0, 1)], [(0, 0)], beacon={"driver": "mine"}))
    with agent_for(rig.site, watcher):
        assert command(watcher, "b0", 1, 0.7)["power_w"] == 0.5
        assert "ON 0.5 10000" in asked
        asked.clear()
    assert asked[0] == "OFF"
