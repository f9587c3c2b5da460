"""Joint-distribution tests (Geweke 2004): no move may change the law of (parameters, w, y)."""

from functools import cache

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import cnngp_jax as cn
from cnngp_jax._sampling import gibbs
from cnngp_jax._sampling.adaptation import Proposal
from cnngp_jax._sampling.correlation import update_correlation
from cnngp_jax._sampling.generator import make_key
from cnngp_jax._sampling.latent import sweep
from cnngp_jax._sampling.scalar import standard_gamma
from cnngp_jax._sampling.state import Position, init_state
from cnngp_jax._sampling.target import Reference, build_target
from cnngp_jax.kernels import Exponential

pytestmark = pytest.mark.usefixtures("x64")

REPLICATES = 20_000
PROPOSAL = Proposal(np.log(0.8), np.zeros(1), np.eye(1))
CASES = {
    "conjugate": (
        np.arange(6),
        {"sigma_sq": dist.InverseGamma(4.0, 3.0), "tau_sq": dist.InverseGamma(3.0, 1.0)},
    ),
    "other priors, repeats": (
        np.array([0, 1, 2, 3, 4, 5, 0, 0, 3, 5]),
        {"sigma_sq": dist.LogNormal(0.0, 0.6), "tau_sq": dist.Gamma(2.0, 4.0)},
    ),
}


def correlation_move(key, target, state):
    return update_correlation(key, target, state, PROPOSAL)[0]


def make_target(points, priors, m, kernel=None, clustering=None):
    geometry = cn.build_geometry(points, m, "given", clustering)
    design = np.column_stack([np.ones(len(points)), np.cos(np.arange(len(points)))])
    priors = {"phi": dist.Uniform(0.5, 6.0)} | priors
    prior_mean, prior_precision = np.array([1.0, -1.0]), np.array([[1.0, 0.3], [0.3, 2.0]])
    zeros, kernel = np.zeros(len(points)), kernel or Exponential()
    graph, site_index = geometry._graph, geometry.site_index
    target, _ = build_target(
        zeros, design, graph, site_index, kernel, priors, prior_mean, prior_precision
    )
    reference = Reference(np.random.default_rng(0).standard_normal((2, geometry.n_sites)), 0.3)
    return jax.device_put(target._replace(sharing=geometry._sharing, reference=reference)), graph


@cache
def joint_draws(case):
    """A target, and independent draws of positions and responses by dense algebra."""
    rows, priors = CASES[case]
    rng = np.random.default_rng(0)
    target, graph = make_target(rng.random((6, 2))[rows], priors, 5)
    distances = cdist(graph.points, graph.points)
    phi = rng.uniform(0.5, 6, REPLICATES)
    sigma_sq, tau_sq = (
        np.asarray(priors[name].sample(jax.random.key(i), (REPLICATES,)))
        for i, name in enumerate(("sigma_sq", "tau_sq"))
    )
    roots = np.linalg.cholesky(sigma_sq[:, None, None] * np.exp(-phi[:, None, None] * distances))
    w = np.einsum("rij,rj->ri", roots, rng.standard_normal((REPLICATES, 6)))
    covariance = np.linalg.inv(target.beta_precision)
    beta = rng.multivariate_normal(covariance @ target.beta_shift, covariance, REPLICATES)
    position = Position(w, beta, np.log(phi)[:, None], sigma_sq, tau_sq)
    noise = np.sqrt(tau_sq)[:, None] * rng.standard_normal((REPLICATES, len(rows)))
    return target, distances, position, np.asarray(mean_response(target, position)) + noise


def mean_response(target, position):
    w = position.w if target.slot is None else position.w[..., target.slot]
    return position.beta @ target.design + w


def statistics(target, distances, position, response):
    w, beta, theta, sigma_sq, tau_sq = map(np.asarray, position)
    errors = (response - np.asarray(mean_response(target, position))) / np.sqrt(tau_sq)[:, None]
    roots = np.linalg.cholesky(
        sigma_sq[:, None, None] * np.exp(-np.exp(theta)[..., None] * distances)
    )
    whitened = np.linalg.solve(roots, w[..., None])[..., 0]
    base = np.column_stack(
        [beta, theta, np.log(sigma_sq), np.log(tau_sq), whitened[:, [0, -1]], errors[:, [0, -1]]]
    )
    base = np.column_stack([base, np.log(np.sum(errors**2, 1)), np.log(np.sum(whitened**2, 1))])
    i, j = np.tril_indices(base.shape[1])
    return np.hstack([base, base[:, i] * base[:, j]])


def assert_same_law(before, after):
    change = after - before
    moved = change.std(axis=0) > 1e-6
    assert moved.any()
    z = change.mean(axis=0)[moved] / change.std(axis=0)[moved] * np.sqrt(len(change))
    assert np.abs(z).max() < 4.5


@pytest.mark.parametrize("move", [*gibbs.MOVES, correlation_move], ids=lambda move: move.__name__)
@pytest.mark.parametrize("case", CASES)
def test_move_keeps_the_joint_distribution_and_its_caches(case, move):
    target, distances, start, response = joint_draws(case)

    def apply(inputs):
        key, position, response = inputs
        given = target._replace(response=response)
        state = jax.lax.fori_loop(
            0,
            3,
            lambda i, state: move(jax.random.fold_in(key, i), given, state),
            init_state(given, position),
        )
        fresh = init_state(given, state.position)
        gaps = jax.tree.map(lambda a, b: jnp.max(jnp.abs(a - b)), state, fresh)
        return state.position, jnp.max(jnp.stack(jax.tree.leaves(gaps)))

    keys = jax.random.split(make_key(np.uint32([0, 1])), REPLICATES)
    end, gaps = jax.lax.map(apply, (keys, start, response))
    assert gaps.max() < 1e-8
    assert_same_law(*(statistics(target, distances, at, response) for at in (start, end)))


@pytest.mark.parametrize("case", CASES)
def test_alternating_whole_steps_with_new_data_keeps_the_prior(case):
    target, distances, start, response = joint_draws(case)
    start, response = jax.tree.map(lambda leaf: leaf[:4000], (start, response))

    def alternate(carry, key):
        (state, response), (step_key, data_key) = carry, jax.random.split(key)
        state = gibbs.step(step_key, target._replace(response=response), state, PROPOSAL)[0]
        noise = jnp.sqrt(state.position.tau_sq) * jax.random.normal(data_key, response.shape)
        return (state, mean_response(target, state.position) + noise), None

    def run(inputs):
        keys, position, response = inputs
        state, response = jax.lax.scan(alternate, (init_state(target, position), response), keys)[0]
        return state.position, response

    keys = jax.random.split(make_key(np.uint32([0, 2])), (4000, 10))
    end = jax.lax.map(run, (keys, start, response))
    assert_same_law(*(statistics(target, distances, *at) for at in ((start, response), end)))


def test_sweep_equals_gibbs_on_the_dense_precision():
    rng = np.random.default_rng(0)
    points = rng.random((60, 2))
    target, graph = make_target(points, CASES["conjugate"][1], 5)
    w, pseudo, noise = rng.standard_normal((3, 60))
    precision = rng.random(60) * (rng.random(60) < 0.8)
    state = init_state(target, Position(w, np.zeros(2), np.log([3.0]), 2.0, 1.0))
    arguments = (target.columns, state.operator, state.whitened, 2.0, precision)
    arguments += (precision * (pseudo - w), noise)
    change, _ = jax.jit(sweep)(*arguments)
    prior = dense.nngp_precision(points, 5, 2, 3)[np.ix_(graph.site_of_slot, graph.site_of_slot)]
    expected = w.copy()
    for i in range(60):
        total, others = prior[i, i] + precision[i], prior[i] @ expected - prior[i, i] * expected[i]
        expected[i] = (precision[i] * pseudo[i] - others) / total + noise[i] / np.sqrt(total)
    np.testing.assert_allclose(w + change, expected, atol=1e-8)


def test_failed_factorization_is_a_counted_rejection():
    class BreaksWhenFast(cn.kernels.Kernel):
        def profile(self, distance):
            return jnp.exp(-distance) * jnp.where(self.phi > 2, 50, 1)

    points = np.random.default_rng(0).random((6, 2))
    target, _ = make_target(points, CASES["conjugate"][1], 5, BreaksWhenFast())
    state = init_state(target, Position(points[:, 0], np.zeros(2), np.log([1.9]), 1.0, 1.0))
    keys = jax.random.split(jax.random.key(0), 100)
    states, outcomes = jax.lax.map(
        lambda key: update_correlation(key, target, state, PROPOSAL), keys
    )
    assert 20 < outcomes.failed.sum() < 80
    assert np.all(states.position.theta[outcomes.failed] == state.position.theta)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(states))


@pytest.mark.parametrize("shape", [1.0, 2.5, 50_000.0])
def test_gamma_draws_follow_scipy(shape):
    draws = jax.vmap(standard_gamma, (0, None))(jax.random.split(jax.random.key(0), 50_000), shape)
    assert stats.kstest(np.asarray(draws), stats.gamma(shape).cdf).pvalue > 0.001


def test_generator_is_splitmix64_and_its_streams_are_uncorrelated():
    key = make_key(np.uint32([0, 0]))
    published = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert jax.random.bits(key, (3,), jnp.uint64).tolist() == published
    keys = [key, *jax.random.split(key, 20)]
    draws = np.array([jax.random.normal(key, (20_000,), jnp.float32) for key in keys])
    assert np.abs(np.corrcoef(draws) - np.eye(21)).max() < 4.5 / np.sqrt(20_000)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.001
