"""The steps that every move is made of: one accept step, one integrator, and a slice step.

A `Proposal` holds what a move learns during warm-up, from its `Outcome`s (Andrieu and Thoms 2008).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.scipy.linalg import solve_triangular

from cnngp_jax._model.parameters import Parameter
from cnngp_jax._runtime.random import standard_gamma, standard_normal
from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.xla import stored

# Of a step's length, the share that is fixed.
_SHELL = 0.95
# Of a swing's t: near enough a normal to be accepted, and wide enough to leave a tail.
_FREEDOM = 14

# On a log scale one wide bracket suits all data, and it shrinks to rounding in so many tries.
_SLICE_WIDTH, _SLICE_SHRINKS = 16.0, 48
# The acceptance at which a few Hamiltonian steps are most efficient.
_WANTED = 0.7

Point = TypeVar("Point")  # any pytree of arrays
Seen = TypeVar("Seen")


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


def propose(key: Array, proposal: Proposal, theta: Array) -> Array:
    """A symmetric step of nearly fixed length, since a tiny one would waste a factorisation.

    In one dimension this is the Bactrian proposal of Yang and Rodriguez (2013).
    """
    direction, blur = standard_normal(key, (2, theta.size))
    step = _SHELL * direction / jnp.linalg.norm(direction)
    step += np.sqrt((1 - _SHELL**2) / theta.size) * blur
    shape = proposal.covariance / jnp.trace(proposal.covariance) + 1e-6 * jnp.eye(theta.size)
    return theta + jnp.exp(proposal.log_step) * jnp.linalg.cholesky(shape) @ step


def swing(key: Array, point: Array, angle: Array | float) -> tuple[Array, Array]:
    """Turn a standardised point towards a fresh draw of a t. Returns the log odds back too.

    A small angle makes a random walk, and a quarter turn all but forgets the point. Where the
    posterior is near that t, far more is accepted than of a walk as long (Cotter et al. 2013).
    """
    q = point.size
    noise, others = jnp.split(standard_normal(key, (2 * q + _FREEDOM,)), [q])
    scale = jnp.sqrt((before := _FREEDOM + point @ point) / (others @ others))
    end = jnp.cos(angle) * point + jnp.sin(angle) * scale * noise
    return end, (_FREEDOM + q) / 2 * jnp.log((_FREEDOM + end @ end) / before)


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


def adapt(proposal: Proposal, outcome: Outcome, iteration: Array) -> Proposal:
    # Slower than 1 / iteration, so that the approach to the posterior is forgotten.
    rate = 3 / (iteration + 30)
    deviation = jnp.subtract(outcome.point, proposal.mean)
    square = deviation**2 if proposal.covariance.ndim == 1 else jnp.outer(deviation, deviation)
    return Proposal(
        proposal.log_step + 2 * (outcome.acceptance - outcome.wanted) / (iteration + 5) ** 0.6,
        proposal.mean + rate * deviation,
        proposal.covariance + rate * (square - proposal.covariance),
    )


def accept(key: Array, log_ratio: Array) -> tuple[Array, Array]:
    """Metropolis's rule, for each entry: whether to accept, and its chance. NaN rejects."""
    chance = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    return jax.random.uniform(key, chance.shape) < chance, chance


def either(condition: Array | bool, if_so: Point, otherwise: Point) -> Point:
    return jax.tree.map(partial(jnp.where, condition), if_so, otherwise)


def leapfrog(
    drift: Callable[[Point, Point, Array], tuple[Point, Point]],
    force: Callable[[Point], tuple[Point, Seen]],
    start: tuple[Point, Point],
    count: Array | int,
    at_ends: bool,
) -> tuple[Point, Point, Seen, Seen]:
    """`count` steps from a point and its momentum. Returns both, and what the end kicks saw.

    `drift` moves them freely for a share of a step, and `force` gives a whole step's kick. Kicks
    come `at_ends` of the steps, or else in their middles, which takes one fewer.
    """

    def leap(
        number: Array, carry: tuple[Point, Point, Seen, Seen]
    ) -> tuple[Point, Point, Seen, Seen]:
        first = number == 0
        point, momentum = stored(drift(*carry[:2], jnp.where(first, 0.0 if at_ends else 0.5, 1)))
        kick, seen = force(point)
        share = jnp.where(first | (number == count), 0.5, 1) if at_ends else 1
        momentum = jax.tree.map(lambda own, by: own + share * by, momentum, kick)
        return point, momentum, either(first, seen, carry[2]), seen

    blank = zeros_like_result(lambda: force(start[0])[1]) if at_ends else cast(Seen, None)
    point, momentum, *seen = lax.fori_loop(0, count + at_ends, leap, (*start, blank, blank))
    if not at_ends:
        point, momentum = drift(point, momentum, jnp.array(0.5))
    return point, momentum, seen[0], seen[1]


def rotated(point: Point, momentum: Point, angle: Array) -> tuple[Point, Point]:
    """The exact motion under a standard normal's energy."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return (
        jax.tree.map(lambda x, p: cos * x + sin * p, point, momentum),
        jax.tree.map(lambda x, p: cos * p - sin * x, point, momentum),
    )


def zeros_like_result(function: Callable[[], Seen]) -> Seen:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))


def hamiltonian_proposal(size: int) -> Proposal:
    """It learns the variance of each coordinate's gradient, which is its mean curvature."""
    return Proposal(np.log(np.asarray(0.5)), np.zeros(size), np.ones(size))


def hamiltonian_step(
    key: Array, log_density: Callable[[Array], Array], scale: Array, count: int, proposal: Proposal
) -> tuple[Array, Outcome]:
    """From the origin. `scale` guesses each coordinate's sd, and must not depend on what moves."""
    momentum_key, jitter_key, accept_key = jax.random.split(key, 3)
    usual = jnp.sqrt(proposal.covariance + 1e-4)
    step = jnp.exp(proposal.log_step) * (0.3 + jax.random.uniform(jitter_key)) * scale / usual
    first = standard_normal(momentum_key, scale.shape)

    def drift(point: jax.Array, momentum: jax.Array, share: Array) -> tuple[jax.Array, jax.Array]:
        return point + share * step * momentum, momentum

    def force(point: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        height, gradient = jax.value_and_grad(log_density)(point)
        return step * gradient, (height, gradient)

    start = (jnp.zeros_like(first), first)
    ends = leapfrog(drift, force, start, count, True)
    point, last, (before, gradient), (after, _) = ends
    accepted, chance = accept(accept_key, after - before + jnp.sum(first**2 - last**2) / 2)
    # On the way to the posterior a gradient is huge, and says nothing of the curvature.
    seen = jnp.clip(jnp.nan_to_num(gradient * scale), -3 * usual, 3 * usual)
    return jnp.where(accepted, point, 0), Outcome(seen, chance, jnp.array(False), _WANTED)


def newton_step(
    key: Array,
    local: Callable[[Array], tuple[Array, Array, Array]],
    shape: tuple[int, ...],
    exact: bool,
    angle: Array | None = None,
) -> tuple[Array, Array]:
    """From the origin, part of the way to a fresh draw of the normal that matches the density.

    `local` gives the log density, its gradient and its curvature at a point of that `shape`. Points
    along a leading axis are independent, and each is accepted by itself. An `angle` of a quarter
    turn goes all the way, as it does where the normal is `exact`. Returns the step and its chance.
    """
    noise_key, angle_key, accept_key = jax.random.split(key, 3)
    if angle is None:
        share = exact + 2 * jax.random.uniform(angle_key, (*shape[:-1], 1)) ** 2
        angle = jnp.pi / 2 * jnp.minimum(share, 1)

    def about(point: Array) -> tuple[Array, Array, Array, Array]:
        height, gradient, curvature = local(point)
        inverse = _inverse_root(curvature)
        height -= jnp.sum(jnp.log(jnp.diagonal(inverse, axis1=-2, axis2=-1)), axis=-1)
        return height, (1 - jnp.cos(angle)) * _times(inverse, gradient), inverse, curvature

    noise = standard_normal(noise_key, shape)
    before, drift, inverse, _ = about(jnp.zeros(shape))
    step = _times(jnp.swapaxes(inverse, -1, -2), drift + jnp.sin(angle) * noise)
    if exact:
        return step, jnp.ones(shape[:-1])
    after, drift, inverse, curvature = about(step)
    back = (_times(inverse, _times(curvature, step)) + drift) / jnp.sin(angle)
    accepted, chance = accept(accept_key, after - before + jnp.sum(noise**2 - back**2, -1) / 2)
    return jnp.where(accepted[..., None], step, 0), chance


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def _inverse_root(matrices: Array) -> Array:
    """Of the Cholesky factors. Many small ones must not go to LAPACK; see `conditionals.py`."""
    identity = np.eye(size := matrices.shape[-1])
    if matrices.size == size**2:
        root = jnp.linalg.cholesky(matrices.reshape(size, size))
        return solve_triangular(root, identity, lower=True).reshape(matrices.shape)
    beside = jnp.concatenate([matrices, identity + 0 * matrices], axis=-1)
    rows = jnp.moveaxis(eliminated(jnp.moveaxis(beside, 0, 2), size), 2, 0)
    return rows[..., size:] / jnp.sqrt(jnp.diagonal(rows, axis1=1, axis2=2))[..., None]


def eliminated(matrix: Array, pivots: int) -> Array:
    """Gaussian elimination over the first two axes."""
    for k in range(pivots):
        below = (np.arange(len(matrix)) > k).reshape(-1, *[1] * (matrix.ndim - 2))
        matrix = matrix - (below * matrix[:, k] / matrix[k, k])[:, None] * matrix[k]
    return matrix


def slice_step(key: Array, log_density: Callable[[Array], Array], start: Array) -> Array:
    """Slice sampling by shrinkage (Neal 2003).

    `log_density` is given all the tries at once.
    """
    uniforms = jax.random.uniform(key, (_SLICE_SHRINKS + 2,))
    left = jnp.asarray(start - _SLICE_WIDTH * uniforms[-2])

    # Where the bracket shrinks to does not depend on the density.
    def shrink(
        bracket: tuple[jax.Array, jax.Array], uniform: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        left, right = bracket
        point = left + (right - left) * uniform
        return (
            jnp.where(point < start, point, left),
            jnp.where(point < start, right, point),
        ), point

    points = lax.scan(shrink, (left, left + _SLICE_WIDTH), uniforms[:-2])[1]
    densities = log_density(jnp.append(points, start))
    inside = densities[:-1] > densities[-1] + jnp.log(uniforms[-1])
    return jnp.where(inside.any(), points[jnp.argmax(inside)], start)


def draw_variance(
    key: Array, parameter: Parameter, current: Array, count: Array | int, squares: Array
) -> Array:
    """Update the variance of `count` centred normals whose squares sum to `squares`."""
    if (prior := parameter.prior) is None:
        return current
    if type(prior) is dist.InverseGamma:
        return (prior.rate + squares / 2) / standard_gamma(key, prior.concentration + count / 2)

    def log_density(log_variance: Array) -> Array:
        likelihood = -(count * log_variance + squares * jnp.exp(-log_variance)) / 2
        return likelihood + parameter.log_prior(log_variance)

    return jnp.exp(slice_step(key, log_density, jnp.log(current)))


def follow_ridge(
    parameter: Parameter, sigma_sq: Array, n: int, squares: Array, new_squares: Array
) -> tuple[Array, Array]:
    """Scale sigma_sq in step with |A w|^2. Returns it, and the change in log density.

    Under an inverse gamma prior the change is exactly that of the density with sigma_sq
    integrated out. Under any other prior it is a valid move that gains nearly as much.
    """
    if (prior := parameter.prior) is None:
        return sigma_sq, (squares - new_squares) / (2 * sigma_sq)
    offset = 2 * prior.rate if type(prior) is dist.InverseGamma else 0.0
    log_ratio = jnp.log((offset + new_squares) / (offset + squares))
    start = jnp.log(sigma_sq)
    new_sigma_sq = jnp.exp(start + log_ratio)
    change = (
        parameter.log_prior(start + log_ratio)
        - parameter.log_prior(start)
        - (n * log_ratio + new_squares / new_sigma_sq - squares / sigma_sq) / 2
    )
    return new_sigma_sq, change
