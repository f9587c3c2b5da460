"""Tiny models, and independent draws of all their unknowns and data by dense algebra."""

from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import cnngp_jax as cn
from cnngp_jax._families.base import Family
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._kernels.space_time import SpaceTime
from cnngp_jax._sampling.assembly import Regression, assemble, stack
from cnngp_jax._sampling.covariance import Covariance
from cnngp_jax._sampling.gibbs import Gibbs
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import ModelPriors, Reference
from cnngp_jax._xla import host_jit

REPLICATES = 20_000
BATCH = 2000
REPEATS = [0, 1, 2, 3, 4, 5, 0, 0, 3, 5]
TIMES = np.array([0, 0, 1, 1, 0, 2.5, 1, 1, 2.5, 0])
PHI, PHI_TIME = dist.Uniform(0.5, 6.0), 0.7
CONJUGATE = {"sigma_sq": dist.InverseGamma(4.0, 3.0), "noise": dist.InverseGamma(3.0, 1.0)}
OTHER = {"sigma_sq": dist.LogNormal(0.0, 0.6), "noise": dist.Gamma(2.0, 4.0)}
OWN_PARAMETERS = {"gaussian": "tau_sq", "student_t": "tau_sq", "binomial": None, "poisson": None}
CASES = {
    "conjugate": CONJUGATE,
    "other priors, repeats": OTHER | {"rows": REPEATS, "share": 0.05},
    "binomial": CONJUGATE
    | {"family": "binomial", "trials": [1, 1, 2, 4, 9, 30], "runaway": np.eye(2)},
    "negative binomial": OTHER
    | {"family": "negative_binomial", "noise": dist.Gamma(3.0, 1.0), "rows": REPEATS},
    "varying": OTHER | {"varying": [1], "rows": REPEATS},
    "different sites": OTHER
    | {"varying": [1], "rows": REPEATS, "own_sites": [0, 1, 2, 3] * 2 + [1, 1]},
    "two responses": CONJUGATE | {"count": 2, "rows": REPEATS},
}
# These have no Gibbs moves.
JOINT_CASES = {
    "poisson": OTHER | {"family": "poisson", "varying": [1], "rows": REPEATS},
    "gamma": OTHER | {"family": "gamma", "noise": dist.Gamma(6.0, 2.0), "rows": REPEATS},
    "beta": {"family": "beta", "sigma_sq": dist.Gamma(4.0, 20.0), "noise": dist.Gamma(8.0, 0.05)},
    "student_t": OTHER | {"family": "student_t"},
    "time": OTHER | {"rows": REPEATS, "times": TIMES},
    "time, varying, counts": OTHER
    | {"family": "poisson", "varying": [1], "rows": REPEATS, "times": TIMES},
}


def own_priors(family, noise):
    name = OWN_PARAMETERS.get(family, "dispersion")
    return ({name: noise} if name else {}) | (
        {"df": dist.Uniform(2.5, 9.0)} if "_t" in family else {}
    )


def make_target(points, m, sigma_sq, noise, kernel=None, family="gaussian", count=1, **options):
    geometry, n = cn.build_geometry(points, m, ordering="given"), len(points)
    varying = options.get("varying", [])
    responses = np.zeros((n, count))
    if count == 2:
        responses[[1, 6], 0] = responses[[2, 4, 8], 1] = np.nan
    geometries = [geometry] * (count + len(varying))
    if "own_sites" in options:
        others = np.random.default_rng(1).random((4, 2))[options["own_sites"]]
        geometries[-1] = cn.build_geometry(others, 3, ordering="given")
    covariance = Covariance(kernel or cn.kernels.Exponential(), {"phi": PHI}, sigma_sq, {})
    covariances = [covariance] * len(geometries)
    if "times" in options:
        visits = np.column_stack([points, options["times"]])
        geometries.append(cn.build_geometry(visits, options.get("m_in_time", 9), ordering="given"))
        in_time = SpaceTime.like(covariance.kernel)._with({"phi_time": PHI_TIME})
        covariances.append(covariance._replace(kernel=in_time))
    regression = Regression(
        Family.named(family),
        responses,
        np.column_stack([np.ones(n), np.cos(np.arange(n))]),
        Exposure(np.ones(n) * options.get("trials", 1), np.sin(np.arange(n))),
        varying,
    )
    priors = ModelPriors(
        tuple(covariances),
        (own_priors(family, noise),) * count,
        beta_mean=np.resize([1.0, -1.0], 2 * count),
        beta_precision=1.5 * np.eye(2 * count) + 0.3,
        loading_precision=np.full((count, count), 2.0),
        runaway=options.get("runaway"),
    )
    stacked = stack(regression, geometry._graph.slot_of_site[geometry.site_index])
    target = Gibbs().prepare(assemble(stacked, geometries, priors))
    if target.reference:
        fields, (process,) = (
            np.random.default_rng(0).standard_normal((2, geometry.n_sites)),
            target.processes,
        )
        if family != "gaussian":
            target = target.with_process(0, process._replace(site_design=0.6 * process.site_design))
        target = target._replace(reference=Reference(fields, 0.3, options.get("share", 0.9)))
    return jax.device_put(target), [each._graph for each in geometries]


@cache
def joint_draws(case):
    """A target, the distances of each process's sites, and draws of positions and responses."""
    options, rng = dict((CASES | JOINT_CASES)[case]), np.random.default_rng(0)
    target, graphs = make_target(rng.random((6, 2))[options.pop("rows", slice(None))], 5, **options)
    distances, count = [distances_of(graph.points) for graph in graphs], options.get("count", 1)

    def draw(prior, count):
        return tuple(in_scipy(prior).rvs(REPLICATES, rng) for _ in range(count))

    phi, sigma_sq = (draw(prior, len(graphs)) for prior in (PHI, options["sigma_sq"]))
    w = tuple(
        np.einsum(
            "rij,rj->ri", root(apart, *pair), rng.standard_normal((REPLICATES, len(apart[0])))
        )
        for apart, *pair in zip(distances, sigma_sq, phi, strict=True)
    )
    covariance = np.linalg.inv(target.beta_precision)
    position = Position(
        w,
        rng.multivariate_normal(covariance @ target.beta_shift, covariance, REPLICATES),
        tuple(np.log(values)[:, None] for values in phi),
        sigma_sq,
        tuple(
            {name: draw(prior, 1)[0] for name, prior in own.items()} for own in target.family_priors
        ),
        np.eye(count) + np.tril(rng.normal(0, 0.5**0.5, (REPLICATES, count, count)), -1),
    )
    return target, distances, position, simulate(rng, target, position)


def in_scipy(prior):
    if isinstance(prior, dist.Uniform):
        return stats.uniform(float(prior.low), float(prior.high - prior.low))
    if isinstance(prior, dist.LogNormal):
        return stats.lognorm(prior.scale, scale=np.exp(prior.loc))
    if isinstance(prior, dist.InverseGamma):
        return stats.invgamma(prior.concentration, scale=prior.rate)
    return stats.gamma(prior.concentration, scale=1 / prior.rate)


def distances_of(points):
    """In space, and in any time."""
    return cdist(points[:, :2], points[:, :2]), cdist(points[:, 2:], points[:, 2:])


def root(distances, sigma_sq, phi):
    apart = np.hypot(phi[:, None, None] * distances[0], PHI_TIME * distances[1])
    return np.linalg.cholesky(sigma_sq[:, None, None] * np.exp(-apart))


def law(target, position):
    """Of the responses, for a batch of positions."""
    target = jax.device_get(target)
    several, own = target.coregionalization, position.family_parameters
    group = np.zeros(len(target.response), int) if several is None else several.response_of_row
    predictor = position.beta @ target.design
    for k, (process, w) in enumerate(zip(target.processes, position.w, strict=True)):
        by_row = w if process.sites.slot is None else w[..., process.sites.slot]
        varies = process.covariate is not None
        own_loading = 1 if several is None else position.loadings[..., group, k]
        predictor += by_row * (process.covariate if varies else own_loading)
    own = {name: np.stack([each[name] for each in own], axis=-1)[..., group] for name in own[0]}
    shifted, size = predictor + target.exposure.offset, own.get("dispersion")
    return {
        "gaussian": lambda: stats.norm(predictor, np.sqrt(own["tau_sq"])),
        "binomial": lambda: stats.binom(target.exposure.trials.astype(int), expit(shifted)),
        "negative_binomial": lambda: stats.nbinom(size, size / (size + np.exp(shifted))),
        "poisson": lambda: stats.poisson(np.exp(shifted)),
        "gamma": lambda: stats.gamma(size, scale=np.exp(shifted) / size),
        "beta": lambda: stats.beta(size * expit(shifted), size * expit(-shifted)),
        "student_t": lambda: stats.t(own["df"], shifted, np.sqrt(own["tau_sq"])),
    }[target.family.name]()


def simulate(rng, target, position):
    return law(target, position).rvs(random_state=rng).astype(float)


def statistics(target, distances, position, response):
    mean, variance = law(target, position).stats()
    errors = np.arcsinh((response - mean) / np.sqrt(variance))
    vectors = [errors] + [
        np.linalg.solve(root(apart, sigma_sq, np.exp(theta[:, 0])), w[..., None])[..., 0]
        for apart, w, theta, sigma_sq in zip(
            distances, position.w, position.theta, position.sigma_sq, strict=True
        )
    ]
    positive = jax.tree.leaves((position.sigma_sq, position.family_parameters))
    base = [position.beta, *position.theta, *np.log(positive)]
    base += [] if target.coregionalization is None else [position.loadings[:, 1, 0]]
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
    assert np.abs(z).max() < 4.5, "The law has changed."


def for_each(function):
    """Over the replicates, one by one and compiled as the sampler is. Keywords are shared."""
    compiled = host_jit(
        lambda inputs, shared: jax.lax.map(lambda row: function(*row, **shared), inputs)
    )

    def apply(*inputs, **shared):
        batches = np.arange(len(inputs[-1])).reshape(-1, BATCH)
        parts = [jax.device_get(compiled(rows(inputs, batch), shared)) for batch in batches]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    return apply


def rows(tree, which):
    return jax.tree.map(lambda leaf: leaf[which], tree)


def seeds(count, stream):
    return np.random.default_rng(stream).integers(2**32, size=(count, 2), dtype=np.uint32)
