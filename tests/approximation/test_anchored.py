import warnings

import dense
import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import cnngp_jax as cn
from cnngp_jax.kernels import Exponential

RNG = np.random.default_rng(0)
POINTS, W = RNG.random((300, 2)), RNG.standard_normal(300)
ANCHOR = Exponential(phi=8)


def geometry(**options):
    return cn.build_geometry(POINTS, 6, ordering="given", clustering=cn.Anchored(ANCHOR, **options))


def log_prob(geometry, phi, w=W):
    return cn.CNNGP(geometry, Exponential(sigma_sq=2.0, phi=phi)).log_prob(w)


def precision(geometry, phi):
    return -np.asarray(jax.hessian(log_prob, 2)(geometry, phi, W))


def test_equals_the_nngp_at_the_anchor(x64):
    expected = dense.normal_log_density(dense.nngp_precision(POINTS, 6, 2, 8), W)
    np.testing.assert_allclose(log_prob(geometry(n_clusters=10), 8.0), expected, rtol=1e-9)


def test_equals_its_formula_away_from_the_anchor(x64):
    anchored, phi = geometry(n_clusters=10), 13.0
    graph, sharing = anchored._graph, anchored._sharing
    stand_in = graph.site_of_slot[sharing.representatives[sharing.cluster]][graph.slot_of_site]
    neighbors = [dense.nearest(POINTS[:i], POINTS[i], 6) for i in range(300)]

    def exact(site, phi):
        weights, variance = dense.conditional(POINTS, site, neighbors[site], phi)
        return np.r_[weights, np.log(variance) / 2]

    root = np.eye(300)
    for i in range(1, 300):
        at, above, below = (exact(i, t) - exact(stand_in[i], t) for t in (8, 12, 8 / 1.5))
        values = exact(stand_in[i], phi) + at + (phi - 8) * (above - below) / (12 - 8 / 1.5)
        root[i, neighbors[i]] = -values[:-1]
        root[i] /= np.exp(values[-1])
    expected = dense.normal_log_density(root.T @ root / 2, W)
    np.testing.assert_allclose(log_prob(anchored, phi), expected, rtol=1e-6)


@pytest.mark.parametrize("phi", [1.0, 30.0])
def test_density_is_normalised_far_from_the_anchor(x64, phi):
    anchored = geometry(n_clusters=10)
    expected = dense.normal_log_density(precision(anchored, phi), W)
    np.testing.assert_allclose(log_prob(anchored, phi), expected, rtol=1e-9)


def test_gradient_equals_finite_differences(x64):
    anchored = geometry(n_clusters=10)
    expected = (log_prob(anchored, 11 + 1e-5) - log_prob(anchored, 11 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.grad(log_prob, 1)(anchored, 11.0), expected, rtol=1e-6)


@pytest.mark.parametrize("clustering", [cn.Leader(2), cn.Anchored(ANCHOR, n_clusters=3)])
def test_reported_kl_equals_the_expected_log_ratio_under_the_dense_gp(x64, clustering):
    points = POINTS
    clustered = cn.build_geometry(points, 6, ordering="given", clustering=clustering)
    covariance = dense.covariance(points, points, 2, 20)
    # Both densities' expectations under the dense GP involve only local covariances.
    approximate, exact = precision(clustered, 20.0), dense.nngp_precision(points, 6, 2, 20)
    traces = np.sum((approximate - exact) * covariance)
    expected = (traces + np.linalg.slogdet(exact)[1] - np.linalg.slogdet(approximate)[1]) / 2
    assert clustered.kl_divergence(Exponential(phi=20)) == pytest.approx(expected, rel=1e-5)


def test_kappa_is_about_the_smallest_that_meets_the_tolerance():
    def worst(geometry):
        return max(geometry.kl_divergence(Exponential(phi=phi)) for phi in (12, 8 / 1.5))

    loose, tight = geometry(tolerance=0.01), geometry(tolerance=0.002)
    assert worst(loose) <= 0.01
    assert worst(tight) <= 0.002 < worst(geometry(n_clusters=int(0.8 * tight.n_clusters)))
    assert loose.n_clusters < tight.n_clusters < 150
    assert geometry(tolerance=1e-12).n_clusters == 294


@pytest.mark.parametrize("n", [1, 2, 3, 17, 20])
def test_very_few_sites(n):
    few = cn.build_geometry(POINTS[:n], clustering=cn.Anchored(ANCHOR))
    exact = log_prob(cn.build_geometry(POINTS[:n]), 9.0, W[:n])
    np.testing.assert_allclose(log_prob(few, 9.0, W[:n]), exact, atol=0.1)


def test_mistakes_name_their_cause():
    with pytest.raises(ValueError, match="needs an anchor"):
        cn.build_geometry(POINTS, clustering=cn.Anchored())
    for options in ({"tolerance": 0}, {"spread": 1}, {"n_clusters": 0}):
        with pytest.raises(ValueError, match=next(iter(options))):
            cn.Anchored(**options)


@pytest.fixture(scope="module")
def fit_with():
    table, priors = dense.simulate(1200, phi=12, tau_sq=0.1), cn.Priors(phi=dist.Uniform(1, 60))

    def run(clustering, **options):
        options = {"chains": 1, "warmup": 300, "draws": 3000, "neighbors": 6} | options
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = cn.fit(
                "z ~ u", table, clustering=clustering, priors=priors, progress=False, **options
            )
        return fit, [str(w.message) for w in caught if "Clustering" in str(w.message)]

    return run


@pytest.fixture(scope="module")
def shift(fit_with):
    exact = fit_with("exact")[0].summary()

    def in_standard_errors(fit):
        summary = fit.summary()
        variances = [s["sd"] ** 2 / s["ess_bulk"] for s in (summary, exact)]
        return ((summary["mean"] - exact["mean"]) / np.sqrt(sum(variances))).abs().max()

    return in_standard_errors


@pytest.mark.long
def test_the_bias_of_leader_is_reproduced_and_removed(fit_with, shift):
    leader, cautions = fit_with(cn.Leader(2))
    assert shift(leader) > 8
    assert "Use clustering='anchored'" in cautions[0]
    anchored, cautions = fit_with(cn.Anchored(n_clusters=leader.geometry.n_clusters))
    assert shift(anchored) < 4
    assert not cautions
    assert anchored.clustering_cost()["kl_tails"] < leader.clustering_cost()["kl_tails"] / 1000


@pytest.mark.parametrize("phi", [3, 48])
@pytest.mark.long
def test_an_anchor_four_times_off_is_corrected(fit_with, shift, phi):
    fit, cautions = fit_with(cn.Anchored(Exponential(phi=phi)))
    assert 7 < fit.geometry.clustering.kernel.phi < 20
    assert fit.clustering_cost()["kl_tails"] < 0.05
    assert shift(fit) < 4
    assert not cautions
