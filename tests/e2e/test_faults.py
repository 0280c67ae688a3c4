"""Faults on one running site. Each test leaves it in control, and is judged by the invariants."""

import shutil
import signal

import pytest

from support.cable import Cable
from support.invariants import assert_safe, back_in_control
from support.rig import Rig, eventually
from support.sites import make_site

# Python reads the wall clock through these; the machine's own clock is left alone.
STEPPED_CLOCK = """
import datetime, os, time
real, step_s = time.time, lambda: float(os.readlink(os.environ["CLOCK_STEP_LINK"]))
time.time = lambda: real() + step_s()
time.time_ns = lambda: int(time.time() * 1e9)
class Stepped(datetime.datetime):
    now = classmethod(lambda cls, tz=None: cls.fromtimestamp(time.time(), tz))
datetime.datetime = Stepped
"""


class Running(Rig):
    """Its devices want more than the limits allow, so that the limits are always in play."""

    def begin(self):
        site = make_site(
            [(0, 0), (4, 0), (2, 1.5), (9, 4)],
            [(1, 0), (3.5, 0.5)],
            speed=400,
            control={"budget_w": 2.0, "threshold_j": 90.0},
            device={"capacity_j": 100.0},
            exposure={"limit": 0.3, "points": [[3.5, 1.5, 0]]},
        )
        self.watcher, self.cable = self.up(site), Cable(self.port)
        (self.folder / "sitecustomize.py").write_text(STEPPED_CLOCK)
        self.env = {"PYTHONPATH": self.folder, "CLOCK_STEP_LINK": self.folder / "step"}
        self.step_clock(0)
        self.start("b0", "pbemu", "beacon", "--id", "b0", env=self.env)
        self.start("b1", "pbemu", "beacon", "--id", "b1", "--port", self.cable.port)
        self.devices()
        self.controller(env=self.env)
        for name in ("b0", "b1"):
            self.watcher.next(f"beacon/{name}/state", lambda state: state["power_w"] > 0)
        self.watcher.next("summary", lambda summary: summary["reports_accepted"])

    def step_clock(self, seconds):
        (self.folder / "step.new").symlink_to(str(seconds))
        (self.folder / "step.new").replace(self.folder / "step")

    def falls_silent(self, *names, since):
        """Wait for the leases to end, and long enough that the invariants would see if not."""
        for name in names:
            assert self.watcher.next(f"beacon/{name}/state", is_failsafe, since)["power_w"] == 0
            self.watcher.next(
                "pbemu/lab/air/+", lambda air, n=name: (air["ids"], air["level_w"]) == ([n], [0])
            )

    def restart_controller(self):
        since = self.watcher.mark()
        self.controller(env=self.env)
        back_in_control(self.site, self.watcher, since)


def is_failsafe(state):
    return state.get("failsafe")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    made = Running(tmp_path_factory.mktemp("faults"))
    try:
        made.begin()
        yield made
        made.cable.close()
    finally:
        made.close()


@pytest.fixture
def lab(running):
    since = running.watcher.mark()
    yield running
    # Devices are believed again, and nothing has been spent beyond the limits meanwhile.
    running.watcher.next("summary", lambda s: (s["reports_accepted"], s["beacons_down"]) == (4, 0))
    assert_safe(running.site, running.watcher.seen[since:])
    assert "Traceback" not in running.log()


def test_the_limits_bind_and_the_invariants_can_fail(lab):
    lab.watcher.next("summary", lambda summary: summary["total_power_w"] > 1.99)
    setpoint = lab.watcher.next("beacon/b0/set")
    for seen in (
        [("beacon/b0/set", setpoint | {"power_w": 4.1})],
        [(f"beacon/{name}/set", setpoint | {"power_w": 3}) for name in ("b0", "b1")],
        [("beacon/b0/set", setpoint | {"run": run, "slot": n}) for n, run in enumerate("aba")],
        [("pbemu/lab/air/x", {"ids": ["b1"], "level_w": [3.9]})],
        [("pbemu/lab/air/x", {"ids": ["b0"], "level_w": [0.1]})] * 8,
    ):
        with pytest.raises(AssertionError):
            assert_safe(lab.site, seen)


def test_broker_killed_and_restarted_without_persistence(lab):
    logged = len(lab.log("b0"))
    lab.kill_broker()
    lab.logged("lease ended", "b0", logged)
    lab.logged("connection refused")
    since = lab.watcher.mark()
    lab.start_broker()
    for topic in ("controller/status", "beacon/b0/status", "beacon/b1/status"):
        lab.watcher.next(topic, lambda status: status["state"] == "online", since)
    back_in_control(lab.site, lab.watcher, lab.watcher.mark())
    latecomer = lab.watch()
    assert latecomer.next("controller/status", since=0) == {"state": "online"}
    assert latecomer.next("beacon/b1/status", since=0) == {"state": "online"}


def test_controller_killed(lab):
    slot, since = lab.watcher.next("summary")["slot"], lab.watcher.mark()
    lab.kill("controller")
    lab.watcher.next("controller/status", lambda status: status["state"] == "offline", since)
    lab.falls_silent("b0", "b1", since=since)
    lab.restart_controller()
    assert lab.watcher.next("summary")["slot"] > slot


def test_controller_frozen(lab):
    since = lab.watcher.mark()
    lab.signal("controller", signal.SIGSTOP)
    lab.falls_silent("b0", "b1", since=since)
    since = lab.watcher.mark()
    lab.signal("controller", signal.SIGCONT)
    back_in_control(lab.site, lab.watcher, since)


def test_controller_with_wiped_state(lab):
    slot = lab.watcher.next("summary")["slot"]
    lab.kill("controller")
    shutil.rmtree(lab.site.settings.state_dir)
    lab.restart_controller()
    assert lab.watcher.next("summary")["slot"] > slot  # from the retained summary

    lab.kill("controller")
    shutil.rmtree(lab.site.settings.state_dir)
    lab.watcher.send("summary", b"", retain=True)
    since = lab.watcher.mark()
    lab.restart_controller()
    assert lab.watcher.next("slot", since=since)["slot"] == 1


@pytest.mark.parametrize("backlog", ["lost", "delivered late"])
def test_beacon_cut_off_and_rejoined(lab, backlog):
    since = lab.watcher.mark()
    lab.cable.flowing.clear()
    lab.falls_silent("b1", since=since)
    lab.watcher.next("summary", lambda summary: summary["beacons_down"] == 1)
    assert not is_failsafe(lab.watcher.next("beacon/b0/state"))
    since = lab.watcher.mark()
    if backlog == "lost":
        lab.cable.cut()
    lab.cable.flowing.set()
    if backlog == "lost":  # the repair is complete once it has connected again
        lab.watcher.next("beacon/b1/status", lambda status: status["state"] == "online", since)
        since = lab.watcher.mark()
    back_in_control(lab.site, lab.watcher, since)


def test_stale_and_retained_messages_move_nothing(lab):
    watcher = lab.watcher
    setpoint, report = watcher.next("beacon/b1/set"), watcher.next("device/d0/battery")
    watcher.next("slot", lambda start: start["slot"] > setpoint["slot"] + 5)
    since = watcher.mark()
    harmful = setpoint | {"power_w": 3.99, "valid_s": 1000, "test": True}
    watcher.send("beacon/b1/set", harmful)
    watcher.send("device/d0/battery", report | {"energy_j": 0.0})
    lab.logged("older than the one in force", "b1")
    assert "slot" in watcher.event("report_rejected", "d0", since)["reason"]

    # Retained, these would look new to processes that start later.
    lab.kill("b1")
    lab.kill("controller")
    watcher.send("beacon/b1/set", harmful, retain=True)
    watcher.send("device/d1/battery", {"energy_j": 0.0}, retain=True)
    watcher.send("controller/request", {"action": "stop"}, retain=True)
    restarted = watcher.mark()
    lab.start("b1", "pbemu", "beacon", "--id", "b1", "--port", lab.cable.port)
    watcher.next("beacon/b1/status", lambda status: status["state"] == "online", restarted)
    lab.restart_controller()
    assert "retained" in watcher.event("report_rejected", "d1", restarted)["reason"]
    assert not watcher.next("summary")["stopped"]
    assert all(state["power_w"] != 3.99 for state in watcher.all("beacon/b1/state", since))
    for topic in ("beacon/b1/set", "device/d1/battery", "controller/request"):
        watcher.send(topic, b"", retain=True)


@pytest.mark.parametrize(
    ("step_s", "year"), [(-1.5e9, '"timestamp": "19'), (4e9, '"timestamp": "21')]
)
def test_wall_clock_stepped(lab, step_s, year):
    since, logged = lab.watcher.mark(), len(lab.log())
    lab.step_clock(step_s)
    lab.logged(year, since=logged)
    back_in_control(lab.site, lab.watcher, lab.watcher.mark())
    slots = [start["slot"] for start in lab.watcher.all("slot", since)]
    assert slots == list(range(slots[0], slots[-1] + 1))

    # And back again, during a lease and between two runs.
    since = lab.watcher.mark()
    lab.kill("controller")
    lab.step_clock(0)
    lab.falls_silent("b0", since=since)
    lab.restart_controller()


def test_second_controller_waits_takes_over_and_is_not_fought(lab):
    watcher, first = lab.watcher, lab.watcher.next("slot")
    lab.controller("--state-dir", lab.folder / "second", name="second")
    lab.logged("another controller is running this site", "second")
    waited_from = watcher.next("slot")["slot"]
    watcher.next("slot", lambda start: start["slot"] > waited_from + 4)
    assert watcher.next("beacon/b0/set")["run"] == first["run"]

    watcher.next("summary")
    since = watcher.mark()
    lab.signal("controller", signal.SIGSTOP)
    second = watcher.next("slot", lambda start: start["run"] != first["run"], since)
    assert second["term"] > first["term"] and second["slot"] > first["slot"]
    back_in_control(lab.site, watcher, watcher.mark())

    logged = len(lab.log())
    lab.signal("controller", signal.SIGCONT)
    lab.logged("waiting until it stops", since=logged)
    assert watcher.next("beacon/b0/set")["run"] == second["run"]

    assert lab.kill("second", signal.SIGTERM) == 0
    back_in_control(lab.site, watcher, watcher.mark())
    eventually(lambda: watcher.all("controller/status")[-1] == {"state": "online"})
