"""The Metropolis proposal, and its tuning during warm-up (Andrieu and Thoms 2008)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._types import Array, Floats, Scalar

_SHELL = 0.95


class Proposal(NamedTuple):
    log_step: Array
    mean: Array  # (q,) of recent positions
    covariance: Array  # (q, q) of recent positions

    @classmethod
    def of(cls, step: float, point: Array, sample: Floats) -> "Proposal":
        """Shaped like a `sample` of plausible points."""
        deviations = np.atleast_2d(sample) - np.atleast_2d(sample).mean(axis=0)
        covariance = deviations.T @ deviations / len(deviations) + 1e-4 * np.eye(len(point))
        return cls(np.log(np.asarray(step, np.float64)), point, covariance)


class Outcome(NamedTuple):
    point: Array  # (q,) where the move ended
    acceptance: Array  # the probability with which the proposal was accepted
    failed: Array  # whether a factorisation failed, which rejects it


def acceptance_chance(log_ratio: Array) -> Array:
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def propose(key: Array, proposal: Proposal, theta: Array) -> Array:
    """A symmetric step of nearly fixed length, since a tiny one would waste a factorisation.

    In one dimension this is the Bactrian proposal of Yang and Rodriguez (2013).
    """
    direction, blur = jax.random.normal(key, (2, theta.size))
    step = _SHELL * direction / jnp.linalg.norm(direction)
    step += np.sqrt((1 - _SHELL**2) / theta.size) * blur
    shape = proposal.covariance / jnp.trace(proposal.covariance) + 1e-6 * jnp.eye(theta.size)
    return theta + jnp.exp(proposal.log_step) * jnp.linalg.cholesky(shape) @ step


def adapt(proposal: Proposal, outcome: Outcome, iteration: Scalar, wanted: float) -> Proposal:
    # Slower than 1 / iteration, so that the approach to the posterior is forgotten.
    rate = 3 / (iteration + 30)
    deviation = jnp.subtract(outcome.point, proposal.mean)
    return Proposal(
        proposal.log_step + 2 * (outcome.acceptance - wanted) / (iteration + 5) ** 0.6,
        proposal.mean + rate * deviation,
        proposal.covariance + rate * (jnp.outer(deviation, deviation) - proposal.covariance),
    )
