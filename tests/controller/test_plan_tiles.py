"""The search of large sites, run here on small ones with small tiles."""

import threading

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from pb_controller.planning.assess import Assessment
from pb_controller.planning.fewest import count_that_would_do
from pb_controller.planning.place import place
from pb_controller.planning.report import how_many_would_do, summary
from pb_controller.planning.steady import steady_state
from pb_controller.planning.tiles import passes
from support.scatter import scatter
from support.sites import make_site

NONE_M = np.zeros((0, 3))
DEVICES_M = scatter("uniform", 400, 0)[0]  # on 53 x 53 m


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr("pb_controller.planning.place._TILED_BEACONS", 1)
    monkeypatch.setattr(passes, "_TILE_POINTS", 300)
    monkeypatch.setattr(passes, "_FEWEST_TILE_BEACONS", 20)


def test_the_plan_is_the_same_on_any_number_of_cores_and_far_ahead_of_chebyshev(monkeypatch):
    bare = make_site(DEVICES_M, NONE_M)
    plans = []
    for cores in (1, 3):
        monkeypatch.setattr(passes, "_cores", lambda cores=cores: cores)
        plans.append(place(bare, 120))
    assert np.array_equal(*(each.beacons.position_m for each in plans))
    steady = steady_state(plans[0])
    assert (len(plans[0].beacons), steady.margin.min() >= 0.2) == (120, True)
    # Descents alone, without exchanges, reach 0.63.
    assert steady.power_w.sum() < 0.6 * steady_state(place(bare, 120, "chebyshev")).power_w.sum()


def test_tiles_honour_the_floor_installed_beacons_and_people(monkeypatch):
    monkeypatch.setattr(passes, "repair", lambda *_: None)
    monkeypatch.setattr("pb_controller.planning.place._rebalance", lambda *_: None)
    installed_m = [[10, 10.0004, 0.5], [22, 22, 0]]
    people_m = DEVICES_M[::10, :2] + 1
    bare = make_site(
        DEVICES_M,
        installed_m,
        plan={"height_m": 1.0, "keep_out": [{"x": [20, 23], "y": [0, 60]}]},
        exposure={"limit": 1.0, "points": people_m.tolist()},
    )
    planned = place(bare, 130)
    assert planned.beacons.position_m[:2].tolist() == installed_m
    x_m, _, z_m = planned.beacons.position_m[2:].T
    assert (z_m == 1).all()
    assert not ((x_m >= 20) & (x_m <= 23)).any()
    steady = steady_state(planned)
    assert steady.margin.min() >= 0.1
    distance_m = cdist(people_m, planned.beacons.position_m[:, :2])
    assert (steady.peak_w * 6 / (4 * np.pi * distance_m**2)).sum(axis=1).max() <= 1.001


def test_more_beacons_than_places_for_them():
    devices_m = np.repeat([[0, 0], [9, 0], [5e6, 4e5]], 4, axis=0)
    planned = place(make_site(devices_m, NONE_M), 90)
    assert (len(planned.beacons), steady_state(planned).starved.any()) == (90, False)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_interrupt_or_a_failed_tile_stops_the_others_and_leaves_no_thread(monkeypatch, error):
    stopped = []
    started = threading.Barrier(2, timeout=60)
    first = threading.Lock()
    second = threading.Lock()

    def search(tile, start, shares, last, rng, stop):
        if first.acquire(blocking=False):
            started.wait()
            stopped.append(stop.wait(60))
            return start
        if second.acquire(blocking=False):
            started.wait()
        raise error

    monkeypatch.setattr(passes, "_cores", lambda: 2)
    monkeypatch.setattr(passes, "search", search)
    threads = threading.active_count()
    with pytest.raises(error):
        place(make_site(DEVICES_M, NONE_M), 120)
    assert (stopped, threading.active_count()) == ([True], threads)


@pytest.mark.parametrize(("limit_w_m2", "all_have_it"), [(2.0, True), (0.1, False)])
def test_quick_peak_powers_keep_the_limit_and_reach_the_same_verdict(
    monkeypatch, limit_w_m2, all_have_it
):
    people_m = [[5.0, 5.0, 1.0], [12.0, 14.0, 1.0]]
    bare = make_site(scatter("uniform", 60, 0)[0], NONE_M)
    beacons_m = place(bare, 30, "chebyshev").beacons.position_m
    exposure = {"limit": limit_w_m2, "points": people_m}
    site = make_site(bare.devices.position_m, beacons_m, exposure=exposure)
    best = steady_state(site)
    assert "may be higher" not in " ".join(summary(Assessment(site)))
    monkeypatch.setattr("pb_controller.planning.steady._VAST_SITE_DEVICES", 1)
    quick = steady_state(site)
    assert "may be higher" in " ".join(summary(Assessment(site)))
    assert (best.margin.min() >= 0.1, quick.margin.min() >= 0.1) == (all_have_it, all_have_it)
    assert np.array_equal(quick.starved, best.starved)
    density_w_m2 = (quick.peak_w * 6 / (4 * np.pi * cdist(people_m, beacons_m) ** 2)).sum(axis=1)
    assert 0.9 * limit_w_m2 < density_w_m2.max() <= limit_w_m2 * (1 + 1e-9)


def test_a_very_large_plan_that_falls_short_is_not_searched_for_a_count(monkeypatch):
    planned = make_site([[0, 0], [40, 0]], [[0, 0]])
    for module in ("fewest", "report"):
        monkeypatch.setattr(f"pb_controller.planning.{module}.MOST_DEVICES_FOR_A_COUNT", 1)
    assert count_that_would_do(planned, 0, "optimized") is None
    assert "--beacons auto" in "".join(how_many_would_do(Assessment(planned), None))
