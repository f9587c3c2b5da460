"""The joint sampler's moves in their order, and its tuning."""

from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._sampling.adaptation import Outcome, Proposal
from cnngp_jax._sampling.guide import Guide
from cnngp_jax._sampling.joint.frame import under_loadings
from cnngp_jax._sampling.moves.coefficient_shift import shift_coefficients
from cnngp_jax._sampling.moves.family_parameter import update_family_parameter
from cnngp_jax._sampling.moves.hamiltonian import update_w_by_rotation
from cnngp_jax._sampling.moves.lasting_exchange import can_exchange_lasting, exchange_lasting
from cnngp_jax._sampling.moves.parameters_with_w import update_parameters_with_w
from cnngp_jax._sampling.moves.predictor_rescaling import can_rescale, rescale_predictor
from cnngp_jax._sampling.moves.runaway import update_runaway
from cnngp_jax._sampling.moves.variances_given_w import update_variances_given_w
from cnngp_jax._sampling.state import Position, State, unmixing
from cnngp_jax._sampling.target import Fields, Target
from cnngp_jax._types import Array

Cycled = tuple[State, tuple[Outcome, ...]]

# With fewer sites theta's posterior is far from normal, and a proposal costs little.
FEW_SITES = 1000


def joint_proposals(target: Target, guide: Guide) -> tuple[Proposal, ...]:
    """Of the random walk, the rotation, the two shifts of beta, and each of `_alone`."""
    q = len(guide.mixture.root)
    walk = Proposal(np.log(np.float64(2.0)), np.zeros(q), np.eye(q))
    sizes = [0.3, 1.0, 1.0] + [0.1] * len(_alone(target))
    return (walk, *(Proposal.of(size, np.zeros(1), np.zeros(1)) for size in sizes))


def joint_step(
    key: Array, target: Target, guide: Guide, state: State, proposals: tuple[Proposal, ...]
) -> Cycled:
    walk, rotation, shifts, own_walks = *proposals[:2], proposals[2:4], proposals[4:]
    count = 4 if target.has_time else 3 if target.n_latent <= FEW_SITES else 2

    def cycle(number: Array, carry: Cycled) -> Cycled:
        keys = jax.random.split(jax.random.fold_in(key, number), 6 + len(own_walks))
        # With time there are many cycles. Only the last leaps, walks and shifts beta, which
        # nearly halves their cost.
        brief = target.has_time and number < guide.cycles - 1
        framed, walked = update_parameters_with_w(
            keys[0], target, guide, carry[0], walk, count, 2 * brief
        )
        position, rotated = update_w_by_rotation(keys[1], target, framed, rotation)

        def shift(position: Position, number: jax.Array) -> tuple[Position, Outcome]:
            """w takes over the smooth part of a covariate, and then all that it can."""
            smooth = (under_loadings(target, guide, position, guide.imitation.fields), shifts[0])
            whole = (_whole_columns(target, position), shifts[1])
            chosen = jax.tree.map(partial(jnp.where, number == 0), smooth, whole)
            return shift_coefficients(keys[2 + number], target, framed.frame, position, *chosen)

        def shifts_of(position: Position) -> tuple[Position, Outcome]:
            return lax.scan(shift, position, jnp.arange(2))

        idle = jax.tree.map(lambda *both: jnp.stack(both), *unset[2:4])
        position, shifted = (
            lax.cond(brief, lambda same: (same, idle), shifts_of, position)
            if target.has_time
            else shifts_of(position)
        )
        if can_rescale(target):
            position = rescale_predictor(jax.random.fold_in(keys[4], 1), target, position)
        state, outcomes = State(position, factored=framed.frame.factored), [walked, rotated]
        outcomes += [jax.tree.map(itemgetter(number), shifted) for number in range(2)]
        if len(target.processes) > 1:  # Their pilots are rough.
            state = update_variances_given_w(keys[5], target, state)
        if can_exchange_lasting(target):
            state = exchange_lasting(jax.random.fold_in(keys[5], 99), target, state)
        if target.runaway is not None:
            state = update_runaway(keys[4], target, state)
        for name, own_key, proposal in zip(_alone(target), keys[6:], own_walks, strict=True):
            state, outcome = update_family_parameter(own_key, target, state, proposal, name)
            outcomes.append(outcome)
        return state, tuple(outcomes)

    unset = tuple(Outcome(each.mean, jnp.zeros(()), jnp.array(False)) for each in proposals)
    return lax.fori_loop(0, guide.cycles, cycle, (state, unset))


def _whole_columns(target: Target, position: Position) -> Fields:
    if target.coregionalization is None:
        return tuple(process.site_design for process in target.processes)
    signals = target.coregionalization.in_response @ target.processes[0].site_design
    return tuple(jnp.tensordot(unmixing(position), signals, 1))


def _alone(target: Target) -> list[str]:
    """The family's parameters that also move given w, to cross a plateau of their posterior."""
    return [] if target.has_conjugate_noise else target.sampled_parameters
