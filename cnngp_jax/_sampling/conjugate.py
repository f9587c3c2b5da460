"""The nearest-neighbour model for y at one theta and noise ratio, whose posterior is closed."""

import jax
import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from cnngp_jax._sampling.marginal import whitened_gram
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Target


def draw_conjugate(
    target: Target, start: Position, shape: tuple[int, int], rng: np.random.Generator
) -> Position:
    """Independent draws under a flat beta and an inverse gamma or fixed sigma_sq."""
    with jax.enable_x64(True):
        gram = np.asarray(_whitened_gram(target, start.theta[0])[0])
    if not np.isfinite(gram).all():
        raise ValueError("The covariance cannot be factored. Use a larger noise_ratio.")
    factor = np.linalg.cholesky(gram[:-1, :-1])
    mean, p = cho_solve((factor, True), gram[:-1, -1]), len(factor)
    prior, sigma_sq = target.fields[0].variance_prior, np.full(shape, start.sigma_sq[0])
    if prior is not None:
        rate = prior.rate + (gram[-1, -1] - mean @ gram[:-1, -1]) / 2
        sigma_sq = rate / rng.gamma(
            prior.concentration + (len(target.response) - p) / 2, size=shape
        )
    spread = rng.standard_normal((*shape, p)) @ solve_triangular(factor, np.eye(p), lower=True)
    return Position(
        w=(),
        beta=mean + np.sqrt(sigma_sq)[..., None] * spread,
        theta=(np.broadcast_to(start.theta[0], (*shape, len(start.theta[0]))),),
        sigma_sq=(sigma_sq,),
        tau_sq=(sigma_sq * start.tau_sq[0] / start.sigma_sq[0],),
    )


_whitened_gram = jax.jit(whitened_gram)
