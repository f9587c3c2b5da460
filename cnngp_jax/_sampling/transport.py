"""The ratio of tau_sq to sigma_sq, with w carried along to where the new ratio would put it.

Given w both variances are pinned far more tightly than the data pin them. So write the signal as
`reference + share * direction + scale * xi`, whose first two terms follow its conditional mean and
whose `scale` follows its conditional sd, and move the ratio with xi fixed. Any fixed reference
gives a valid move; a good one gives a nearly independent draw. See docs/method.md.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import logit

from cnngp_jax._approximation.sharing import Factors, factorize
from cnngp_jax._sampling.scalar import log_prior_of_log, slice_step
from cnngp_jax._sampling.state import Position, State, residual
from cnngp_jax._sampling.target import Field, Reference, Target
from cnngp_jax._types import Array


def transport_ratio(key: Array, target: Target, state: State) -> State:
    (field,), (noise_prior,) = target.fields, target.likelihood.noise_priors
    variance_prior = field.variance_prior
    if target.reference is None or (variance_prior is None and noise_prior is None):
        return state
    position, operator, n = state.position, state.operators[0], len(target.neighbors)
    log_sigma_sq, log_tau_sq = jnp.log(position.sigma_sq[0]), jnp.log(position.tau_sq[0])
    # The log odds of the noise's share of the variance at the scale of the sites' spacing.
    start = log_tau_sq - log_sigma_sq + 2 * operator.factors.log_determinant / n
    start += target.reference.odds_offset
    share = jax.nn.sigmoid(start)

    def offset(w: Array, design: Array, reference: Array) -> Array:
        signal, direction = reference
        return jnp.stack([direction, w + position.beta @ design - signal - share * direction])

    by_site = offset(position.w[0], field.mimics, target.reference.fields)
    whitened = offset(state.whitened[0], operator.whitened_mimics, operator.whitened_reference)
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
    stretch = jnp.expm1(log_scale)
    state = state.shifted(
        0, shift * by_site[0] + stretch * by_site[1], shift * whitened[0] + stretch * whitened[1]
    )
    return state.moved(
        sigma_sq=position.sigma_sq if variance_prior is None else (jnp.exp(log_sigma_sq),),
        tau_sq=position.tau_sq if noise_prior is None else (jnp.exp(log_tau_sq),),
    )


def _squares_along(start: Array, directions: Array) -> Callable[[Array, Array], Array]:
    """|start + a * directions[0] + b * directions[1]|^2 as a function of (a, b), in O(1)."""
    u, v = directions
    ss, su, sv, uu, uv, vv = start @ start, start @ u, start @ v, u @ u, u @ v, v @ v
    return lambda a, b: ss + a * (2 * su + a * uu) + b * (2 * sv + 2 * a * uv + b * vv)


def learn_reference(target: Target, typical: Position) -> Reference:
    """The signal's conditional mean, and its derivative in the share, at typical parameters."""
    n, m = target.neighbors.shape
    with jax.enable_x64(True):
        factors = jax.device_get(_factors(target.fields[0], typical.theta[0]))
    root = sparse.csr_array(
        (factors.weights.ravel(), target.neighbors.ravel(), np.arange(0, n * m + 1, m)), (n, n)
    )
    ratio = typical.tau_sq[0] / typical.sigma_sq[0]
    root = sparse.diags_array(np.sqrt(ratio) * factors.inverse_sd) @ (sparse.eye_array(n) - root)
    slot = np.arange(n) if target.slot is None else target.slot
    counts = np.bincount(slot)
    # tau_sq times the conditional precision of w.
    precision = LinearOperator((n, n), lambda v: root.T @ (root @ v) + counts * v, dtype=float)
    jacobi = sparse.diags_array(1 / (root.power(2).sum(axis=0) + counts))

    def solve(vector: Array) -> Array:
        return cg(precision, vector, rtol=1e-4, maxiter=200, M=jacobi)[0]

    means = np.bincount(slot, target.response) / counts
    errors = solve(root.T @ (root @ (means - typical.beta @ target.fields[0].mimics)))
    probe = np.random.default_rng(0).choice([-1.0, 1.0], n)
    share = np.clip(probe @ solve(root.T @ (root @ probe)) / n, 1e-12, 1 - 1e-6)
    direction = -solve(counts * errors) / (share * (1 - share))
    odds_offset = logit(share) - np.log(ratio) - 2 * factors.log_determinant / n
    return Reference(np.stack([means - errors - share * direction, direction]), odds_offset)


@jax.jit
def _factors(field: Field, theta: Array) -> Factors:
    return factorize(field.sharing, field.kernel_at(theta))
