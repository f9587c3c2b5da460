"""Moves of the variances that carry w along, to where the new values would put it.

Given w both variances are pinned far more tightly than the data pin them. So write the signal as
`reference + share * direction + scale * xi`, whose first two terms follow its conditional mean and
whose `scale` follows its conditional sd, and move the ratio with xi fixed. Any fixed reference
gives a valid move; a good one gives a nearly independent draw. See docs/method.md.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance, propose
from cnngp_jax._sampling.counts import log_probabilities
from cnngp_jax._sampling.scalar import log_prior_of_log, slice_step
from cnngp_jax._sampling.state import State, residual
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def transport_ratio(key: Array, target: Target, state: State) -> State:
    """For a Gaussian response: a slice step on the ratio of tau_sq to sigma_sq."""
    (field,), (noise_prior,) = target.fields, target.likelihood.noise_priors
    variance_prior = field.variance_prior
    if target.reference is None or (variance_prior is None and noise_prior is None):
        return state
    position, operator, n = state.position, state.operators[0], len(target.neighbors)
    log_sigma_sq, log_tau_sq = jnp.log(position.sigma_sq[0]), jnp.log(position.tau_sq[0])
    # The log odds of the noise's share of the variance at the scale of the sites' spacing.
    start = log_tau_sq - log_sigma_sq + 2 * operator.factors.log_determinant / n
    start += target.reference.offset
    share = jax.nn.sigmoid(start)
    by_site, whitened = _directions(target, state, share)
    prior_squares = _squares_along(state.whitened[0], whitened)
    by_row = jnp.stack([target.to_rows(values) for values in by_site])
    error_squares = _squares_along(-residual(target, state), by_row)

    def follow(odds: Array) -> tuple[Array, Array, Array, Array]:
        """The two log variances, the change of share and the log change of scale."""
        change, log_total = odds - start, jax.nn.softplus(odds) - jax.nn.softplus(start)
        # With both free, keep their total at that scale, which the data know best.
        sigma_step = -log_total
        if variance_prior is None or noise_prior is None:
            sigma_step = -change if noise_prior is None else 0 * change
        return (
            log_sigma_sq + sigma_step,
            log_tau_sq + sigma_step + change,
            jax.nn.sigmoid(odds) - share,
            (sigma_step + change - log_total) / 2,
        )

    def log_density(odds: Array) -> Array:
        log_sigma_sq, log_tau_sq, shift, log_scale = follow(odds)
        steps = (shift, jnp.expm1(log_scale))
        total = n * log_scale
        for prior, log_variance, count, squares in (
            (variance_prior, log_sigma_sq, n, prior_squares),
            (noise_prior, log_tau_sq, target.response.size, error_squares),
        ):
            total -= (count * log_variance + squares(*steps) * jnp.exp(-log_variance)) / 2
            total += 0 if prior is None else log_prior_of_log(prior, log_variance)
        return total

    log_sigma_sq, log_tau_sq, shift, log_scale = follow(slice_step(key, log_density, start))
    state = _carried(state, by_site, whitened, shift, jnp.expm1(log_scale))
    return state.moved(
        sigma_sq=position.sigma_sq if variance_prior is None else (jnp.exp(log_sigma_sq),),
        tau_sq=position.tau_sq if noise_prior is None else (jnp.exp(log_tau_sq),),
    )


def _squares_along(start: Array, directions: Array) -> Callable[[Array, Array], Array]:
    """|start + a * directions[0] + b * directions[1]|^2 as a function of (a, b), in O(1)."""
    u, v = directions
    ss, su, sv, uu, uv, vv = start @ start, start @ u, start @ v, u @ u, u @ v, v @ v
    return lambda a, b: ss + a * (2 * su + a * uu) + b * (2 * sv + 2 * a * uv + b * vv)


def transport_variance(
    key: Array, target: Target, state: State, proposal: Proposal
) -> tuple[State, Outcome]:
    """For counts: Metropolis on sigma_sq, with the Polya-Gamma variables integrated out."""
    assert target.reference is not None
    prior, position, n = target.fields[0].variance_prior, state.position, len(target.neighbors)
    proposal_key, accept_key = jax.random.split(key)
    start = jnp.log(position.sigma_sq[0])
    end = propose(proposal_key, proposal, start[None])[0]
    level = start - 2 * state.operators[0].factors.log_determinant / n + target.reference.offset
    by_site, whitened = _directions(target, state, level)
    log_scale = target.reference.share * (end - start) / 2
    moved = _carried(state, by_site, whitened, end - start, jnp.expm1(log_scale)).moved(
        sigma_sq=(jnp.exp(end),)
    )

    def log_density(state: State) -> Array:
        (sigma_sq,), (whitened,) = state.position.sigma_sq, state.whitened
        field = -(n * jnp.log(sigma_sq) + whitened @ whitened / sigma_sq) / 2
        return (
            field
            + log_prior_of_log(prior, jnp.log(sigma_sq))
            + jnp.sum(log_probabilities(target, state.position))
        )

    acceptance = acceptance_chance(log_density(moved) - log_density(state) + n * log_scale)
    choose = partial(jnp.where, jax.random.uniform(accept_key) < acceptance)
    position, whitened = jax.tree.map(
        choose, (moved.position, moved.whitened), (position, state.whitened)
    )
    outcome = Outcome(jnp.log(position.sigma_sq[0])[None], acceptance, jnp.array(False))
    return state._replace(position=position, whitened=whitened), outcome


def _directions(target: Target, state: State, level: Array) -> tuple[Array, Array]:
    """The reference's slope and the signal's deviation from it at `level`; and A times these."""
    assert target.reference is not None
    position, (operator,) = state.position, state.operators

    def pair(w: Array, mimics: Array, reference: Array) -> Array:
        signal, slope = reference
        return jnp.stack([slope, w + position.beta @ mimics - signal - level * slope])

    return (
        pair(position.w[0], target.fields[0].mimics, target.reference.fields),
        pair(state.whitened[0], operator.whitened_mimics, operator.whitened_reference),
    )


def _carried(state: State, by_site: Array, whitened: Array, shift: Array, stretch: Array) -> State:
    return state.shifted(
        0, shift * by_site[0] + stretch * by_site[1], shift * whitened[0] + stretch * whitened[1]
    )
