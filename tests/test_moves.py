"""Joint-distribution tests (Geweke 2004): no move may change the law of (parameters, w, y)."""

import dense
import jax
import jax.numpy as jnp
import joint
import numpy as np
import pytest

import cnngp_jax as cn
from cnngp_jax._sampling import gibbs
from cnngp_jax._sampling.adaptation import Proposal
from cnngp_jax._sampling.correlation import update_correlation
from cnngp_jax._sampling.generator import make_key
from cnngp_jax._sampling.latent import sweep
from cnngp_jax._sampling.state import Position, init_state

pytestmark = pytest.mark.usefixtures("x64")

PROPOSAL = Proposal(np.log(0.8), np.zeros(1), np.eye(1))


def all_moves(target):
    tuned = gibbs.tuned_moves(target)
    return gibbs.untuned_moves(target) + [
        lambda key, target, state, move=move: move(key, target, state, PROPOSAL)[0]
        for move in tuned
    ]


@pytest.mark.parametrize("case", joint.CASES)
def test_each_move_keeps_the_joint_distribution_and_its_caches(case):
    target, distances, start, response = joint.joint_draws(case)
    moves = all_moves(target)
    augment = moves.pop(0) if not start.tau_sq else lambda key, target, state: state

    @jax.jit
    def apply(number):
        def one(inputs):
            key, position, response = inputs
            given = target._replace(response=response)

            def step(i, state):
                first, second = jax.random.split(jax.random.fold_in(key, i))
                branches = [lambda state, move=move: move(second, given, state) for move in moves]
                return jax.lax.switch(number, branches, augment(first, given, state))

            state = jax.lax.fori_loop(0, 2, step, init_state(given, position))
            fresh = init_state(given, state.position)
            gaps = jax.tree.map(
                lambda a, b: jnp.max(jnp.abs(a - b), initial=0), state[:3], fresh[:3]
            )
            return state.position, jnp.max(jnp.stack(jax.tree.leaves(gaps)))

        keys = jax.random.split(make_key(np.uint32([0, 1])), joint.REPLICATES)
        return jax.lax.map(one, (keys, start, response), batch_size=250)

    before = joint.statistics(target, distances, start, response)
    for number, move in enumerate(moves):
        print("move", number, move)
        end, gaps = apply(number)
        assert gaps.max() < 1e-8
        joint.assert_same_law(before, joint.statistics(target, distances, end, response))


@pytest.mark.parametrize("case", ["conjugate", "negative binomial"])
def test_alternating_whole_steps_with_new_data_keeps_the_prior(case):
    target, distances, start, response = joint.joint_draws(case)
    start, response = jax.tree.map(lambda leaf: leaf[:4000], (start, response))
    proposals = (PROPOSAL,) * len(gibbs.tuned_moves(target))

    @jax.jit
    def step(key, positions, responses):
        def one(inputs):
            given = target._replace(response=inputs[2])
            return gibbs.step(inputs[0], given, init_state(given, inputs[1]), proposals)[0].position

        return jax.lax.map(one, (jax.random.split(key, 4000), positions, responses), batch_size=250)

    end, data = start, response
    for i in range(6):
        end = step(make_key(np.uint32([1, i])), end, data)
        data = joint.simulate(jax.random.key(i), target, end)
    pairs = ((start, response), (end, data))
    joint.assert_same_law(*(joint.statistics(target, distances, *pair) for pair in pairs))


def test_sweep_equals_gibbs_on_the_dense_precision_and_compiles_to_one_loop():
    rng = np.random.default_rng(0)
    points = rng.random((60, 2))
    target, graph = joint.make_target(points, 5, **joint.CONJUGATE)
    w, pseudo, noise = rng.standard_normal((3, 60))
    precision = rng.random(60) * (rng.random(60) < 0.8)
    state = init_state(target, Position((w,), np.zeros(2), (np.log([3.0]),), (2.0,), (1.0,)))
    arguments = (target.columns, *state.operators[0][1:3], state.whitened[0], 2.0, precision)
    arguments += (precision * (pseudo - w), noise)
    compiled = jax.jit(sweep).lower(*arguments).compile()
    prior = dense.nngp_precision(points, 5, 2, 3)[np.ix_(graph.site_of_slot, graph.site_of_slot)]
    expected = w.copy()
    for i in range(60):
        total, others = prior[i, i] + precision[i], prior[i] @ expected - prior[i, i] * expected[i]
        expected[i] = (precision[i] * pseudo[i] - others) / total + noise[i] / np.sqrt(total)
    np.testing.assert_allclose(w + compiled(*arguments)[0], expected, atol=1e-8)
    assert " while(" not in compiled.as_text().split("\nENTRY")[1]


def test_failed_factorization_is_a_counted_rejection():
    class BreaksWhenFast(cn.kernels.Kernel):
        def profile(self, distance):
            return jnp.exp(-distance) * jnp.where(self.phi > 2, 50, 1)

    points = np.random.default_rng(0).random((6, 2))
    target, _ = joint.make_target(points, 5, kernel=BreaksWhenFast(), **joint.CONJUGATE)
    position = Position((points[:, 0],), np.zeros(2), (np.log([1.9]),), (1.0,), (1.0,))
    state, keys = init_state(target, position), jax.random.split(make_key(np.uint32([0, 0])), 100)
    states, outcomes = jax.lax.map(
        lambda key: update_correlation(key, target, state, PROPOSAL, 0), keys
    )
    assert 20 < outcomes.failed.sum() < 80
    assert np.all(states.position.theta[0][outcomes.failed] == position.theta[0])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(states))
