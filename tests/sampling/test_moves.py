"""Joint-distribution tests (Geweke 2004): no move may change the law of (parameters, w, y)."""

from functools import cache, partial

import dense
import jax
import jax.numpy as jnp
import joint
import numpy as np
import pytest
from joint import BATCH, for_each, rows, seeds

import cnngp_jax as cn
from cnngp_jax._gp.sweep import sweep
from cnngp_jax._infer.gibbs import MOVES, update_correlation
from cnngp_jax._infer.joint.layout import Layout
from cnngp_jax._infer.latent import LatentSampler
from cnngp_jax._infer.steps import Proposal
from cnngp_jax._runtime.random import make_key
from cnngp_jax._runtime.xla import host_jit

pytestmark = pytest.mark.usefixtures("x64")

PROPOSAL = Proposal(np.log(0.8), np.zeros(1), np.eye(1))


SAMPLER = LatentSampler(Layout())
ALL_MOVES = [*MOVES, lambda key, target, state: update_correlation(key, target, state, PROPOSAL)[0]]


@cache
def initializer(case):
    target = joint.joint_draws(case)[0]
    return for_each(lambda position, y: SAMPLER.init(target._replace(response=y), position))


@pytest.mark.parametrize("case", joint.SWEPT)
@pytest.mark.long
def test_each_move_keeps_the_joint_distribution_and_its_caches(case):
    target, graphs, start, response = joint.joint_draws(case)

    @for_each
    def apply(seed, state, response, number):
        return jax.lax.switch(
            number,
            [
                partial(move, make_key(seed), target._replace(response=response))
                for move in ALL_MOVES
            ],
            state,
        )

    before = joint.statistics(target, graphs, start, response)
    initial = initializer(case)(start, response)
    for number, move in enumerate(ALL_MOVES):
        print("move", number, move)
        state = initial
        for repeat in range(2):
            state = apply(seeds(joint.REPLICATES, [number, repeat]), state, response, number=number)
        some = rows(state, slice(BATCH))
        fresh = initializer(case)(some.position, response[:BATCH])
        jax.tree.map(partial(np.testing.assert_allclose, rtol=0, atol=1e-8), some[:3], fresh[:3])
        joint.assert_same_law(before, joint.statistics(target, graphs, state.position, response))


@pytest.mark.parametrize("case", joint.SWEPT)
@pytest.mark.long
def test_alternating_whole_steps_with_new_data_keeps_the_prior(case):
    target, graphs, start, response = joint.joint_draws(case)
    start, response = rows((start, response), slice(4000))

    @for_each
    def step(seed, state, response):
        given = target._replace(response=response)
        return SAMPLER.step(make_key(seed), given, state, (PROPOSAL,))[0].position

    end, data, rng = start, response, np.random.default_rng(1)
    for i in range(6):
        end = step(seeds(4000, i), initializer(case)(end, data), data)
        data = joint.simulate(rng, target, end)
    pairs = ((start, response), (end, data))
    joint.assert_same_law(*(joint.statistics(target, graphs, *pair) for pair in pairs))


def test_sweep_equals_gibbs_on_the_dense_precision_and_compiles_to_one_loop():
    rng = np.random.default_rng(0)
    points = rng.random((60, 2))
    target, (graph,) = joint.make_target(points, 5, **joint.CONJUGATE)
    w, pseudo, noise = rng.standard_normal((3, 60))
    precision = rng.random(60) * (rng.random(60) < 0.8)
    state = host_jit(SAMPLER.init)(target, joint.position_of(w, 3.0, 2.0))
    arguments = (
        target.processes[0].sites.columns,
        *state.operator[1:3],
        state.whitened,
        2.0,
        precision,
    )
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
    position = joint.position_of(points[:, 0], 1.9)
    state = host_jit(SAMPLER.init)(target, position)
    move = host_jit(lambda seed: update_correlation(make_key(seed), target, state, PROPOSAL))
    states, outcomes = jax.tree.map(lambda *leaves: np.stack(leaves), *map(move, seeds(100, 0)))
    assert 20 < outcomes.failed.sum() < 80
    assert np.all(states.position.values["phi"][outcomes.failed] == 1.9)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(states))


def test_theta_walks_farther_where_the_data_pin_w():
    target, _, start, response = joint.joint_draws("conjugate")
    start, response = rows((start, response), slice(BATCH))
    state, wide = initializer("conjugate")(start, response), PROPOSAL._replace(log_step=0.5)

    @for_each
    def moves(seed, state, response, share):
        given = target._replace(response=response, reference=target.reference._replace(share=share))
        walked = update_correlation(make_key(seed), given, state, wide)[0]
        return walked.position.values["phi"] != state.position.values["phi"]

    weak, pinned = (
        moves(seeds(BATCH, 0), state, response, share=share).mean() for share in (0.9, 0.01)
    )
    assert pinned - weak > 10 * np.sqrt(0.5 / BATCH)
