"""The Metropolis proposal, and its tuning during warm-up (Andrieu and Thoms 2008)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._types import Array, Floats, Scalar

_SHELL = 0.95


class Proposal(NamedTuple):
    log_step: Array
    mean: Array  # (q,) of recent positions
    covariance: Array  # (q, q) of recent positions, or only its diagonal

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
    wanted: Array | float = 0.3  # the acceptance at which warm-up aims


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


def capped_step(
    proposal: Proposal, longest: float, wanted: float
) -> tuple[Array, Callable[[Array], Outcome]]:
    """For a move that tunes only its step, and gains nothing past the `longest`.

    Returns the step, and what makes an outcome of an acceptance.
    """
    step = jnp.exp(proposal.log_step)

    def report(acceptance: Array) -> Outcome:
        aim = jnp.where(step > 1.2 * longest, jnp.maximum(acceptance, wanted), wanted)
        return Outcome(proposal.mean, acceptance, jnp.array(False), aim)

    return jnp.minimum(step, longest), report


def adapt(proposal: Proposal, outcome: Outcome, iteration: Scalar) -> Proposal:
    # Slower than 1 / iteration, so that the approach to the posterior is forgotten.
    rate = 3 / (iteration + 30)
    deviation = jnp.subtract(outcome.point, proposal.mean)
    square = deviation**2 if proposal.covariance.ndim == 1 else jnp.outer(deviation, deviation)
    return Proposal(
        proposal.log_step + 2 * (outcome.acceptance - outcome.wanted) / (iteration + 5) ** 0.6,
        proposal.mean + rate * deviation,
        proposal.covariance + rate * (square - proposal.covariance),
    )
