"""Tiny models, and independent draws of all their unknowns and data by dense algebra."""

from functools import cache
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import cnngp_jax as cn
from cnngp_jax._gp.mosaic import Layer
from cnngp_jax._infer.assembly import assemble, stack
from cnngp_jax._infer.components.blocks import Blocks
from cnngp_jax._infer.components.noise import NoiseMove
from cnngp_jax._infer.components.surfaces import SPREADS, SurfaceMoves
from cnngp_jax._infer.joint.guiding import make_guide
from cnngp_jax._infer.joint.mixture import fit_mixture
from cnngp_jax._infer.latent import LatentSampler
from cnngp_jax._infer.target import Position, Reference
from cnngp_jax._model.model_priors import model_priors, parameter_table
from cnngp_jax._model.parameters import kind_of
from cnngp_jax._model.terms import surfaces
from cnngp_jax._options import ModelOptions
from cnngp_jax._parts.specifying import specify
from cnngp_jax._runtime.xla import host_jit

REPLICATES, BATCH = 20_000, 2000
REPEATS = [0, 1, 2, 3, 4, 5, 0, 0, 3, 5]
PHI, PHI_TIME = dist.Uniform(0.5, 6.0), 0.7
CONJUGATE = {"sigma_sq": dist.InverseGamma(4.0, 3.0), "noise_prior": dist.InverseGamma(3.0, 1.0)}
OTHER = {"sigma_sq": dist.LogNormal(0.0, 0.6), "noise_prior": dist.Gamma(2.0, 4.0)}
REPEATED = OTHER | {"rows": REPEATS}
IN_TIME = REPEATED | {"times": [0, 0, 1, 1, 0, 2.5, 1, 1, 2.5, 0]}
SIZE = {"noise_prior": dist.Gamma(6.0, 2.0)}
SWEPT = {"conjugate": CONJUGATE, "other priors, repeats": REPEATED | {"share": 0.05}}
JOINT = {
    "conjugate": CONJUGATE,
    "binomial": CONJUGATE
    | {"family": "binomial", "tries": [1, 1, 2, 4, 9, 30], "runaway": np.eye(2)},
    "negative binomial": REPEATED
    | {"family": "negative_binomial", "noise_prior": dist.Gamma(3.0, 1.0)},
    "varying": REPEATED | {"varying": "u"},
    "two responses": CONJUGATE | {"count": 2, "rows": REPEATS},
    "poisson": REPEATED | {"family": "poisson", "varying": "u"},
    "gamma": REPEATED | SIZE | {"family": "gamma"},
    "beta": {
        "family": "beta",
        "sigma_sq": dist.Gamma(4.0, 20.0),
        "noise_prior": dist.Gamma(8.0, 0.05),
    },
    "student_t": OTHER | {"family": "student_t"},
    "time": IN_TIME,
    "time, varying, counts": IN_TIME | {"family": "poisson", "varying": "u"},
    "two gammas, varying": REPEATED | SIZE | {"family": "gamma", "count": 2, "varying": "u"},
    "two counts in time": IN_TIME
    | {"family": "poisson", "count": 2, "sigma_sq": dist.Gamma(4.0, 12.0)},
}
UNEVEN = {
    "rows": [*range(12), 0, 0, 3, 7],
    "sigma_sq": dist.LogNormal(-0.5, 0.4),
    "noise_prior": dist.Gamma(6.0, 15.0),
    "terms": " + (1 | g)",
    "noise": "~ v",
    "nonstationary": True,
}
SLOPES = UNEVEN | {"terms": " + (1 + u + v | g)", "noise": None, "nonstationary": False}
WITH_COMPONENTS = {
    "uneven": UNEVEN,
    "uneven, known errors": UNEVEN | {"noise_sd": "error"},
    "uneven student_t": UNEVEN | {"family": "student_t", "noise_sd": "error"},
    "uneven binomial": UNEVEN
    | {"family": "binomial", "noise": None, "tries": 1 + np.arange(16) % 3},
    "uneven truncated": UNEVEN
    | {"family": "negative_binomial", "hurdle": True, "noise_prior": dist.Gamma(8.0, 1.0)},
    "two uneven responses": UNEVEN | {"count": 2},
    "slopes": SLOPES,
    "slopes of counts": SLOPES | {"family": "poisson", "terms": " + (1 + u | g)"},
}
CASES = SWEPT | JOINT | WITH_COMPONENTS
LEVELS = [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3, 0, 0, 1, 3]


def specification(
    points,
    sigma_sq,
    noise_prior,
    family="gaussian",
    count=1,
    terms="",
    times=None,
    tries=None,
    **options,
):
    wave = np.arange(len(points))
    y = {"beta": 0.2 + wave % 3 / 5, "binomial": wave % 2}.get(family, 1 + wave % 3)
    table = pd.DataFrame(points, columns=["x", "y"]).assign(
        a=y, b=y[::-1], u=np.cos(wave), v=np.sin(2 * wave)
    )
    table = table.assign(
        g=np.resize(LEVELS, len(y)),
        o=np.sin(wave) / 2,
        error=np.sqrt(wave / 30),
        t=times,
        tries=tries,
    )
    if count == 2:
        table = table.assign(
            a=table["a"].mask(np.isin(wave, [1, 6])), b=table["b"].mask(np.isin(wave, [2, 4, 8]))
        )
    options |= {
        "time": (times is not None and "t") or None,
        "trials": (tries is not None and "tries") or None,
    }
    formula = f"{' + '.join('ab'[:count])} ~ u{terms}"
    spec = specify(ModelOptions(formula, table, family=family, offset="o", **options), {}).spec
    kinds = {
        "sigma_sq": sigma_sq,
        "tau_sq": noise_prior,
        "dispersion": noise_prior,
        "phi": PHI,
        "phi_time": PHI_TIME,
    }
    kinds |= {
        "df": dist.Uniform(2.5, 9.0),
        "loading": dist.Normal(0, 0.7),
        "noise": dist.Normal(0, 0.6),
    }
    by_name = {
        name: dist.Gamma(4.0, 10.0)
        if name.startswith("sigma_sq") and "|" in name
        else kinds[kind_of(name)]
        for name in parameter_table(spec)
        if kind_of(name) in kinds
    }
    beta = dist.MultivariateNormal(
        np.resize([0.5, -0.5], 2 * count), precision_matrix=2 * np.eye(2 * count) + 0.3
    )
    return spec._replace(priors=cn.Priors(beta=beta, by_name=by_name))


def layers(_, on_process, on_noise):
    return (
        Layer(4, 4, True, False),
        Layer(3, 1, True, on_noise),
        *[Layer(4, 1, False, True)] * on_noise,
    )


def make_target(points, m, share=0.9, runaway=None, **options):
    with mock.patch.multiple(surfaces, choose_layers=layers, FEWEST_SITES=1):
        observations = (spec := specification(points, **options)).observations
        lasting = cn.build_geometry(points, m, ordering="given")
        geometries = [
            cn.build_geometry(each.sites[0][each.sites[1]], 9, ordering="given")
            if each.nested
            else lasting
            for each in observations.fields
        ]
        priors = model_priors(spec, parameter_table(spec))
        priors = priors._replace(beta=priors.beta._replace(runaway=runaway))
        target = assemble(observations, stack(observations, lasting._row_slots), geometries, priors)
    target = LatentSampler.of(target).prepare(target)
    if target.reference:
        fields = np.random.default_rng(0).standard_normal((2, lasting.n_sites))
        target = target._replace(reference=Reference(fields, 0.3, share))
    return jax.device_put(target), [each._graph for each in geometries]


def position_of(w, phi, sigma_sq=1.0):
    values = {"sigma_sq": sigma_sq, "tau_sq": 1.0, "phi": phi}
    return Position((w,), np.zeros(2), jax.tree.map(np.asarray, values))


@cache
def joint_draws(case):
    """A target, its graphs, and draws of positions and responses."""
    options, rng = dict(CASES[case]), np.random.default_rng(0)
    which = options.pop("rows", list(range(6)))
    target, graphs = make_target(rng.random((max(which) + 1, 2))[which], max(which), **options)
    host = jax.device_get(target)
    values = {
        name: in_scipy(each.prior).rvs(REPLICATES, rng)
        if each.sampled
        else np.full(REPLICATES, each.guess)
        for name, each in host.parameters.items()
    }
    effects = tuple(draw_effects(rng, each, values) for each in host.components)
    covariance = np.linalg.inv(host.beta_precision)
    position = Position(
        (),
        rng.multivariate_normal(covariance @ host.beta_shift, covariance, REPLICATES),
        values,
        effects,
    )
    w = (
        (root(host, k, graph, position) @ rng.standard_normal((REPLICATES, len(graph.points), 1)))[
            :, np.argsort(graph.sequence), 0
        ]
        for k, graph in enumerate(graphs)
    )
    position = position._replace(w=tuple(w))
    return target, graphs, position, simulate(rng, target, position)


def in_scipy(prior):
    if isinstance(prior, dist.Uniform):
        return stats.uniform(float(prior.low), float(prior.high - prior.low))
    if isinstance(prior, dist.Normal):
        return stats.norm(prior.loc, prior.scale)
    if isinstance(prior, dist.LogNormal):
        return stats.lognorm(prior.scale, scale=np.exp(prior.loc))
    if isinstance(prior, dist.InverseGamma):
        return stats.invgamma(prior.concentration, scale=prior.rate)
    return stats.gamma(prior.concentration, scale=1 / prior.rate)


def covariance_of_effects(spread, values):
    sd = np.sqrt(np.column_stack([values[name] for name in spread.variances]))
    matrices = np.tile(np.eye(sd.shape[1]), (len(sd), 1, 1))
    for name, i, j in zip(
        getattr(spread, "correlations", ()), *np.tril_indices(sd.shape[1], -1), strict=False
    ):
        matrices[:, i, j] = matrices[:, j, i] = values[name]
    return matrices * sd[:, None] * sd[..., None]


def draw_effects(rng, component, values):
    """It changes `values` too, where their prior is a joint one."""
    if isinstance(component, NoiseMove):
        return np.zeros((REPLICATES, 1))
    if isinstance(component, Blocks):
        while (
            bad := np.linalg.eigvalsh(covariance_of_effects(component.spread, values))[:, 0] <= 0
        ).any():
            for name in component.spread.correlations:
                values[name][bad] = rng.uniform(-1, 1, bad.sum())
        roots = np.linalg.cholesky(covariance_of_effects(component.spread, values))
        return (
            rng.standard_normal((REPLICATES, *component.imitation.shape[1:])) @ roots.swapaxes(1, 2)
        ).reshape(REPLICATES, -1)
    widths = [block.counts.shape[2] for block in component.blocks for _ in block.cells]
    spreads = 0.003 + rng.exponential(0.3, 2 * REPLICATES * len(widths))
    spreads = spreads[rng.exponential(size=len(spreads)) > (spreads / 0.6) ** 6]
    values[SPREADS + component.response[1]] = spreads = spreads[: REPLICATES * len(widths)].reshape(
        REPLICATES, -1
    )
    rates = np.repeat(spreads, widths, axis=1) ** -2
    slopes = rng.normal(0, 0.15, (REPLICATES, len(component.trend)))
    slopes *= np.sqrt(3 / rng.chisquare(3, (REPLICATES, 1)))
    return np.hstack([np.log(rates / rng.gamma(rates + 1)), slopes])


def local_logarithms(target, position):
    """Of each process's variance by slot, and of the noise's by row, from their definitions."""
    by_process, of_rows, count = (
        {},
        np.zeros((len(position.beta), len(target.response))),
        len(target.processes[0].sites.sequence),
    )
    for component, log_factors in zip(target.components, position.effects, strict=True):
        if isinstance(component, NoiseMove):
            of_rows += (
                np.column_stack([position.values[name] for name in component.names])
                @ component.design
            )
        elif isinstance(component, SurfaceMoves):
            both, start, own = np.zeros((2, len(log_factors), count)), 0, component.share > 0
            for block in component.blocks:
                for cells, counts, applies in zip(*block, strict=True):
                    both, start = (
                        both + applies[:, None, None] * log_factors[:, start + cells],
                        start + counts.shape[1],
                    )
            both += log_factors[:, start:] @ component.trend
            by_process[component.response[0]] = both[0] - both[0].mean(1)[:, None]
            noise = both[1][:, target.processes[0].sites.slot[own]]
            of_rows[:, own] += noise - noise.mean(1)[:, None]
    return by_process, of_rows


def root(target, k, graph, position):
    """Of the covariance of process k, by rank in the conditioning order."""
    label, points = target.processes[k].covariance.label, graph.points[graph.sequence]
    sigma_sq, phi = (position.values[name + label][:, None, None] for name in ("sigma_sq", "phi"))
    apart = np.hypot(
        phi * cdist(points[:, :2], points[:, :2]), PHI_TIME * cdist(points[:, 2:], points[:, 2:])
    )
    local = local_logarithms(target, position)[0].get(k, np.zeros((1, len(points))))
    return np.linalg.cholesky(sigma_sq * np.exp(-apart)) * np.exp(
        local[:, None, graph.sequence] / 2
    )


def law(target, position):
    """Of the responses, for a batch of positions."""
    target, values, ones = jax.device_get(target), position.values, np.ones(len(position.beta))
    suffixes, names, _, group, *_ = target.responses
    group = np.zeros(len(target.response), int) if group is None else group
    eta = position.beta @ target.design + target.offset
    for process, w in zip(target.processes, position.w, strict=True):
        loadings = np.column_stack([values.get(each, each) * ones for each in process.loadings])[
            :, group
        ]
        by_row = w if process.sites.slot is None else w[..., process.sites.slot]
        eta += loadings * by_row * (1 if process.covariate is None else process.covariate)
    for each, u in zip(target.components, position.effects, strict=True):
        if isinstance(each, Blocks):
            eta += np.sum(
                u.reshape(len(u), -1, each.weight.shape[1])[:, each.level] * each.weight, axis=2
            )
    own = {
        name: np.column_stack([values[name + each] for each in suffixes])[:, group]
        for name in names
    }
    scale = np.exp(local_logarithms(target, position)[1])
    size, sd = (
        own.get("dispersion", 1) * scale,
        np.sqrt(own.get("tau_sq", 1) * scale + target.known.get("known_variance", 0)),
    )
    return {
        "gaussian": lambda: stats.norm(eta, sd),
        "binomial": lambda: stats.binom(target.known["trials"].astype(int), expit(eta)),
        "negative_binomial": lambda: stats.nbinom(size, size / (size + np.exp(eta))),
        "poisson": lambda: stats.poisson(np.exp(eta)),
        "gamma": lambda: stats.gamma(size, scale=np.exp(eta) / size),
        "beta": lambda: stats.beta(size * expit(eta), size * expit(-eta)),
        "student_t": lambda: stats.t(own["df"], eta, sd),
    }[target.family.name]()


def simulate(rng, target, position):
    given = law(target, position)
    if target.family.support.low == 1:
        return given.isf((room := given.sf(0)) * rng.random(room.shape))
    return given.rvs(random_state=rng).astype(float)


def statistics(target, graphs, position, response):
    target, (mean, variance) = jax.device_get(target), law(target, position).stats()
    vectors = [np.arcsinh((response - mean) / np.sqrt(variance))] + [
        np.linalg.solve(root(target, k, graph, position), position.w[k][:, graph.sequence, None])[
            ..., 0
        ]
        for k, graph in enumerate(graphs)
    ]
    base = [position.beta]
    for name, values in sorted(position.values.items()):
        if name not in target.parameters or target.parameters[name].sampled:
            base.append(values if values.min() < 0 else np.log(values))
    if target.components:
        by_process, of_rows = local_logarithms(target, position)
        vectors += [*position.effects, *by_process.values(), of_rows]
        base += [each.mean(axis=1) for each in position.effects]
    for vector in vectors:
        base += [vector[:, [0, -1]], np.log(np.sum(vector**2, axis=1) + 1e-9)]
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


def guided(target, start, response, drifting):
    """With a guide that is made for the first replicate, and so suits the others badly."""
    mixture = fit_mixture(
        np.asarray(target.packing.pack(start.values)), target.packing.theta_bounds(), 0.01
    )
    plain = target._replace(response=response[0], components=())
    guide = make_guide(LatentSampler.of(target).layout, plain, rows(start, 0), mixture, drifting)
    return target._replace(guide=jax.device_put(guide), reference=None)
