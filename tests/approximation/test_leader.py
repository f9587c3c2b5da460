import dense
import numpy as np
import pytest
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

import cnngp_jax as cn


def slow_leaders(points, m, radius):
    """Each site's leader, with all distance vectors in memory."""
    rows = range(m, len(points))
    vectors = scale([pdist(points[[i, *dense.nearest(points[:i], points[i], m)]]) for i in rows])
    pca = PCA().fit(vectors)
    kept = max(1, np.sum(np.cumsum(pca.explained_variance_ratio_) <= 0.9))
    scores = dict(zip(rows, pca.transform(vectors)[:, :kept], strict=True))
    leaders, stand_in = [], list(range(m))
    for i in rows:
        near = (j for j in leaders if np.linalg.norm(scores[i] - scores[j]) <= radius)
        stand_in.append(next(near, i))
        leaders += [i] * (stand_in[-1] == i)
    return stand_in


def test_density_equals_the_papers_construction(x64):
    rng = np.random.default_rng(0)
    points, w = rng.random((1300, 2)), rng.standard_normal(1300)
    stand_in = slow_leaders(points, 6, 0.6)
    geometry = cn.build_geometry(points, 6, ordering="given", clustering=cn.Leader(0.6))
    assert 128 < geometry.n_clusters == len(set(stand_in)) - 6 < 1000
    expected = dense.normal_log_density(dense.nngp_precision(points, 6, 2, 5, stand_in), w)
    actual = cn.CNNGP(geometry, cn.kernels.Exponential(sigma_sq=2.0, phi=5.0)).log_prob(w)
    np.testing.assert_allclose(actual, expected, rtol=1e-8)


@pytest.mark.parametrize(("m", "radius", "count"), [(10, 2, 298), (20, 4, 1201)])
@pytest.mark.parametrize("ordering", ["given", "maxmin"])
def test_counts_match_the_authors_package(reference_data, m, radius, count, ordering):
    sites = reference_data("sim_short.csv").query("holdout == 0")[["sx", "sy"]]
    assert (
        cn.build_geometry(sites, m, ordering=ordering, clustering=cn.Leader(radius)).n_clusters
        == count
    )


def test_default_radius_is_the_elbow_of_the_curve():
    geometry = cn.build_geometry(np.random.default_rng(0).random((1500, 2)), 8, clustering="leader")
    radii, counts, elbow = geometry.radius_curve()
    assert geometry.clustering == cn.Leader(elbow)
    assert radii[0] < elbow < radii[-1]
    assert geometry.n_clusters == counts[radii == elbow][0] < counts[0] / 2


def test_an_even_transect_is_one_cluster_despite_rounding():
    transect = 5e6 + 0.1 * np.arange(200)
    assert (
        cn.build_geometry(transect, 5, ordering="given", clustering=cn.Leader(0.5)).n_clusters == 1
    )


@pytest.mark.parametrize("n", [1, 2, 5])
def test_fewer_sites_than_neighbors(n):
    geometry = cn.build_geometry(np.arange(n), 15, clustering=cn.Leader())
    assert np.isfinite(cn.CNNGP(geometry, cn.kernels.Exponential()).log_prob(np.ones(n)))


@pytest.mark.parametrize("radius", [0, -1, float("nan"), "2"])
def test_bad_radius_is_refused(radius):
    with pytest.raises(ValueError, match="radius"):
        cn.Leader(radius)
