"""theta, a process's correlation parameters: Metropolis, sigma_sq following along the ridge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cnngp_jax._approximation.conditionals import Conditionals
from cnngp_jax._approximation.lanes import lane_conditionals
from cnngp_jax._approximation.sharing import distribute
from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance, propose
from cnngp_jax._sampling.scalar import follow_ridge, squared_norm, theta_log_prior
from cnngp_jax._sampling.state import State, build_operator
from cnngp_jax._sampling.target import Process, Target, localized
from cnngp_jax._types import Array, Scalar
from cnngp_jax._xla import stored

# With less of its precision from the prior, w hardly moves, and only this walk holds a chain back.
_PINNED, _STEPS_IF_PINNED = 0.1, 3


class _Walk(NamedTuple):
    """All that a proposal is judged by. The operator is rebuilt only where the walk ends."""

    theta: Array
    sigma_sq: Scalar
    whitened: Array
    log_determinant: Array
    shared: Conditionals  # of the representatives, once a proposal has been accepted


def update_correlation(
    key: Array, target: Target, state: State, proposal: Proposal, k: int
) -> tuple[State, Outcome]:
    """A random walk slows in proportion to its dimension, so there are proposals for each."""
    process, position = target.processes[k], state.position
    theta, w = position.theta[k], position.w[k]
    unmoved = Outcome(theta, jnp.ones(()), jnp.array(False))
    if not theta.size:
        return state, unmoved

    def attempt(number: Array, carry: tuple[_Walk, Outcome]) -> tuple[_Walk, Outcome]:
        return _step(jax.random.fold_in(key, number), process, w, carry[0], proposal)

    count, size = process.sharing.shapes.present.shape
    blank = Conditionals(jnp.zeros((count, size - 1)), jnp.zeros(count))
    log_determinant = state.operators[k].factors.log_determinant
    start = _Walk(theta, position.sigma_sq[k], state.whitened[k], log_determinant, blank)
    steps = theta.size * _steps_for_each(target)
    end, outcome = lax.fori_loop(0, steps, attempt, (start, unmoved))

    def arrive(state: State) -> State:
        # Distributing again here spares the proposals from ever storing n by m weights.
        factors = distribute(process.sharing, process.covariance.kernel_at(end.theta), end.shared)
        operator = build_operator(target, process, stored(localized(factors, process.local_sd)))
        state = state.with_theta(k, end.theta, operator).with_sigma_sq(k, end.sigma_sq)
        return state.with_w(k, w, end.whitened)

    return lax.cond(jnp.any(end.theta != theta), arrive, lambda same: same, state), outcome


def _steps_for_each(target: Target) -> Array | int:
    if target.reference is None:
        return 1
    # The share is zero until the first check, when chains that still drift would cost many fields.
    return jnp.where(target.reference.share < _PINNED, _STEPS_IF_PINNED, 1)


def _step(
    key: Array, process: Process, w: Array, old: _Walk, proposal: Proposal
) -> tuple[_Walk, Outcome]:
    covariance, sharing = process.covariance, process.sharing
    proposal_key, accept_key = jax.random.split(key)
    theta = propose(proposal_key, proposal, old.theta)
    kernel = covariance.kernel_at(theta)
    shared = lane_conditionals(kernel, sharing.shapes)
    factors = localized(distribute(sharing, kernel, shared), process.local_sd)
    whitened = process.whiten(factors, w)
    sigma_sq, log_ratio = follow_ridge(
        covariance.variance_prior,
        old.sigma_sq,
        whitened.size,
        squared_norm(old.whitened),
        squared_norm(whitened),
    )
    log_prior = theta_log_prior(covariance, theta)
    log_ratio += log_prior - theta_log_prior(covariance, old.theta)
    log_ratio += factors.log_determinant - old.log_determinant
    usable = jnp.isfinite(factors.log_determinant)
    acceptance = jnp.where(usable, acceptance_chance(log_ratio), 0)
    new = _Walk(theta, sigma_sq, whitened, factors.log_determinant, shared)
    accepted = jax.random.uniform(accept_key) < acceptance
    walk: _Walk = jax.tree.map(lambda *pair: jnp.where(accepted, *pair), new, old)
    return walk, Outcome(walk.theta, acceptance, ~usable & jnp.isfinite(log_prior))
