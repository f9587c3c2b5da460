"""The nearest-neighbour model for y itself: NUTS on the covariance, with beta integrated out."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import constraints, transforms

from cnngp_jax._approximation.sharing import factorize
from cnngp_jax._approximation.whitening import whiten
from cnngp_jax._kernels.base import is_angle, to_free
from cnngp_jax._sampling.adaptation import Outcome, Proposal
from cnngp_jax._sampling.coefficients import draw_step
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Prior, Target
from cnngp_jax._types import Array

TARGET_ACCEPTANCE = 0.8
_MOST_DOUBLINGS = 6


class State(NamedTuple):
    position: Position


def sampled_priors(target: Target) -> dict[str, Prior]:
    """In the order of NUTS's coordinates."""
    (field,) = target.fields
    variances = {"sigma_sq": field.variance_prior, "tau_sq": target.likelihood.noise_priors[0]}
    priors = sorted((field.priors | variances).items())
    return {name: prior for name, prior in priors if prior is not None}


def bijection(name: str, prior: Prior) -> transforms.Transform:
    """From the real line onto what both the prior and the parameter allow."""
    lower, upper = (getattr(prior.support, end, None) for end in ("lower_bound", "upper_bound"))
    if not is_angle(name):
        lower = 0.0 if lower is None else jnp.maximum(lower, 0.0)
    if upper is None:
        return dist.biject_to(
            constraints.real if lower is None else constraints.greater_than(lower)
        )
    return dist.biject_to(
        constraints.less_than(upper) if lower is None else constraints.interval(lower, upper)
    )


def whitened_gram(target: Target, theta: Array) -> tuple[Array, Array]:
    """The inner products of A [X, y] at unit sigma_sq, and the log determinant of A."""
    (field,) = target.fields
    factors = factorize(field.sharing, field.kernel_at(theta))
    columns = jnp.vstack([target.design, target.response])
    whitened = lax.map(partial(whiten, target.neighbors, factors), columns)
    return whitened @ whitened.T, factors.log_determinant


def init_state(target: Target, position: Position) -> State:
    return State(position)


def step(
    key: Array, target: Target, state: State, proposals: tuple[Proposal, ...]
) -> tuple[State, tuple[Outcome, ...]]:
    import blackjax  # Late, because importing it starts the JAX backend.

    (proposal,), position, (nuts_key, beta_key) = proposals, state.position, jax.random.split(key)
    point = coordinates(target, position)
    outcome = Outcome(point, jnp.ones(()), jnp.array(False))
    if point.size:
        covariance = proposal.covariance + 1e-9 * jnp.eye(point.size)
        log_density = partial(_log_density, target, position)
        nuts = blackjax.nuts(
            log_density, jnp.exp(proposal.log_step), covariance, max_num_doublings=_MOST_DOUBLINGS
        )
        moved, info = nuts.step(nuts_key, nuts.init(point))
        position = _at(target, position, moved.position)[0]
        outcome = Outcome(moved.position, jnp.nan_to_num(info.acceptance_rate), info.is_divergent)
    gram = whitened_gram(target, position.theta[0])[0] / position.sigma_sq[0]
    beta = draw_step(beta_key, target, jnp.zeros_like(position.beta), gram[:-1, :-1], gram[:-1, -1])
    return State(position._replace(beta=beta)), (outcome,)


def coordinates(target: Target, position: Position) -> Array:
    values, priors = _values(target, position), sampled_priors(target)
    return jnp.array([bijection(name, prior).inv(values[name]) for name, prior in priors.items()])


def _values(target: Target, position: Position) -> dict[str, Any]:
    variances = {"sigma_sq": position.sigma_sq[0], "tau_sq": position.tau_sq[0]}
    return target.fields[0].values_at(position.theta[0]) | variances


def _at(target: Target, position: Position, point: Array) -> tuple[Position, Array]:
    """The position at NUTS's coordinates, and their log prior density."""
    values, log_prior = _values(target, position), 0.0
    for free, (name, prior) in zip(point, sampled_priors(target).items(), strict=True):
        transform = bijection(name, prior)
        values[name] = transform(free)
        log_prior += prior.log_prob(values[name]) + transform.log_abs_det_jacobian(
            free, values[name]
        )
    values["noise_ratio"] = values["tau_sq"] / values["sigma_sq"]
    theta = jnp.stack([to_free(name, values[name]) for name in target.fields[0].sampled])
    changes = {"theta": (theta,), "sigma_sq": (values["sigma_sq"],), "tau_sq": (values["tau_sq"],)}
    return position._replace(**changes), log_prior


def _log_density(target: Target, position: Position, point: Array) -> Array:
    position, log_prior = _at(target, position, point)
    gram, log_determinant = whitened_gram(target, position.theta[0])
    gram /= position.sigma_sq[0]
    factor = jnp.linalg.cholesky(gram[:-1, :-1] + target.beta_precision)
    explained = solve_triangular(factor, gram[:-1, -1] + target.beta_shift, lower=True)
    squares = (
        gram[-1, -1] - explained @ explained + target.response.size * jnp.log(position.sigma_sq[0])
    )
    return log_prior + log_determinant - jnp.sum(jnp.log(jnp.diag(factor))) - squares / 2
