import warnings
from dataclasses import replace

import dense
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.linalg import block_diag

import cnngp_jax as cn
from cnngp_jax._gp import host
from cnngp_jax._gp.guard import Guarded
from cnngp_jax._gp.interpolation import Interpolation, _spread_ranks
from cnngp_jax._gp.sharing import factorize
from cnngp_jax._gp.whitening import Residuals
from cnngp_jax.kernels import Exponential, Matern

RNG = np.random.default_rng(0)
POINTS, W = RNG.random((300, 2)), RNG.standard_normal(300)
ANCHOR = Exponential(phi=8)


@pytest.fixture
def unguarded(monkeypatch):
    """Anchoring then serves far from the anchor too, as it may within `fit`."""
    monkeypatch.setattr(Guarded, "of", lambda geometry: Guarded(geometry._sharing))


def geometry(**options):
    return cn.build_geometry(POINTS, 6, ordering="given", clustering=cn.Anchored(ANCHOR, **options))


def log_prob(geometry, phi, w=W):
    return cn.CNNGP(geometry, Exponential(sigma_sq=2.0, phi=phi)).log_prob(w)


def precision(geometry, phi):
    return -np.asarray(jax.hessian(log_prob, 2)(geometry, phi, W))


def test_equals_the_nngp_at_the_anchor(x64):
    expected = dense.normal_log_density(dense.nngp_precision(POINTS, 6, 2, 8), W)
    np.testing.assert_allclose(log_prob(geometry(n_clusters=10), 8.0), expected, rtol=1e-9)


def test_conditionals_made_in_pieces_are_those_made_at_once(monkeypatch):
    given = geometry(n_clusters=10)._sharing, Exponential(phi=12.0)
    whole = host.host_site_conditionals(*given)
    monkeypatch.setattr(host, "_SITES_AT_ONCE", 128)
    for pair in zip(host.host_site_conditionals(*given), whole, strict=True):
        np.testing.assert_allclose(*pair, atol=1e-12)


def test_kept_residuals_whiten_as_the_factors_do(x64):
    own, vectors = geometry(n_clusters=10), np.random.default_rng(1).normal(size=(3, 300))
    sharing, neighbors = own._sharing.with_room(4), own._graph.neighbors
    factors = factorize(sharing, Exponential(phi=11.0))
    log_sd = -np.log(factors.inverse_sd[sharing.representatives])
    residuals = Residuals.of(sharing.anchoring, neighbors, vectors)
    expected = (vectors - np.sum(factors.weights * vectors[:, neighbors], 2)) * factors.inverse_sd
    found = residuals.whitened(sharing, neighbors, factors, log_sd, vectors)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_equals_its_formula_away_from_the_anchor(x64, unguarded):
    """The snapshots' mixture that fits the representatives best, by least squares in the KL."""
    plain, phi = cn.build_geometry(POINTS, 6, ordering="given"), 20.0
    plausible = [Exponential(phi=each) for each in np.geomspace(2, 30, 20)]
    interpolation = Interpolation(plain._graph, ANCHOR, plausible, 20)
    basis = interpolation.basis(1e-4)
    assert len(basis.kernels) > 4
    neighbors = [dense.nearest(POINTS[:i], POINTS[i], 6) for i in range(300)]

    def exact(site, phi):
        weights, variance = dense.conditional(POINTS, site, neighbors[site], phi)
        return np.r_[weights, np.log(variance) / 2]

    def snapshots(site):
        return np.transpose([exact(site, each.phi) - exact(site, 8) for each in basis.kernels])

    equations, (ranks, stands_for) = [], _spread_ranks(6, 300, 20)
    for site, weight in zip(ranks[16:], stands_for[16:], strict=True):
        near = dense.covariance(POINTS[neighbors[site]], POINTS[neighbors[site]], 1, 8)
        metric = block_diag(near / (2 * np.exp(2 * exact(site, 8)[-1])), 1)
        both = np.column_stack([snapshots(site), exact(site, phi) - exact(site, 8)])
        equations.append(np.linalg.cholesky(weight * metric).T @ both)
    mixture = np.linalg.lstsq(np.vstack(equations)[:, :-1], np.vstack(equations)[:, -1])[0]
    root = np.eye(300)
    for i in range(1, 300):
        values = exact(i, phi) if i in ranks else exact(i, 8) + snapshots(i) @ mixture
        root[i, neighbors[i]] = -values[:-1]
        root[i] /= np.exp(values[-1])
    anchored = replace(plain, _sharing=interpolation.sharing(basis))
    expected = dense.normal_log_density(root.T @ root / 2, W)
    np.testing.assert_allclose(log_prob(anchored, phi), expected, rtol=1e-7)
    roomy = replace(plain, _sharing=anchored._sharing.with_room(48))
    np.testing.assert_allclose(log_prob(roomy, phi), expected, rtol=1e-7)


@pytest.mark.parametrize("phi", [1.0, 30.0])
def test_density_is_normalised_far_from_the_anchor(x64, unguarded, phi):
    anchored = geometry(n_clusters=10)
    expected = dense.normal_log_density(precision(anchored, phi), W)
    np.testing.assert_allclose(log_prob(anchored, phi), expected, rtol=1e-9)


def test_gradient_equals_finite_differences(x64):
    anchored = geometry(n_clusters=10)
    expected = (log_prob(anchored, 11 + 1e-5) - log_prob(anchored, 11 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.grad(log_prob, 1)(anchored, 11.0), expected, rtol=1e-6)


@pytest.mark.parametrize("clustering", [cn.Leader(2), cn.Anchored(ANCHOR, n_clusters=3)])
def test_reported_kl_equals_the_expected_log_ratio_under_the_dense_gp(x64, unguarded, clustering):
    points = POINTS
    clustered = cn.build_geometry(points, 6, ordering="given", clustering=clustering)
    covariance = dense.covariance(points, points, 2, 20)
    # Both densities' expectations under the dense GP involve only local covariances.
    approximate, exact = precision(clustered, 20.0), dense.nngp_precision(points, 6, 2, 20)
    traces = np.sum((approximate - exact) * covariance)
    expected = (traces + np.linalg.slogdet(exact)[1] - np.linalg.slogdet(approximate)[1]) / 2
    assert clustered.kl_divergence(Exponential(phi=20)) == pytest.approx(expected, rel=1e-5)


def test_fields_are_added_until_the_tolerance_is_met_and_then_every_site_is_factored():
    counts = []
    for tolerance in (0.5, 1e-4):
        anchored = geometry(tolerance=tolerance, spread=4)
        kernels = (Exponential(phi=phi) for phi in np.geomspace(2, 32, 13))
        assert max(map(anchored.kl_divergence, kernels)) <= tolerance
        counts.append(anchored._sharing.anchoring.fields.log_sd.size // 300)
    assert counts[0] < counts[1]
    assert geometry(tolerance=1e-30).n_clusters == 294


@pytest.mark.parametrize(
    "anchor",
    [
        pytest.param(Matern(phi=12, nu=0.9), marks=pytest.mark.long),
        Exponential(phi=(4, 12), angle=0.5),
        pytest.param(Exponential(phi=4) + Matern(phi=40, nu=1.5), marks=pytest.mark.long),
    ],
)
def test_several_parameters_keep_few_clusters_a_proper_density_and_its_gradient(x64, anchor):
    rng = np.random.default_rng(1)
    anchored = cn.build_geometry(rng.random((1200, 2)), 6, clustering=cn.Anchored(anchor))
    assert anchored.n_clusters <= 0.05 * 1200
    assert len(anchored._sharing.anchoring.fields.log_sd) > 1
    names, values = zip(*list(anchor._parameters().items())[1:], strict=True)
    point = np.array(values) * 1.15 ** (-1.0) ** np.arange(len(names))

    def kernel_at(point):
        return anchor._with(dict(zip(names, point, strict=True)))

    def density(point, w):
        return cn.CNNGP(anchored, kernel_at(point)).log_prob(w)

    assert 0 < anchored.kl_divergence(kernel_at(point)) <= 0.02
    w = np.asarray(cn.CNNGP(anchored, kernel_at(point)).sample(jax.random.key(0)))
    expected = dense.normal_log_density(-np.asarray(jax.hessian(density, 1)(point, w)), w)
    np.testing.assert_allclose(density(point, w), expected, rtol=1e-9)
    steps = 1e-4 * np.diag(point)
    slopes = [density(point + step, w) - density(point - step, w) for step in steps] / (
        2e-4 * point
    )
    np.testing.assert_allclose(jax.grad(density)(point, w), slopes, rtol=1e-4, atol=1e-5)
    with jax.enable_x64(False):
        single = cn.CNNGP(jax.tree.map(np.array, anchored), kernel_at(point.tolist())).log_prob(w)
    assert single == pytest.approx(expected, abs=2)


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
