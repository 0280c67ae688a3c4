import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pb_controller.model.battery import draw_w, in_outage, next_energy_j
from pb_controller.model.exposure import limit_w_m2
from pb_controller.model.harvester import MeasuredCurve, Sigmoid
from pb_controller.model.waveform import Waveform
from support.sites import make_site

A = np.array


def test_link_gain_at_one_metre_in_three_dimensions_and_floored():
    site = make_site([[1, 0, 0], [0, 0.6, 0.8], [2, 0, 0], [0, 0, 0], [0.25, 0, 0]], [[0, 0, 0]])
    one, raised, two, stacked, floor = site.links.apply(A([1.0]))
    assert one == pytest.approx(2.37143069e-3, rel=1e-8)
    assert raised == pytest.approx(one)
    assert two == pytest.approx(one * 2**-2.7)
    assert stacked == floor


def test_harvester_reference_values():
    harvested_mw = 1e3 * Sigmoid().output_w(A([0.1, 1, 5, 20]) * 1e-3)
    assert harvested_mw == pytest.approx([0.0560103761, 0.591526196, 3.51840512, 10.2732913])
    assert Sigmoid().required_w(A([1e-3, 0, -1, 10.73e-3, 1])) == pytest.approx(
        [1.63165708e-3, 0, 0, np.inf, np.inf]
    )


@given(st.floats(1e-12, 0.04))
def test_the_sigmoid_inverts(incident_w):
    assert Sigmoid().required_w(Sigmoid().output_w(A([incident_w]))) == pytest.approx(incident_w)


@given(st.lists(st.sampled_from([0.0, 0.1, 1.0]), min_size=1, max_size=8), st.floats(0.01, 1))
def test_a_measured_curve_inverts_to_the_least_power(rises, share):
    out_w = np.cumsum([0.0, *rises, 0.5])
    curve = MeasuredCurve(np.arange(len(out_w), dtype=float), out_w)
    wanted_w = A([share * out_w[-1]])
    needed_w = curve.required_w(wanted_w)
    assert curve.output_w(needed_w) == pytest.approx(wanted_w)
    assert curve.output_w(needed_w - 1e-6) < wanted_w
    assert curve.required_w(A([out_w[-1] * 1.01])) == np.inf


def test_battery_and_outage():
    assert draw_w(A([0, 0.5, 1]), 1e-5, 1e-3) == pytest.approx([1e-5, 5.05e-4, 1e-3])
    after_j = next_energy_j(A([0.5, 0.9, 0.05]), A([0.1, 0.3, 0.01]), A([0.2, 0.1, 0.1]), 1.0)
    assert after_j == pytest.approx([0.4, 1.0, 0.0])
    assert in_outage(A([0.05, 0.1]), A([0.1, 0.1])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("name", "frequency_hz", "expected"),
    [
        ("fcc-public", 915e6, 6.1),
        ("fcc-public", 2.4e9, 10),
        ("icnirp-public", 868e6, 4.34),
        ("icnirp-public", 100e6, 2),
        ("icnirp-occupational", 2.4e9, 50),
        (0.3, 2.4e9, 0.3),
    ],
)
def test_exposure_limits(name, frequency_hz, expected):
    assert limit_w_m2(name, frequency_hz) == pytest.approx(expected)


def test_phases_overlap_from_the_start_of_the_slot():
    phases = Waveform(A([1.0, 2.0]), A([0.25, 0.75])).phases()
    assert [(share, watts.tolist()) for share, watts in phases] == [
        (0.25, [1, 2]),
        (0.5, [0, 2]),
        (0.25, [0, 0]),
    ]
