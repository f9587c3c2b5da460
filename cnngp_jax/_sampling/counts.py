"""Binomial and negative binomial responses, made normal by Polya-Gamma variables."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance, propose
from cnngp_jax._sampling.polya_gamma import series_polya_gamma, unit_polya_gamma
from cnngp_jax._sampling.scalar import log_prior_of_log
from cnngp_jax._sampling.state import Position, State, linear_predictor
from cnngp_jax._sampling.target import Binomial, Target
from cnngp_jax._types import Array


def log_probabilities(target: Target, position: Position) -> Array:
    counts, (total, shift) = target.response, as_logistic(target, position)
    odds = linear_predictor(target, position) + shift
    if isinstance(target.likelihood, Binomial):
        ways = gammaln(total + 1) - gammaln(total - counts + 1)
    else:
        ways = gammaln(total) - gammaln(position.dispersion)
    return ways - gammaln(counts + 1) + counts * odds - total * jax.nn.softplus(odds)


def update_augmentation(key: Array, target: Target, state: State) -> State:
    likelihood, (total, shift) = target.likelihood, as_logistic(target, state.position)
    odds = linear_predictor(target, state.position) + shift
    if isinstance(likelihood, Binomial):
        (few_key, many_key), many = jax.random.split(key), likelihood.many_trials
        singles = unit_polya_gamma(few_key, jnp.broadcast_to(odds, likelihood.single_trials.shape))
        precision = jnp.sum(likelihood.single_trials * singles, axis=0)
        if many.size:
            precision = precision.at[many].set(
                series_polya_gamma(many_key, total[many], odds[many])
            )
    else:
        precision = series_polya_gamma(key, total, odds)
    return state._replace(augmented=((target.response - total / 2) / precision - shift, precision))


def update_dispersion(
    key: Array, target: Target, state: State, proposal: Proposal
) -> tuple[State, Outcome]:
    """Metropolis with the Polya-Gamma variables integrated out, so they must be redrawn next."""
    proposal_key, accept_key = jax.random.split(key)
    start = jnp.log(state.position.dispersion)
    both = jnp.append(start, propose(proposal_key, proposal, start[None]))

    def log_density(log_dispersion: Array) -> Array:
        position = state.position._replace(dispersion=jnp.exp(log_dispersion))
        prior = log_prior_of_log(target.likelihood.dispersion_prior, log_dispersion)
        return jnp.sum(log_probabilities(target, position)) + prior

    acceptance = acceptance_chance(jnp.diff(jax.vmap(log_density)(both))[0])
    chosen = jnp.where(jax.random.uniform(accept_key) < acceptance, both[1], both[0])
    outcome = Outcome(chosen[None], acceptance, jnp.array(False))
    return state.moved(dispersion=jnp.exp(chosen)), outcome


def as_logistic(target: Target, position: Position) -> tuple[Array, Array]:
    """Both families are `exp(odds)^y / (1 + exp(odds))^total`, at odds = predictor + shift."""
    if isinstance(target.likelihood, Binomial):
        return target.likelihood.trials, 0.0
    size = position.dispersion
    return target.response + size, target.likelihood.offset - jnp.log(size)
