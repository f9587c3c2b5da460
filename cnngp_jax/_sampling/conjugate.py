"""The nearest-neighbour model for y at one theta and noise ratio, whose posterior is closed."""

import jax
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import cho_solve, solve_triangular

from cnngp_jax._sampling.covariance import Prior
from cnngp_jax._sampling.nuts import whitened_gram
from cnngp_jax._sampling.scalar import log_prior_of_log
from cnngp_jax._sampling.state import Draws, Position
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Floats
from cnngp_jax._xla import host_jit

_GRID = 16_384


def draw_conjugate(
    target: Target, start: Position, shape: tuple[int, int], rng: np.random.Generator
) -> Draws:
    """Independent draws under a flat beta."""
    with jax.enable_x64(True):
        gram = np.asarray(_whitened_gram(target, start.theta[0])[0])
    if not np.isfinite(gram).all():
        raise ValueError("The covariance cannot be factored. Use a larger noise_ratio.")
    factor = np.linalg.cholesky(gram[:-1, :-1])
    mean, p = cho_solve((factor, True), gram[:-1, -1]), len(factor)
    prior, sigma_sq = (
        target.processes[0].covariance.variance_prior,
        np.full(shape, start.sigma_sq[0]),
    )
    if prior is not None:
        squares = gram[-1, -1] - mean @ gram[:-1, -1]
        sigma_sq = _draw_variance(prior, len(target.response) - p, squares, rng.random(shape))
    spread = rng.standard_normal((*shape, p)) @ solve_triangular(factor, np.eye(p), lower=True)
    theta, loadings = (
        np.broadcast_to(v, (*shape, *v.shape)) for v in (start.theta[0], start.loadings)
    )
    noise = {"tau_sq": sigma_sq * float(start.tau_sq(0)) / float(start.sigma_sq[0])}
    beta = mean + np.sqrt(sigma_sq)[..., None] * spread
    return Draws(beta, (theta,), (sigma_sq,), (noise,), loadings)


def _draw_variance(prior: Prior, count: int, squares: float, uniforms: Floats) -> Floats:
    """By inverting the distribution function, on a grid that closes in on the mass."""
    low, high = np.log(squares / count) + np.array([-60, 60])
    for _ in range(4):
        grid = np.linspace(low, high, _GRID)
        with jax.enable_x64(True):
            density = np.nan_to_num(_log_prior(prior, grid), nan=-np.inf, neginf=-np.inf)
        density -= (count * grid + squares * np.exp(-grid)) / 2
        first, last = np.flatnonzero(density > density.max() - 30)[[0, -1]]
        low, high = grid[max(first - 1, 0)], grid[min(last + 1, _GRID - 1)]
    mass = cumulative_trapezoid(np.exp(density - density.max()), initial=0)
    return np.exp(np.interp(uniforms * mass[-1], mass, grid))


_whitened_gram, _log_prior = (
    host_jit(whitened_gram),
    jax.jit(log_prior_of_log),
)
