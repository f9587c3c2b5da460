import subprocess
import sys
from contextlib import nullcontext

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy.stats import multivariate_normal

import cnngp_jax as cn
from cnngp_jax.kernels import Exponential

RNG = np.random.default_rng(0)
POINTS, W = RNG.random((25, 2)), RNG.standard_normal(25)
FULL = cn.build_geometry(POINTS, 24)
CLUSTERED = cn.build_geometry(POINTS, 4, clustering=cn.Leader(1.5))


def log_prob(geometry, sigma_sq, phi, w):
    return cn.CNNGP(geometry, Exponential(sigma_sq=sigma_sq, phi=phi)).log_prob(w)


def dense_log_prob(sigma_sq, phi, w):
    return multivariate_normal(cov=dense.covariance(POINTS, POINTS, sigma_sq, phi)).logpdf(w)


def test_all_neighbors_give_the_dense_density(x64):
    np.testing.assert_allclose(log_prob(FULL, 2.0, 3.0, W), dense_log_prob(2, 3, W), rtol=1e-9)


def test_few_neighbors_give_the_nngp_in_maximin_order(x64):
    order = dense.maximin(POINTS)
    expected = dense.normal_log_density(dense.nngp_precision(POINTS[order], 3, 2, 3), W[order])
    actual = log_prob(cn.build_geometry(POINTS, 3), 2.0, 3.0, W)
    np.testing.assert_allclose(actual, expected, rtol=1e-9)


def test_float32_survives_large_offsets_and_near_repeats():
    actual = log_prob(cn.build_geometry(POINTS + 5e6, 24), 2.0, 3.0, W)
    assert actual.dtype == jnp.float32
    np.testing.assert_allclose(actual, dense_log_prob(2, 3, W), rtol=1e-3)
    close = cn.build_geometry(np.vstack([POINTS, POINTS + 1e-9]), 8)
    assert np.isfinite(log_prob(close, 2.0, 3.0, np.tile(W, 2)))


@pytest.mark.parametrize("geometry", [FULL, CLUSTERED], ids=["exact", "leader"])
@pytest.mark.parametrize("quantity", ["density", "sample"])
def test_gradients_equal_finite_differences(x64, geometry, quantity):
    def function(point):
        if quantity == "density":
            return log_prob(geometry, point[0], point[1], point[2:])
        kernel = Exponential(sigma_sq=point[0], phi=point[1])
        return cn.CNNGP(geometry, kernel).sample(jax.random.key(0)) @ point[2:]

    point = np.r_[2.0, 3.0, W]
    steps = 1e-6 * np.eye(len(point))
    expected = [(function(point + step) - function(point - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(jax.grad(function)(point), expected, rtol=1e-5, atol=1e-6)


def test_broadcasting_jit_and_vmap(x64):
    phis, values = np.array([1.0, 2.0, 4.0]), RNG.standard_normal((2, 1, 25))
    expected = [[dense_log_prob(2, phi, w[0]) for phi in phis] for w in values]
    batched = cn.CNNGP(FULL, Exponential(sigma_sq=2.0, phi=phis))
    assert (batched.batch_shape, batched.event_shape) == ((3,), (25,))
    assert batched.sample(jax.random.key(0), (4,)).shape == (4, 3, 25)
    np.testing.assert_allclose(jax.jit(lambda d: d.log_prob(values))(batched), expected)
    mapped = jax.vmap(log_prob, (None, None, 0, None))(FULL, 2.0, phis, values[0, 0])
    np.testing.assert_allclose(mapped, expected[0])


def test_samples_have_the_covariance_of_the_density(x64):
    prior, count = cn.CNNGP(CLUSTERED, Exponential(sigma_sq=2.0, phi=3.0)), 20_000
    expected = np.linalg.inv(-jax.hessian(prior.log_prob)(W))
    draws = np.asarray(prior.sample(jax.random.key(0), (count,)))
    error = np.sqrt((expected**2 + np.outer(np.diag(expected), np.diag(expected))) / count)
    assert np.max(np.abs(draws.T @ draws / count - expected) / error) < 4.5


@pytest.mark.long
def test_nuts_finds_the_posterior_of_a_users_model():
    observed = W[:12]
    geometry = cn.build_geometry(POINTS[:12], 11)

    def model(geometry):
        phi = numpyro.sample("phi", dist.Uniform(1, 10))
        w = numpyro.sample("w", cn.CNNGP(geometry, Exponential(phi=phi)))
        numpyro.sample("y", dist.Normal(w, 0.5), obs=observed)

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0), geometry)
    draws = np.asarray(mcmc.get_samples()["phi"])
    grid = np.arange(1.05, 10, 0.1)
    covariances = (dense.covariance(POINTS[:12], POINTS[:12], 1, phi) for phi in grid)
    weights = [multivariate_normal(cov=c + 0.25 * np.eye(12)).pdf(observed) for c in covariances]
    error = draws.std() / np.sqrt(effective_sample_size(draws[None]))
    assert abs(draws.mean() - np.average(grid, weights=weights)) < 4 * error


def test_mean_variance_and_entropy_are_those_of_the_density(x64):
    prior = cn.CNNGP(CLUSTERED, Exponential(sigma_sq=2.0, phi=3.0), loc=W)
    normal = multivariate_normal(W, np.linalg.inv(-jax.hessian(prior.log_prob)(W)))
    np.testing.assert_allclose(prior.log_prob(W[::-1]), normal.logpdf(W[::-1]))
    np.testing.assert_allclose([prior.mean, prior.variance], [W, np.diag(normal.cov)])
    np.testing.assert_allclose(prior.entropy(), normal.entropy())


@pytest.mark.parametrize("plated", [False, True])
def test_in_scan_and_plates_it_has_the_dense_normals_density(x64, plated):
    def density(prior):
        def step(last, phi):
            with numpyro.plate("kinds", 2) if plated else nullcontext():
                return numpyro.sample("w", prior(phi, last / 2)).reshape(-1, 25)[0], None

        return log_density(
            lambda: scan(step, W, jnp.arange(1.0, 4)), (), {}, {"w": jnp.array(values)}
        )[0]

    values = np.random.default_rng(1).normal(size=(3, 2, 25) if plated else (3, 25))
    distances = -np.log(dense.covariance(POINTS, POINTS, 1, 1))
    np.testing.assert_allclose(
        density(lambda phi, loc: cn.CNNGP(FULL, Exponential(phi=phi), loc)),
        density(lambda phi, loc: dist.MultivariateNormal(loc, jnp.exp(-phi * distances))),
    )


def test_vmap_can_return_it(x64):
    mapped = jax.vmap(lambda phi: cn.CNNGP(FULL, Exponential(phi=phi)))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(mapped.log_prob(W), [dense_log_prob(1, phi, W) for phi in (1, 2)])


def test_far_from_its_anchor_it_is_the_exact_nngp_also_once_saved(x64, tmp_path):
    points = np.random.default_rng(1).random((400, 2))
    exact = cn.build_geometry(points, 6)
    cn.build_geometry(points, 6, clustering=cn.Anchored(Exponential(phi=8))).save(tmp_path / "g")
    anchored, w = cn.Geometry.load(tmp_path / "g"), np.sin(9 * points).sum(axis=1)
    slope = jax.jit(jax.value_and_grad(log_prob, 2))
    assert anchored.n_clusters < 200
    assert anchored.kl_divergence(Exponential(phi=200)) > 1
    np.testing.assert_allclose(slope(anchored, 1.0, 200.0, w), slope(exact, 1.0, 200.0, w))
    assert 1e-8 < abs(slope(anchored, 1.0, 9.0, w)[0] - slope(exact, 1.0, 9.0, w)[0]) < 0.5
    (tmp_path / "g").write_bytes((tmp_path / "g").read_bytes()[:-99])
    with pytest.raises(ValueError, match="not a saved geometry"):
        cn.Geometry.load(tmp_path / "g")


def test_lonlat_measures_km_across_the_date_line():
    geometry = cn.build_geometry([[179.5, 0], [-179.5, 0], [180.5, 0]], lonlat=True)
    assert geometry.site_index.tolist() == [0, 1, 1]
    assert np.linalg.norm(np.subtract(*geometry.coords)) == pytest.approx(111.19, abs=0.01)
    assert cn.krige(geometry, Exponential(), [[1, 2]], [[-180.5, 0]]).tolist() == [[1]]
    with pytest.raises(ValueError, match="past 90 degrees"):
        cn.build_geometry([[0, 100], [1, 1]], lonlat=True)


def test_mistakes_name_their_cause():
    with pytest.raises(ValueError, match="25 distinct sites"):
        log_prob(FULL, 1.0, 1.0, W[:5])
    with pytest.raises(ValueError, match="phi must be positive"):
        log_prob(FULL, 1.0, -1.0, W)
    with pytest.raises(ValueError, match="last axis of loc"):
        cn.CNNGP(FULL, Exponential(), W[:5])
    with pytest.raises(TypeError, match="build_geometry"):
        log_prob(POINTS, 1.0, 1.0, W)


def test_importing_changes_no_setting_and_loads_nothing_slow():
    script = (
        "import sys, jax, numpyro; before = dict(jax.config.values); from cnngp_jax import *;"
        "assert dict(jax.config.values) == before; assert 'arviz' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0
