from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from pb_controller.model.waveform import Waveform
from pb_controller.planning.zoning import split
from pb_controller.safety.limits import Limits, OnAir
from support.sites import make_site
from support.slots import Core, run, told

AREA = {"x": [1, 2.5], "y": [1, 3], "z": [0, 2]}
POINT = [3.5, 0.5, 1]
PEOPLE_M = np.array([POINT, *product(*(np.linspace(*AREA[axis], 7) for axis in "xyz"))])


def guard(site, wanted, standing_w):
    return Limits.of(site).permit(wanted, OnAir.after(Waveform.steady(standing_w)))


def worst_w_m2(beacons_m, power_w):
    """Written out, so that it shares nothing with the code under test."""
    distance_m = np.linalg.norm(PEOPLE_M[:, None] - beacons_m, axis=2)
    distance_m = np.where(power_w > 0, distance_m, 1.0)  # one that is off may be anywhere
    return (6 * power_w / (4 * np.pi * distance_m**2)).sum(axis=1).max()


@st.composite
def sites(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    coarse = [{}, {"min_power_w": 4}, {"min_power_w": 0.5, "step_w": 0.5}, {"failsafe_w": 0.002}]
    site = make_site(
        rng.random((8, 3)) * [5, 4, 1],
        rng.random((4, 3)) * [5, 4, 3],
        exposure={
            "limit": draw(st.sampled_from([0.1, 1.0, 10.0])),
            "areas": [AREA],
            "points": [POINT],
        },
        beacon=draw(st.sampled_from(coarse)),
        control={
            "policy": draw(st.sampled_from(["predictive", "lp", "approx"])),
            "budget_w": draw(st.sampled_from([None, 0.5, 6.0])),
        },
    )
    # Loading refuses a site whose failsafe powers alone are too much.
    limit_w_m2 = site.settings.exposure_limit_w_m2
    assume(
        site.exposure is None or site.exposure.at_most(site.beacons.failsafe_w).max() < limit_w_m2
    )
    return site


def assert_safe(site, setpoints, still_on_air_w):
    beacons, level_w = site.beacons, setpoints.level_w
    assert ((level_w == 0) | ((level_w >= beacons.min_power_w) & (level_w <= 4))).all()
    assert ((setpoints.duty > 0) & (setpoints.duty <= 1)).all()
    assert np.maximum(setpoints.mean_w, beacons.failsafe_w).sum() <= (
        site.settings.control.budget_w or 16
    )
    mixed_w = np.maximum(np.maximum(level_w, still_on_air_w), beacons.failsafe_w)
    assert worst_w_m2(beacons.position_m, mixed_w) <= site.settings.exposure_limit_w_m2


def four(values):
    return st.lists(values, min_size=4, max_size=4).map(np.array)


@given(sites(), four(st.floats() | st.floats(0, 4)), four(st.floats() | st.floats(0, 1)))
def test_the_guard_makes_anything_safe(site, level_w, duty):
    assert_safe(site, guard(site, Waveform(level_w, duty), site.beacons.failsafe_w), 0.0)


@given(sites(), st.data())
def test_no_input_yields_a_setpoint_over_a_limit(site, data):
    core, before_w = Core(site), np.zeros(4)
    for _ in range(4):
        energies_j = data.draw(st.lists(st.floats(-1, 2) | st.just(0.0), max_size=8))
        fixed_w = data.draw(four(st.just(np.nan) | st.floats(0, 100)))
        offline = data.draw(four(st.booleans()))
        setpoints = core.batteries(energies_j, fixed_w=fixed_w, offline=offline).setpoints
        # Setpoints arrive one by one, so any beacon may still be on its last.
        assert_safe(site, setpoints, before_w)
        before_w = setpoints.level_w


@given(sites(), st.integers(2, 3))
def test_zones_hold_the_limit_together_whatever_each_does(site, count):
    site = replace(
        site, devices=replace(site.devices, position_m=np.tile(site.beacons.position_m, (2, 1)))
    )
    zones = split(site, count)
    assert sorted(name for zone in zones for name in zone.devices.ids) == list(site.devices.ids)
    greedy = [
        guard(zone, Waveform.steady(zone.beacons.max_power_w), zone.beacons.failsafe_w)
        for zone in zones
    ]
    beacons_m = np.concatenate([zone.beacons.position_m for zone in zones])
    level_w = np.concatenate([setpoints.level_w for setpoints in greedy])
    assert worst_w_m2(beacons_m, level_w) <= site.settings.exposure_limit_w_m2
    assert sum(s.mean_w.sum() for s in greedy) <= (site.settings.control.budget_w or 16)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("budget_w", [None, 0.021])
def test_failsafe_powers_that_suit_a_site_suit_its_zones(seed, budget_w):
    beacons_m = np.random.default_rng(seed).random((4, 3)) * [3, 3, 0.5]
    beacons_m[:, 2] += 2.3  # above the people's heads
    site = make_site(
        beacons_m + 0.1,
        beacons_m,
        exposure={"limit": 0.1, "areas": [AREA]},
        beacon={"failsafe_w": 0.005},
        control={"budget_w": budget_w},
    )
    assert site.exposure.at_most(site.beacons.failsafe_w).max() < 0.1
    for zone in split(site, 3):
        assert zone.exposure.at_most(zone.beacons.failsafe_w).max() <= 0.1
        assert zone.beacons.failsafe_w.sum() <= (zone.settings.control.budget_w or 16)


def test_safety_wins_and_the_device_that_pays_is_named():
    people = {"limit": 1.0, "points": [[0.5, 0]]}
    result = run(make_site([[0, 2], [30, 1]], [[0, 0], [30, 0]], exposure=people), 80, 40)
    short = told(result, "device_short")
    assert {event.id for event in short} == {"d0"} and "exposure limit" in short[0].reason
    assert 0 < result.outage <= 0.5
