"""Optimised placement, the fewest beacons, and moves, each judged by the exact steady state."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

from pb_controller.planning.fewest import count_that_would_do, place_fewest
from pb_controller.planning.floor import Floor
from pb_controller.planning.gradient.placement import Placement
from pb_controller.planning.moves import best_moves
from pb_controller.planning.place import place
from pb_controller.planning.relocate import relocate
from pb_controller.planning.steady import steady_state
from pb_proto.errors import InputError
from support.scatter import scatter
from support.sites import make_site

NONE_M = np.zeros((0, 3))
ROOM_M = (np.random.default_rng(7).random((16, 2)) * [12, 8]).round(3)
# Each pair takes a beacon of its own.
PAIRS_M = [[x + side, 0] for x in (0, 20, 40) for side in (-1, 1)]


def sustained(site):
    return steady_state(site).margin.min() >= site.settings.plan.margin


def power_w(site):
    return steady_state(site).power_w.sum()


def test_it_beats_clustering_and_repeats_by_seed():
    bare, shares = make_site(ROOM_M, NONE_M), []
    planned = place(bare, 5, progress=lambda stage, done: shares.append(done))
    assert steady_state(planned).margin.min() >= 0.2
    assert power_w(planned) < 0.9 * power_w(place(bare, 5, "chebyshev"))
    assert np.array_equal(planned.beacons.position_m, place(bare, 5).beacons.position_m)
    assert 0 == min(shares) < max(shares) <= 1


def test_a_lone_beacon_stands_where_both_devices_get_just_their_need():
    site = make_site([[0, 0], [3, 0]], NONE_M)
    site = replace(site, devices=replace(site.devices, activity=np.array([0.8, 0.1])))
    heavy_w, light_w = site.harvesters.required_w(site.devices.mean_draw_w)
    best_m = 3 / (1 + (heavy_w / light_w) ** (1 / 2.7))
    assert place(site, 1).beacons.position_m[0] == pytest.approx([best_m, 0, 0], abs=0.01)


def test_bounds_height_keep_out_and_installed_beacons_are_honoured():
    plan = {
        "bounds": {"x": [1, 11], "y": [1, 7]},
        "height_m": 1.0,
        "keep_out": [{"x": [4, 8], "y": [0, 5]}],
    }
    planned = place(make_site(ROOM_M, [[6, 2.0004, 0.5]], plan=plan), 5)
    installed_m, *added_m = planned.beacons.position_m.tolist()
    assert (planned.beacons.ids[0], installed_m, len(added_m)) == ("b0", [6, 2.0004, 0.5], 4)
    for x, y, z in added_m:
        assert (1 <= x <= 11, 1 <= y <= 7, z, 4 <= x <= 8 and y <= 5) == (True, True, 1, False)


@pytest.mark.parametrize("method", ["optimized", "chebyshev"])
def test_each_beacon_takes_its_own_candidate_point(tmp_path, method):
    mounts = tmp_path / "mounts.csv"
    mounts.write_text("id,x,y\na,0,1\nb,9,0\nc,20,1\nd,40,-1\ne,40,9\n")
    bare = make_site(PAIRS_M, NONE_M, plan={"candidates": mounts})
    found_m = sorted(place(bare, 3, method).beacons.position_m.tolist())
    assert found_m == [[0, 1, 0], [20, 1, 0], [40, -1, 0]]
    assert len(np.unique(place(bare, 5, method).beacons.position_m, axis=0)) == 5
    with pytest.raises(InputError, match="do not fit on 5"):
        place(bare, 6, method)


@pytest.mark.parametrize(
    "devices_m",
    [[[3, 4]], [[3, 4]] * 5, [[1, 1, z] for z in range(5)], [[5e6 + x, 4e5] for x in range(5)]],
    ids=["single", "duplicate", "stacked", "collinear, in survey coordinates"],
)
def test_degenerate_layouts_are_sustained(devices_m):
    assert sustained(place(make_site(devices_m, NONE_M), 2))


def test_exposure_moves_beacons_away_from_people():
    devices_m, limit_w_m2 = [[-1.5, 0], [1.5, 0]], 1.0
    limited = {
        "exposure": {"limit": limit_w_m2, "points": [[0, 0]]},
        "plan": {"bounds": {"x": [-3, 3], "y": [-3, 3]}},
    }
    assert not sustained(make_site(devices_m, [[0, 0]], **limited))
    planned = place(make_site(devices_m, NONE_M, **limited), 1)
    distance_m = np.linalg.norm(planned.beacons.position_m[0])
    assert sustained(planned)
    assert steady_state(planned).peak_w[0] * 6 / (4 * np.pi * distance_m**2) <= limit_w_m2


def test_failsafe_power_alone_keeps_within_the_exposure_limit():
    exposure = {"limit": 2.0, "points": [[0, 0], [20, 0], [40, 0]]}
    bare = make_site(PAIRS_M, NONE_M, exposure=exposure, beacon={"failsafe_w": 2.0})
    for method in ("optimized", "kmeans"):
        distance_m = cdist(exposure["points"], place(bare, 3, method).beacons.position_m[:, :2])
        assert (2.0 * 6 / (4 * np.pi * distance_m**2)).sum(axis=1).max() <= 2.0


def test_too_few_beacons_save_the_devices_that_count_most():
    bare = make_site(PAIRS_M, NONE_M)
    bare = replace(bare, devices=replace(bare.devices, priority=np.array([1, 1, 1, 1, 5, 5.0])))
    planned = place(bare, 1)
    assert steady_state(planned).starved.tolist() == [True] * 4 + [False] * 2
    assert count_that_would_do(planned, 0, "optimized") == 3


@pytest.mark.parametrize("method", ["optimized", "chebyshev"])
def test_the_fewest_beacons(method):
    planned = place_fewest(make_site(PAIRS_M, [[0, 0]]), method)
    assert (len(planned.beacons), planned.beacons.ids[0]) == (3, "b0")
    assert sustained(planned)


def test_a_budget_takes_more_beacons():
    devices_m = [[0, 0], [4, 0]]
    assert len(place_fewest(make_site(devices_m, NONE_M)).beacons) == 1
    planned = place_fewest(make_site(devices_m, NONE_M, control={"budget_w": 1.0}))
    assert (len(planned.beacons), sustained(planned)) == (2, True)


def test_the_search_ends_where_no_count_would_do():
    planned = place(make_site([[0, 0]], NONE_M, plan={"height_m": 200}), 1)
    assert count_that_would_do(planned, 0, "optimized") is None


@pytest.mark.slow
def test_a_site_of_many_patches_is_well_ahead_of_chebyshev(monkeypatch):
    monkeypatch.setattr(
        "pb_controller.planning.gradient.sweeps._SWEEP_WORK", 1
    )  # as on the largest sites
    bare = make_site(scatter("uniform", 200, 0)[0], NONE_M)
    planned = place(bare, 60)
    assert (len(planned.beacons), sustained(planned)) == (60, True)
    assert power_w(planned) < 0.7 * power_w(place(bare, 60, "chebyshev"))


def test_many_patches_share_the_candidate_points(tmp_path, monkeypatch):
    monkeypatch.setattr("pb_controller.planning.gradient.sweeps._SWEEP_WORK", 1)
    devices_m, mounts_m = (each.round(3) for each in scatter("uniform", 120, 150))
    mounts = tmp_path / "mounts.csv"
    rows = (f"m{row},{x},{y}\n" for row, (x, y, _) in enumerate(mounts_m))
    mounts.write_text("id,x,y\n" + "".join(rows))
    bare = make_site(devices_m, NONE_M, plan={"candidates": mounts})
    planned = place(bare, 50)
    distance_m = cdist(planned.beacons.position_m, mounts_m)
    assert (distance_m.min(axis=1).max(), len(set(distance_m.argmin(axis=1)))) == (0, 50)
    assert (sustained(planned), sustained(place(bare, 50, "kmeans"))) == (True, False)


def test_patches_need_no_devices_by_beacons_array():
    site = make_site(*scatter("uniform", 10_000, 3000))
    tracemalloc.start()
    placement = Placement(site, Floor.of(site), np.ones(3000, bool))
    cut = placement.patch_of(placement.neighbours(0))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert cut.patch.links < 10_000
    assert peak_bytes < 10_000 * 3000 * 4


def test_moves_rescue_first_then_save_power_and_stop_when_none_pays():
    site = make_site(PAIRS_M, [[0, 0], [20.9, 0], [30, 0]])
    moved, moves = best_moves(site, 3)
    assert [move.beacon_id for move in moves] == ["b2", "b1"]
    assert moved.beacons.position_m[:, 0] == pytest.approx([0, 20, 40], abs=0.05)
    assert moves[0].before.starved.sum() - moves[0].after.starved.sum() == 2
    assert moves[1].saved_w == pytest.approx(power_w(best_moves(site, 1)[0]) - power_w(moved))


@pytest.mark.slow
def test_moves_on_a_large_site_save_what_they_claim():
    devices_m = scatter("uniform", 600, 0)[0]
    site = place(make_site(devices_m, NONE_M), 240, "kmeans")
    moved, moves = best_moves(site, 1)
    assert (moved.beacons.position_m != site.beacons.position_m).any(axis=1).sum() == 1
    assert moves[0].saved_w > 0.5
    assert exact_power_w(site) - exact_power_w(moved) == pytest.approx(moves[0].saved_w, rel=0.1)


def exact_power_w(site):
    gain = (
        2.37143069e-3 * cdist(site.devices.position_m, site.beacons.position_m).clip(0.25) ** -2.7
    )
    rows = gain / site.harvesters.required_w(site.devices.mean_draw_w)[:, None]
    return linprog(np.ones(rows.shape[1]), -rows, -np.ones(len(rows)), bounds=(0, 4)).fun


def test_mobile_beacons_follow_their_devices_and_then_rest():
    site, mobile = (
        make_site(PAIRS_M, [[0.7, 0, 0], [20, 0, 0], [35, 0, 1]]),
        np.array([0, 1, 1]) > 0,
    )
    target_m = relocate(site, mobile)
    assert np.array_equal(target_m, relocate(site, mobile))
    assert target_m[0].tolist() == [0.7, 0, 0]
    assert target_m[1:] == pytest.approx(np.array([[20, 0, 0], [40, 0, 1]]), abs=0.1)
    assert np.array_equal(relocate(make_site(PAIRS_M, target_m), mobile), target_m)


def test_on_a_large_site_the_starved_come_first_and_the_rest_take_turns(monkeypatch):
    monkeypatch.setattr("pb_controller.planning.relocate._MOST_PATCHES", 2)
    beacons_m = np.array([[10.0 * row + 0.5, 0, 0] for row in range(150)])
    beacons_m[77, 0] += 3.5
    site = make_site([[10 * row + side, 0] for row in range(150) for side in (-1, 1)], beacons_m)
    first, second = (relocate(site, np.ones(150, bool), turn) for turn in (0, 1))
    assert [first[77, 0], second[77, 0]] == pytest.approx([770, 770], abs=0.2)
    assert not np.array_equal(first != beacons_m, second != beacons_m)
