"""All the free parameters at once, by Metropolis with xi held, so that w moves with them.

The smoothest part of the trend moves too: the longer the range, the less the data say of it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance, propose
from cnngp_jax._sampling.guide import Guide
from cnngp_jax._sampling.joint.frame import Frame, frame_at, guess_at
from cnngp_jax._sampling.joint.free import at_free, free_log_prior, to_free
from cnngp_jax._sampling.joint.leaps import leap
from cnngp_jax._sampling.joint.mixture import draw_from, mixture_log_density
from cnngp_jax._sampling.joint.skew import log_stretch, skewed, straightened
from cnngp_jax._sampling.state import Factored, Position, State, row_parameters
from cnngp_jax._sampling.target import Fields, Target
from cnngp_jax._types import Array


class Framed(NamedTuple):
    position: Position
    frame: Frame
    xi: Fields
    log_density: Array  # `Frame.log_density`
    zeta: Array  # the smoothest part of beta, standardised as xi is
    rest: Array  # of the log posterior


def update_parameters_with_w(
    key: Array,
    target: Target,
    guide: Guide,
    state: State,
    walk: Proposal,
    count: int,
    skipped: Array | int = 0,
) -> tuple[Framed, Outcome]:
    """Of `count` proposals the last is a random walk shaped as the mixture, whence come the rest.

    With time, the last but one is a leap instead. So many at the end are `skipped`.
    A pass before them proposes the position itself, so that its frame is compiled only once.
    """

    skew = guide.proposal.skew

    def attempt(number: Array, carry: tuple[Framed, Outcome]) -> tuple[Framed, Outcome]:
        (old, outcome), first = carry, number == 0
        walk_key, mixture_key, accept_key = jax.random.split(jax.random.fold_in(key, number), 3)
        start, walks = straightened(skew, to_free(target, old.position)), number == count
        step = guide.proposal.root @ propose(walk_key, walk, jnp.zeros_like(start))
        end = jnp.where(walks, start + step, draw_from(mixture_key, guide.proposal))
        leaps = target.has_time and number == count - 1
        if target.has_time:
            far = straightened(skew, to_free(target, old.position) + leap(walk_key, target))
            end = jnp.where(leaps, far, end)
        moved = at_free(target, old.position, skewed(skew, end))
        moved = jax.tree.map(lambda *both: jnp.where(first, *both), old.position, moved)
        new = _framed(target, guide, moved, old.frame.factored, (old.xi, old.zeta), first)
        gain = new.log_density - old.log_density + new.rest - old.rest
        odds = mixture_log_density(guide.proposal, start) - mixture_log_density(guide.proposal, end)
        odds = log_stretch(skew, end) - log_stretch(skew, start) + jnp.where(walks, 0, odds)
        acceptance = acceptance_chance(gain + jnp.where(leaps, 0, odds))
        kept = lax.cond(
            first | (jax.random.uniform(accept_key) < acceptance), lambda: new, lambda: old
        )
        usable = jnp.isfinite(sum(each.factors.log_determinant for each in new.frame.factored))
        failed = outcome.failed | (walks & ~usable & jnp.isfinite(new.rest))
        return kept, Outcome(walk.mean, acceptance, failed)

    position = state.position
    unused = (position.w, jnp.zeros(len(guide.imitation.reading)))
    in_place = partial(_framed, target, guide, position, state.factored, unused, True)
    outcome = Outcome(walk.mean, jnp.ones(()), jnp.array(False))
    if len(guide.proposal.root) == 0:
        return in_place(), outcome
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(in_place))
    blank = blank._replace(position=position, frame=blank.frame._replace(factored=state.factored))
    return lax.fori_loop(0, count + 1 - skipped, attempt, (blank, outcome))


def _framed(
    target: Target,
    guide: Guide,
    position: Position,
    last: tuple[Factored, ...],
    held: tuple[Fields, Array],
    first: Array | bool,
) -> Framed:
    """The `first` time w and beta give xi and zeta. After that, those `held` give w and beta."""
    guess, (_, steps, reading) = guess_at(target, guide, position), guide.imitation
    sd = jnp.exp(guess.trend_log_sd)
    found = (reading @ (position.beta - guide.beta) - guess.trend_mean) / sd
    zeta = jnp.where(first, found, held[1])
    position = position._replace(beta=(beta := position.beta + (zeta - found) * sd @ steps))
    frame = frame_at(target, guide, guess, position, last)
    xi, w = lax.cond(
        first,
        lambda: (frame.standardize(target, position.w), position.w),
        lambda: (held[0], frame.w_at(target, held[0])),
    )
    position = position._replace(w=w)
    rest = jnp.sum(target.family.parameter_terms(target.response, row_parameters(target, position)))
    rest += beta @ (target.beta_shift - target.beta_precision @ beta / 2)
    rest += jnp.sum(guess.trend_log_sd) + free_log_prior(target, position)
    log_density = frame.log_density(target, position)
    return Framed(position, frame, xi, log_density, zeta, rest)
