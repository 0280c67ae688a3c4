"""The public Python API: its surface, and that it agrees with the commands."""

import inspect
import json
import subprocess
import sys
from types import SimpleNamespace

import gymnasium
import nbformat
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from nbclient import NotebookClient

import pb_controller as pb
import pb_emulator
from pb_controller.commands import allocate, check
from pb_emulator import gym
from pb_emulator.commands import simulate
from support.sites import ROOT

DEVICES_M = [[0, 1], [1, 2], [4, 1]]
BEACONS_M = [[0, 0], [4, 0]]
PNG = b"\x89PNG"

# Programs are written against these. Add to them; never rename, remove or reorder.
PARAMETERS = {
    "load_site": "path settings",
    "make_site": "devices beacons settings",
    "save_site": "site folder",
    "plan": "site beacons method seed",
    "check": "site",
    "Controller": "site policy",
    "simulate": "site policy slots seed scenario warm_up",
    "compare": "site policies slots seeds scenario warm_up",
    "ChargingEnv": "site slots scenario outage_weight",
    "observation_of": "view",
    "action_of": "view power_w",
}
ATTRIBUTES = {
    "Controller": "close site step",
    "Slot": "duty energy_j events gap harvest_j level_w policy_failure power_w rejected "
    "shortfall_j slot",
    "Check": "as_dict expected_power_w margin plot power_w short sustainable table warnings",
    "View": "available_w beacon_ids beacon_position_m budget_w capacity_j device_ids "
    "device_position_m draw_w energy_j gain harvested_w incident_w last_power_w learned_gain "
    "least_power max_power_w priority required_w reserve_j slot slot_s threshold_j",
    "Run": "energy_j events in_outage mean_power_w outage packets plot policy policy_failures "
    "power_w seed site supply_w table time_s warm_up",
    "Comparison": "mean_power_w outage plot runs table",
}


@pytest.fixture
def site():
    return pb.make_site(DEVICES_M, BEACONS_M)


@pytest.fixture
def folder(site, tmp_path):
    pb.save_site(site, tmp_path / "site")
    return tmp_path / "site"


def test_the_public_surface_is_pinned_and_documented(site):
    public = {
        name: getattr(module, name) for module in (pb, pb_emulator, gym) for name in module.__all__
    }
    assert set(public) == {*PARAMETERS, *ATTRIBUTES, "Site", "InputError", "PolicyWarning"}
    for name, parameters in PARAMETERS.items():
        assert " ".join(inspect.signature(public[name]).parameters) == parameters

    views = []
    controller = pb.Controller(site, lambda view: views.append(view) or view.max_power_w)
    comparison = pb_emulator.compare(site, ["lp"], slots=1, seeds=1)
    results = [controller, controller.step([0.5] * 3), pb.check(site), views[0], comparison]
    results.append(comparison.runs["lp"][0])
    found = {
        type(each).__name__: " ".join(name for name in dir(each) if not name.startswith("_"))
        for each in results
    }
    assert found == ATTRIBUTES

    page = (ROOT / "docs/python.md").read_text()
    names = {*public, *" ".join(ATTRIBUTES.values()).split()}
    assert [name for name in sorted(names) if name not in page] == []
    assert all(each.__doc__ for each in public.values())
    with pytest.raises(AttributeError):
        _ = pb.run_slot


def test_importing_the_packages_imports_nothing_else():
    program = "import sys, pb_controller, pb_emulator; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


def test_arrays_frames_and_files_give_the_same_site(site, folder):
    frame = pd.DataFrame(DEVICES_M, pd.Index(["d0", "d1", "d2"], name="id"), ["x", "y"])
    columns = {"x": np.array([0, 4]), "y": 0.0}
    for other in (
        pb.make_site(frame, columns),
        pb.make_site(folder / "devices.csv", str(folder / "beacons.csv")),
        pb.load_site(str(folder)),
    ):
        assert other.devices.ids == site.devices.ids == ("d0", "d1", "d2")
        assert other.beacons.ids == ("b0", "b1")
        assert (other.links.matrix == site.links.matrix).all()

    frame["capacity_j"] = [2, np.nan, 3]
    settings = {"device": {"capacity_j": np.float64(5)}, "control.budget_w": 1}
    richer = pb.make_site(frame, BEACONS_M, settings)
    assert richer.devices.capacity_j.tolist() == [2, 5, 3]
    assert richer.settings.control.budget_w == 1
    assert pb.load_site(folder, {"control": {"slot_s": 60}}).settings.control.slot_s == 60


@pytest.mark.parametrize(
    ("devices", "settings", "said"),
    [
        ([1, 2], {}, r"devices: give rows of x, y and maybe z, not shape \(2,\)"),
        ([[0, 1], [2]], {}, "devices: give rows"),
        ([[0, 1], [2, np.nan]], {}, "devices: row 1 is"),
        ({"x": [0, 1], "y": [0, 1, 2]}, {}, "each column"),
        ({"x": [0, 1], "y": 0, "capacity_j": [1, -1]}, {}, "^devices.csv:3: d1: capacity_j"),
        (DEVICES_M, {"control.budget": 1}, "^settings: control.budget: no such setting.*budget_w"),
        (DEVICES_M, {"control.budget_w": -1}, "^settings: control.budget_w"),
    ],
)
def test_bad_arrays_and_settings_are_refused(devices, settings, said):
    with pytest.raises(pb.InputError, match=said):
        pb.make_site(devices, BEACONS_M, settings)


def test_plan_and_check_agree_with_the_command(tmp_path, capsys):
    bare = pb.make_site(DEVICES_M)
    with pytest.raises(pb.InputError, match="no beacons yet"):
        pb.check(bare)
    planned = pb.plan(bare, 2, "kmeans")
    found = pb.check(planned)
    assert found.sustainable and len(found.power_w) == 2
    assert found.table().loc["d1", "margin"] == found.margin[1]
    pb.save_site(planned, tmp_path)
    check.command(tmp_path, as_json=True)
    assert json.loads(capsys.readouterr().out) == found.as_dict()


@pytest.mark.parametrize("policy", ["predictive", "lp", "approx"])
def test_a_step_agrees_with_allocate(folder, policy, capsys):
    (folder / "low.csv").write_text("id,energy_j\nd0,0.2\nd2,0.21\n")
    allocate.command(folder, folder / "low.csv", policy, as_json=True)
    expected_w = list(json.loads(capsys.readouterr().out)["power_w"].values())
    controller = pb.Controller(folder, policy)
    assert controller.step([0.2, np.nan, 0.21]).power_w.tolist() == expected_w
    assert min(expected_w) > 0
    with pytest.raises(ValueError, match="each of the 3 devices"):
        controller.step([0.2, 0.2])


def test_a_run_agrees_with_the_command_and_its_traces(folder, tmp_path, capsys):
    run = pb_emulator.simulate(folder, policy="lp", slots=30, seed=4)
    assert (run.power_w.shape, run.energy_j.shape) == ((30, 2), (30, 3))
    assert 0 < run.mean_power_w == pytest.approx(run.power_w[15:].sum(axis=1).mean())
    assert (pb_emulator.simulate(folder, "lp", 30, 5).energy_j != run.energy_j).any()

    for name in ("run.csv", "run.npz"):
        simulate.command(folder, 30, policy="lp", seed=4, traces=tmp_path / name, as_json=True)
        assert json.loads(capsys.readouterr().out)["mean_power_w"] == run.mean_power_w
    assert (np.load(tmp_path / "run.npz")["energy_j"] == run.energy_j).all()
    written = pd.read_csv(tmp_path / "run.csv", index_col="slot")
    pd.testing.assert_frame_equal(written, run.table())
    assert written["power_w.b1"].tolist() == pytest.approx(run.power_w[:, 1])
    for flags in ({"traces": tmp_path / "run.xls"}, {"plot": tmp_path / "absent/run.png"}):
        with pytest.raises(pb.InputError, match="--"):
            simulate.command(folder, 10**9, **flags)


def test_a_scenario_may_be_a_dict(site):
    dead = {"faults": [{"kind": "beacon_dead", "beacon": "b1", "slot": 3}]}
    run = pb_emulator.simulate(site, lambda view: [1, 1], 4, scenario=dead)
    assert run.power_w[:, 1].tolist() == [1, 1, 0, 0]
    with pytest.raises(pb.InputError, match="scenario: fualts"):
        pb_emulator.simulate(site, scenario={"fualts": []})


def test_compare_gives_each_run_a_fresh_policy(site):
    class Ramp:
        power_w = 0.0

        def __call__(self, view):
            self.power_w += 1
            return [self.power_w, 0]

    other = pb.make_site(DEVICES_M, BEACONS_M, {"beacon.max_power_w": 1})
    comparison = pb_emulator.compare(site, [Ramp(), Ramp, (other, Ramp)], slots=2, seeds=2)
    assert comparison.mean_power_w.tolist() == [[2, 2], [2, 2], [1, 1]]
    assert comparison.table()["power_w"].to_dict() == {"Ramp": 2, "Ramp (2)": 2, "Ramp (3)": 1}


def test_the_environment_passes_gymnasiums_checker(site):
    env = gymnasium.make("pb_emulator.gym:Charging-v0", site=site, slots=5)
    check_env(env.unwrapped)


def test_a_beacon_without_power_has_an_action_of_zero():
    view = SimpleNamespace(max_power_w=np.array([4.0, 0.0]))
    assert gym.action_of(view, [1.0, 0.0]).tolist() == [0.25, 0.0]


def test_an_episode_is_the_simulation_with_the_same_seed():
    site = pb.make_site(DEVICES_M, BEACONS_M, {"control.budget_w": 5})

    def rule(observation):
        return np.float32([1, 0.5]) * (observation.min() < 0.5)

    run = pb_emulator.simulate(site, lambda view: 4 * rule(gym.observation_of(view)), 12, seed=3)
    env = gym.ChargingEnv(site, slots=12)
    observation, _ = env.reset(seed=3)
    for row in range(12):
        observation, reward, terminated, truncated, truth = env.step(rule(observation))
        assert truth["energy_j"].tolist() == run.energy_j[row].tolist()
        assert reward == pytest.approx(-run.power_w[row].sum() / 8)
        assert (terminated, truncated) == (False, row == 11)
    assert 4.9 < run.power_w.sum(axis=1).max() <= 5
    with pytest.raises(ValueError, match="an action is 2 numbers"):
        env.step(np.float32([np.nan, 0]))


@pytest.mark.slow
def test_the_example_notebook_runs_and_shows_its_pictures(tmp_path):
    notebook = nbformat.read(ROOT / "examples/own_policy.ipynb", 4)
    # The same code with short runs, for the time that it takes.
    assert sum("SLOTS = 360" in cell.source for cell in notebook.cells) == 1
    for cell in notebook.cells:
        cell.source = cell.source.replace("SLOTS = 360", "SLOTS = 40")
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    assert not any("PolicyWarning" in output.get("text", "") for output in outputs)


@pytest.mark.slow
def test_simulate_draws_its_picture_and_shows_progress(folder, tmp_path, capsys):
    simulate.command(folder, 10, plot=tmp_path / "run.png")
    assert (tmp_path / "run.png").read_bytes().startswith(PNG)
    assert "simulating: 10%" in capsys.readouterr().err
