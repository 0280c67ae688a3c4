"""Beams and walls in links, held against plain geometry that shares no code with the channel."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pb_controller.model.antennas import Pattern
from pb_controller.model.channel import CHANNELS, DistanceChannel
from pb_controller.model.settings.radio import RadioSettings
from pb_controller.model.walls import MATERIALS, Walls
from pb_controller.model.warnings import radio_warnings
from pb_proto.errors import InputError
from support.offices import DATA_SHEET, make_office, with_columns, with_walls
from support.sites import make_site

FRIIS_AT_1M_DB = 20 * math.log10(299_792_458 / 915e6 / (4 * math.pi))


def gains_db(site):
    return 10 * np.log10(site.links.matrix[:, 0])


def beam_dbi(points_m, radio=None, patterns=None, **beacon):
    """The antenna gain that the links to these points, from a beacon at the origin, imply."""
    radio = DATA_SHEET["radio"] | (radio or {})
    site = make_site(points_m, [[0, 0, 0]], radio=radio, beacon=beacon)
    site = replace(site, patterns=patterns or {})
    return gains_db(site) - FRIIS_AT_1M_DB + 20 * np.log10(np.linalg.norm(points_m, axis=1))


def towards(azimuth_deg, up_deg=0.0):
    azimuth, up = np.radians([azimuth_deg, up_deg])
    return [3 * np.cos(up) * np.cos(azimuth), 3 * np.cos(up) * np.sin(azimuth), 3 * np.sin(up)]


def crossed_loss_db(source_m, target_m, walls):
    def side(a, b, c):
        return (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])

    return sum(
        loss_db
        for (a, b), loss_db in zip(walls.segments_m, walls.loss_db, strict=True)
        if side(a, b, source_m) * side(a, b, target_m) < 0
        and side(source_m, target_m, a) * side(source_m, target_m, b) < 0
    )


def test_a_beam_loses_3_db_at_half_its_width_and_30_db_behind():
    points = [towards(90), towards(120), towards(90, -30), towards(60, 30), towards(270)]
    found = beam_dbi(points, gain_dbi=8, beamwidth_deg=60, azimuth_deg=90)
    assert found == pytest.approx([8, 5, 5, 2, -22])


def test_a_positive_tilt_points_down():
    found = beam_dbi([towards(0, -90), towards(77, 90)], gain_dbi=8, beamwidth_deg=60, tilt_deg=90)
    assert found == pytest.approx([8, -22])
    aimed = {"gain_dbi": 8, "beamwidth_deg": 60, "azimuth_deg": 200, "tilt_deg": 20}
    assert beam_dbi([towards(200, -20), towards(200, 10)], **aimed) == pytest.approx([8, 5])


def test_a_pattern_runs_clockwise_and_down_and_brings_its_gain():
    degrees = np.arange(360.0)
    lopsided_db = np.where(degrees < 180, degrees / 10, (360 - degrees) / 5)
    options = {"patterns": {"p": Pattern(12.0, lopsided_db, lopsided_db)}, "pattern": "p"}
    points = [towards(90), towards(70), towards(110), towards(90, -20), towards(90, 20)]
    assert beam_dbi(points, azimuth_deg=90, **options) == pytest.approx([12, 10, 8, 10, 8])
    assert beam_dbi(points[:1], azimuth_deg=90, gain_dbi=9, **options) == pytest.approx([9])


def test_reflections_fill_the_back_and_polarisation_costs_everywhere():
    radio = {"reflection_dbi": -4, "polarisation_loss_db": 3}
    found = beam_dbi([towards(0), towards(180)], radio, gain_dbi=8, beamwidth_deg=60)
    assert found == pytest.approx([5, -7])


def test_reflections_get_round_a_metal_wall():
    radio = DATA_SHEET["radio"] | {"reflection_dbi": -4}
    site = make_site([[1, 0], [-1, 0]], [[0, 0]], radio=radio, beacon=DATA_SHEET["beacon"])
    site = with_walls(site, [[0.5, -1, 0.5, 1], [-0.5, -1, -0.5, 1]], ["metal", "metal"])
    assert gains_db(site) - FRIIS_AT_1M_DB == pytest.approx([8 - 20, -4 - 10])


def test_each_node_has_its_own_gain_also_beside_a_measured_reference():
    site = make_site([[1, 0], [0, 1]], [[0, 0], [1, 1]], radio={"reference_gain_db": -30})
    site = with_columns(site, gain_dbi=[np.nan, 10 * math.log10(60)])
    site = replace(site, devices=replace(site.devices, gain_dbi=np.array([np.nan, 0.0])))
    assert site.links.matrix == pytest.approx(np.array([[1e-3, 1e-2], [2.5e-4, 2.5e-3]]))
    assert site.links.near_source.tolist() == [[1, 0], [1, 0]]
    assert site.eirp_w == pytest.approx([24, 240])


def test_own_gains_reach_the_far_field_of_a_large_site():
    rng = np.random.default_rng(0)
    site = make_site(rng.uniform(0, 100, (800, 2)), rng.uniform(0, 100, (300, 2)))
    site = with_columns(site, gain_dbi=rng.uniform(0, 15, 300))
    apart_m = np.linalg.norm(site.devices.position_m[:, None] - site.beacons.position_m, axis=2)
    exact = 2.37143069e-3 / 6 * 10 ** (site.beacons.gain_dbi / 10) * apart_m.clip(0.25) ** -2.7
    power_w = rng.random(300)
    weights = rng.random(800)
    assert site.links.far is not None
    assert site.links.apply(power_w) == pytest.approx(exact @ power_w, rel=2e-4)
    assert site.links.transpose_at_most(weights) == pytest.approx(weights @ exact, rel=2e-4)


def test_eirp_sets_the_power_and_an_on_off_beacon_stays_one():
    def rated(**beacon):
        site = make_site([[1, 0]], [[0, 0]], beacon={"eirp_w": 3, "gain_dbi": 10, **beacon})
        beacons = site.rated(site.beacons)
        return beacons.min_power_w[0], beacons.max_power_w[0]

    assert rated() == pytest.approx((0, 0.3))
    assert rated(min_power_w=3, max_power_w=3) == pytest.approx((0.3, 0.3))
    assert rated(eirp_w=100, min_power_w=5) == pytest.approx((5, 10))
    with pytest.raises(InputError, match=r"b0: eirp_w = 3 is 0.3 W .* below its failsafe_w"):
        rated(failsafe_w=1)


@settings(max_examples=10)
@given(seed=st.integers(0, 9999))
def test_each_wall_in_the_way_costs_its_loss(seed):
    rng = np.random.default_rng(seed)
    walls = Walls(rng.uniform(0, 30, (12, 2, 2)), rng.uniform(1, 9, 12), np.full(12, "x"))
    # A point within a millimetre of a wall is on it, which the plain geometry does not know.
    points_m = rng.uniform(0, 30, (200, 3))
    along = np.diff(walls.segments_m, axis=1)[:, 0] @ [1, 1j]
    offset = (points_m[:, None, :2] - walls.segments_m[:, 0]) @ [1, 1j]
    points_m = points_m[np.abs((offset / along).imag * np.abs(along)).min(axis=1) > 0.002]
    targets_m = points_m[:20]
    sources_m = points_m[20:110]
    targets = rng.integers(20, size=300)
    sources = rng.integers(90, size=300)
    found_db = walls.loss_between_db(targets_m, sources_m, targets, sources)
    ends = zip(sources_m[sources], targets_m[targets], strict=True)
    expected_db = [crossed_loss_db(*pair, walls) for pair in ends]
    assert found_db == pytest.approx(expected_db)


@pytest.mark.parametrize("direction", [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)])
@pytest.mark.parametrize("flipped", [False, True])
def test_a_path_through_a_joint_crosses_one_wall(direction, flipped):
    joint = 2 * np.array(direction, float)
    across = joint[::-1] * [1, -1]
    second = [joint + across, joint] if flipped else [joint, joint + across]
    site = make_site([2 * joint], [[0, 0]], radio=DATA_SHEET["radio"])
    walled = with_walls(site, [[joint - across, joint], second], ["brick", "brick"])
    assert gains_db(site) - gains_db(walled) == pytest.approx([4])


@pytest.mark.parametrize(("azimuth_deg", "expected_db"), [(0, [0, 7, 0]), (180, [7, 0, 0])])
def test_a_beacon_on_a_wall_is_on_the_side_that_it_faces(azimuth_deg, expected_db):
    beacon = {"beamwidth_deg": 90, "azimuth_deg": azimuth_deg}
    site = make_site([[2, 1], [-2, 1], [0, 3]], [[0, 1]], radio=DATA_SHEET["radio"], beacon=beacon)
    walled = with_walls(site, [[0, -5, 0, 1], [0, 1, 0, 5]], ["concrete", "concrete"])
    assert gains_db(site) - gains_db(walled) == pytest.approx(expected_db)


def test_concrete_costs_more_at_a_higher_frequency():
    losses_db = [MATERIALS["concrete"].loss_db(hz) for hz in (915e6, 2.4e9)]
    assert losses_db == pytest.approx([7, 13.2], abs=0.1)


def test_the_default_exponent_does_not_count_walls_twice():
    assert RadioSettings().path_loss_exponent == 2.7
    assert RadioSettings(walls="w.csv").path_loss_exponent == 2
    assert RadioSettings(walls="w.csv", path_loss_exponent=2.7).path_loss_exponent == 2.7
    assert RadioSettings(walls="w.csv").model_dump(exclude_unset=True).keys() == {"walls"}


@pytest.mark.parametrize(("walls", "least_share"), [(True, 0.95), (False, 0.85)])
def test_a_large_site_keeps_its_strongest_links_and_never_promises_more(walls, least_share):
    site = make_office(15, 15, walls=walls)
    links = site.links
    rows = np.arange(0, len(site.devices), 29)
    every = site.channel.gain(site.devices.position_m, site.antennas, rows[:, None], np.arange(225))
    assert links.near_gain.shape[1] < 225
    real = np.take_along_axis(every, links.near_source[rows], 1)
    assert links.near_gain[rows, :24] == pytest.approx(real[:, :24])
    assert (links.near_gain[rows] <= real * (1 + 1e-9)).all()
    assert links.near_gain[rows, 0] == pytest.approx(every.max(axis=1))
    share = links.apply(np.ones(225))[rows] / every.sum(axis=1)
    assert least_share < share.min() <= share.max() <= 1


def test_a_channel_is_chosen_by_name(monkeypatch):
    def halved(propagation):
        return DistanceChannel(replace(propagation, law=propagation.law.times(0.5)))

    monkeypatch.setitem(CHANNELS, "halved", halved)
    plain, own = (make_office(2, 1, radio={"channel": name}) for name in ("distance", "halved"))
    assert own.links.matrix == pytest.approx(plain.links.matrix / 2)
    assert plain.channel.distance_law(plain.antennas) is not None
    assert (office := make_office(2, 1)).channel.distance_law(office.antennas) is None
    with pytest.raises(InputError, match="multi-wall or distance"):
        _ = make_office(2, 1, radio={"channel": "rays"}).links


def warnings_of(site):
    return " | ".join(radio_warnings(site))


def test_measurements_above_the_stated_antennas_are_questioned():
    places = [[1, 0], [0, 4], [8, 0]], [[0, 0]]
    assert not warnings_of(make_site(*places, radio={"reference_gain_db": -25}))
    assert "10.0 dB above" in warnings_of(make_site(*places, radio={"reference_gain_db": -16.25}))
    site = make_site(*places)
    for devices, extra_db, warned in ((3, 4, False), (3, 10, True), (1, 10, True)):
        gains = site.links.matrix[:devices, 0] * 10 ** (extra_db / 10)
        measured = {(f"d{row}", "b0"): gain for row, gain in enumerate(gains)}
        found = warnings_of(replace(site, measured_gains=measured))
        assert ("stronger than stated" in found) == warned
    far = {("d2", "b0"): site.links.matrix[2, 0] * 10}  # only 3.7 dB above free space
    assert "stronger than stated" in warnings_of(replace(site, measured_gains=far))


def test_doubtful_beams_and_walls_are_named():
    office = make_office(2, 2)
    assert not warnings_of(office)
    assert "azimuth_deg is given for the beam of b1:" in warnings_of(
        with_columns(office, azimuth_deg=[0, np.nan, 0, 0])
    )
    assert "it is ignored" in warnings_of(with_columns(office, beamwidth_deg=[np.nan] * 4))
    assert "usually means 19 dBi" in warnings_of(with_columns(office, beamwidth_deg=[20] * 4))
    assert "counts them again" in warnings_of(make_office(2, 2, radio={"path_loss_exponent": 2.7}))
    in_mm = replace(office.walls, segments_m=office.walls.segments_m * 1000)
    assert "unit and origin" in warnings_of(replace(office, walls=in_mm))
