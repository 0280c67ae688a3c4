"""What `check` calls sustainable, its chances of starving, and the supply power."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.stats import norm

import pb_emulator
from pb_controller.planning.assess import Assessment
from pb_controller.planning.fewest import plan_site
from pb_controller.planning.place import place
from pb_controller.planning.warnings import site_warnings
from support.sites import make_site

NONE_M = np.zeros((0, 3))
GAIN_AT_1M = 2.37143069e-3
MAINS = {"idle_w": 3, "efficiency": 0.12}


def with_margin(site, margin):
    """The site with its beacons' power scaled, so that the weakest device has this margin."""
    scale = (1 + margin) / (1 + Assessment(site).steady.margin.min())
    return replace(
        site, beacons=replace(site.beacons, max_power_w=site.beacons.max_power_w * scale)
    )


def outage(site, slots=500):
    return pb_emulator.simulate(site, slots=slots, seed=0).outage


@pytest.mark.slow
@pytest.mark.timeout(600)
@settings(max_examples=8, phases=[Phase.generate])
@given(
    st.sampled_from(
        [
            {},
            {"activity": 0.1},
            {"draw_w": 30e-6},
            {"sleep_w": 6e-6, "active_w": 0.12, "activity": 2e-4},
            {"sleep_w": 6e-6, "active_w": 0.02, "activity": 2e-3, "burst_s": 0.05},
        ]
    ),
    st.sampled_from([0.101, 0.15, 0.3, 1.0]),
    st.sampled_from([1.001, 1.3, 3.0]),
    st.booleans(),
)
def test_what_is_called_sustainable_rarely_runs_empty(device, margin, store, apart):
    """Stores start at the very size that `check` asks for. Apart, every device is the weakest."""
    devices_m = np.random.default_rng(0).random((64, 2)) * [20, 12]
    beacons_m = devices_m[:20] + np.array([1, 0])
    if apart:
        devices_m = np.array([[100.0 * row, 0] for row in range(64)])
        beacons_m = devices_m + np.array([2, 0])
    site = with_margin(make_site(devices_m, beacons_m, device=device), margin)
    capacities_j = np.geomspace(1e-3, 1e3, 140)
    sized = (
        make_site(devices_m, beacons_m, device=device | {"capacity_j": j}) for j in capacities_j
    )
    least = next(
        (s for s in sized if Assessment(replace(site, devices=s.devices)).sustainable), None
    )
    assume(least is not None)
    device = device | {"capacity_j": store * least.devices.capacity_j[0]}
    site = replace(make_site(devices_m, beacons_m, device=device), beacons=site.beacons)
    assert Assessment(site).sustainable
    assert outage(site) <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("capacity_j", "margin"), [(0.05, 1.0), (0.6, 0.101)])
def test_a_store_that_is_called_too_small_does_run_empty(capacity_j, margin):
    devices_m = np.array([[100.0 * row, 0] for row in range(8)])
    site = make_site(devices_m, devices_m + np.array([2, 0]), device={"capacity_j": capacity_j})
    found = Assessment(with_margin(site, margin))
    assert (found.short.any(), found.store_too_small.all(), found.sustainable) == (
        False,
        True,
        False,
    )
    assert outage(found.site, 200) > 5e-3


@pytest.mark.parametrize(
    ("beacon_m", "beacon"),
    [([0, 0, 1], {}), ([0.05, 0, 1], {}), ([0.3, 0, 1], {"min_power_w": 4})],
    ids=["at a person", "5 cm away", "on or off, 30 cm away"],
)
def test_a_beacon_that_exposure_makes_useless_does_not_pass(beacon_m, beacon):
    site = make_site([[2, 0, 1]], [beacon_m], beacon=beacon, exposure={"points": [[0, 0]]})
    found = Assessment(site)
    assert (found.sustainable, found.limited_by_exposure.tolist()) == (False, [True])
    assert Assessment(make_site([[2, 0, 1]], [beacon_m], beacon=beacon)).sustainable


def test_the_fewest_beacons_leave_small_stores_a_wider_margin():
    bare = make_site([[0, 0], [4.6, 0]], NONE_M, device={"capacity_j": 0.6})
    tight = Assessment(plan_site(bare, 1, "kmeans"))
    assert (tight.short.any(), tight.sustainable) == (False, False)
    assert Assessment(plan_site(bare, None, "kmeans")).sustainable


def test_one_link_starves_as_often_as_it_fades_below_the_margin():
    site = with_margin(make_site([[2, 0]], [[0, 0]], radio={"scatter_db": 4}), 1.0)
    assert Assessment(site).chance_of_starving == pytest.approx([norm.cdf(-3.0103 / 4)], rel=1e-4)
    measured = replace(site, measured_gains={("d0", "b0"): GAIN_AT_1M * 2**-2.7})
    assert Assessment(measured).chance_of_starving.tolist() == [0]


@pytest.mark.parametrize(("scatter_db", "margin"), [(2, 0.2), (3, 0.5), (6, 0.1), (6, 2.0)])
def test_chances_over_several_links_agree_with_sampling(scatter_db, margin):
    beacons_m = np.array([[2, 0], [0, 2.2], [-3, 0], [0, -5]])
    site = with_margin(make_site([[0, 0]], beacons_m, radio={"scatter_db": scatter_db}), margin)
    share = np.linalg.norm(beacons_m, axis=1) ** -2.7
    fading = 10 ** (np.random.default_rng(0).normal(0, scatter_db, (200_000, 4)) / 10)
    sampled = np.mean((1 + margin) * fading @ share / share.sum() < 1)
    assert 0.9 * sampled <= Assessment(site).chance_of_starving[0] <= sampled + 0.08


def test_a_tag_needs_its_packet_in_its_interval():
    tag = {"packet_j": 2e-3, "interval_s": 60}
    found = Assessment(make_site([[3, 0], [12, 0]], [[0, 0]], device=tag))
    incident_mw = 4e3 * GAIN_AT_1M * np.array([3, 12]) ** -2.7
    harvest_mw = (
        10.73 * -np.expm1(-0.2308 * incident_mw) / (1 + np.exp(0.2308 * (5.365 - incident_mw)))
    )
    assert found.shortest_interval_s == pytest.approx(2 / harvest_mw)
    assert (found.short.tolist(), found.store_too_small.any()) == ([False, True], False)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"exposure": {}}, "nobody is protected"),
        ({"control": {"threshold_j": 5}}, "above the capacity of d0"),
        ({"device": {"reserve": 1}}, "less than one slot's draw"),
        ({"device": {"capacitance_f": 0.05, "cutoff_v": 1.8}}, "would be 6.6 V"),
    ],
)
def test_warnings(changes, words):
    quiet = {"exposure": {"points": [[5, 5]]}, "beacon": {"max_power_w": 0.05}}
    assert site_warnings(make_site([[1, 0]], [[0, 0]], **quiet)) == []
    (warning,) = site_warnings(make_site([[1, 0]], [[0, 0]], **quiet | changes))
    assert words in warning


def test_the_beacon_that_takes_less_from_the_mains_does_the_work():
    site = make_site([[0, 0]], [[1, 0], [-1.2, 0]])
    assert Assessment(site).expected_supply_w is None
    site = replace(site, beacons=replace(site.beacons, efficiency=np.array([0.1, 0.5])))
    found = Assessment(site)
    assert found.steady.power_w[0] == 0
    assert found.expected_supply_w == pytest.approx(found.steady.power_w[1] / 0.5, rel=1e-3)


@pytest.mark.slow
def test_predictive_halves_the_supply_power_of_steady_control():
    devices_m = np.random.default_rng(1).random((24, 2)) * [18, 9]
    site = place(make_site(devices_m, NONE_M, beacon=MAINS), 12, "chebyshev")
    distance_m = np.linalg.norm(site.devices.position_m[:, None] - site.beacons.position_m, axis=2)
    need_w = site.harvesters.required_w(site.devices.mean_draw_w)
    coverage = GAIN_AT_1M * distance_m.clip(0.25) ** -2.7 / need_w[:, None]
    steady_w = linprog(np.ones(12), -coverage, -np.ones(24), bounds=(0, 4)).x
    steady_supply_w = 3 * np.count_nonzero(steady_w > 1e-6) + steady_w.sum() / 0.12
    run = pb_emulator.simulate(site, slots=500, seed=0)
    supply_w = run.supply_w[100:].sum(axis=1).mean()
    assert (run.outage, supply_w <= 0.55 * steady_supply_w) == (0, True)
    assert Assessment(site).expected_supply_w == pytest.approx(supply_w, rel=0.2)
