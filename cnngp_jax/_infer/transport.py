"""The ratio of tau_sq to sigma_sq, carrying w along to where the new values would put it.

Given w both variances are pinned far more tightly than the data pin them. So write the signal as
`reference + share * direction + scale * xi`, whose first two terms follow its conditional mean and
whose `scale` follows its conditional sd, and move with xi fixed. Any fixed reference gives a valid
move; a good one gives a nearly independent draw. See docs/method.md.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import logit

from cnngp_jax._gp.host import sparse_root
from cnngp_jax._gp.sites import sum_by
from cnngp_jax._infer.sampler import Swept
from cnngp_jax._infer.steps import slice_step
from cnngp_jax._infer.target import Position, Reference, Target
from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.workers import both


def reference_of(target: Target) -> Reference:
    assert target.reference is not None
    return target.reference


def transport_ratio(key: Array, target: Target, state: Swept) -> Swept:
    (process,), (position, operator, whitened) = target.processes, state
    variance, noise = target.parameters["sigma_sq"], target.parameters["tau_sq"]
    if not (variance.sampled or noise.sampled):
        return state
    reference, n = reference_of(target), target.n_latent
    log_sigma_sq, log_tau_sq = (jnp.log(position.values[name]) for name in ("sigma_sq", "tau_sq"))
    # The log odds of the noise's share of the variance at the scale of the sites' spacing.
    start = log_tau_sq - log_sigma_sq + 2 * operator.factors.log_determinant / n + reference.offset
    share = jax.nn.sigmoid(start)

    def directions(w: Array, design: Array, fields: Array) -> Array:
        """The reference's slope, and the signal's deviation from the reference."""
        signal, slope = fields
        return jnp.stack([slope, w + position.beta @ design - signal - share * slope])

    by_site = directions(position.w[0], process.site_design, reference.fields)
    by_prior = directions(whitened, operator.whitened_design, operator.whitened_reference)
    by_row = jnp.stack([process.sites.to_rows(values) for values in by_site])
    weights = jnp.sqrt(target.noise_weights)
    prior_squares = _squares_along(whitened, by_prior)
    error_squares = _squares_along(-weights * target.residual(position), weights * by_row)

    def follow(odds: Array) -> tuple[Array, Array, Array, Array]:
        """The two log variances, the change of share and the log change of scale."""
        change, log_total = odds - start, jax.nn.softplus(odds) - jax.nn.softplus(start)
        # With both free, keep their total at that scale, which the data know best.
        sigma_step: Array = -log_total
        if not (variance.sampled and noise.sampled):
            sigma_step = 0 * change if noise.sampled else -change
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
        for parameter, log_variance, count, squares in (
            (variance, log_sigma_sq, n, prior_squares),
            (noise, log_tau_sq, target.response.size, error_squares),
        ):
            total -= (count * log_variance + squares(*steps) * jnp.exp(-log_variance)) / 2
            total += parameter.log_prior(log_variance)
        return total

    new_sigma, new_tau, shift, log_scale = follow(slice_step(key, log_density, start))
    stretch = jnp.expm1(log_scale)
    state = state.shifted(*(shift * slope + stretch * rest for slope, rest in (by_site, by_prior)))
    state = state.with_values(sigma_sq=jnp.exp(new_sigma)) if variance.sampled else state
    return state.with_values(tau_sq=jnp.exp(new_tau)) if noise.sampled else state


def _squares_along(start: Array, directions: Array) -> Callable[[Array, Array], Array]:
    """|start + a * directions[0] + b * directions[1]|^2 as a function of (a, b), in O(1)."""
    u, v = directions
    ss, su, sv, uu, uv, vv = start @ start, start @ u, start @ v, u @ u, u @ v, v @ v
    return lambda a, b: ss + a * (2 * su + a * uu) + b * (2 * sv + 2 * a * uv + b * vv)


class _PriorPrecision:
    """The prior precision Q of w, on the host."""

    def __init__(self, target: Target, typical: Position) -> None:
        (process,), neighbors = target.processes, np.asarray(target.processes[0].sites.neighbors)
        n, _ = neighbors.shape
        weights, inverse_sd = process.host_factors(typical.values)
        self.slot = np.arange(n) if process.sites.slot is None else np.asarray(process.sites.slot)
        self._root = sparse_root(neighbors, weights, inverse_sd)
        self._diagonal = sum_by(self._root.indices, self._root.data**2, n)
        # Of the typical variance of a site given its neighbours.
        self.log_variance = -2 * np.log(inverse_sd).mean()

    def times(self, vector: Floats) -> Floats:
        return self._root.T @ (self._root @ vector)

    def solve(self, data_precision: Floats, vector: Floats) -> Floats:
        """(Q + diag(data_precision))^-1 vector, roughly."""
        shape = self._root.shape
        matrix = LinearOperator(shape, lambda v: self.times(v) + data_precision * v, dtype=float)
        jacobi = sparse.diags_array(1 / (self._diagonal + data_precision))
        return cg(matrix, vector, rtol=1e-4, maxiter=200, M=jacobi)[0]

    def share(self, data_precision: Floats) -> float:
        """The prior's share of the posterior precision, averaged over all directions."""
        probe = np.random.default_rng(0).choice([-1.0, 1.0], len(data_precision))
        share = probe @ self.solve(data_precision, self.times(probe)) / len(probe)
        return float(np.clip(share, 1e-12, 1 - 1e-6))


def prior_share(target: Target, typical: Position) -> float:
    """Of the posterior precision of w, for one process under normal noise."""
    prior = _PriorPrecision(target, typical)
    return prior.share(sum_by(prior.slot, _weights(target)) / float(typical.values["tau_sq"]))


def _weights(target: Target) -> Floats:
    return np.broadcast_to(target.noise_weights, target.response.shape)


def learn_reference(target: Target, typical: Position) -> Reference:
    """On the host, during warm-up."""
    prior, tau_sq = _PriorPrecision(target, typical), float(typical.values["tau_sq"])
    counts, trend = (
        sum_by(prior.slot, _weights(target)),
        typical.beta @ target.processes[0].site_design,
    )
    means, precision = (
        sum_by(prior.slot, _weights(target) * (target.response - target.offset)) / counts,
        counts / tau_sq,
    )
    pull = prior.times(means - np.asarray(trend))
    errors, share = both(partial(prior.solve, precision, pull), partial(prior.share, precision))
    direction = -prior.solve(precision, precision * errors) / (share * (1 - share))
    offset = logit(share) - np.log(tau_sq) + prior.log_variance
    fields = np.stack([means - errors - share * direction, direction])
    return Reference(fields, offset, np.float64(share))
