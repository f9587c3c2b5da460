"""The moves of the joint sampler, and the factors that they rest on."""

import dense
import jax
import jax.numpy as jnp
import joint
import numpy as np
import pytest
from joint import for_each, rows, seeds

from cnngp_jax._random.generator import make_key
from cnngp_jax._sampling.guide import Correction
from cnngp_jax._sampling.joint import elimination
from cnngp_jax._sampling.joint.free import to_free
from cnngp_jax._sampling.joint.guiding import make_guide
from cnngp_jax._sampling.joint.mixture import fit_mixture
from cnngp_jax._sampling.joint.root import lumped_factor
from cnngp_jax._sampling.joint.sampler import joint_proposals
from cnngp_jax._sampling.moves import coefficient_shift, hamiltonian, parameters_with_w
from cnngp_jax._sampling.moves.family_parameter import update_family_parameter
from cnngp_jax._sampling.state import State, factors_at
from cnngp_jax._sampling.substitution import solve, solve_transposed, times_transposed
from cnngp_jax._xla import host_jit

pytestmark = pytest.mark.usefixtures("x64")

COUNT = 6000
MOVES = ("parameters", "rotation", "shift", "family")


def assert_moves_keep_the_law(case, names):
    target, distances, start, response = joint.joint_draws(case)
    start, response = rows((start, response), slice(COUNT))
    mixture = fit_mixture(to_free(target, start, np), 0.01)
    guide = make_guide(target._replace(response=response[0]), rows(start, 0), mixture, 1, True)
    walk, step, *_ = joint_proposals(target, guide, rows(start, 0))
    step, guide = step._replace(log_step=np.log(0.6)), jax.device_put(guide)

    @for_each
    def apply(seed, position, response, number):
        given, keys = target._replace(response=response), jax.random.split(make_key(seed))
        framed = parameters_with_w.update_parameters_with_w(
            keys[0], given, guide, position, walk, jnp.where(number == 0, 3, 0)
        )[0]

        def of_family():
            state = State(position)
            for i, name in enumerate(given.sampled_parameters):
                state = update_family_parameter(
                    jax.random.fold_in(keys[1], i), given, state, step, name
                )[0]
            return state.position

        moves = [
            lambda: framed.position,
            lambda: hamiltonian.update_w_by_rotation(keys[1], given, framed, step)[0],
            lambda: coefficient_shift.shift_coefficients(
                keys[1], given, framed.frame, position, guide.imitation, step
            )[0],
            of_family,
        ]
        return jax.lax.switch(number, moves)

    before = joint.statistics(target, distances, start, response)
    for number in map(MOVES.index, names):
        if MOVES[number] != "family" or target.sampled_parameters:
            end = apply(seeds(COUNT, number), start, response, number=number)
            joint.assert_same_law(before, joint.statistics(target, distances, end, response))


@pytest.mark.long
@pytest.mark.parametrize(
    "case", ["varying", "different sites", "binomial", "negative binomial", *joint.JOINT_CASES]
)
def test_each_joint_move_keeps_the_joint_distribution(case):
    assert_moves_keep_the_law(case, MOVES)


@pytest.mark.long
@pytest.mark.parametrize(
    ("move", "module", "name", "wrong"),
    [
        ("parameters", parameters_with_w, "mixture_log_density", lambda *_: 0.0),
        ("rotation", hamiltonian, "inner", lambda *_: 0.0),
        ("shift", coefficient_shift, "predictor_terms", lambda *_: 0.0),
    ],
)
def test_a_planted_error_is_caught(monkeypatch, move, module, name, wrong):
    monkeypatch.setattr(module, name, wrong)
    with pytest.raises(AssertionError, match="has changed"):
        assert_moves_keep_the_law("gamma", [move])


def prior_of(n, m):
    """The sites, their factors, and the dense precision by slot."""
    points = np.random.default_rng(0).random((n, 2))
    target, (graph,) = joint.make_target(points, m, **joint.CONJUGATE)
    (process,), order = target.processes, np.ix_(graph.site_of_slot, graph.site_of_slot)
    factors = host_jit(factors_at)(process, np.log([3.0]))
    return process.sites, factors, dense.nngp_precision(points, m, 1, 3)[order]


def as_matrix(sites, weights, diagonal):
    matrix = np.eye(len(diagonal))
    np.subtract.at(matrix, (np.arange(len(matrix))[:, None], np.asarray(sites.neighbors)), weights)
    return np.asarray(diagonal)[:, None] * matrix


def test_substitution_equals_dense_algebra():
    sites, factors, precision = prior_of(60, 5)
    a, vector = as_matrix(sites, *factors[:2]), np.random.default_rng(1).standard_normal(60)
    np.testing.assert_allclose(a.T @ a, precision, atol=1e-6)
    inverse = np.linalg.inv(a)
    for function, matrix in (
        (solve, inverse),
        (solve_transposed, inverse.T),
        (times_transposed, a.T),
    ):
        np.testing.assert_allclose(host_jit(function)(sites, factors, vector), matrix @ vector)


@pytest.mark.parametrize(("n", "m", "worst"), [(12, 11, 1 + 1e-6), (60, 8, 1.3)])
def test_the_incomplete_factor_is_exact_on_a_full_graph_and_close_on_another(n, m, worst):
    sites, factors, precision = prior_of(n, m)
    neighbors, data = np.asarray(sites.neighbors), np.random.default_rng(1).random(n)
    given = (
        neighbors,
        elimination.find_levels(neighbors),
        elimination.Triangle(*map(np.asarray, factors[:2])),
        data,
    )
    inverse = np.linalg.inv(as_matrix(sites, *elimination.incomplete(*given)))
    assert np.linalg.cond(inverse.T @ (precision + np.diag(data)) @ inverse) < worst
    unchanged = Correction(np.zeros((n, m)), np.zeros(n), np.ones(n))
    compiled = host_jit(lumped_factor)(sites, factors, data, unchanged)
    for ours, on_host in zip(compiled[:2], elimination.lumped(*given), strict=True):
        np.testing.assert_allclose(ours, on_host, atol=1e-12)
