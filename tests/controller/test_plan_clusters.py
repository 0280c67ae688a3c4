"""The paper's placements, and the geometry under them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from pb_controller.planning.clusters import cluster_centres
from pb_controller.planning.enclosing import enclosing_centre
from pb_controller.planning.floor import CLEARANCE_M, Floor
from pb_controller.planning.place import place
from pb_proto.errors import InputError
from support.sites import make_site, reference_layout_m

NONE_M = np.zeros((0, 3))


@st.composite
def point_sets(draw):
    """A coarse grid gives many duplicate, stacked, collinear and cocircular points."""
    value = draw(
        st.sampled_from([st.integers(0, 3), st.integers(0, 30_000).map(lambda n: n / 1e3)])
    )
    points_m = np.array(draw(st.lists(st.tuples(value, value, value), min_size=1, max_size=30)))
    shape = draw(st.sampled_from([np.eye(3), np.diag([1, 1, 0]), np.outer([1, 0, 0], [3, 4, 0])]))
    return (points_m @ shape).astype(float)


@given(point_sets(), st.sampled_from([0.0, 5e6]))
def test_the_enclosing_ball_is_the_smallest(points_m, offset_m):
    """It is, exactly when its centre lies in the hull of the points on its surface."""
    away_m = points_m - (enclosing_centre(points_m + offset_m) - offset_m)
    distance_m = np.linalg.norm(away_m, axis=1)
    rim_m = away_m[distance_m >= distance_m.max() - 1e-6]
    assert nnls(np.vstack([rim_m.T, np.ones(len(rim_m))]), np.array([0, 0, 0, 1.0]))[1] < 1e-5


@pytest.mark.parametrize(
    ("points_m", "centre_m"),
    [
        ([[2, 3]], [2, 3]),
        ([[0, 0], [1, 0], [1, 0], [10, 0]], [5, 0]),
        ([[0, 0], [10, 0], [4, 1]], [5, 0]),
        ([[0, 0], [6, 0], [3, 9]], [3, 4]),
        ([[1, 1, 0], [1, 1, 1], [1, 1, 4]], [1, 1, 2]),
    ],
    ids=["single", "collinear", "obtuse", "acute", "stacked"],
)
def test_known_circles(points_m, centre_m):
    assert enclosing_centre(np.array(points_m, float)) == pytest.approx(centre_m)


@given(point_sets(), st.integers(1, 12), st.integers(0, 9))
def test_kmeans_ends_at_means_of_clusters_that_are_not_empty(points_m, count, seed):
    centres_m = cluster_centres(points_m, count, NONE_M, np.random.default_rng(seed))
    distinct_m = np.unique(centres_m, axis=0)
    assert centres_m.shape == (count, 3)
    assert len(distinct_m) == min(count, len(np.unique(points_m, axis=0)))
    distance_m = cdist(points_m, distinct_m)
    nearest = distance_m <= distance_m.min(axis=1, keepdims=True) + 1e-9
    assert nearest.any(axis=0).all()
    if (nearest.sum(axis=1) == 1).all():
        means_m = nearest.T @ points_m / nearest.sum(axis=0)[:, None]
        assert means_m == pytest.approx(distinct_m)


@given(point_sets(), st.integers(1, 12), st.integers(0, 9))
def test_chebyshev_never_leaves_a_device_farther_than_kmeans_does(points_m, count, seed):
    kmeans_m, chebyshev_m = (
        cdist(points_m, cluster_centres(points_m, count, NONE_M, np.random.default_rng(seed), flag))
        .min(axis=1)
        .max()
        for flag in (False, True)
    )
    assert chebyshev_m <= kmeans_m + 1e-6


@pytest.mark.parametrize(("method", "x_m"), [("kmeans", [2, 101]), ("chebyshev", [2.5, 101])])
def test_two_groups_get_a_beacon_each(method, x_m):
    site = make_site([[0, 0], [1, 0], [5, 0], [100, 0], [102, 0]], NONE_M, plan={"height_m": 2})
    found_m = sorted(place(site, 2, method).beacons.position_m.tolist())
    assert np.array(found_m) == pytest.approx(np.array([[each, 0, 2] for each in x_m]))


def test_new_clusters_keep_away_from_installed_beacons():
    site = make_site([[0, 0], [2, 0], [50, 0], [52, 0]], [[0.5, 0]])
    assert place(site, 2, "kmeans").beacons.position_m.tolist() == [[0.5, 0, 0], [51, 0, 0]]


def test_the_seed_decides_the_clusters():
    site = make_site(reference_layout_m(0), NONE_M)
    first, again, other = (place(site, 15, "chebyshev", s).beacons.position_m for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


spans = st.tuples(st.integers(-2, 12), st.integers(-2, 12)).map(sorted)


@given(st.lists(st.tuples(spans, spans), max_size=4), st.integers(0, 99))
def test_the_floor_gives_the_nearest_allowed_place(areas, seed):
    keep_out = [{"x": x, "y": y} for x, y in areas]
    floor = Floor.of(make_site([[0, 0], [10, 10]], NONE_M, plan={"keep_out": keep_out}))
    grid_m = np.mgrid[0:10:41j, 0:10:41j, 0:0:1j].reshape(3, -1).T
    allowed_m = grid_m[~floor.kept_out(grid_m)]
    wanted_m = np.random.default_rng(seed).uniform(-3, 13, (20, 3))
    if not len(allowed_m):
        with pytest.raises(InputError, match="no place is left"):
            floor.nearest(wanted_m)
        return
    found_m = floor.nearest(wanted_m)
    assert not floor.kept_out(found_m).any()
    assert ((found_m >= 0) & (found_m <= [10, 10, 0])).all()
    best_m = cdist(wanted_m, allowed_m).min(axis=1)
    assert (np.linalg.norm(found_m - wanted_m, axis=1) <= best_m + 2 * CLEARANCE_M).all()
