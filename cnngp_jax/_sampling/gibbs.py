"""One iteration of the sampler with latent w: the moves that a model needs, in their order."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from cnngp_jax._sampling.adaptation import Outcome, Proposal
from cnngp_jax._sampling.coefficients import exchange_coefficients, update_coefficients
from cnngp_jax._sampling.correlation import update_correlation
from cnngp_jax._sampling.counts import update_augmentation, update_dispersion
from cnngp_jax._sampling.latent import update_latent
from cnngp_jax._sampling.loadings import exchange_loading, update_loading
from cnngp_jax._sampling.noise import rescale_noise, update_noise
from cnngp_jax._sampling.recoloring import recolor_field
from cnngp_jax._sampling.runaway import update_runaway
from cnngp_jax._sampling.state import State
from cnngp_jax._sampling.state import init_state as init_state
from cnngp_jax._sampling.target import Gaussian, Target
from cnngp_jax._sampling.transport import transport_ratio, transport_variance
from cnngp_jax._sampling.variance import rescale_field, update_variance
from cnngp_jax._types import Array

TARGET_ACCEPTANCE = 0.3


def untuned_moves(target: Target) -> list[Callable[[Array, Target, State], State]]:
    fields, gaussian = range(len(target.fields)), isinstance(target.likelihood, Gaussian)
    responses = range(len(target.likelihood.noise_priors) if gaussian else 0)
    pairs = [(g, k) for g in responses for k in range(g)]
    return [
        *([] if target.runaway is None else [update_runaway]),
        *([] if gaussian else [update_augmentation]),
        *(partial(update_latent, k=k) for k in fields),
        update_coefficients,
        exchange_coefficients,
        *(partial(move, g=g, k=k) for g, k in pairs for move in (update_loading, exchange_loading)),
        *(partial(move, g=g) for g in responses for move in (update_noise, rescale_noise)),
        *([transport_ratio] if gaussian and target.reference else []),
        *(partial(rescale_field, k=k) for k in fields),
        *(partial(update_variance, k=k) for k in fields),
    ]


def recolored_fields(target: Target) -> list[int]:
    """In the plain model the transport move does this job, for far less."""
    plain = isinstance(target.likelihood, Gaussian) and len(target.fields) == 1
    return [k for k, field in enumerate(target.fields) if field.priors and not plain]


def tuned_moves(
    target: Target,
) -> list[Callable[[Array, Target, State, Proposal], tuple[State, Outcome]]]:
    """Each has a proposal of its own: those of theta first, then those of single numbers."""
    moves: list[Any] = [partial(update_correlation, k=k) for k in range(len(target.fields))]
    moves += [partial(recolor_field, k=k) for k in recolored_fields(target)]
    counts = not isinstance(target.likelihood, Gaussian)
    if counts and target.reference and target.fields[0].variance_prior is not None:
        moves.append(transport_variance)
    if getattr(target.likelihood, "dispersion_prior", None) is not None:
        moves.append(update_dispersion)
    return moves


def step(
    key: Array, target: Target, state: State, proposals: tuple[Proposal, ...]
) -> tuple[State, tuple[Outcome, ...]]:
    untuned, tuned, outcomes = untuned_moves(target), tuned_moves(target), []
    keys = iter(jax.random.split(key, len(untuned) + len(tuned)))
    for move in untuned:
        state = move(next(keys), target, state)
    for tuned_move, proposal in zip(tuned, proposals, strict=True):
        state, outcome = tuned_move(next(keys), target, state, proposal)
        outcomes.append(outcome)
    return state, tuple(outcomes)
