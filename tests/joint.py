"""Tiny models, and independent draws of all their unknowns and data by dense algebra."""

from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import cnngp_jax as cn
from cnngp_jax._sampling.assembly import Regression, assemble
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Binomial, Field, Gaussian, Reference

REPLICATES = 20_000
REPEATS = [0, 1, 2, 3, 4, 5, 0, 0, 3, 5]
PHI = dist.Uniform(0.5, 6.0)
CONJUGATE = {"sigma_sq": dist.InverseGamma(4.0, 3.0), "noise": dist.InverseGamma(3.0, 1.0)}
OTHER = {"sigma_sq": dist.LogNormal(0.0, 0.6), "noise": dist.Gamma(2.0, 4.0)}
CASES = {
    "conjugate": CONJUGATE,
    "other priors, repeats": OTHER | {"rows": REPEATS},
    "binomial": CONJUGATE
    | {"family": "binomial", "exposure": [1, 1, 2, 4, 9, 30], "runaway": np.eye(2)},
    "negative binomial": OTHER
    | {"family": "negative_binomial", "noise": dist.Gamma(3.0, 1.0), "rows": REPEATS},
    "varying": OTHER | {"varying": [1], "rows": REPEATS},
    "two responses": CONJUGATE | {"count": 2, "rows": REPEATS},
}


def make_target(points, m, sigma_sq, noise, kernel=None, family="gaussian", count=1, **options):
    geometry, n = cn.build_geometry(points, m, ordering="given"), len(points)
    varying = options.get("varying", [])
    responses = np.zeros((n, count))
    if count == 2:
        responses[[1, 6], 0] = responses[[2, 4, 8], 1] = np.nan
    field = Field(
        geometry._sharing, kernel or cn.kernels.Exponential(), {"phi": PHI}, sigma_sq, None
    )
    regression = Regression(
        responses,
        np.column_stack([np.ones(n), np.cos(np.arange(n))]),
        geometry.site_index,
        varying,
        family,
        np.array(options.get("exposure", np.sin(np.arange(n))), dtype=float),
        [field] * (count + len(varying)),
        (noise,) * count,
        beta_mean=np.resize([1.0, -1.0], 2 * count),
        beta_precision=1.5 * np.eye(2 * count) + 0.3,
        loading_precision=np.full((count, count), 2.0),
        runaway=options.get("runaway"),
    )
    target = assemble(regression, geometry._graph)[0]
    if target.reference:
        fields = np.random.default_rng(0).standard_normal((2, geometry.n_sites))
        if family != "gaussian":
            target = target.with_field(0, mimics=0.6 * target.fields[0].mimics)
        target = target._replace(reference=Reference(fields, 0.3, 0.9))
    return jax.device_put(target), geometry._graph


@cache
def joint_draws(case):
    """A target, its sites' distances, and draws of positions and responses."""
    options, rng = dict(CASES[case]), np.random.default_rng(0)
    target, graph = make_target(rng.random((6, 2))[options.pop("rows", slice(None))], 5, **options)
    distances = cdist(graph.points, graph.points)

    def draw(prior, count):
        return tuple(in_scipy(prior).rvs(REPLICATES, rng) for _ in range(count))

    count, gaussian = options.get("count", 1), isinstance(target.likelihood, Gaussian)
    phi, sigma_sq = (draw(prior, len(target.fields)) for prior in (PHI, options["sigma_sq"]))
    w = tuple(
        np.einsum("rij,rj->ri", root(distances, *pair), rng.standard_normal((REPLICATES, 6)))
        for pair in zip(sigma_sq, phi, strict=True)
    )
    covariance, noise = np.linalg.inv(target.beta_precision), draw(options["noise"], count)
    position = Position(
        w,
        rng.multivariate_normal(covariance @ target.beta_shift, covariance, REPLICATES),
        tuple(np.log(values)[:, None] for values in phi),
        sigma_sq,
        noise if gaussian else (),
        np.eye(2) + np.tril(rng.normal(0, 0.5**0.5, (REPLICATES, 2, 2)), -1) if count > 1 else None,
        noise[0] if "negative" in case else None,
    )
    return target, distances, position, simulate(rng, target, position)


def in_scipy(prior):
    if isinstance(prior, dist.Uniform):
        return stats.uniform(prior.low, prior.high - prior.low)
    if isinstance(prior, dist.LogNormal):
        return stats.lognorm(prior.scale, scale=np.exp(prior.loc))
    if isinstance(prior, dist.InverseGamma):
        return stats.invgamma(prior.concentration, scale=prior.rate)
    return stats.gamma(prior.concentration, scale=1 / prior.rate)


def root(distances, sigma_sq, phi):
    return np.linalg.cholesky(sigma_sq[:, None, None] * np.exp(-phi[:, None, None] * distances))


def law(target, position):
    """Of the responses, for a batch of positions."""
    target = jax.device_get(target)
    slot = np.arange(6) if target.slot is None else target.slot
    group = 0 * slot if position.loadings is None else target.coregionalization.response_of_row
    predictor, likelihood = position.beta @ target.design, target.likelihood
    for k, (field, w) in enumerate(zip(target.fields, position.w, strict=True)):
        loading = 1 if position.loadings is None else position.loadings[..., group, k]
        predictor += loading * w[..., slot] * (1 if field.covariate is None else field.covariate)
    if isinstance(likelihood, Gaussian):
        return stats.norm(predictor, np.sqrt(np.stack(position.tau_sq, axis=-1))[..., group])
    if isinstance(likelihood, Binomial):
        return stats.binom(likelihood.trials.astype(int), expit(predictor))
    mean, size = np.exp(predictor + likelihood.offset), position.dispersion[..., None]
    return stats.nbinom(size, size / (size + mean))


def simulate(rng, target, position):
    return law(target, position).rvs(random_state=rng).astype(float)


def statistics(target, distances, position, response):
    mean, variance = law(target, position).stats()
    errors = np.arcsinh((response - mean) / np.sqrt(variance))
    vectors = [errors] + [
        np.linalg.solve(root(distances, sigma_sq, np.exp(theta[:, 0])), w[..., None])[..., 0]
        for w, theta, sigma_sq in zip(position.w, position.theta, position.sigma_sq, strict=True)
    ]
    positive = jax.tree.leaves((position.sigma_sq, position.tau_sq, position.dispersion))
    base = [position.beta, *position.theta, *np.log(positive)]
    base += [] if position.loadings is None else [position.loadings[:, 1, 0]]
    for vector in vectors:
        base += [vector[:, [0, -1]], np.log(np.sum(vector**2, axis=1))]
    base = np.column_stack(base).T.copy()
    return np.vstack([base, *(base[i] * base[: i + 1] for i in range(len(base)))])


def assert_same_law(before, after):
    change = after - before
    mean, sd = change.mean(axis=1), change.std(axis=1)
    moved = sd > 1e-6
    assert moved.any()
    z = mean[moved] / sd[moved] * np.sqrt(change.shape[1])
    assert np.abs(z).max() < 4.5
