"""`SpatialHMC` against posteriors that dense algebra gives exactly."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC
from numpyro.infer.reparam import TransformReparam
from scipy.stats import multivariate_normal

import cnngp_jax as cn
from cnngp_jax._runtime.machine import import_quietly
from cnngp_jax.kernels import Exponential, Matern

N, PHIS = 120, np.exp(np.linspace(-1, 3.5, 46))
POINTS = np.random.default_rng(0).random((N, 2))
GEOMETRY = cn.build_geometry(POINTS, 5)
Y = np.sin(5 * POINTS).sum(axis=1) + np.random.default_rng(1).normal(0, 0.5, (3, N))


def decay():
    return numpyro.sample("phi", dist.LogNormal(1.2, 0.5))


def run(model, *arguments, draws=1500, **options):
    chain = MCMC(
        cn.SpatialHMC(model), num_warmup=100, num_samples=draws, progress_bar=False, **options
    )
    chain.run(jax.random.key(0), *arguments)
    return chain


def covariances(geometry, kernel):
    """By the density's own Hessian, which other tests hold to the dense one."""
    hessian = jax.jit(lambda phi: jax.hessian(cn.CNNGP(geometry, kernel(phi)).log_prob)(Y[0]))
    return [np.linalg.inv(-np.asarray(hessian(phi), float)) for phi in PHIS]


def assert_posterior(chain, by_phi, y, latent):
    """`by_phi` holds the covariance of the noiseless y, and `latent` the draws of that."""
    noisy = [each + 0.25 * np.eye(len(y)) for each in by_phi]
    heights = np.array([multivariate_normal(cov=each).logpdf(y) for each in noisy])
    weights = np.exp((heights := heights - (np.log(PHIS) - 1.2) ** 2 / 0.5) - heights.max())
    means = [own @ np.linalg.solve(each, y) for own, each in zip(by_phi, noisy, strict=True)]
    variances = [np.diag(0.25 * np.linalg.solve(b, a)) for a, b in zip(by_phi, noisy, strict=True)]
    log_phi = np.log(chain.get_samples(True)["phi"])
    pairs = [(log_phi, np.log(PHIS)), (log_phi**2, np.log(PHIS) ** 2), (latent, means)]
    for draws, expected in [*pairs, (latent**2, np.square(means) + variances)]:
        draws = np.asarray(draws, float)
        size = effective_sample_size(draws)
        gaps = draws.mean(axis=(0, 1)) - np.average(expected, 0, weights)
        assert np.min(size) > 100
        assert np.all(
            np.abs(gaps) < 5 * draws.std(axis=(0, 1)) / np.sqrt(np.minimum(size, log_phi.size))
        )


@pytest.mark.long
@pytest.mark.parametrize(
    ("clustering", "kernel", "double"),
    [
        ("exact", lambda phi: Exponential(phi=phi), True),
        ("exact", lambda phi: Matern(phi=phi, nu=2.5), False),
        (cn.Leader(0.3), lambda phi: Exponential(phi=phi), True),
    ],
    ids=["plain", "smooth in float32", "leader"],
)
def test_one_field_with_its_mean_outside(clustering, kernel, double):
    geometry = cn.build_geometry(POINTS, 5, clustering=clustering)

    def model(y):
        mean = numpyro.sample("mean", dist.Normal(0, 2))
        w = numpyro.sample("w", cn.CNNGP(geometry, kernel(decay())))
        numpyro.sample("y", dist.Normal(numpyro.deterministic("signal", mean + w), 0.5), obs=y)

    with jax.enable_x64(double):
        chain = run(model, Y[0], num_chains=2, chain_method="vectorized")
        by_phi = [each + 4 for each in covariances(geometry, kernel)]
        assert_posterior(chain, by_phi, Y[0], chain.get_samples(True)["signal"])
        posterior = import_quietly("arviz").from_numpyro(chain, log_likelihood=False)["posterior"]
    assert posterior["w"].shape == (2, 1500, N)


@pytest.mark.long
@pytest.mark.parametrize("way", ["scan", "loop", "plate"])
def test_a_series_of_fields_however_it_is_written(x64, way):
    def model():
        kernel = Exponential(phi=decay())

        def step(last, name):
            w = numpyro.sample(name or "w", cn.CNNGP(GEOMETRY, kernel, loc=last / 2))
            return w, w

        if way == "scan":
            fields = scan(step, jnp.zeros(N), None, length=3)[1]
        elif way == "loop":
            fields = [jnp.zeros(N)]
            for t in range(3):
                fields.append(step(fields[-1], f"w{t}")[0])
            fields = jnp.stack(fields[1:])
        else:
            with numpyro.plate("years", 3):
                fields = mixing @ step(0.0, None)[0]
        numpyro.sample("y", dist.Normal(numpyro.deterministic("signal", fields), 0.5), obs=Y)

    mixing = np.tril(0.5 ** np.subtract.outer(np.arange(3), np.arange(3)))
    chain, own = run(model), covariances(GEOMETRY, lambda phi: Exponential(phi=phi))
    signal = chain.get_samples(True)["signal"].reshape(1, -1, 3 * N)
    assert_posterior(chain, [np.kron(mixing @ mixing.T, each) for each in own], Y.ravel(), signal)


@pytest.mark.long
def test_many_other_sites_a_decay_for_each_member_and_new_data(x64):
    def model(y):
        effects = numpyro.sample("effects", dist.Normal(0, 0.3).expand([N]))
        phis = jnp.stack([decay(), 9.0])
        w = numpyro.sample("w", cn.CNNGP(GEOMETRY, Exponential(sigma_sq=0.5, phi=phis)))
        signal = numpyro.deterministic("signal", w.sum(axis=0) + effects)
        numpyro.sample("y", dist.Normal(signal, 0.5), obs=y)

    own = covariances(GEOMETRY, lambda phi: Exponential(sigma_sq=0.5, phi=phi))
    other = covariances(GEOMETRY, lambda phi: Exponential(sigma_sq=0.5, phi=9 + 0 * phi))[0]
    chain = run(model, 5 + Y[1], jit_model_args=True)
    chain.run(jax.random.key(1), Y[0])
    by_phi = [each + other + 0.09 * np.eye(N) for each in own]
    assert_posterior(chain, by_phi, Y[0], chain.get_samples(True)["signal"])


def test_a_field_alone(x64):
    geometry, covariance = (
        cn.build_geometry(POINTS[:6], 5),
        dense.covariance(POINTS[:6], POINTS[:6], 1, 3),
    )

    def model():
        w = numpyro.sample("w", cn.CNNGP(geometry, Exponential(phi=3)))
        numpyro.sample("total", dist.Normal(w.sum(), 1), obs=4.0)

    draws = np.asarray(run(model).get_samples(True)["w"])
    gaps = draws[0].mean(axis=0) - 4 * covariance.sum(axis=0) / (1 + covariance.sum())
    assert np.all(np.abs(gaps) < 4.5 * draws[0].std(axis=0) / np.sqrt(effective_sample_size(draws)))


def field(name="w", phi=3.0):
    return numpyro.sample(name, cn.CNNGP(GEOMETRY, Exponential(phi=phi)))


def subsampled():
    with numpyro.plate("rows", 9, subsample_size=3):
        field()


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (decay, "no latent site is a plain CNNGP"),
        (numpyro.handlers.reparam(field, {"w": TransformReparam()}), "reparameteriser"),
        (lambda: (field(), numpyro.sample("k", dist.Bernoulli(0.5))), "'k' is discrete"),
        (numpyro.handlers.scale(field, 2.0), "'w' is masked or scaled"),
        (numpyro.handlers.mask(field, False), "'w' is masked or scaled"),
        (subsampled, "'rows' takes a subsample"),
        (lambda: field("v", jnp.exp(field()[0])), "kernel of 'v' depends on a field"),
    ],
)
def test_what_it_cannot_serve_is_sent_to_nuts(model, cause):
    with pytest.raises(ValueError, match=cause + ".*Use NUTS"):
        run(model)
