"""Learn, during warm-up, how w responds to the other parameters, so that moves can carry it along.

Nothing here changes the posterior: any fixed reference gives valid moves, and a good one fast ones.
"""

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit, logit

from cnngp_jax._approximation.host import host_site_conditionals
from cnngp_jax._sampling.counts import as_logistic
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Gaussian, Reference, Target
from cnngp_jax._types import Array


class _Prior:
    """The prior precision Q of w, on the host."""

    def __init__(self, target: Target, typical: Position) -> None:
        (n, m), (field,) = target.neighbors.shape, target.fields
        kernel = field.host_kernel_at(typical.theta[0])
        weights, log_sd = host_site_conditionals(field.sharing, kernel)
        pattern = (weights.ravel(), target.neighbors.ravel(), np.arange(0, n * m + 1, m))
        scale = sparse.diags_array(np.exp(-log_sd) / np.sqrt(typical.sigma_sq[0]))
        self._root = scale @ (sparse.eye_array(n) - sparse.csr_array(pattern, (n, n)))
        self._diagonal = self._root.power(2).sum(axis=0)
        # Of the typical variance of a site given its neighbours.
        self.log_variance = np.log(typical.sigma_sq[0]) + 2 * log_sd.mean()

    def times(self, vector: Array) -> Array:
        return self._root.T @ (self._root @ vector)

    def solve(self, data_precision: Array, vector: Array) -> Array:
        """(Q + diag(data_precision))^-1 vector, roughly."""
        shape = self._root.shape
        matrix = LinearOperator(shape, lambda v: self.times(v) + data_precision * v, dtype=float)
        jacobi = sparse.diags_array(1 / (self._diagonal + data_precision))
        return cg(matrix, vector, rtol=1e-4, maxiter=200, M=jacobi)[0]

    def share(self, data_precision: Array) -> float:
        """The prior's share of the posterior precision, averaged over all directions."""
        probe = np.random.default_rng(0).choice([-1.0, 1.0], len(data_precision))
        share = probe @ self.solve(data_precision, self.times(probe)) / len(probe)
        return float(np.clip(share, 1e-12, 1 - 1e-6))


def learn_reference(target: Target, typical: Position, current: list[Position]) -> Target:
    """For a model with one field, from typical parameters and the chains' current positions."""
    if target.reference is None:
        return target
    slot = np.arange(len(target.neighbors)) if target.slot is None else target.slot
    prior = _Prior(target, typical)
    if isinstance(target.likelihood, Gaussian):
        return _for_gaussian(target, typical, prior, slot)
    return _for_counts(target, typical, prior, slot, current)


def _for_gaussian(target: Target, typical: Position, prior: _Prior, slot: Array) -> Target:
    counts = np.bincount(slot)
    means, precision = np.bincount(slot, target.response) / counts, counts / typical.tau_sq[0]
    errors = prior.solve(precision, prior.times(means - typical.beta @ target.fields[0].mimics))
    share = prior.share(precision)
    direction = -prior.solve(precision, precision * errors) / (share * (1 - share))
    offset = logit(share) - np.log(typical.tau_sq[0]) + prior.log_variance
    fields = np.stack([means - errors - share * direction, direction])
    return target._replace(reference=Reference(fields, offset, np.float64(share)))


def _for_counts(
    target: Target, typical: Position, prior: _Prior, slot: Array, current: list[Position]
) -> Target:
    with jax.enable_x64(True):
        total, shift = map(np.asarray, as_logistic(target, typical))
    odds = np.array([each.beta @ target.design + each.w[0][slot] for each in current]) + shift
    chance, size = expit(odds), np.maximum(np.abs(odds), 1e-3)
    information = total * np.mean(chance * (1 - chance), axis=0)
    # A Newton step from posterior draws keeps their mean, and smooths their noise away.
    working = information * (odds.mean(axis=0) - shift - typical.beta @ target.design)
    working += target.response - total * chance.mean(axis=0)
    precision = np.bincount(slot, information)
    mean = prior.solve(precision, np.bincount(slot, working))
    # w can imitate only the smooth part of a covariate, and the data's weight sets how smooth.
    weights = total * np.mean(np.tanh(size / 2) / (2 * size), axis=0)
    augmented = np.bincount(slot, weights)
    mimics = np.array(
        [prior.solve(augmented, np.bincount(slot, weights * x)) for x in target.design]
    )
    mimics = mimics.reshape(target.fields[0].mimics.shape)
    fields = np.stack([mean + typical.beta @ mimics, prior.solve(precision, prior.times(mean))])
    reference = Reference(fields, -prior.log_variance, np.float64(prior.share(precision)))
    return target.with_field(0, mimics=mimics)._replace(reference=reference)
