import dense
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, HMCGibbs
from numpyro.infer.reparam import TransformReparam

import cnngp_jax as cn
from cnngp_jax._runtime.machine import import_quietly
from cnngp_jax.kernels import Exponential

DATA = dense.simulate(12)
POINTS, Z = DATA[["x", "y"]].to_numpy(), DATA["z"].to_numpy()
GEOMETRY, KERNEL = cn.build_geometry(POINTS, 11), Exponential(sigma_sq=2.0, phi=4.0)
COVARIANCE = dense.covariance(POINTS, POINTS, 2, 4)


def assert_means(draws, expected):
    draws = np.asarray(draws)
    error = draws.std(axis=(0, 1)) / np.sqrt(effective_sample_size(draws))
    assert np.all(np.abs(draws.mean(axis=(0, 1)) - expected) < 4.5 * error)


def test_the_transform_of_normals_is_the_same_distribution(x64):
    prior = cn.CNNGP(GEOMETRY, KERNEL, loc=Z / 2)
    (transform,) = prior.noncentered().transforms
    root = jax.jacobian(transform)(Z)
    np.testing.assert_allclose(root @ root.T, COVARIANCE, atol=1e-9)
    np.testing.assert_allclose(transform.inv(transform(Z)), Z)
    rebuilt = dist.TransformedDistribution(prior.base_dist, transform)
    np.testing.assert_allclose(jax.jit(lambda d: d.log_prob(Z))(rebuilt), prior.log_prob(Z))
    model = numpyro.handlers.reparam(lambda: numpyro.sample("w", prior), {"w": TransformReparam()})
    np.testing.assert_allclose(
        numpyro.handlers.substitute(model, {"w_base": Z})(), Z / 2 + root @ Z
    )


def test_gibbs_block_sees_and_keeps_the_other_gibbs_sites():
    block = cn.gibbs_block(GEOMETRY, lambda at: (KERNEL, Z - at["v"], at["tau"] ** 2), "u")
    found = block(jax.random.key(0), {"u": 0 * Z, "v": Z - 3}, {"tau": 1e-3})
    np.testing.assert_allclose(found["u"], 3, atol=0.01)
    np.testing.assert_array_equal(found["v"], Z - 3)


def test_two_fields_are_kriged_with_their_own_noise():
    u, v = (cn.krige(GEOMETRY, KERNEL, np.tile(w, (2000, 1)), [[2, 2]])[:, 0] for w in (Z, -Z))
    assert abs(np.corrcoef(u, v)[0, 1]) < 4 / np.sqrt(2000)


@pytest.mark.long
def test_gibbs_block_beside_nuts_finds_the_posterior():
    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 1))
        w = numpyro.sample("w", cn.CNNGP(GEOMETRY, KERNEL))
        numpyro.sample("z", dist.Normal(mean + w, 1), obs=Z)

    block = cn.gibbs_block(GEOMETRY, lambda sites: (KERNEL, Z - sites["mean"], 1.0))
    mcmc = MCMC(
        HMCGibbs(NUTS(model), block, ["w"]), num_warmup=200, num_samples=5000, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    solved, draws = np.linalg.solve(COVARIANCE + 1 + np.eye(12), Z), mcmc.get_samples(True)
    assert_means(draws["mean"], solved.sum())
    assert_means(draws["w"], COVARIANCE @ solved)


@pytest.mark.parametrize("chain_method", ["sequential", "vectorized"])
@pytest.mark.long
def test_gibbs_kernel_under_mcmc_finds_the_posterior(x64, chain_method):
    priors = cn.Priors(phi=4, sigma_sq=2, tau_sq=0.5)
    kernel = cn.GibbsKernel("z ~ 1", DATA, priors=priors, keep_w=True)
    chains = 2 if chain_method == "vectorized" else 1
    options = {"num_chains": chains, "chain_method": chain_method, "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=50, num_samples=2000, **options)
    mcmc.run(jax.random.key(0))
    inverse, draws = np.linalg.inv(COVARIANCE + 0.5 * np.eye(12)), mcmc.get_samples(True)
    mean = inverse.sum(axis=0) @ Z / inverse.sum()
    assert_means(draws["beta"], mean)
    assert_means(draws["w"], COVARIANCE @ inverse @ (Z - mean))
    assert import_quietly("arviz").from_numpyro(mcmc)["posterior"]["beta"].shape == (
        chains,
        2000,
        1,
    )


def test_gibbs_kernel_asks_for_double_precision():
    mcmc = MCMC(cn.GibbsKernel("z ~ 1", DATA), num_warmup=1, num_samples=1, progress_bar=False)
    with pytest.raises(RuntimeError, match="enable_x64"):
        mcmc.run(jax.random.key(0))


@pytest.mark.parametrize("phi", [4.0, (2.0, 9.0)])
def test_krige_draws_from_the_dense_conditional(phi):
    new, count = np.array([[0.5, 0.5], [0.52, 0.5], [0.5, 0.5], POINTS[3]]), 4000
    kernel = Exponential(sigma_sq=np.full(count, 2.0), phi=phi)
    draws = cn.krige(GEOMETRY, kernel, np.tile(Z, (count, 1)), new)
    scaled = np.vstack([POINTS, new[:2]]) * phi
    covariance = dense.covariance(scaled, scaled, 2, 1)
    weights = np.linalg.solve(covariance[:12, :12], covariance[:12, 12:]).T
    left = covariance[12:, 12:] - weights @ covariance[:12, 12:]
    assert_means(draws[None, :, :2], weights @ Z)
    np.testing.assert_allclose(
        np.cov(draws[:, :2].T), left, atol=4 * left.max() * np.sqrt(2 / count)
    )
    np.testing.assert_array_equal(draws[:, 0], draws[:, 2])
    np.testing.assert_allclose(draws[:, 3], Z[3], rtol=1e-6)


def test_gibbs_kernel_refuses_what_is_more_than_one_chain():
    with pytest.raises(ValueError, match="with trend is not supported"):
        cn.GibbsKernel("z ~ u", dense.simulate(30), trend="least_squares")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")
def test_gibbs_kernel_samples_any_model_as_fit_does(x64):
    table = dense.simulate(40).assign(g=np.arange(40) % 5)
    table["count"] = np.random.default_rng(0).poisson(np.exp(1 + table["w"] / 2))
    model = {"formula": "count ~ u + (1 | g)", "data": table, "family": "poisson", "neighbors": 5}
    mcmc = MCMC(cn.GibbsKernel(**model), num_warmup=100, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws, row = mcmc.get_samples(True), cn.fit(**model, progress=False).summary().loc["u"]
    own = np.asarray(draws["beta"][..., 1])
    error = row["sd"] * np.sqrt(1 / row["ess_bulk"] + 1 / effective_sample_size(own))
    assert abs(own.mean() - row["mean"]) < 4.5 * error
    assert np.ptp(draws["sigma_sq[1|g]"]) > 0
