"""The joint moves, and their order in one cycle."""

from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._gp.whitening import whiten_each
from cnngp_jax._infer.gibbs import with_noise_drawn
from cnngp_jax._infer.joint.frame import Frame, frame_at, guess_at, inner, under_loadings, unmixing
from cnngp_jax._infer.joint.guide import Guide
from cnngp_jax._infer.joint.layout import Kind, Layout
from cnngp_jax._infer.joint.mixture import (
    draw_from,
    log_stretch,
    mixture_log_density,
    skewed,
    straightened,
    swung_in,
)
from cnngp_jax._infer.joint.responses import shared_steps, update_responses
from cnngp_jax._infer.sampler import Factored, Jointly
from cnngp_jax._infer.steps import (
    Outcome,
    Proposal,
    accept,
    capped_step,
    draw_variance,
    either,
    leapfrog,
    newton_step,
    propose,
    rotated,
    zeros_like_result,
)
from cnngp_jax._infer.target import Fields, Position, Target
from cnngp_jax._model.parameters import Values
from cnngp_jax._runtime.random import standard_normal
from cnngp_jax._runtime.types import Array
from cnngp_jax._runtime.xla import stored

# A quarter turn would draw a standard normal afresh.
_ANGLE, _FEWEST_STEPS, _MOST_STEPS = 1.55, 2, 12

_WANTED_SWING, _WANTED_ROTATION, _WANTED_SHIFT = 0.3, 0.75, 0.6  # acceptances

Cycled: TypeAlias = tuple[Jointly, tuple[Outcome, ...]]
Turned: TypeAlias = tuple["Framed", tuple[Outcome, ...]]


def joint_proposals(target: Target) -> tuple[Proposal, ...]:
    """Of the swing, the rotation, the two shifts of beta, and each of `_alone`."""
    sizes = [0.8, 0.3, 1.0, 1.0] + [0.1] * len(_alone(target))
    return tuple(Proposal.of(size, np.zeros(1), np.zeros(1)) for size in sizes)


def joint_step(
    key: Array,
    layout: Layout,
    target: Target,
    guide: Guide,
    state: Jointly,
    proposals: tuple[Proposal, ...],
) -> Cycled:
    swings, rotation, shifts, own_walks = *proposals[:2], proposals[2:4], proposals[4:]
    turns = layout.turns(target)

    def turn(key: Array, number: Array, old: Turned) -> Turned:
        """Later turns go on in the frame that the one before has left."""
        keys, kinds = jax.random.split(jax.random.fold_in(key, number)), jnp.array(turns)[number]
        framed, swung = update_parameters_with_w(
            keys[0], layout, target, guide, old[0], swings, kinds, number > 0
        )
        framed, turned = update_w_by_rotation(keys[1], target, framed, rotation)
        return framed, jax.tree.map(jnp.add, old[1], (swung, turned))

    def cycle(number: Array, carry: Cycled) -> Cycled:
        keys = jax.random.split(jax.random.fold_in(key, number), 6 + len(own_walks))
        start = unframed(layout, target, guide, carry[0]), jax.tree.map(jnp.zeros_like, unset[:2])
        framed, sums = lax.fori_loop(0, len(turns), partial(turn, keys[0]), start)

        def shift(position: Position, number: jax.Array) -> tuple[Position, Outcome]:
            """w takes over the smooth part of a covariate, and then all that it can."""
            smooth = under_loadings(target, guide, position.values, guide.imitation.fields)
            whole = _whole_columns(target, position.values)
            chosen = either(number == 0, (smooth, shifts[0]), (whole, shifts[1]))
            return shift_coefficients(keys[1 + number], target, framed.frame, position, *chosen)

        position, shifted = lax.scan(shift, framed.position, jnp.arange(2))
        outcomes = [
            Outcome(point, acceptance / len(turns), failed, wanted / len(turns))
            for point, acceptance, failed, wanted in sums
        ] + [jax.tree.map(itemgetter(j), shifted) for j in range(2)]
        state = Jointly(position, framed.frame.factored)
        if len(target.processes) > 1:  # Their pilots are rough.
            state = update_variances_given_w(keys[3], target, state)
        if target.responses.apart:
            state = update_responses(jax.random.fold_in(keys[4], 1), target, state)
        position = (state := layout.further_moves(keys[4], target, guide, state)).position
        if target.runaway is not None:
            position = update_runaway(keys[5], target, position)
        for name, own_key, proposal in zip(_alone(target), keys[6:], own_walks, strict=True):
            position, outcome = update_family_parameter(own_key, target, position, proposal, name)
            outcomes.append(outcome)
        return state._replace(position=position), tuple(outcomes)

    unset = tuple(
        Outcome(each.mean, jnp.zeros(()), jnp.array(False), jnp.ones(())) for each in proposals
    )
    return lax.fori_loop(0, guide.cycles, cycle, (state, unset))


class Framed(NamedTuple):
    position: Position
    frame: Frame
    xi: Fields
    log_density: Array  # `Frame.log_density`
    zeta: Array  # the smoothest part of beta, standardised as xi is
    rest: Array  # of the log posterior


def unframed(layout: Layout, target: Target, guide: Guide, state: Jointly) -> Framed:
    """Only its position and factors are filled in."""
    position, unused = state.position, (state.position.w, jnp.zeros(len(guide.imitation.reading)))
    blank = zeros_like_result(
        partial(_framed, layout, target, guide, position, state.factored, unused, True)
    )
    return blank._replace(position=position, frame=blank.frame._replace(factored=state.factored))


def update_parameters_with_w(
    key: Array,
    layout: Layout,
    target: Target,
    guide: Guide,
    framed: Framed,
    swings: Proposal,
    kinds: Array,
    has_frame: Array | bool,
) -> tuple[Framed, Outcome]:
    """All the packed parameters at once, by Metropolis with xi held, so that w moves with them.

    The smoothest part of the trend moves too: the longer the range, the less the data say of it.
    There is a proposal for each of the `kinds`, of which the last must be a swing. Unless it
    `has_frame`, a pass before them proposes the position itself, so that a frame compiles once.
    """
    mixture, skew, packing = guide.proposal, guide.proposal.skew, target.packing
    widest, report = capped_step(swings, jnp.pi / 2, _WANTED_SWING)

    def proposed(key: Array, kind: Array, free: Array) -> tuple[Array, Array]:
        """And the log odds of going back."""
        if not free.size:
            return free, jnp.zeros(())
        start = straightened(skew, free)
        end, odds = swung_in(key, mixture, start, widest)
        drawn = draw_from(key, mixture)
        heights = jax.vmap(partial(mixture_log_density, mixture))(jnp.stack([start, drawn]))
        end, odds = either(kind == Kind.SWING, (end, odds), (drawn, heights[0] - heights[1]))
        found = skewed(skew, end), odds + log_stretch(skew, end) - log_stretch(skew, start)
        if not layout.ridged:
            return found
        return either(kind == Kind.LEAP, (free + layout.leap(key, target), jnp.zeros(())), found)

    def attempt(number: Array, carry: tuple[Framed, Outcome]) -> tuple[Framed, Outcome]:
        (old, outcome), first, kind = carry, number == 0, kinds[number]
        proposal_key, accept_key = jax.random.split(jax.random.fold_in(key, number))
        free, odds = stored(proposed(proposal_key, kind, packing.pack(old.position.values)))
        moved = either(first, old.position.values, old.position.values | packing.unpack(free))
        position = old.position._replace(values=moved)
        new = _framed(
            layout, target, guide, position, old.frame.factored, (old.xi, old.zeta), first
        )
        gain = new.log_density - old.log_density + new.rest - old.rest
        accepted, acceptance = accept(accept_key, gain + odds)
        kept = lax.cond(first | accepted, lambda: new, lambda: old)
        usable = jnp.isfinite(sum(each.factors.log_determinant for each in new.frame.factored))
        failed = outcome.failed | ((kind == Kind.SWING) & ~usable & jnp.isfinite(new.rest))
        return kept, report(acceptance)._replace(failed=failed)

    count, kinds = len(kinds) * bool(len(mixture.root)), jnp.append(Kind.MIXTURE, kinds)
    return lax.fori_loop(jnp.int64(has_frame), count + 1, attempt, (framed, report(jnp.ones(()))))


def _framed(
    layout: Layout,
    target: Target,
    guide: Guide,
    position: Position,
    last: tuple[Factored, ...],
    held: tuple[Fields, Array],
    first: Array | bool,
) -> Framed:
    """The `first` time w and beta give xi and zeta. After that, those `held` give w and beta."""
    guess, (_, steps, reading) = guess_at(target, guide, position.values), guide.imitation
    sd = jnp.exp(guess.trend_log_sd)
    found = (reading @ (position.beta - guide.beta) - guess.trend_mean) / sd
    zeta = jnp.where(first, found, held[1])
    position = position._replace(beta=(beta := position.beta + (zeta - found) * sd @ steps))
    frame = frame_at(layout, target, guide, guess, position, last)
    xi, w = lax.cond(
        first,
        lambda: (frame.standardize(target, position.w), position.w),
        lambda: (held[0], frame.w_at(target, held[0])),
    )
    position = position._replace(w=w)
    rest = (
        target.beta_log_prior(beta)
        + jnp.sum(guess.trend_log_sd)
        + target.packing.log_prior(position.values)
    )
    log_density = frame.log_density(target, position)
    return Framed(position, frame, xi, log_density, zeta, rest)


def update_w_by_rotation(
    key: Array, target: Target, start: Framed, proposal: Proposal
) -> tuple[Framed, Outcome]:
    """w, by Hamiltonian steps in xi. The standard normal part of the motion is a rotation."""
    position, frame, xi, log_density, *_ = start
    jitter_key, accept_key, *keys = jax.random.split(key, 2 + len(xi))
    longest, report = capped_step(proposal, _ANGLE / _FEWEST_STEPS, _WANTED_ROTATION)
    count = jnp.ceil(_ANGLE / longest - 1e-9)
    jitter, luck = jax.random.uniform(jitter_key, (2,))
    # A short step now and then gets a chain out of where the frame is poor.
    step = _ANGLE / count * (0.75 + 0.35 * jitter) * jnp.where(luck < 0.1, 0.25, 1)
    momentum = tuple(
        stored(jax.random.normal(own, part.shape, jnp.float32)).astype(part.dtype)
        for own, part in zip(keys, xi, strict=True)
    )

    def drift(xi: Fields, momentum: Fields, share: Array) -> tuple[Fields, Fields]:
        return rotated(xi, momentum, share * step)

    def force(xi: Fields) -> tuple[Fields, None]:
        gradient = frame.gradient(target, position._replace(w=frame.w_at(target, xi)))
        return tuple(step * (own + x) for own, x in zip(gradient, xi, strict=True)), None

    count = jnp.minimum(count, _MOST_STEPS).astype(int)
    xi, last, *_ = leapfrog(drift, force, (xi, momentum), count, at_ends=False)
    w = frame.w_at(target, xi)
    height = frame.log_density(target, position._replace(w=w))
    gain = height - log_density + (inner(momentum, momentum) - inner(last, last)) / 2
    accepted, chance = accept(accept_key, gain)
    w, xi, height = either(accepted, (w, xi, height), (position.w, start.xi, log_density))
    return start._replace(position=position._replace(w=w), xi=xi, log_density=height), report(
        chance
    )


def shift_coefficients(
    key: Array,
    target: Target,
    frame: Frame,
    position: Position,
    directions: Fields,
    proposal: Proposal,
) -> tuple[Position, Outcome]:
    """beta, while w gives way along fixed directions.

    `directions` holds for each process a (p, n) matrix: how far w falls as beta rises.
    """
    precision, within = jnp.asarray(target.beta_precision), jnp.asarray(target.design)
    pull = target.beta_shift - precision @ position.beta
    if (steps := shared_steps(target, position.values)) is not None:
        precision, within, pull = steps @ precision @ steps.T, steps @ within, steps @ pull
        directions = tuple(steps @ each for each in directions)
    for k, (process, a) in enumerate(zip(target.processes, frame.priors, strict=True)):
        whitened = whiten_each(
            process.sites.neighbors, a, jnp.vstack([directions[k], position.w[k]])
        )
        products = whitened[:-1] @ whitened.T
        precision, pull = precision + products[:, :-1], pull + products[:, -1]
        within -= (
            target.weights(process, position.values) * process.sites.to_rows(directions[k].T).T
        )
    curvature, predictor = (
        precision + (frame.curvature * within) @ within.T,
        target.predictor(position),
    )

    def local(step: Array) -> tuple[Array, Array, Array]:
        moved = predictor + step @ within
        rows = jnp.sum(target.log_densities(position.values, moved))
        gradient = pull - precision @ step + within @ target.slopes(position.values, moved)
        return rows + step @ (pull - precision @ step / 2), gradient, curvature

    angle, report = capped_step(proposal, jnp.pi / 2, _WANTED_SHIFT)
    step, chance = newton_step(key, local, pull.shape, False, angle)
    w = tuple(own - step @ each for own, each in zip(position.w, directions, strict=True))
    beta = position.beta + (step if steps is None else step @ steps)
    return position._replace(beta=beta, w=w), report(chance)


def _whole_columns(target: Target, values: Values) -> Fields:
    own, selectors = (
        tuple(each.site_design for each in target.processes),
        target.responses.selectors,
    )
    if selectors is None:
        return own
    shared = (unmixing(target, values) @ selectors)[..., None] * own[0]
    return *shared, *own[len(shared) :]


def update_variances_given_w(key: Array, target: Target, state: Jointly) -> Jointly:
    """They travel fastest from a poor start. `state.factored` must be at the position's theta."""
    position, keys = state.position, iter(jax.random.split(key, 2 * len(target.processes)))
    for process, (*_, factors), w in zip(target.processes, state.factored, position.w, strict=True):
        name, whitened = process.covariance.variance, process.whiten(factors, w)
        given = (target.parameters[name], position.values[name], w.size, whitened @ whitened)
        position = position.with_values({name: draw_variance(next(keys), *given)})
    for g in range(
        target.n_responses * (target.has_conjugate_noise and not target.responses.apart)
    ):
        position = with_noise_drawn(next(keys), target, position, g)
    return state._replace(position=position)


def update_runaway(key: Array, target: Target, position: Position) -> Position:
    """beta along a direction in which only the prior holds it, as where a level has only zeros."""
    assert target.runaway is not None
    choice_key, step_key, accept_key = jax.random.split(key, 3)
    step = 2.4 * standard_normal(step_key) * jax.random.choice(choice_key, target.runaway)

    def log_density(beta: Array) -> Array:
        return target.beta_log_prior(beta) + target.log_likelihood(position._replace(beta=beta))

    gain = jnp.diff(jax.vmap(log_density)(jnp.stack([position.beta, position.beta + step])))[0]
    return position._replace(beta=position.beta + accept(accept_key, gain)[0] * step)


def update_family_parameter(
    key: Array, target: Target, position: Position, proposal: Proposal, name: str
) -> tuple[Position, Outcome]:
    """By Metropolis, given w."""
    parameter, (proposal_key, accept_key) = target.parameters[name], jax.random.split(key)
    start = parameter.to_free(position.values[name])
    both = jnp.append(start, propose(proposal_key, proposal, start[None]))

    def at(free: Array) -> Position:
        return position.with_values({name: parameter.from_free(free)})

    heights = jax.vmap(lambda free: target.log_likelihood(at(free)) + parameter.log_prior(free))(
        both
    )
    accepted, chance = accept(accept_key, heights[1] - heights[0])
    end = jnp.where(accepted, both[1], both[0])
    return at(end), Outcome(end[None], chance, jnp.array(False))


def _alone(target: Target) -> list[str]:
    """The family's parameters that also move given w, to cross a plateau of their posterior."""
    return [] if target.has_conjugate_noise else target.family_parameters
