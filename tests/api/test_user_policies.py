"""A user's policy: what it sees, what limits it, and what happens when it fails."""

import json
import sys
import threading
import warnings

import numpy as np
import psutil
import pytest

import pb_controller as pb
import pb_emulator
from pb_controller.core.inputs import Inputs, Reports
from pb_controller.core.slot import run_slot
from pb_controller.core.state import initial_state
from pb_controller.plugins.loading import running_policy
from support.rig import cli, eventually

DEVICES_M = [[0, 1], [1, 2], [4, 1]]
BEACONS_M = [[0, 0], [4, 0]]
LOW_J = np.array([0.2, 0.3, 0.25])

POLICIES = """
import os, re

def half(view):
    print("thinking")
    return view.max_power_w / 2

class Counting:
    calls = 0
    def __call__(self, view):
        self.calls += 1
        assert not view.energy_j.flags.writeable
        return view.least_power(view.gain @ [0.1 * self.calls, 0])

def troubled(view):
    if view.slot == 2:
        os._exit(3)
    if view.slot == 4:
        re.match("(a*)*b", "a" * 99)  # holds the interpreter's lock
    if view.slot == 6:
        return 1 / 0
    return [1.0, 1.5]

number = 3
"""


def small_site(**settings):
    return pb.make_site(DEVICES_M, BEACONS_M, settings)


@pytest.fixture
def mine(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(POLICIES)
    monkeypatch.chdir(tmp_path)
    before = set(psutil.Process().children())
    yield tmp_path
    assert "mine" not in sys.modules
    assert set(psutil.Process().children()) <= before


def test_it_sees_validated_readings_and_the_models_gains():
    views = []
    controller = pb.Controller(small_site(), lambda view: views.append(view) or [1, 2])
    assert controller.step(LOW_J).power_w.tolist() == [1, 2]
    slot = controller.step([0.2, 77.0, np.nan])
    assert slot.rejected.tolist() == [False, True, False]
    assert views[0].energy_j.tolist() == LOW_J.tolist()
    assert ((views[1].energy_j >= 0) & (views[1].energy_j <= 1)).all()
    assert views[1].last_power_w.tolist() == [1, 2]
    distance_m = np.linalg.norm(np.array(DEVICES_M)[:, None] - BEACONS_M, axis=2)
    assert views[0].gain == pytest.approx(views[0].gain[0, 0] * distance_m**-2.7)


def test_the_gains_of_a_large_site_include_its_far_links():
    rng = np.random.default_rng(0)
    site = pb.make_site(rng.random((720, 2)) * 90, rng.random((216, 2)) * 90)
    assert site.links.far is not None
    views = []
    pb.Controller(site, lambda view: views.append(view) or view.max_power_w).step(np.ones(720))
    power_w = rng.random(216)
    assert views[0].gain @ power_w == pytest.approx(site.links.apply(power_w), rel=1e-3)


def test_nothing_in_the_view_can_change_the_controller():
    def meddling(view):
        for name in [name for name in dir(view) if not name.startswith("_")]:
            if isinstance(values := getattr(view, name), np.ndarray):
                assert not values.flags.writeable, name
                values.flags.writeable = True
                values[...] = 1000
        return view.max_power_w

    site = small_site()
    gain = site.links.matrix.copy()
    slot = pb.Controller(site, meddling).step(LOW_J)
    assert slot.policy_failure is None
    assert slot.power_w.tolist() == [4, 4]
    assert slot.energy_j.tolist() == LOW_J.tolist()
    assert (site.links.matrix == gain).all()


def test_the_limits_and_the_stop_hold_whatever_it_asks():
    def greedy(view):
        return np.full(2, 1e9)

    assert pb.Controller(small_site(control={"budget_w": 3}), greedy).step(
        LOW_J
    ).power_w.sum() == pytest.approx(3, rel=1e-3)

    site = small_site(exposure={"limit": 1, "points": [[0, -0.5, 0]]})
    power_w = pb.Controller(site, greedy).step(LOW_J).power_w
    density_w_m2 = power_w @ (6 / (4 * np.pi * np.array([0.25, 16.25])))
    assert 0.5 < density_w_m2 <= 1

    with running_policy(site.settings, greedy) as policy:
        inputs = Inputs.plain(site, 1, Reports.of(np.arange(3), LOW_J), stopped=True)
        assert not run_slot(
            site, initial_state(site), inputs, policy=policy
        ).setpoints.level_w.any()


@pytest.mark.parametrize(
    ("policy", "said"),
    [
        (lambda view: 1 / 0, r"raised ZeroDivisionError: .* \(test_user_policies.py:\d+\)"),
        (lambda view: sys.exit(1), "raised SystemExit"),
        (lambda view: view.energy_j.fill(0), "raised ValueError: .*read-only"),
        (lambda view: None, "returned NoneType, not one power in W for each of the 2 beacons"),
        (lambda view: {"b0": 1, "b1": 1}, "returned dict"),
        (lambda view: ["1", "2"], "returned list of str"),
        (lambda view: [1, [2, 3]], "returned list"),
        (lambda view: [1j, 1], "returned list of complex"),
        (lambda view: 2.0, "returned a single number"),
        (lambda view: view.energy_j, r"returned an array of shape \(3,\)"),
        (lambda view: [1, np.nan], "returned nan W for b1"),
        (lambda view: [np.inf, 1], "returned inf W for b0"),
        (lambda view: [-1, 1], "returned -1 W for b0"),
    ],
)
def test_predictive_decides_a_slot_that_it_fails(policy, said):
    site = small_site()
    with pytest.warns(pb.PolicyWarning, match=said):
        slot = pb.Controller(site, policy).step(LOW_J)
    assert slot.power_w.tolist() == pb.Controller(site).step(LOW_J).power_w.tolist()
    assert slot.power_w.any()
    assert [e.reason for e in slot.events if e.kind == "policy_failed"] == [slot.policy_failure]


def test_a_loop_is_ended_and_tried_again_ever_more_rarely():
    threads = {}

    def spinning(view):
        threads[view.slot] = threading.current_thread()
        while view.slot < 7:
            pass
        return [1, 1]

    site = small_site(control={"policy_timeout_s": 0.3})
    with pytest.warns(pb.PolicyWarning, match="failed in 6 of 8 slots.*took over 0.3 s"):
        run = pb_emulator.simulate(site, spinning, slots=8)
    assert list(threads) == [1, 2, 7, 8]
    assert "next tried in slot 7" in run.policy_failures[2].reason
    assert run.power_w[6:].tolist() == [[1, 1], [1, 1]]
    eventually(lambda: not any(thread.is_alive() for thread in threads.values()), "their end")


def test_the_deadline_ends_the_wait_and_a_late_answer_is_not_used():
    release = threading.Event()

    def slow(view):
        release.wait()
        return [view.slot / 1000] * 2

    site = small_site()

    def outcome_of(slot, keep_going):
        inputs = Inputs.plain(site, slot, Reports.of(np.arange(3), LOW_J))
        return run_slot(site, initial_state(site), inputs, keep_going, policy)

    with running_policy(site.settings, slow) as policy:
        assert "time was up" in outcome_of(1, lambda: False).policy_failure
        assert "still busy" in outcome_of(2, lambda: True).policy_failure
        release.set()
        eventually(lambda: not outcome_of(3, lambda: True).policy_failure, "an answer")
        assert outcome_of(4, lambda: True).setpoints.level_w.tolist() == [0.004, 0.004]


def test_a_class_gives_the_same_by_name_as_in_person(mine):
    namespace = {}
    exec(POLICIES, namespace)
    in_person = pb_emulator.simulate(small_site(), namespace["Counting"], slots=4)
    by_name = pb_emulator.simulate(small_site(), "mine:Counting", slots=4)
    assert by_name.power_w.tolist() == in_person.power_w.tolist()
    assert not by_name.policy_failures and by_name.power_w[3, 0] > 3 * by_name.power_w[0, 0]


@pytest.mark.slow
def test_its_process_may_exit_or_hold_the_lock_and_is_started_again(mine):
    site = small_site(control={"policy_timeout_s": 2})
    with warnings.catch_warnings(action="ignore"):
        run = pb_emulator.simulate(site, f"{mine / 'mine.py'}:troubled", slots=7)
    reasons = {event.slot: event.reason for event in run.policy_failures}
    assert list(reasons) == [2, 4, 6]
    assert "exited with status 3" in reasons[2]
    assert "took over 2 s" in reasons[4]
    assert "ZeroDivisionError: division by zero (mine.py:21)" in reasons[6]
    assert run.power_w[::2].tolist() == [[1, 1.5]] * 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("predictiv", "no policy is called 'predictiv': give predictive, lp, approx"),
        ("absent:f", "cannot be loaded: ModuleNotFoundError: No module named 'absent'"),
        ("mine:hlaf", "has no attribute 'hlaf'"),
        ("mine:number", "int is neither"),
        ("broken.py:f", r"SyntaxError.*\(broken.py:2\)"),
    ],
)
def test_a_policy_that_cannot_be_loaded_is_refused(mine, name, said):
    (mine / "broken.py").write_text("\ndef f(:\n")
    with pytest.raises(pb.InputError, match=said):
        pb.Controller(small_site(), name)


@pytest.mark.slow
def test_an_entry_point_in_pbemu_simulate(mine):
    package = mine / "mine-1.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[pb_controller.policies]\nhalved = mine:half\n")
    pb.save_site(small_site(), "site")
    arguments = ["simulate", "site", "--policy", "halved", "--slots", 3, "--json"]
    done = cli("pbemu", *arguments, env={"PYTHONPATH": str(mine)})
    assert json.loads(done.stdout)["mean_power_w"] == 4
    assert "thinking" in done.stderr
