"""The exposure field, held against the density at sampled points."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pb_controller.model.antennas import Pattern
from pb_controller.model.zones import ZoneMap
from pb_controller.solvers.problem import ESSENTIAL_W, Problem
from pb_controller.solvers.solve import solve
from support.offices import make_office, with_columns, with_walls
from support.sites import make_site

AT_1M = 6 / (4 * math.pi)
ONE_WATT = np.ones(1)


def density_w_m2(beacon_m, beacon=None, **exposure):
    site = make_site(
        [[9, 9]], [beacon_m], beacon=beacon or {}, exposure={"limit": 1e-3, **exposure}
    )
    return site.exposure.at_most(ONE_WATT).max()


def test_there_is_no_least_distance():
    assert density_w_m2([0.08, 0, 0], points=[[0, 0, 0]]) == pytest.approx(AT_1M / 0.08**2)


def test_a_point_without_a_height_is_a_column():
    assert density_w_m2([0, 0, 2.3], points=[[0, 0]]) == pytest.approx(AT_1M / 0.3**2)
    assert density_w_m2([0, 0, 2.3], points=[[0, 0, 0]]) == pytest.approx(AT_1M / 2.3**2)


def test_ground_reflection_raises_density_and_keep_out():
    found = density_w_m2([1, 0, 0], points=[[0, 0, 0]], ground_reflection=True)
    assert found == pytest.approx(2.56 * AT_1M)
    for reflection, expected_m in ((False, 0.43702), (True, 1.6 * 0.43702)):
        site = make_site([[1, 0]], [[0, 0]], exposure={"ground_reflection": reflection})
        assert site.keep_out_m == pytest.approx([expected_m], rel=1e-4)


def test_no_credit_for_a_wall_and_little_for_the_back_of_a_beam():
    def behind(**beacon):
        return density_w_m2([1, 0, 0], {"beamwidth_deg": 60, **beacon}, points=[[0, 0, 0]]) / AT_1M

    assert behind(azimuth_deg=180) == pytest.approx(1)
    assert behind(azimuth_deg=150) == pytest.approx(10**-0.3)
    assert behind(azimuth_deg=0) == pytest.approx(10**-0.6)
    assert behind() == pytest.approx(1)  # it may point anywhere
    site = make_site([[9, 9]], [[1, 0, 0]], exposure={"limit": 1, "points": [[0, 0, 0]]})
    walled = with_walls(site, [[0.5, -5, 0.5, 5]], ["metal"])
    assert walled.exposure.at_most(ONE_WATT) == pytest.approx([AT_1M])


@settings(max_examples=8)
@given(seed=st.integers(0, 9999), by_pattern=st.booleans())
def test_no_point_of_a_cell_gets_more_than_the_bound(seed, by_pattern):
    rng = np.random.default_rng(seed)
    count = 40
    site = make_site([[9, 9]], rng.uniform(-3, 3, (count, 3)))
    lobes_db = [np.minimum(np.abs(np.arange(360) - at), 90) / 4.0 for at in (rng.uniform(0, 40), 0)]
    site = with_columns(
        replace(site, patterns={"p": Pattern(9.0, *lobes_db)}),
        azimuth_deg=rng.uniform(0, 360, count),
        tilt_deg=rng.uniform(-90, 90, count),
        beamwidth_deg=rng.uniform(10, 200, count),
        pattern=["p" if by_pattern else ""] * count,
    )
    centre_m = rng.uniform(-3, 3, (30, 3))
    half_m = rng.uniform(0, 1, (30, 3)) * rng.choice([0, 0.2, 1], (30, 1))
    bound = site.density.field(centre_m, half_m, site.antennas).matrix
    points_m = centre_m + half_m * rng.uniform(-1.5, 1.5, (60, 30, 3)).clip(-1, 1)
    offset_m = points_m[:, :, None] - site.beacons.position_m
    gain = site.antennas.gain_towards(offset_m, np.arange(count))
    real = gain / (4 * math.pi * (offset_m**2).sum(axis=-1))
    assert (real <= bound * (1 + 1e-9)).all()
    pairs = site.density.at_most(
        centre_m, half_m, site.antennas, np.arange(30)[:, None], np.arange(count)
    )
    assert pairs == pytest.approx(bound)


def test_a_large_site_has_no_least_distance_even_where_beacons_crowd():
    rng = np.random.default_rng(0)
    beacons_m = np.r_[rng.uniform(0, 60, (260, 3)), rng.normal([30, 30, 1], 0.05, (40, 3))]
    site = with_columns(make_site([[0, 0]], beacons_m), gain_dbi=rng.uniform(0, 10, 300))
    centre_m = np.r_[rng.uniform(0, 60, (700, 3)), [[30, 30, 1]], beacons_m[:3] + 0.03]
    field = site.density.field(centre_m, 0 * centre_m, site.antennas)
    squared_m2 = ((centre_m[:, None] - beacons_m) ** 2).sum(axis=2)
    exact = 10 ** (site.beacons.gain_dbi / 10) / (4 * math.pi * squared_m2)
    assert field.far is not None
    for power_w in (np.ones(300), np.r_[np.ones(260), np.zeros(40)], np.eye(300)[299]):
        assert (field.at_least(power_w) <= exact @ power_w * (1 + 1e-9)).all()
        assert (field.at_most(power_w) >= exact @ power_w * (1 - 1e-9)).all()
        assert field.at_most(power_w) == pytest.approx(exact @ power_w, rel=1e-3)
    assert field.transpose_at_most(np.ones(704)) == pytest.approx(exact.sum(axis=0), rel=1e-3)


def test_a_beacon_inside_an_occupied_place_is_barred_and_the_others_work():
    area = {"x": [0, 1], "y": [0, 1]}
    site = make_site([[2, 0.5, 1]], [[0.5, 0.5, 1], [4, 0.5, 1]], exposure={"areas": [area]})
    assert site.barred.tolist() == [True, False]
    need_w = site.links.apply(np.array([0, 2.0]))
    allowance = np.full(len(site.exposure.near_gain), 10.0)
    limits = np.zeros(2), site.beacons.max_power_w, site.exposure, allowance
    power_w = solve(Problem(site.links, need_w, np.array([ESSENTIAL_W]), *limits)).power_w
    assert power_w == pytest.approx([0, 2], abs=1e-4)


def test_areas_have_their_own_limits_and_may_be_vacant():
    areas = [
        {"x": [1, 1], "y": [0, 0], "limit": 0.5},
        {"x": [0, 0], "y": [0, 0], "sensor": "room"},
        {"x": [50, 50], "y": [0, 0], "limit": 0, "sensor": "ward"},
    ]
    site = make_site([[9, 9]], [[0, 0, 1]], exposure={"limit": 1, "areas": areas})
    assert site.exposure.at_most(ONE_WATT) == pytest.approx([AT_1M / 0.5])
    assert not site.barred.any()
    assert site.exposure_when(np.ones(3, bool)) is None
    for vacant in ([True, False, True], [True, True, False]):
        assert site.barred_when(np.array(vacant)).all()
        assert site.exposure_when(np.array(vacant)).at_most(1e-5 * ONE_WATT).max() > 1


def test_zones_with_beams_keep_the_limit_together_and_see_each_other_through_walls():
    exposure = {"limit": 0.2, "areas": [{"x": [0, 20], "y": [0, 12], "z": [0, 1.8]}]}
    whole = make_office(4, 2, exposure=exposure)
    whole = with_columns(whole, gain_dbi=np.linspace(4, 12, 8))
    names = np.repeat(["west", "east"], 4)
    zone_map = ZoneMap.of(whole.beacons, names, np.full(8, 0.01))
    power_w = np.zeros(8)
    for name in ("west", "east"):
        own = np.flatnonzero(names == name)
        own_settings = whole.settings.model_copy(update={"name": name})
        zone = replace(
            whole, settings=own_settings, beacons=whole.beacons.take(own), zones=zone_map
        )
        power_w[own] = 0.2 / zone.exposure.at_most(np.ones(4)).max()
        expected = whole.links.matrix[:, zone.neighbour_rows]
        assert zone.neighbour_links.matrix == pytest.approx(expected)
    # The weights are equal, so equal powers use all of the limit in the worst cell.
    assert whole.exposure.at_most(power_w).max() == pytest.approx(0.2)
