"""All the free parameters at once, by Metropolis with xi held, so that w moves with them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance, propose
from cnngp_jax._sampling.guide import Guide
from cnngp_jax._sampling.joint.frame import Frame, frame_at
from cnngp_jax._sampling.joint.free import at_free, free_log_prior, to_free
from cnngp_jax._sampling.joint.mixture import draw_from, mixture_log_density
from cnngp_jax._sampling.joint.root import Fields
from cnngp_jax._sampling.state import Position, row_parameters
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


class Framed(NamedTuple):
    position: Position
    frame: Frame
    xi: Fields
    log_density: Array  # `Frame.log_density`
    rest: Array  # of the log posterior, which depends on neither w nor beta


def update_parameters_with_w(
    key: Array, target: Target, guide: Guide, position: Position, walk: Proposal, count: int
) -> tuple[Framed, Outcome]:
    """Of `count` proposals the last is a random walk, and the others come from the mixture.

    A pass before them proposes the position itself, so that its frame is compiled only once.
    """
    moving = len(guide.mixture.root) > 0

    def framed(position: Position, held: Fields, first: Array | bool) -> Framed:
        frame = frame_at(target, guide, position)
        xi, w = lax.cond(
            first,
            lambda: (frame.standardize(target, position.w), position.w),
            lambda: (held, frame.w_at(target, held)),
        )
        position = position._replace(w=w)
        own = target.family.parameter_terms(target.response, row_parameters(target, position))
        rest = jnp.sum(own) + free_log_prior(target, position)
        return Framed(position, frame, xi, frame.log_density(target, position), rest)

    def attempt(number: Array, carry: tuple[Framed, Outcome]) -> tuple[Framed, Outcome]:
        (old, outcome), first = carry, number == 0
        walk_key, mixture_key, accept_key = jax.random.split(jax.random.fold_in(key, number), 3)
        start, walks = to_free(target, old.position), number == count
        free = jnp.where(
            walks, propose(walk_key, walk, start), draw_from(mixture_key, guide.mixture)
        )
        new = framed(at_free(target, old.position, jnp.where(first, start, free)), old.xi, first)
        gain = new.log_density - old.log_density + new.rest - old.rest
        odds = mixture_log_density(guide.mixture, start) - mixture_log_density(guide.mixture, free)
        acceptance = acceptance_chance(gain + jnp.where(walks, 0, odds))
        kept = lax.cond(
            first | (jax.random.uniform(accept_key) < acceptance), lambda: new, lambda: old
        )
        usable = jnp.isfinite(sum(a.log_determinant for a in new.frame.priors))
        failed = outcome.failed | (walks & ~usable & jnp.isfinite(new.rest))
        return kept, Outcome(to_free(target, kept.position), acceptance, failed)

    outcome = Outcome(to_free(target, position), jnp.ones(()), jnp.array(False))
    if not moving:
        return framed(position, position.w, True), outcome
    shapes = jax.eval_shape(framed, position, position.w, True)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return lax.fori_loop(0, count + 1, attempt, (blank._replace(position=position), outcome))
