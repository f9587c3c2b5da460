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

from cnngp_jax._api import geometry
from cnngp_jax._gp import substitution
from cnngp_jax._gp.graph import build_graph
from cnngp_jax._gp.substitution import solve, solve_transposed, times_transposed
from cnngp_jax._infer.joint import elimination, layered, moves
from cnngp_jax._infer.joint import mixture as mixtures
from cnngp_jax._infer.joint.guide import Correction
from cnngp_jax._infer.joint.guiding import make_guide
from cnngp_jax._infer.joint.layout import Kind, Layout
from cnngp_jax._infer.joint.mixture import fit_mixture, fit_skew, log_stretch, skewed, straightened
from cnngp_jax._infer.joint.nearest import NearestNormal
from cnngp_jax._infer.joint.ridges import walk_ridges
from cnngp_jax._infer.joint.roots import coupled_root, lumped_factor
from cnngp_jax._infer.latent import LatentSampler
from cnngp_jax._infer.sampler import Factored, Jointly
from cnngp_jax._infer.steps import draw_variance, either, swing
from cnngp_jax._infer.target import Process, Target
from cnngp_jax._model.parameters import Parameter, labelled
from cnngp_jax._runtime.random import make_key
from cnngp_jax._runtime.xla import host_jit

pytestmark = pytest.mark.usefixtures("x64")


COUNT = 6000
MOVES = (
    "parameters",
    "rotation",
    "second turn",
    "shift",
    "family",
    "variances",
    "runaway",
    "rescaling",
    "exchange",
    "ridges",
)


def assert_moves_keep_the_law(case, names):
    target, graphs, start, response = joint.joint_draws(case)
    start, response = rows((start, response), slice(COUNT))
    guide, layout = (
        joint.guided(target, start, response, True).guide,
        LatentSampler.of(target).layout,
    )
    walk, step, *_ = moves.joint_proposals(target)
    step, in_time = step._replace(log_step=np.log(0.6)), isinstance(layout, layered.Layered)
    applies = {
        "family": target.family_parameters,
        "runaway": target.runaway is not None,
        "rescaling": in_time,
        "ridges": in_time,
    }
    applies["exchange"] = in_time and target.n_responses == 1
    usable = [name for name in MOVES if applies.get(name, True)]

    @for_each
    def apply(seed, position, response, number):
        given, (first, key) = target._replace(response=response), jax.random.split(make_key(seed))
        blank = Jointly(position, tuple(map(Factored.blank, given.processes)))
        kinds = jnp.array([Kind.SWING, *[Kind.MIXTURE] * 4, *[Kind.LEAP] * in_time, Kind.SWING])
        update = partial(moves.update_parameters_with_w, first, layout, given, guide)
        framed = update(moves.unframed(layout, given, guide, blank), walk, kinds[:0], False)[0]
        state = Jointly(position, framed.frame.factored)

        def turned():
            """The parameters, and perhaps first w, whose move must leave the frame in order."""
            rotated = moves.update_w_by_rotation(key, given, framed, step)[0]
            return update(either(number == 0, framed, rotated), walk, kinds, True)[0].position

        def of_family(end=position):
            for i, name in enumerate(given.family_parameters):
                end = moves.update_family_parameter(
                    jax.random.fold_in(key, i), given, end, step, name
                )[0]
            return end

        every = {
            "parameters": turned,
            "second turn": turned,
            "rotation": lambda: moves.update_w_by_rotation(key, given, framed, step)[0].position,
            "shift": lambda: moves.shift_coefficients(
                key, given, framed.frame, position, guide.imitation.fields, step
            )[0],
            "family": of_family,
            "variances": lambda: moves.update_variances_given_w(key, given, state).position,
            "runaway": lambda: moves.update_runaway(key, given, position),
            "ridges": lambda: walk_ridges(key, given, guide, state).position,
            "rescaling": lambda: layered.rescale_predictor(key, given, position),
            "exchange": lambda: layered.exchange_lasting(key, given, state).position,
        }
        distinct = list(dict.fromkeys(every[name] for name in usable))
        branch = jnp.array([distinct.index(every[name]) for name in usable])[number]
        return jax.lax.switch(branch, distinct)

    before = joint.statistics(target, graphs, start, response)
    for number in (usable.index(name) for name in names if name in usable):
        print(usable[number])
        end = apply(seeds(COUNT, number), start, response, number=number)
        joint.assert_same_law(before, joint.statistics(target, graphs, end, response))


@pytest.mark.long
@pytest.mark.parametrize("case", joint.JOINT)
def test_each_joint_move_keeps_the_joint_distribution(case):
    assert_moves_keep_the_law(case, MOVES)


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "move", "owner", "name", "wrong"),
    [
        ("gamma", "parameters", moves, "mixture_log_density", lambda *_: 0.0),
        ("gamma", "parameters", moves, "log_stretch", lambda _, point: -point.sum()),
        ("gamma", "parameters", mixtures, "swing", lambda *given: (swing(*given)[0], 0.0)),
        ("gamma", "rotation", moves, "inner", lambda *_: 0.0),
        (
            "gamma",
            "variances",
            moves,
            "draw_variance",
            lambda *given: draw_variance(*given[:4], 0.7 * given[4]),
        ),
        ("gamma", "shift", Target, "log_densities", lambda _, __, eta: 0 * eta),
        ("time", "exchange", Parameter, "log_prior", lambda _, value: 0 * value),
    ],
)
def test_a_planted_error_is_caught(monkeypatch, case, move, owner, name, wrong):
    joint.joint_draws(case)
    monkeypatch.setattr(owner, name, wrong)
    with pytest.raises(AssertionError, match="has changed"):
        assert_moves_keep_the_law(case, [move])
    jax.clear_caches()


def factors_at(process, phi):
    values = labelled(
        {"sigma_sq": 1.0, "phi": phi, "phi_time": joint.PHI_TIME}, process.covariance.label
    )
    return host_jit(Process.factors)(process, values)


def test_a_knot_where_the_approximation_fails_is_left_out_of_the_guide(monkeypatch):
    points = np.random.default_rng(0).random((6, 2))
    target, _ = joint.make_target(points, 5, **joint.CONJUGATE)
    typical, sound, calls = (
        joint.position_of(np.zeros(6), np.e),
        NearestNormal.normal,
        itertools.count(),
    )

    def normal(*arguments):
        factor = np.nan if next(calls) == 2 else 1.0
        return jax.tree.map(lambda leaf: factor * leaf, sound(*arguments))

    monkeypatch.setattr(NearestNormal, "normal", normal)
    sample = np.random.default_rng(0).normal(0.5, 0.2, (200, 3))
    guide = make_guide(
        Layout(), target, typical, fit_mixture(sample, target.packing.theta_bounds(), 0.01), True
    )
    assert next(calls) > 3
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(guide))


def prior_of(n, m):
    """The sites, their factors, and the dense precision by slot."""
    points = np.random.default_rng(0).random((n, 2))
    target, (graph,) = joint.make_target(points, m, **joint.CONJUGATE)
    (process,), order = target.processes, np.ix_(graph.site_of_slot, graph.site_of_slot)
    factors = factors_at(process, 3.0)
    return process.sites, factors, dense.nngp_precision(points, m, 1, 3)[order]


def as_matrix(sites, weights, diagonal):
    matrix = np.eye(len(diagonal))
    np.subtract.at(matrix, (np.arange(len(matrix))[:, None], np.asarray(sites.neighbors)), weights)
    return np.asarray(diagonal)[:, None] * matrix


@pytest.mark.parametrize(("cache", "in_order"), [(0, False), (10_000, False), (0, True)])
def test_substitution_equals_dense_algebra(monkeypatch, cache, in_order):
    monkeypatch.setattr(substitution, "_FITS_THE_CACHE", cache)
    if in_order:
        monkeypatch.setattr(
            geometry, "build_graph", lambda *a, **k: elimination.by_levels(build_graph(*a, **k))
        )
    sites, factors, precision = prior_of(60, 5)
    assert bool(sites.in_order) == in_order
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
    priors = [factors_at(process, phi) for phi in (2.0, 6.0)]
    z = np.column_stack([np.ones(n), rng.standard_normal(n)])
    root = host_jit(coupled_root)(process.sites, priors, list(z.T), np.full(n, 100.0))

    def applied(name, vectors):
        function = host_jit(lambda v: jnp.hstack(getattr(root, name)(target.processes, tuple(v))))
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
    priors, curvature = (
        list(map(factors_at, target.processes, (2.0, 4.0))),
        np.full(60, float(precision)),
    )
    values = labelled({"sigma_sq": 1.0, "phi": 4.0, "phi_time": joint.PHI_TIME}, "[space-time]")
    unchanged = Correction(np.zeros((60, 9)), np.zeros(60), np.ones(60))
    root = host_jit(layered.Layered().root)(target, values, priors, curvature, [unchanged])

    def applied(name, vectors):
        function = host_jit(
            lambda v: jnp.hstack(getattr(root, name)(target.processes, (v[:20], v[20:])))
        )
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


def test_a_chain_that_is_still_climbing_keeps_its_steps_upwards():
    climb, bounds = -np.exp(-np.linspace(0, 4, 30))[:, None], np.zeros((0, 2))

    def step(effective):
        mixture = fit_mixture(climb, bounds, 0.005, effective=effective)
        ahead = straightened(mixture.skew, climb[-1], np) + 3 * mixture.root[0]
        return (skewed(mixture.skew, ahead, np) - climb[-1]) / climb.std()

    assert step(np.inf) < 1 < 2 < step(3)
