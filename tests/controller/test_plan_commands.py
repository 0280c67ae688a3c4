"""`pbctl plan` and `pbctl check` as a user meets them."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import typer
from matplotlib.image import imread, imsave
from typer.testing import CliRunner

from pb_controller.commands import check, plan
from pb_controller.files.load import load_site
from pb_controller.files.write import write_site
from pb_controller.planning.assess import Assessment
from pb_controller.planning.steady import steady_state
from pb_controller.planning.zoning import split, write_zone
from pb_proto.errors import InputError
from support.scatter import scatter
from support.sites import ROOT, SHARED, make_site, needs_shared

PAIRS_M = [[x + side, 0] for x in (0, 20) for side in (-1, 1)]


@pytest.fixture
def pbctl(tmp_path, monkeypatch):
    """Runs in this process, in a folder with `devices.csv`, and as if matplotlib were absent."""
    monkeypatch.chdir(tmp_path)
    for module in ("commands.check", "planning.output"):
        monkeypatch.setattr(f"pb_controller.{module}.can_draw", lambda: False)
    rows = "".join(f"d{row},{x},{y}\n" for row, (x, y) in enumerate(PAIRS_M))
    (tmp_path / "devices.csv").write_text("id,x,y\n" + rows)
    app = typer.Typer()
    app.command("plan")(plan.command)
    app.command("check")(check.command)
    return lambda line, *more: CliRunner().invoke(
        app, [*line.split(), *map(str, more)], catch_exceptions=False
    )


def checked(pbctl, site):
    write_site(site, "lab")
    result = pbctl("check lab --json")
    found = json.loads(result.stdout)
    assert result.exit_code == (0 if found["sustainable"] else 1)
    return found


@pytest.mark.slow
def test_plan_then_check_with_both_pictures(tmp_path):
    (tmp_path / "nodes.txt").write_text("007 0 0\n$x^ 2 1\nKüche 9 3\n")
    (tmp_path / "people.toml").write_text("[exposure]\nareas = [{x = [4, 6], y = [0, 3]}]\n")
    planning, checking = (
        subprocess.run(
            [sys.executable, "-m", "pb_controller", *line.split()],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            check=True,
        )
        for line in ("plan nodes.txt --settings people.toml -o lab", "check lab")
    )
    assert "lab: 3 devices, 2 beacons, sustainable" in planning.stdout
    assert "%" in planning.stderr
    assert checking.stdout.splitlines()[:3] == planning.stdout.splitlines()[:3]
    assert load_site(tmp_path / "lab").devices.ids == ("007", "$x^", "Küche")
    assert (tmp_path / "lab/beacons.csv").read_text().splitlines()[0] == "id,x,y,z"
    for name in ("plan.png", "exposure.png"):
        assert imread(tmp_path / "lab" / name).std() > 0.05


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "devices", "beacons", "method"),
    [
        ("mote_locs.txt", 54, 30, "chebyshev"),
        ("grenoble.csv", 250, 15, "kmeans"),
        ("euratech.csv", 221, 60, "chebyshev"),
        ("euratech.csv", 221, 4, "optimized"),
    ],
)
def test_public_layouts_plan_as_they_are(pbctl, name, devices, beacons, method):
    result = pbctl(
        f"plan --beacons {beacons} --method {method} -o lab", SHARED / "data/layouts" / name
    )
    assert result.exit_code == 0
    assert f"lab: {devices} devices, {beacons} beacons" in result.stdout
    assert len(np.unique(load_site("lab").beacons.position_m, axis=0)) == beacons


def test_too_few_beacons_are_explained_and_more_can_be_added(pbctl):
    result = pbctl("plan devices.csv --beacons 1 -o lab")
    assert "NOT sustainable" in result.stdout
    assert "Starved, even at full power (2): d" in result.stdout
    assert "2 beacons would do" in result.stdout
    advice = pbctl("check lab")
    assert (advice.exit_code, "--from SITE --beacons auto" in advice.stdout) == (1, True)
    first_m = load_site("lab").beacons.position_m[0]
    assert "beacons.csv.bak" in pbctl("plan --from lab --beacons auto -o lab").stderr
    assert np.array_equal(load_site("lab").beacons.position_m[0], first_m)
    assert pbctl("check lab").exit_code == 0


def test_flags_reach_the_site_file(pbctl):
    flags = "--bounds 30,5,-5,-5 --height 1 --keep-out 5,-1,8,1 --margin 0.3 --name hall"
    pbctl(f"plan devices.csv --method kmeans -o lab {flags} --set device.activity=0.2")
    settings = load_site("lab").settings
    assert (settings.name, settings.device.activity) == ("hall", 0.2)
    assert (settings.plan.margin, settings.plan.height_m) == (0.3, 1)
    assert (settings.plan.bounds.x, settings.plan.keep_out[0].x) == ((-5, 30), (5, 8))


def test_measured_gains_go_when_their_beacon_moves(pbctl, tmp_path):
    (tmp_path / "gains.csv").write_text("device,beacon,gain_db\nd0,b0,-26.3\nd2,b1,-50\n")
    (tmp_path / "kept.csv").write_text("id,x,y\nb0,0,0\n")
    write_site(make_site(PAIRS_M, [[0, 0], [12, 0]], radio={"gains": "gains.csv"}), "lab")
    result = pbctl("plan --from lab --moves 1 -o moved")
    assert "Move b1 from (12.00, 0.00, 0.00) to (" in result.stdout
    assert "rescues d2, d3" in result.stdout
    assert "gains left out, as their beacons moved: 1" in result.stderr
    pbctl("plan devices.csv --settings lab --installed kept.csv --beacons 2 -o partly")
    for folder in ("moved", "partly"):
        assert load_site(folder).measured_gains == {("d0", "b0"): pytest.approx(10**-2.63)}
    pbctl("plan devices.csv --settings lab --beacons 2 --method kmeans -o anew")
    assert load_site("anew").settings.radio.gains is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "give either"),
        ("devices.csv --from lab", "give either"),
        ("devices.csv --moves 2", "--moves goes with --from"),
        ("devices.csv --beacons 0", "1 to"),
        ("devices.csv --beacons 999999999", "1 to"),
        ("devices.csv --beacons many", "whole number"),
        ("devices.csv --bounds 1,2,3", "two corners"),
        ("devices.csv --margin -1", "margin"),
        ("devices.csv --keep-out -9,-9,99,9", "no place is left"),
        ("devices.csv --installed devices.csv --beacons 2", "includes installed"),
        ("absent.csv", "absent.csv"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(pbctl, tmp_path, arguments, cause):
    with pytest.raises(InputError, match=cause):
        pbctl(f"plan {arguments} -o lab")
    assert not (tmp_path / "lab").exists()


def test_check_gives_the_figures_worked_out_by_hand(pbctl):
    site = make_site([[1, 0]], [[0, 0]])
    need_w, gain = site.harvesters.required_w(site.devices.mean_draw_w)[0], 2.37143069e-3
    found = checked(pbctl, site)
    assert found["margin"] == pytest.approx(4 * gain / need_w - 1)
    assert found["beacons"]["b0"]["steady_w"] == pytest.approx(need_w / gain)
    assert found["beacons"]["b0"]["eirp_w"] == 24
    assert found["beacons"]["b0"]["keep_out_m"] == pytest.approx((24 / (4 * np.pi * 10)) ** 0.5)


@pytest.mark.parametrize("control", [{}, {"budget_w": 3.0}])
def test_check_names_the_failures_that_starve_devices(pbctl, control):
    found = checked(pbctl, make_site(PAIRS_M, [[0, 0], [0, 1], [20, 0]], control=control))
    starves = {name: beacon["failure_starves"] for name, beacon in found["beacons"].items()}
    assert starves == {"b0": [], "b1": [], "b2": ["d2", "d3"]}


@pytest.mark.parametrize(
    ("settings", "key", "ids", "advice"),
    [
        ({"exposure": {"limit": 1, "points": [[20, 0]]}}, "paying_for_exposure", 2, "people"),
        ({"control": {"budget_w": 0.5}}, "paying_for_budget", 2, "budget_w"),
        ({"device": {"active_w": 1.0}}, "beyond_harvester", 4, "harvester"),
    ],
)
def test_check_says_why_devices_are_short(pbctl, settings, key, ids, advice):
    found = checked(pbctl, make_site(PAIRS_M, [[0, 0], [20, 0]], **settings))
    assert (len(found[key]), found["short"]) == (ids, found[key])
    assert [advice in line for line in found["advice"]] == [True]


def test_check_stays_short_on_a_large_site(pbctl):
    write_site(make_site(*scatter("uniform", 3000, 900)), "lab")
    result = pbctl("check lab")
    assert (result.exit_code, "3,000 devices, 900 beacons" in result.stdout) == (1, True)
    assert len(result.stdout) < 4000


def test_one_tight_spot_does_not_make_the_whole_site_short(pbctl):
    site = make_site(PAIRS_M, [[0, 0], [20, 0]])
    density_w_m2 = 6 / (4 * np.pi * np.array([20.0, 1.0]) ** 2) @ steady_state(site).power_w
    exposure = {"limit": 1.05 * float(density_w_m2), "points": [[20, 1]]}
    found = checked(pbctl, make_site(PAIRS_M, [[0, 0], [20, 0]], exposure=exposure))
    assert (sorted(found["paying_for_exposure"]), found["starved"]) == (["d2", "d3"], [])


def test_a_zone_is_checked_alone_and_never_planned(pbctl, tmp_path):
    write_site(make_site(PAIRS_M, [[0, 0], [20, 0]]), "lab")
    rows = "id,x,y,zone,weight_w\nb0,0,0,lab,1\nb1,20,0,lab,1\nb2,40,0,yard,1\n"
    (tmp_path / "zones.csv").write_text(rows)
    assert "One zone" in pbctl("check lab --set zone.beacons=zones.csv").stdout
    with pytest.raises(InputError, match="plan the whole site"):
        pbctl("plan --from lab --set zone.beacons=zones.csv -o moved")


def test_check_and_plan_say_what_they_assumed_until_it_is_stated(pbctl, tmp_path):
    planned = json.loads(pbctl("plan devices.csv --method kmeans --json -o lab").stdout)
    assumed = {each["setting"]: each for each in planned["assumed"]}
    optimistic = {"harvester.curve", "beacon.gain_dbi", "device.gain_dbi"}
    assert optimistic | {"radio.path_loss_exponent", "device.draw_w"} <= set(assumed)
    assert all(assumed[key]["optimistic"] and assumed[key]["from_paper"] for key in optimistic)
    assert "nobody is protected" in planned["warnings"][0]
    text = pbctl("check lab").stdout
    assert ("6.0 dBi (the paper's, optimistic)" in text, "nobody is protected" in text) == (
        True,
    ) * 2

    (tmp_path / "curve.csv").write_text("input_dbm,efficiency\n-20,0.1\n0,0.5\n10,0.6\n")
    stated = (
        "harvester.curve=curve.csv device.draw_w=3e-5 device.capacity_j=1 device.gain_dbi=0 "
        "beacon.eirp_w=3 beacon.gain_dbi=2 radio.frequency_hz=915e6 radio.path_loss_exponent=2.7 "
        "radio.polarisation_loss_db=0"
    )
    flags = " ".join(f"--set {each}" for each in stated.split())
    assert json.loads(pbctl(f"check lab --json {flags}").stdout)["assumed"] == []


def test_unused_columns_are_among_the_warnings(pbctl, tmp_path):
    (tmp_path / "devices.csv").write_text("id,x,y,thirst\na,0,0,3\nb,2,1,4\n")
    found = json.loads(pbctl("plan devices.csv --method kmeans --json -o lab").stdout)
    assert any("thirst" in warning for warning in found["warnings"])


def test_the_mounting_list_has_place_direction_and_power(pbctl, tmp_path):
    (tmp_path / "mounts.csv").write_text("id,x,y,z,azimuth_deg\nM7,0,-2,2,90\nM8,20,2,2,-90\n")
    beam = "--set beacon.beamwidth_deg=90 --set beacon.eirp_w=60 --set beacon.gain_dbi=10"
    pbctl(f"plan devices.csv --candidates mounts.csv --beacons 2 -o lab {beam}")
    with (tmp_path / "lab/mounting.csv").open() as table:
        rows = list(csv.DictReader(table))
    names = ("candidate", "height_m", "azimuth_deg", "faces_on_map", "max_power_w", "eirp_w")
    assert [[row[name] for name in names] for row in rows] == [
        ["M7", "2.0", "90.0", "up", "6.0", "60.0"],
        ["M8", "2.0", "270.0", "down", "6.0", "60.0"],
    ]
    assert load_site("lab").beacons.azimuth_deg.tolist() == [90, -90]


def test_a_table_in_degrees_keeps_its_origin(pbctl, tmp_path):
    (tmp_path / "devices.csv").write_text("id,latitude,longitude\na,60,10\nb,60,10.00005\n")
    (tmp_path / "mounts.csv").write_text("id,latitude,longitude\nm,60.00001,10.000025\n")
    pbctl("plan devices.csv --candidates mounts.csv --method kmeans --beacons 1 -o lab")
    site = load_site("lab")
    away_m = site.beacons.position_m[0] - site.devices.position_m[0]
    assert away_m == pytest.approx([1.39, 1.11, 0], abs=0.02)


@needs_shared
def test_the_verdict_on_the_room_names_what_would_overturn_it(pbctl):
    found = json.loads(pbctl("check --json", SHARED / "cases/files/room").stdout)
    assert [beacon["eirp_w"] for beacon in found["beacons"].values()] == pytest.approx([3, 3])
    assert found["margin"] < 3
    assert {"harvester.curve", "device.gain_dbi"} <= {each["setting"] for each in found["assumed"]}
    assert any("full_v" in warning for warning in found["warnings"])


def test_maps_show_walls_beams_and_the_floor_image(tmp_path):
    from pb_controller.planning.maps import exposure_figure, floor_figure

    imsave(tmp_path / "floor.png", np.eye(8))
    changes = {
        "plan.image": tmp_path / "floor.png",
        "plan.image_bounds": {"x": [0, 16], "y": [0, 9]},
    }
    found = Assessment(load_site(ROOT / "emulator/pb_emulator/demo/office", changes))
    figure = floor_figure(found)
    assert {"wall", "beam"} <= {text.get_text() for text in figure.legends[0].get_texts()}
    assert list(figure.axes[0].images[1].get_extent()) == [0, 16, 0, 9]
    (tmp_path / "floor.png").write_bytes((tmp_path / "floor.png").read_bytes()[:60])
    with pytest.raises(InputError, match="not a whole PNG or JPEG"):
        exposure_figure(found)


def test_zones_keep_the_directions_of_all_beacons(tmp_path):
    site = load_site(ROOT / "emulator/pb_emulator/demo/office")
    write_zone(split(site, 2)[0], tmp_path)
    assert load_site(tmp_path).zones.azimuth_deg.tolist() == site.beacons.azimuth_deg.tolist()
