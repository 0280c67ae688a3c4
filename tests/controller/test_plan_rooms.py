"""Planning with beams, walls and people. Gains are judged by formulas written out here."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import pb_emulator
from pb_controller.files.load import load_site
from pb_controller.planning.assess import Assessment
from pb_controller.planning.fewest import count_that_would_do, plan_site
from pb_controller.planning.moves import best_moves
from pb_controller.planning.relocate import relocate
from pb_proto.errors import InputError
from support.sites import ROOT, SHARED, make_site, needs_shared

NONE_M = np.zeros((0, 3))
EQUIPMENT = """
name = "office"
devices = "{folder}/devices.csv"
beacons = "{folder}/mounts.csv"
radio = {{frequency_hz = 915e6, walls = "{folder}/walls.csv"}}
beacon = {{max_power_w = 0.5, gain_dbi = 8, beamwidth_deg = 65}}
device = {{draw_w = 30e-6, gain_dbi = 0}}
"""
NEED_W = 53.7e-6  # what the paper's harvester takes for 30 uW
PANEL = {
    "radio": {"frequency_hz": 915e6, "path_loss_exponent": 2},
    "beacon": {"max_power_w": 0.5, "gain_dbi": 8, "beamwidth_deg": 65},
    "device": {"draw_w": 30e-6, "gain_dbi": 0},
}


@pytest.fixture(autouse=True)
def little_effort(monkeypatch, request):
    if request.node.get_closest_marker("slow") is None:
        monkeypatch.setattr("pb_controller.planning.mounts.fewest._SITE_STEPS", 100)
        monkeypatch.setattr("pb_controller.planning.mounts.improve._MOST_ROUNDS", 30)


def without_beacons(site):
    return replace(site, beacons=site.beacons.take(np.arange(0)))


def office_site(tmp_path, tables, **changes):
    (tmp_path / "site.toml").write_text(EQUIPMENT.format(folder=tables))
    return load_site(tmp_path, {key.replace("__", "."): value for key, value in changes.items()})


@pytest.fixture
def two_rooms(tmp_path):
    """Rooms of 4 x 4 m with a metal wall between them, and two devices in each."""
    corners = ["0,0,8,0", "8,0,8,4", "8,4,0,4", "0,4,0,0"]
    walls = "".join(f"{wall},concrete\n" for wall in corners) + "4,0,4,4,metal\n"
    (tmp_path / "walls.csv").write_text("x0,y0,x1,y1,material\n" + walls)
    (tmp_path / "devices.csv").write_text("id,x,y,z\na,2,1,1\nb,3,3,1\nc,5,1,1\nd,6,3,1\n")
    (tmp_path / "mounts.csv").write_text(
        "id,x,y,z,azimuth_deg\nwest,0.2,2,2,0\naway,3.8,2,2,0\neast,7.8,2,2,\n"
    )
    return lambda **changes: office_site(tmp_path, tmp_path, **changes)


def test_a_beam_is_turned_to_its_devices(tmp_path):
    (tmp_path / "pole.csv").write_text("id,x,y,z\npole,0,0,2\n")
    devices_m = [[-2, 2.2, 1], [-2.2, 2, 1]]
    bare = make_site(devices_m, NONE_M, plan={"candidates": tmp_path / "pole.csv"}, **PANEL)
    beacons = plan_site(bare).beacons
    assert beacons.azimuth_deg == pytest.approx([135], abs=3)
    assert beacons.tilt_deg == pytest.approx([np.degrees(np.arctan2(1, 2.97))], abs=6)


def test_a_stated_direction_is_kept_and_a_missing_one_is_chosen(two_rooms, tmp_path):
    planned = plan_site(without_beacons(two_rooms(plan__candidates=tmp_path / "mounts.csv")))
    beacons = planned.beacons
    assert beacons.position_m[:, 0].tolist() == [0.2, 7.8]
    assert (beacons.azimuth_deg[0], planned.antennas.tilt_deg[0]) == (0, 0)
    assert beacons.azimuth_deg[1] == pytest.approx(180, abs=30)
    assert Assessment(planned).sustainable


@pytest.mark.parametrize(
    ("method", "count"), [("optimized", None), ("optimized", 3), ("kmeans", 2)]
)
def test_wall_mounts_are_indoors_and_face_their_room(two_rooms, method, count):
    planned = plan_site(without_beacons(two_rooms(plan__mount="walls")), count, method)
    assert len(planned.beacons) == (count or 2)
    for (x, y, z), azimuth_deg in zip(
        planned.beacons.position_m, planned.beacons.azimuth_deg, strict=True
    ):
        facing = {0.2: 0, 3.8: 180, 4.2: 0, 7.8: 180}.get(x, {0.2: 90, 3.8: 270}.get(y))
        assert (0 < x < 8, 0 < y < 4, z) == (True, True, 2.4)
        assert np.cos(np.radians(azimuth_deg - facing)) >= 0.499
    assert Assessment(planned).sustainable


def test_ceiling_mounts_point_down(two_rooms):
    planned = plan_site(without_beacons(two_rooms(plan__mount="ceiling", plan__height_m=3)))
    assert planned.beacons.position_m[:, 2].tolist() == [3, 3]
    assert (planned.beacons.tilt_deg > 20).all()
    assert Assessment(planned).sustainable


def test_walls_to_mount_on_must_be_known():
    with pytest.raises(InputError, match=r"needs radio\.walls"):
        plan_site(make_site([[1, 1]], NONE_M, plan={"mount": "walls"}))
    plan = {"mount": "walls", "bounds": {"x": [0, 3], "y": [0, 9]}, "height_m": 0}
    planned = plan_site(make_site([[1, 4]], NONE_M, plan=plan))
    assert planned.beacons.position_m == pytest.approx(np.array([[0.2, 4, 0]]), abs=0.2)


def test_too_few_beacons_serve_the_devices_that_count_most(two_rooms):
    bare = without_beacons(two_rooms(plan__mount="walls"))
    bare = replace(bare, devices=replace(bare.devices, priority=np.array([1, 1, 5, 1.0])))
    planned = plan_site(bare, 1)
    assert Assessment(planned).steady.starved.tolist() == [True, True, False, False]
    assert count_that_would_do(planned, 0, "optimized") == 2


def test_a_device_out_of_reach_costs_no_beacons(two_rooms, tmp_path):
    with (tmp_path / "devices.csv").open("a") as table:
        table.write("outside,30,2,1\n")
    planned = plan_site(without_beacons(two_rooms(plan__candidates=tmp_path / "mounts.csv")))
    assert (len(planned.beacons), Assessment(planned).short.tolist()) == (2, [False] * 4 + [True])


def test_a_confidence_takes_more_beacons_and_is_met():
    devices_m = [[x, 0] for x in range(0, 12, 2)]
    plain = plan_site(make_site(devices_m, NONE_M, **PANEL))
    sure = plan_site(make_site(devices_m, NONE_M, plan={"confidence": 0.99}, **PANEL))
    assert len(sure.beacons) > len(plain.beacons)
    assert Assessment(sure).chance_of_starving.max() <= 0.01
    found = Assessment(make_site([[3, 0]], [[0, 0]], plan={"confidence": 0.99}, **PANEL))
    assert (found.sustainable, found.below_margin.any()) == (False, False)


def test_a_move_turns_a_beacon_that_faces_away(two_rooms, tmp_path):
    (tmp_path / "mounts.csv").write_text("id,x,y,z,azimuth_deg\nwest,0.2,2,2,0\neast,7.8,2,2,0\n")
    site = two_rooms(plan__mount="walls")
    moved, moves = best_moves(site, 1)
    assert [move.beacon_id for move in moves] == ["east"]
    assert (Assessment(site).sustainable, Assessment(moved).sustainable) == (False, True)


def test_a_mobile_beam_does_not_travel_past_its_device():
    """By distance alone the best place is right at the devices, where one is behind the beam."""
    settings = PANEL | {"beacon": PANEL["beacon"] | {"azimuth_deg": 0}}
    site = make_site([[2, 0], [4, 0]], [[0, 0]], **settings)
    assert relocate(site, np.ones(1, bool))[0, 0] < 2


@pytest.mark.parametrize("settings", [{}, PANEL], ids=["gradient", "mounts"])
@pytest.mark.parametrize("method", ["optimized", "kmeans"])
def test_beacons_go_above_a_floor_that_is_all_occupied(settings, method):
    exposure = {"areas": [{"x": [-9, 9], "y": [-9, 9]}]}
    planned = plan_site(
        make_site([[0, 0, 1], [1, 0, 1]], NONE_M, exposure=exposure, **settings), 1, method
    )
    rise_m = planned.beacons.position_m[0, 2] - 2
    found = Assessment(planned)
    assert rise_m > 0.1
    assert found.sustainable
    assert found.steady.peak_w[0] * 6 / (4 * np.pi * rise_m**2) <= 10.001


@pytest.mark.parametrize("method", ["optimized", "chebyshev"])
def test_no_beacon_is_put_at_an_occupied_point(method):
    exposure = {"points": [[0, 0]]}
    bare = make_site([[-1, 0, 1], [1, 0, 1]], NONE_M, exposure=exposure, plan={"height_m": 1})
    assert abs(plan_site(bare, 1, method).beacons.position_m[0, 0]) >= 0.25


def test_candidates_among_people_are_left_out(tmp_path):
    (tmp_path / "mounts.csv").write_text("id,x,y,z\ninside,0,0,1\nabove,0,0,2.5\n")
    exposure = {"areas": [{"x": [-1, 1], "y": [-1, 1]}]}
    plan = {"candidates": tmp_path / "mounts.csv"}
    bare = make_site([[0.5, 0, 1]], NONE_M, exposure=exposure, plan=plan)
    assert plan_site(bare, 1, "kmeans").beacons.position_m.tolist() == [[0, 0, 2.5]]


def test_a_site_where_nothing_may_ever_radiate_is_refused():
    exposure = {"areas": [{"x": [5, 6], "y": [0, 1], "limit": 0}]}
    with pytest.raises(InputError, match="limit of 0 and no sensor"):
        plan_site(make_site([[0, 0]], NONE_M, exposure=exposure, **PANEL))


@pytest.mark.slow
def test_a_plan_holds_where_the_search_sees_only_some_links(monkeypatch):
    monkeypatch.setattr("pb_controller.planning.mounts.options._MOST_LINKS", 500_000)
    monkeypatch.setattr("pb_controller.planning.mounts.fewest._SITE_STEPS", 100)
    monkeypatch.setattr("pb_controller.planning.mounts.improve._MOST_ROUNDS", 30)
    devices_m = np.random.default_rng(0).random((400, 3)) * [14, 10, 1]
    plan = {"mount": "ceiling", "height_m": 3}
    assert Assessment(plan_site(make_site(devices_m, NONE_M, plan=plan, **PANEL))).sustainable


def fewest_by_milp(coverage):
    ones = np.ones(coverage.shape[1])
    rows = LinearConstraint(coverage, 1.1)
    return round(milp(ones, constraints=rows, integrality=ones, bounds=Bounds(0, 1)).fun)


def chosen_mounts(site, planned):
    places = site.beacons.position_m.tolist()
    return [places.index(each) for each in planned.beacons.position_m.tolist()]


@pytest.mark.slow
def test_a_plan_holds_in_a_ray_traced_office(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import offices

    rng = np.random.default_rng(100)
    office = offices.random_office(rng, 3, 2)
    office.write(tmp_path)
    site = load_site(tmp_path, {"plan.candidates": tmp_path / "mounts.csv"})
    chosen = chosen_mounts(site, plan_site(without_beacons(site)))
    traced = offices.traced_coverage(office, np.pad(office.mounts, ((0, 0), (0, 1))), rng)
    assert traced[:, chosen].sum(axis=1).min() >= 1
    assert len(chosen) <= 1.5 * fewest_by_milp(traced)
    assert len(chosen) == fewest_by_milp(site.links.matrix * 0.5 / NEED_W)


@needs_shared
@pytest.mark.slow
def test_the_plan_for_the_public_office_holds_in_closed_loop(tmp_path):
    tables = SHARED / "data/office"
    site = office_site(tmp_path, tables, plan__candidates=tables / "mounts.csv")
    planned = plan_site(without_beacons(site))
    chosen = chosen_mounts(site, planned)
    with (tables / "links.csv").open() as table:
        gain_db = {(row["device"], row["beacon"]): row["gain_db"] for row in csv.DictReader(table)}
    traced_db = np.array(
        [[gain_db[d, b] for b in site.beacons.ids] for d in site.devices.ids], float
    )
    coverage = 0.5 * 10 ** (traced_db / 10) / NEED_W
    assert coverage[:, chosen].sum(axis=1).min() >= 1
    assert len(chosen) <= 1.2 * fewest_by_milp(coverage)

    rows = [
        f"{device},{beacon},{traced_db[row, mount]}\n"
        for row, device in enumerate(site.devices.ids)
        for beacon, mount in zip(planned.beacons.ids, chosen, strict=True)
    ]
    (tmp_path / "true.csv").write_text("device,beacon,gain_db\n" + "".join(rows))
    (tmp_path / "scenario.toml").write_text('[radio]\ngains = "true.csv"\n')
    assert pb_emulator.simulate(planned, scenario=tmp_path / "scenario.toml", slots=400).outage == 0


def test_the_demo_office_is_sustainable_and_within_its_eirp():
    site = load_site(ROOT / "emulator/pb_emulator/demo/office")
    assert Assessment(site).sustainable
    assert site.eirp_w == pytest.approx(3)
