"""The far field's bounds, held against every pair summed plainly."""

import tracemalloc
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pb_controller.model.far import field as far_field
from pb_controller.model.far import mesh, meshed, near
from pb_controller.model.field import Field
from pb_controller.model.radio import PowerLaw
from pb_proto.errors import InputError
from support.scatter import SHAPES, exact_gains, scatter

LAW = PowerLaw(2.4e-3, 2.7)
ROUNDING = 1e-12


def far_field_of(method, targets_m, sources_m, law=LAW, half_extent_m=None):
    with patch.object(far_field, "MAX_DIRECT_PAIRS", np.inf if method == "direct" else 0):
        field = Field.between(targets_m, sources_m, law, half_extent_m)
    assert field.far is not None
    return field


def loads(count, rng):
    """Even, sparse, over twelve decades, and lone: with one source, every pair is judged alone."""
    yield np.ones(count)
    yield rng.random(count) * (rng.random(count) < 0.1)
    yield 10 ** rng.uniform(-6, 6, count)
    for lone in (0, count - 1, rng.integers(count)):
        yield np.eye(1, count, lone)[0]


def assert_bounds_hold(field, gains, rng, width):
    for power_w in loads(gains.shape[1], rng):
        exact = gains @ power_w
        assert (field.at_least(power_w) <= exact * (1 + ROUNDING)).all()
        assert (field.at_most(power_w) >= exact * (1 - ROUNDING)).all()
    for weights in loads(len(gains), rng):
        assert (field.transpose_at_most(weights) >= weights @ gains * (1 - ROUNDING)).all()
    power_w, weights = np.ones(gains.shape[1]), np.ones(len(gains))
    for estimate in (field.at_least, field.apply, field.at_most):
        np.testing.assert_allclose(estimate(power_w), gains @ power_w, rtol=width)
    # The mesh's rounding scales with the largest sum, and swamps that of a remote source.
    exact = weights @ gains
    found = field.transpose_at_most(weights)
    np.testing.assert_allclose(found, exact, rtol=width, atol=1e-14 * exact.max())


@pytest.mark.parametrize("method", ["direct", "meshed"])
@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=2)
@given(seed=st.integers(0, 999), exponent=st.sampled_from([2.7, 1.6, 2.0, 4.0, 6.0]))
def test_the_bounds_hold_and_are_tight(method, shape, seed, exponent):
    targets_m, sources_m = scatter(shape, 1500, 600, seed)
    law = PowerLaw(2.4e-3, exponent)
    field = far_field_of(method, targets_m, sources_m, law)
    gains, width = exact_gains(targets_m, sources_m, law), 2 * meshed.mesh_error(exponent)
    assert_bounds_hold(field, gains, np.random.default_rng(seed), width)


@pytest.mark.parametrize("shape", ["uniform", "heights", "clustered"])
def test_a_box_is_bounded_at_its_nearest_point(shape):
    targets_m, sources_m = scatter(shape, 2000, 600)
    half_extent_m = np.tile([0.25, 0.25, 1.0], (len(targets_m), 1))
    half_extent_m[::7] = 0.0
    law = PowerLaw(0.48, 2.0)
    field = far_field_of("meshed", targets_m, sources_m, law, half_extent_m)
    gains = exact_gains(targets_m, sources_m, law, half_extent_m)
    assert_bounds_hold(field, gains, np.random.default_rng(0), width=0.08)


@pytest.mark.parametrize("method", ["direct", "meshed"])
def test_learned_gains_and_chosen_rows_keep_the_bounds(method):
    rng = np.random.default_rng(1)
    targets_m, sources_m = scatter("uniform", 1500, 600)
    field = far_field_of(method, targets_m, sources_m)
    near_gain = field.near_gain * rng.lognormal(0, 1, field.near_gain.shape)
    far_factor, rows = rng.uniform(0, 3, len(targets_m)), rng.integers(len(targets_m), size=400)
    gains = exact_gains(targets_m, sources_m, LAW) * far_factor[:, None]
    np.put_along_axis(gains, field.near_source, near_gain, axis=1)
    field.apply(np.ones(len(sources_m)))  # a kept sum must not be taken for that of other rows
    assert_bounds_hold(field.with_gains(near_gain, far_factor).take(rows), gains[rows], rng, 2e-4)


def test_powers_changed_in_place_are_summed_afresh():
    field, power_w = far_field_of("direct", *scatter("uniform", 800, 240)), np.ones(240)
    before = field.apply(power_w)
    power_w *= 2
    np.testing.assert_allclose(field.apply(power_w), 2 * before)


@pytest.mark.parametrize("method", ["direct", "meshed"])
def test_all_points_in_one_place(method):
    targets_m, sources_m = np.zeros((900, 3)), np.zeros((300, 3))
    field = far_field_of(method, targets_m, sources_m)
    gains = exact_gains(targets_m, sources_m, LAW)
    assert_bounds_hold(field, gains, np.random.default_rng(0), 2e-4)


def test_a_mesh_has_the_same_bits_with_any_number_of_threads():
    points_m = scatter("uniform", 6000, 1800)
    power_w = np.random.default_rng(0).random(1800)
    usual = Field.between(*points_m, LAW).at_least(power_w)
    with patch.object(mesh, "THREADS", 1), patch.object(near, "THREADS", 5):
        assert Field.between(*points_m, LAW).at_least(power_w).tobytes() == usual.tobytes()


@pytest.mark.parametrize("size", [(64, 15), (800, 240)])
def test_the_first_links_and_the_rest_take_their_own_factors(size):
    rng = np.random.default_rng(0)
    points_m = scatter("uniform", *size)
    first = rng.uniform(0.5, 2, (size[0], 3))
    rest = rng.uniform(0.5, 2, size[0])
    gains = exact_gains(*points_m, LAW)
    field = Field.between(*points_m, LAW)
    factor = np.tile(rest[:, None], size[1])
    np.put_along_axis(factor, field.near_source[:, :3], first, axis=1)
    assert_bounds_hold(field.times_links(first, rest), gains * factor, rng, 2e-4)


def test_a_small_field_is_exact():
    targets_m, sources_m = scatter("heights", 64, 15)
    field = Field.between(targets_m, sources_m, LAW)
    assert_bounds_hold(
        field, exact_gains(targets_m, sources_m, LAW), np.random.default_rng(0), 1e-12
    )


@pytest.mark.parametrize(("targets", "sources", "share"), [(3000, 900, 0.65), (12_000, 3600, 0.25)])
def test_memory_is_below_a_matrix(targets, sources, share):
    points_m = scatter("uniform", targets, sources)
    tracemalloc.start()
    Field.between(*points_m, LAW).apply(np.ones(sources))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < targets * sources * 8 * share


def test_a_site_beyond_the_limit_is_refused_with_advice():
    with patch.object(meshed, "MAX_CLOSE_PAIRS", 1000), pytest.raises(InputError, match="zones"):
        far_field_of("meshed", *scatter("uniform", 1500, 600))
