"""The moves of the joint sampler, and the factors that they rest on."""

import itertools
from functools import partial

import dense
import jax
import jax.numpy as jnp
import joint
import numpy as np
import pytest
from joint import for_each, rows, seeds
from scipy import stats
from scipy.linalg import block_diag

from cnngp_jax._random.generator import make_key
from cnngp_jax._sampling import substitution
from cnngp_jax._sampling.guide import Correction
from cnngp_jax._sampling.joint import elimination
from cnngp_jax._sampling.joint.coupled import coupled_root
from cnngp_jax._sampling.joint.free import theta_bounds, to_free
from cnngp_jax._sampling.joint.guiding import make_guide
from cnngp_jax._sampling.joint.mixture import fit_mixture
from cnngp_jax._sampling.joint.nearest import NearestNormal
from cnngp_jax._sampling.joint.root import lumped_factor, posterior_root
from cnngp_jax._sampling.joint.sampler import joint_proposals
from cnngp_jax._sampling.joint.skew import fit_skew, log_stretch, skewed, straightened
from cnngp_jax._sampling.moves import (
    coefficient_shift,
    hamiltonian,
    lasting_exchange,
    parameters_with_w,
    predictor_rescaling,
    variance,
    variances_given_w,
)
from cnngp_jax._sampling.moves.family_parameter import update_family_parameter
from cnngp_jax._sampling.state import Factored, Position, State, factors_at
from cnngp_jax._sampling.substitution import solve, solve_transposed, times_transposed
from cnngp_jax._xla import host_jit

pytestmark = pytest.mark.usefixtures("x64")

COUNT = 6000
MOVES = ("parameters", "rotation", "shift", "family", "variances", "rescaling", "exchange")


def assert_moves_keep_the_law(case, names):
    target, distances, start, response = joint.joint_draws(case)
    start, response = rows((start, response), slice(COUNT))
    sample = to_free(target, start, np)
    mixture = fit_mixture(sample, theta_bounds(target), 0.01)
    guide = make_guide(target._replace(response=response[0]), rows(start, 0), mixture, True)
    walk, step, *_ = joint_proposals(target, guide)
    step, guide = step._replace(log_step=np.log(0.6)), jax.device_put(guide)

    @for_each
    def apply(seed, position, response, number):
        given, keys = target._replace(response=response), jax.random.split(make_key(seed))
        blank = tuple(map(Factored.blank, given.processes, position.theta))
        framed = parameters_with_w.update_parameters_with_w(
            keys[0],
            given,
            guide,
            State(position, factored=blank),
            walk,
            jnp.where(number == 0, 3, 0),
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
                keys[1], given, framed.frame, position, guide.imitation.fields, step
            )[0],
            of_family,
            lambda: (
                variances_given_w.update_variances_given_w(
                    keys[1], given, State(position, factored=framed.frame.factored)
                ).position
            ),
            lambda: predictor_rescaling.rescale_predictor(keys[1], given, position),
        ]
        if lasting_exchange.can_exchange_lasting(given):
            state = State(position, factored=framed.frame.factored)
            moves.append(lambda: lasting_exchange.exchange_lasting(keys[1], given, state).position)
        return jax.lax.switch(number, moves)

    before = joint.statistics(target, distances, start, response)
    for number in map(MOVES.index, names):
        applies = {"family": target.sampled_parameters, "rescaling": target.has_time}
        applies["exchange"] = lasting_exchange.can_exchange_lasting(target)
        if applies.get(MOVES[number], True):
            end = apply(seeds(COUNT, number), start, response, number=number)
            joint.assert_same_law(before, joint.statistics(target, distances, end, response))


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    [
        "varying",
        "different sites",
        "two responses",
        "conjugate",
        "binomial",
        "negative binomial",
        *joint.JOINT_CASES,
    ],
)
def test_each_joint_move_keeps_the_joint_distribution(case):
    assert_moves_keep_the_law(case, MOVES)


@pytest.mark.long
@pytest.mark.parametrize(
    ("move", "module", "name", "wrong"),
    [
        ("parameters", parameters_with_w, "mixture_log_density", lambda *_: 0.0),
        ("parameters", parameters_with_w, "log_stretch", lambda _, point: -point.sum()),
        ("rotation", hamiltonian, "inner", lambda *_: 0.0),
        ("variances", variance, "squared_norm", lambda vector: 0.7 * vector @ vector),
        ("shift", coefficient_shift, "predictor_terms", lambda *_: 0.0),
    ],
)
def test_a_planted_error_is_caught(monkeypatch, move, module, name, wrong):
    monkeypatch.setattr(module, name, wrong)
    with pytest.raises(AssertionError, match="has changed"):
        assert_moves_keep_the_law("gamma", [move])


@pytest.mark.long
def test_a_planted_error_in_the_exchange_is_caught(monkeypatch):
    case = next(name for name in joint.JOINT_CASES if joint.joint_draws(name)[0].has_time)
    monkeypatch.setattr(lasting_exchange, "log_prior_of_log", lambda _, value: 0 * value)
    with pytest.raises(AssertionError, match="has changed"):
        assert_moves_keep_the_law(case, ["exchange"])


def test_a_knot_where_the_approximation_fails_is_left_out_of_the_guide(monkeypatch):
    points = np.random.default_rng(0).random((6, 2))
    target, _ = joint.make_target(points, 5, **joint.CONJUGATE)
    typical = Position(
        (np.zeros(6),), np.zeros(2), (np.ones(1),), (1.0,), ({"tau_sq": 1.0},), np.eye(1)
    )
    typical, sound, calls = (
        jax.tree.map(np.asarray, typical),
        NearestNormal.normal,
        itertools.count(),
    )

    def normal(*arguments):
        factor = np.nan if next(calls) == 2 else 1.0
        return jax.tree.map(lambda leaf: factor * leaf, sound(*arguments))

    monkeypatch.setattr(NearestNormal, "normal", normal)
    sample = np.random.default_rng(0).normal(0.5, 0.2, (200, 3))
    guide = make_guide(target, typical, fit_mixture(sample, theta_bounds(target), 0.01), True)
    assert next(calls) > 3
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(guide))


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


@pytest.mark.parametrize("cache", [0, 10_000])
def test_substitution_equals_dense_algebra(monkeypatch, cache):
    monkeypatch.setattr(substitution, "_FITS_THE_CACHE", cache)
    sites, factors, precision = prior_of(60, 5)
    a, vector = as_matrix(sites, *factors[:2]), np.random.default_rng(1).standard_normal(60)
    np.testing.assert_allclose(a.T @ a, precision, atol=1e-6)
    inverse = np.linalg.inv(a)
    for function, matrix in (
        (solve, inverse),
        (solve_transposed, inverse.T),
        (times_transposed, a.T),
    ):
        np.testing.assert_allclose(
            host_jit(partial(function))(sites, factors, vector), matrix @ vector
        )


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


def test_the_coupled_factor_equals_dense_algebra_and_whitens_what_the_rows_tie():
    rng, n = np.random.default_rng(0), 30
    target, _ = joint.make_target(rng.random((n, 2)), 5, **joint.CONJUGATE)
    (process,), vector = target.processes, rng.standard_normal(2 * n)
    priors = [host_jit(factors_at)(process, np.log([phi])) for phi in (2.0, 6.0)]
    z = np.column_stack([np.ones(n), rng.standard_normal(n)])
    root = host_jit(coupled_root)(process.sites, priors, 100 * z[:, :, None] * z[:, None])

    def applied(name, vectors):
        function = host_jit(lambda v: jnp.hstack(getattr(root, name)(target, tuple(v))))
        return np.array([function(each) for each in vectors.reshape(-1, 2, n)])

    u = applied("times", np.eye(2 * n)).T
    np.testing.assert_allclose(applied("solve", vector)[0], np.linalg.solve(u, vector))
    np.testing.assert_allclose(applied("solve_transposed", vector)[0], np.linalg.solve(u.T, vector))
    assert root.log_determinant == pytest.approx(np.linalg.slogdet(u)[1])
    a = block_diag(*(as_matrix(process.sites, *prior[:2]) for prior in priors))
    rows_of_w = 10 * np.hstack([np.diag(column) for column in z.T])
    whitened = np.vstack([a, rows_of_w]) @ np.linalg.inv(u)
    assert np.linalg.cond(whitened) < 3


@pytest.mark.parametrize("precision", [0.1, 100])
def test_the_layered_factor_equals_dense_algebra_and_whitens_both_processes(precision):
    rng = np.random.default_rng(0)
    points, times = np.tile(rng.random((20, 2)), (3, 1)), np.repeat([0.0, 1, 2], 20)
    target, _ = joint.make_target(points, 6, times=times, **joint.CONJUGATE)
    theta, curvature = (np.log([2.0]), np.log([4.0])), np.full(60, float(precision))
    priors = list(map(host_jit(factors_at), target.processes, theta))
    position = Position((), np.zeros(2), theta, (1.0, 1.0), (), np.eye(1))
    unchanged = Correction(np.zeros((60, 9)), np.zeros(60), np.ones(60))
    root = host_jit(posterior_root)(target, position, priors, curvature, [unchanged])

    def applied(name, vectors):
        function = host_jit(lambda v: jnp.hstack(getattr(root, name)(target, (v[:20], v[20:]))))
        return np.array(list(map(function, vectors))).T

    u = applied("times", np.eye(80))
    np.testing.assert_allclose(applied("solve", np.eye(80)), np.linalg.inv(u), atol=1e-9)
    np.testing.assert_allclose(
        applied("solve_transposed", np.eye(80)), np.linalg.inv(u.T), atol=1e-9
    )
    assert root.log_determinant == pytest.approx(np.linalg.slogdet(u)[1])
    sites = [process.sites for process in target.processes]
    a = block_diag(*(as_matrix(own, *prior[:2]) for own, prior in zip(sites, priors, strict=True)))
    rows_of_w = np.hstack([own.to_rows(np.eye(len(own.sequence))) for own in sites])
    assert np.linalg.cond(np.vstack([a, np.sqrt(precision) * rows_of_w]) @ np.linalg.inv(u)) < 3


def test_straightening_takes_out_skew_and_is_undone_with_the_stated_jacobian():
    sample = np.log(np.random.default_rng(0).exponential(size=(2000, 2))) * [1, -1]
    skew = fit_skew(sample, 0.01)
    points = straightened(skew, sample, np)
    assert np.all(np.abs(stats.skew(points)) < np.abs(stats.skew(sample)) / 2)
    np.testing.assert_allclose(skewed(skew, points, np), sample, atol=1e-10)
    jacobian = jax.jacobian(lambda point: skewed(skew, point))(points[0])
    assert log_stretch(skew, points[0]) == pytest.approx(np.linalg.slogdet(jacobian)[1])
