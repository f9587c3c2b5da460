"""The components' moves, and the others given the components, keep the joint distribution."""

from functools import cache

import jax
import joint
import numpy as np
import numpyro.distributions as dist
import pytest
from joint import for_each, rows, seeds
from scipy import stats
from scipy.special import expit

import cnngp_jax as cn
from cnngp_jax._families.base import Family
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._geometry.mosaic import Layer
from cnngp_jax._random.generator import make_key
from cnngp_jax._sampling.assembly import Regression, assemble, stack
from cnngp_jax._sampling.components import base, intercepts, noise, steps, surfaces
from cnngp_jax._sampling.componentwise import Componentwise
from cnngp_jax._sampling.covariance import Covariance
from cnngp_jax._sampling.joint.free import theta_bounds, to_free
from cnngp_jax._sampling.joint.guiding import make_guide
from cnngp_jax._sampling.joint.mixture import fit_mixture
from cnngp_jax._sampling.state import Position, conditioned, factors_at
from cnngp_jax._sampling.target import ModelPriors, Reference, RowTerms

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.long]

COUNT, SITES = 8000, 12
ROWS = [*range(SITES), 0, 0, 3, 7]
LEVELS = np.array([0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3, 0, 0, 1, 3])
SIGMA_SQ, GROUP_SQ = dist.LogNormal(-0.5, 0.4), dist.Gamma(4.0, 10.0)
NOISES = {"tau_sq": dist.Gamma(6.0, 15.0), "dispersion": dist.Gamma(8.0, 1.0)}
# By case: the family, and whether it has known errors.
CASES = {
    "gaussian": ("gaussian", False),
    "known errors": ("gaussian", True),
    "student_t": ("student_t", True),
    "binomial": ("binomial", False),
    "truncated": ("negative_binomial", False),
}


def make_target(case):
    name, known = CASES[case]
    family = Family.named(name).positive_part() if case == "truncated" else Family.named(name)
    points, wave = np.random.default_rng(0).random((SITES, 2))[ROWS], np.arange(len(ROWS))
    geometry = cn.build_geometry(points, SITES - 1, ordering="given")
    terms = RowTerms(LEVELS[:, None], np.sin(2 * wave)[:, None], wave / 30 if known else None)
    matrix = np.column_stack([1 + 0 * wave, np.cos(wave)])
    exposure = Exposure(1.0 + wave % 3 * family.has_trials, 0.0 * wave)
    regression = Regression(family, 0 * matrix[:, :1], matrix, exposure, [], terms)
    noisy = family.noise_parameter == "tau_sq"
    layers = [
        Layer(4, 4, True, False),
        Layer(3, 1, True, noisy),
        *[Layer(4, 1, False, True)] * noisy,
    ]
    components = (
        intercepts.InterceptsPrior("", 0, GROUP_SQ, 1.0),
        noise.NoisePrior(("",), np.full((1, 1), 0.4)),
        surfaces.SurfacesPrior(tuple(layers)),
    )
    priors = ModelPriors(
        (Covariance(cn.kernels.Exponential(), {"phi": joint.PHI}, SIGMA_SQ, {}),),
        (joint.own_priors(name, NOISES.get(family.noise_parameter)),),
        *(np.array([0.5, -0.5]), 3 * np.eye(2) + 0.3, np.ones((1, 1)), None, components),
    )
    stacked = stack(regression, geometry._graph.slot_of_site[geometry.site_index])
    target = Componentwise().prepare(assemble(stacked, [geometry], priors))
    reference = Reference(np.random.default_rng(0).standard_normal((2, SITES)), 0.3, 0.9)
    return target._replace(reference=reference), geometry._graph


def local_logarithms(target, position):
    """Of the process's variance by slot and the noise's by row, from the model's definition."""
    log_factors, slot, start = position.effects[2], target.processes[0].sites.slot, 0
    process, of_noise = np.zeros((2, len(log_factors), SITES))
    for block in target.components[2].blocks:
        for cells, counts, (on_process, on_noise) in zip(*block, strict=True):
            own = log_factors[:, start + cells]
            process, of_noise, start = (
                process + on_process * own,
                of_noise + on_noise * own,
                start + counts.shape[1],
            )
    of_noise = of_noise[:, slot]
    by_formula = position.scalars[1] @ target.components[1].design
    return process - process.mean(1)[:, None], of_noise - of_noise.mean(1)[:, None] + by_formula


def root_of_w(target, graph, position):
    """By rank in the conditioning order."""
    points, local = graph.points[graph.sequence], local_logarithms(target, position)[0]
    phi = np.exp(position.theta[0][:, 0])
    root = joint.root(joint.distances_of(points), position.sigma_sq[0], phi)
    return root * np.exp(local[:, None, graph.sequence] / 2)


def law(target, position):
    own = {name: values[:, None] for name, values in position.family_parameters[0].items()}
    predictor = position.beta @ target.design + position.w[0][:, target.processes[0].sites.slot]
    predictor = predictor + position.effects[0][:, target.components[0].level]
    scale = np.exp(local_logarithms(target, position)[1])
    if "tau_sq" in own:
        known = 0 if target.known_variance is None else target.known_variance
        sd = np.sqrt(own["tau_sq"] * scale + known)
        return stats.t(own["df"], predictor, sd) if "df" in own else stats.norm(predictor, sd)
    if "dispersion" in own:
        size = own["dispersion"] * scale
        return stats.nbinom(size, size / (size + np.exp(predictor)))
    return stats.binom(target.exposure.trials.astype(int), expit(predictor))


@cache
def joint_draws(case):
    (target, graph), rng = make_target(case), np.random.default_rng(1)

    def draw(prior):
        return joint.in_scipy(prior).rvs(COUNT, rng)

    widths = [block.counts.shape[2] for block in target.components[2].blocks for _ in block.cells]
    spreads = 0.003 + rng.exponential(0.3, 2 * COUNT * len(widths))
    spreads = spreads[rng.exponential(size=len(spreads)) > (spreads / 0.6) ** 6]
    spreads = spreads[: COUNT * len(widths)].reshape(COUNT, -1)
    rates, variance = np.repeat(spreads, widths, axis=1) ** -2, draw(GROUP_SQ)[:, None]
    covariance = np.linalg.inv(target.beta_precision)
    position = Position(
        (),
        rng.multivariate_normal(covariance @ target.beta_shift, covariance, COUNT),
        (np.log(draw(joint.PHI))[:, None],),
        (draw(SIGMA_SQ),),
        ({name: draw(prior) for name, prior in target.family_priors[0].items()},),
        np.ones((COUNT, 1, 1)),
        (variance, rng.normal(0, 1.5, (COUNT, 1)), np.hstack([np.zeros((COUNT, 2)), spreads])),
        (
            np.sqrt(variance) * rng.standard_normal((COUNT, 4)),
            np.zeros((COUNT, 1)),
            np.log(rates / rng.gamma(rates + 1)),
        ),
    )
    w = root_of_w(target, graph, position) @ rng.standard_normal((COUNT, SITES, 1))
    position = position._replace(w=(w[:, np.argsort(graph.sequence), 0],))
    given = law(target, position)
    room = given.sf(0) if case == "truncated" else 1
    return target, graph, position, given.isf(room * rng.random((COUNT, len(ROWS))))


def statistics(target, graph, position, response):
    mean, variance = law(target, position).stats()
    errors = np.arcsinh((response - mean) / np.sqrt(variance))
    noises = np.linalg.solve(
        root_of_w(target, graph, position), position.w[0][:, graph.sequence, None]
    )
    (group_sq, coefficients, spreads), (effects, _, log_factors) = position[-2:]
    positive = jax.tree.leaves((position.sigma_sq, position.family_parameters))
    parts = [position.beta, *position.theta, *np.log(positive), np.log(group_sq), coefficients]
    parts += [np.log(spreads[:, 2:]), log_factors[:, [0, -1]], log_factors.mean(axis=1)]
    for vector in (errors, noises[..., 0], effects, *local_logarithms(target, position)):
        parts += [vector[:, [0, -1]], np.log(np.sum(vector**2, axis=1) + 1e-9)]
    parts = np.column_stack(parts).T.copy()
    return np.vstack([parts, *(parts[i] * parts[: i + 1] for i in range(len(parts)))])


def assert_the_law_is_kept(case, move):
    target, graph, start, response = joint_draws(case)
    end = for_each(move)(seeds(COUNT, 0), start, response)
    before, after = (statistics(target, graph, each, response) for each in (start, end))
    joint.assert_same_law(before, after)
    return start, end


def assert_a_component_keeps_the_law(case, number):
    target = jax.device_put(joint_draws(case)[0])

    def move(seed, position, response):
        def once(count, position):
            for j, each in enumerate(target.components[number].moves(target._replace(guide=True))):
                given = conditioned(target._replace(response=response), position)
                context = base.Context(
                    given, position, number, factors_at(given.processes[0], position.theta[0])
                )
                proposals = tuple(map(steps.hamiltonian_proposal, each.sizes))
                position = each.update(
                    jax.random.fold_in(make_key(seed), 9 * count + j), context, proposals
                )[0]
            return position

        return jax.lax.fori_loop(0, 2, once, position)

    start, end = assert_the_law_is_kept(case, move)
    assert np.mean(start.scalars[number][:, -1] != end.scalars[number][:, -1]) > 0.5


def _first(case):
    return rows(joint_draws(case)[2], 0), [{"phi": np.array([1.0, 3.0])}]


@pytest.mark.parametrize(
    ("case", "number"),
    [
        *(("gaussian", 0), ("binomial", 0), ("student_t", 0), ("truncated", 0)),
        *(("known errors", 1), ("truncated", 1)),
        *(("gaussian", 2), ("student_t", 2), ("binomial", 2)),
    ],
)
def test_each_component_keeps_the_joint_distribution(case, number):
    assert_a_component_keeps_the_law(case, number)


@pytest.mark.parametrize(
    ("case", "number", "module", "name", "wrong"),
    [
        ("binomial", 0, intercepts, "log_prior_of_log", lambda _, value: 3 * value),
        ("truncated", 1, noise, "_log_prior", lambda _: 0.0),
        ("binomial", 2, surfaces, "log_prior_of_log", lambda _, value: 3 * value),
    ],
)
def test_a_planted_error_is_caught(monkeypatch, case, number, module, name, wrong):
    monkeypatch.setattr(module, name, wrong)
    with pytest.raises(AssertionError, match="has changed"):
        assert_a_component_keeps_the_law(case, number)


@pytest.mark.parametrize(("case", "guided"), [("gaussian", False), ("known errors", True)])
def test_whole_iterations_keep_the_joint_distribution(case, guided):
    (target, _, start, response), sampler = joint_draws(case), Componentwise()
    if guided:
        mixture = fit_mixture(to_free(target, start, np), theta_bounds(target), 0.01)
        plain = target._replace(response=response[0], components=())
        target = target._replace(
            guide=make_guide(plain, rows(start, 0), mixture, False), reference=None
        )
    proposals, target = sampler.first_proposals(target, *_first(case)), jax.device_put(target)

    def move(seed, position, response):
        given = target._replace(response=response)

        def once(count, state):
            return sampler.step(jax.random.fold_in(make_key(seed), count), given, state, proposals)[
                0
            ]

        return jax.lax.fori_loop(0, 2, once, sampler.init(given, position)).position

    assert_the_law_is_kept(case, move)
