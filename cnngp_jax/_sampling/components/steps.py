"""Two Metropolis steps from the origin of any coordinates, for the components' moves."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance
from cnngp_jax._types import Array

_WANTED = 0.7


def hamiltonian_proposal(size: int) -> Proposal:
    """It learns the variance of each coordinate's gradient, which is its mean curvature."""
    return Proposal(np.log(np.asarray(0.5)), np.zeros(size), np.ones(size))


def hamiltonian_step(
    key: Array, log_density: Callable[[Array], Array], scale: Array, count: int, proposal: Proposal
) -> tuple[Array, Outcome]:
    """`scale` is a first guess at each coordinate's sd, and must not depend on what moves."""
    momentum_key, uniform_key = jax.random.split(key)
    jitter, luck = jax.random.uniform(uniform_key, (2,))
    usual = jnp.sqrt(proposal.covariance + 1e-4)
    step = jnp.exp(proposal.log_step) * (0.3 + jitter) * scale / usual
    first = jax.random.normal(momentum_key, scale.shape)

    def leap(
        carry: tuple[jax.Array, jax.Array], number: Array
    ) -> tuple[tuple[jax.Array, jax.Array], tuple[Array, Array]]:
        """The first only reads the origin, so that the density is compiled once."""
        point = carry[0] + jnp.where(number == 0, 0, step) * carry[1]
        height, gradient = jax.value_and_grad(log_density)(point)
        share = jnp.where((number == 0) | (number == count), 0.5, 1)
        return (point, carry[1] + share * step * gradient), (height, gradient)

    start = jnp.zeros_like(first), first
    (point, last), (heights, gradients) = lax.scan(leap, start, jnp.arange(count + 1))
    acceptance = acceptance_chance(heights[-1] - heights[0] + jnp.sum(first**2 - last**2) / 2)
    # On the way to the posterior a gradient is huge, and says nothing of the curvature.
    seen = jnp.clip(jnp.nan_to_num(gradients[0] * scale), -3 * usual, 3 * usual)
    return jnp.where(luck < acceptance, point, 0), Outcome(
        seen, acceptance, jnp.array(False), _WANTED
    )


def newton_step(
    key: Array, local: Callable[[Array], tuple[Array, Array, Array]], size: int, exact: bool
) -> Array:
    """From the normal that matches the density's gradient and curvature, part of the way.

    `local` gives the log density and those two. If the density is a vector, the coordinates are
    independent, and each is accepted by itself. An `exact` normal is drawn from afresh.
    """
    noise_key, angle_key, accept_key = jax.random.split(key, 3)
    shape = jax.eval_shape(local, jnp.zeros(size))[0].shape
    angle = jnp.pi / 2 * jnp.minimum(exact + 2 * jax.random.uniform(angle_key, shape) ** 2, 1)
    total = jnp.positive if shape else jnp.sum

    def about(point: Array) -> tuple[Array, Array, Array]:
        height, gradient, curvature = local(point)
        root = jnp.sqrt(curvature) if shape else jnp.linalg.cholesky(curvature)
        height += total(jnp.log(root if shape else jnp.diag(root)))
        return height, (1 - jnp.cos(angle)) * _divided(root, gradient), root

    noise = jax.random.normal(noise_key, (size,))
    before, drift, root = about(jnp.zeros(size))
    step = _divided(root, drift + jnp.sin(angle) * noise, transposed=True)
    if exact:
        return step
    after, drift, root = about(step)
    back = ((step * root if shape else step @ root) + drift) / jnp.sin(angle)
    acceptance = acceptance_chance(after - before + total(noise**2 - back**2) / 2)
    return jnp.where(jax.random.uniform(accept_key, shape) < acceptance, step, 0)


def _divided(root: Array, vector: Array, transposed: bool = False) -> Array:
    solve = partial(solve_triangular, lower=True, trans=int(transposed))
    return vector / root if root.ndim == 1 else solve(root, vector)
