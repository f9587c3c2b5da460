import tracemalloc

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

import cnngp_jax as cn
from cnngp_jax._gp.graph import nearest_among, nearest_earlier
from cnngp_jax._gp.ordering import maximin_order
from cnngp_jax._gp.sites import distinct_sites, merge_near_repeats


@st.composite
def point_sets(draw):
    """Distinct points in 1 to 4 dimensions; on a coarse lattice, so full of ties, or not."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    shape = (draw(st.integers(1, 90)), draw(st.integers(1, 4)))
    lattice = draw(st.sampled_from([3, 8, None]))
    points = rng.integers(0, lattice, shape) if lattice else rng.random(shape) ** 4
    return rng.permutation(np.unique(points.astype(float), axis=0))


@given(point_sets())
def test_maximin_equals_brute_force(points):
    assert maximin_order(points).tolist() == dense.maximin(points)


@given(point_sets(), st.integers(1, 20))
def test_maximin_after_placed_points_equals_brute_force(points, count):
    placed = points[:3] + 0.5
    assert maximin_order(points, placed, count).tolist() == dense.maximin(points, placed)[:count]


@pytest.mark.parametrize("lattice", [60, 10**9])
def test_every_point_of_a_long_order_with_ties_and_repeats_is_the_farthest(lattice):
    points = np.floor(np.random.default_rng(0).random((5000, 2)) * lattice)
    points = points[np.lexsort(points.T[::-1])]
    first, *rest = maximin_order(points)
    gaps, previous = np.full(5000, np.inf), first
    for chosen in rest:
        gaps = np.minimum(gaps, np.sum((points - points[previous]) ** 2, axis=1))
        gaps[previous], previous = -1, chosen
        assert gaps[chosen] == gaps.max()
        assert not gaps[chosen] or np.array_equal(points[chosen], points[np.argmax(gaps)])
    assert sorted([first, *rest]) == list(range(5000))


@given(point_sets(), st.integers(1, 12), st.booleans())
def test_neighbors_equal_brute_force(points, m, sort):
    points = np.unique(points, axis=0) if sort else points
    for i, row in enumerate(nearest_earlier(points, m)):
        expected = dense.nearest(points[:i], points[i], m).tolist()
        assert row.tolist() == expected + [-1] * (m - len(expected))


@given(point_sets(), st.integers(1, 12))
def test_neighbors_of_new_points_equal_brute_force(points, m):
    queries = points[:10] + 0.5
    for query, row in zip(queries, nearest_among(KDTree(points), queries, m), strict=True):
        assert row[row >= 0].tolist() == dense.nearest(points, query, m).tolist()


@given(point_sets())
def test_order_does_not_depend_on_the_rows(points):
    flipped = points[::-1]
    np.testing.assert_array_equal(points[maximin_order(points)], flipped[maximin_order(flipped)])


def test_repeats_share_a_site_in_order_of_first_appearance():
    geometry = cn.build_geometry([[5, 5], [0, 1], [5, 5], [-0.0, 1], [2, 2]])
    assert geometry.site_index.tolist() == [0, 1, 0, 1, 2]
    assert geometry.coords.tolist() == [[5, 5], [0, 1], [2, 2]]
    assert (geometry.n_sites, geometry.n_neighbors) == (3, 2)


def test_near_repeats_merge_even_when_every_site_has_one():
    sites = np.random.default_rng(0).random((200, 2))
    merged, _ = merge_near_repeats(np.vstack([sites, sites + 1e-9]))
    np.testing.assert_array_equal(distinct_sites(merged)[0], sites)


def test_memory_stays_far_below_all_distance_vectors():
    points, m = np.random.default_rng(0).random((30_000, 2)), 30
    tracemalloc.start()
    cn.build_geometry(points, m, ordering="given", clustering=cn.Leader(15.0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * len(points) * m * (m + 1) / 2 * 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coords": np.empty((0, 2))}, "at least one row"),
        ({"coords": [[0, 0], [1, np.nan]]}, r"rows \[1\]"),
        ({"coords": [["a", "b"]]}, "numbers"),
        ({"coords": [0, 1], "neighbors": 0}, "neighbors"),
        ({"coords": [0, 1], "neighbors": 101}, "from 1 to 100"),
        ({"coords": [0, 1], "ordering": "best"}, "ordering"),
        ({"coords": [0, 1], "clustering": "best"}, "clustering must be one of"),
    ],
)
def test_bad_input_names_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        cn.build_geometry(**arguments)
