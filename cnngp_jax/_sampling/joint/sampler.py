"""The joint sampler's moves in their order, and its tuning."""

from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._sampling.adaptation import Outcome, Proposal
from cnngp_jax._sampling.guide import Guide
from cnngp_jax._sampling.joint.free import to_free
from cnngp_jax._sampling.moves.coefficient_shift import shift_coefficients
from cnngp_jax._sampling.moves.family_parameter import update_family_parameter
from cnngp_jax._sampling.moves.hamiltonian import update_w_by_rotation
from cnngp_jax._sampling.moves.parameters_with_w import update_parameters_with_w
from cnngp_jax._sampling.moves.runaway import update_runaway
from cnngp_jax._sampling.state import Position, State
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array

Cycled = tuple[Position, tuple[Outcome, ...]]

# With fewer sites theta's posterior is far from normal, and a proposal costs little.
_FEW_SITES = 1000


def joint_proposals(target: Target, guide: Guide, position: Position) -> tuple[Proposal, ...]:
    """Of the random walk, the rotation, the two shifts of beta, and each of `_alone`."""
    root = np.asarray(guide.mixture.root)
    step = np.log(np.linalg.norm(root) + 1e-3)
    walk = Proposal(step, to_free(target, position, np), root @ root.T)
    sizes = [0.3, 1.0, 1.0] + [0.1] * len(_alone(target))
    return (walk, *(Proposal.of(size, np.zeros(1), np.zeros(1)) for size in sizes))


def joint_step(
    key: Array, target: Target, guide: Guide, position: Position, proposals: tuple[Proposal, ...]
) -> Cycled:
    walk, rotation, shifts, own_walks = *proposals[:2], proposals[2:4], proposals[4:]
    count = 3 if target.n_latent <= _FEW_SITES else 2

    def cycle(number: Array, carry: Cycled) -> Cycled:
        keys = jax.random.split(jax.random.fold_in(key, number), 5 + len(own_walks))
        framed, walked = update_parameters_with_w(keys[0], target, guide, carry[0], walk, count)
        position, rotated = update_w_by_rotation(keys[1], target, framed, rotation)

        def shift(position: Position, number: jax.Array) -> tuple[Position, Outcome]:
            """w takes over the smooth part of a covariate, and then all that it can."""
            smooth = (guide.imitation, shifts[0])
            whole = (tuple(process.site_design for process in target.processes), shifts[1])
            chosen = jax.tree.map(partial(jnp.where, number == 0), smooth, whole)
            return shift_coefficients(keys[2 + number], target, framed.frame, position, *chosen)

        position, shifted = lax.scan(shift, position, jnp.arange(2))
        state, outcomes = State(position), [walked, rotated]
        outcomes += [jax.tree.map(itemgetter(number), shifted) for number in range(2)]
        if target.runaway is not None:
            state = update_runaway(keys[4], target, state)
        for name, own_key, proposal in zip(_alone(target), keys[5:], own_walks, strict=True):
            state, outcome = update_family_parameter(own_key, target, state, proposal, name)
            outcomes.append(outcome)
        return state.position, tuple(outcomes)

    unset = tuple(Outcome(each.mean, jnp.zeros(()), jnp.array(False)) for each in proposals)
    return lax.fori_loop(0, guide.cycles, cycle, (position, unset))


def _alone(target: Target) -> list[str]:
    """The family's parameters that also move given w, to cross a plateau of their posterior."""
    return [] if target.family.quadratic else target.sampled_parameters
