"""Moments of new sites that share their neighbours, against dense kriging."""

import dense
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree

from cnngp_jax._predict import apart
from cnngp_jax._predict.kriging import backbone_of_gaps
from cnngp_jax._predict.stream import FieldPosterior, Settings, stream_tasks
from cnngp_jax._predict.weights import Skeleton
from cnngp_jax.kernels import Exponential, Kernel

RNG = np.random.default_rng(0)
EVEN = RNG.random((400, 2))
LAYOUTS = {
    "even": EVEN,
    "with a gap": EVEN[np.linalg.norm(EVEN - 0.5, axis=1) > 0.3],
    "clumped": np.repeat(EVEN[:10], 40, 0) + 0.03 * RNG.standard_normal((400, 2)),
}
NEW = RNG.random((12_000, 2))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_moments_with_shared_neighbors_are_near_dense_kriging(layout, monkeypatch):
    observed, count, sizes = LAYOUTS[layout], 400, []
    original = apart.in_lanes
    monkeypatch.setattr(apart, "_FEWEST_GROUPS", 1)
    monkeypatch.setattr(
        apart,
        "in_lanes",
        lambda *given: sizes.append(len(given[1]) * given[2]) or original(*given),
    )
    among, between = (dense.covariance(observed, each, 2, 4) for each in (observed, NEW))
    w = np.linalg.cholesky(among) @ np.random.default_rng(1).standard_normal(len(observed))
    weights = np.linalg.solve(among, between).T
    variance = 2 - np.sum(weights * between.T, axis=1)
    kernels = Exponential(sigma_sq=np.full(count, 2.0), phi=np.full(count, 4.0))
    field = FieldPosterior(np.tile(w[:, None], count).astype(np.float32), kernels)
    settings = Settings(30, True, count, 0, block_size=8192, moments_only=True)
    found = np.full((2, len(NEW)), np.nan)
    for _, task in stream_tasks(observed, field, NEW, settings):
        sites, draws = task()
        found[:, sites] = draws.moments(lambda values: values.var(axis=1))
    assert sum(sizes) > len(NEW) / 2
    # Among clumps, the joint draws' 30 neighbours are themselves 0.025 sd off.
    most = 0.03 if layout == "clumped" else 0.02
    assert np.sqrt(np.mean((found[0] - weights @ w) ** 2 / variance)) < most
    assert np.abs(found[1] / variance - 1).max() < 4.5 * np.sqrt(2 / count)


def test_a_group_has_the_nearest_known_site_of_each_member():
    tree, new = KDTree(LAYOUTS["clumped"]), NEW[KDTree(NEW).indices]
    used, (groups, singles) = apart.group_sites(tree, new, 30, shared=True)
    assert sorted([*groups.sites.ravel(), *singles.sites.ravel()]) == list(range(len(new)))
    assert min(len(groups.sites), len(singles.sites)) > 100
    nearest = tree.query(new)[1][groups.sites]
    assert (nearest[:, :, None] == used[groups.neighbors][:, None]).any(axis=2).all()


def test_groups_that_cannot_be_factored_keep_their_nearer_neighbors():
    class BreaksWhenFar(Kernel):
        def profile(self, distance):
            return jnp.where(distance > 0.3, 50, jnp.exp(-distance))

    sites = np.arange(16).reshape(2, 8)
    new = 0.5 + 0.01 * NEW[:16]
    neighbors = KDTree(EVEN).query(new[[0, 8]], 60)[1]
    skeleton = Skeleton([BreaksWhenFar(phi=1.0)], np.ones((1, 1), np.float32))
    together, singly = (
        apart.krige_apart(apart.Tile(new, EVEN, 400, EVEN[:, :1], [groups]), skeleton, np.ones(1))
        for groups in (
            apart.Groups(sites, neighbors),
            apart.Groups(sites.reshape(-1, 1), neighbors.repeat(8, 0)),
        )
    )
    np.testing.assert_array_equal(together.expected, singly.expected)
    np.testing.assert_allclose(together.expected[:, 0], new[:, 0], atol=0.01)


def test_the_backbone_for_moments_goes_only_where_data_are_missing():
    even, holed = (
        NEW[backbone_of_gaps(KDTree(LAYOUTS[name]), NEW, 30, 10**6, 1)]
        for name in ("even", "with a gap")
    )
    assert len(even) < len(EVEN) / 10
    assert np.sum(np.linalg.norm(holed - 0.5, axis=1) < 0.3) > len(even)
