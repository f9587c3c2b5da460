"""Learn, during warm-up, how w responds to the other parameters, so that moves can carry it along.

Nothing here changes the posterior: any fixed reference gives valid moves, and a good one fast ones.
"""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit, logit

from cnngp_jax._families.shared.logistic import LogisticFamily
from cnngp_jax._geometry.sites import sum_by
from cnngp_jax._sampling.sampler import Tuning
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Reference, Target
from cnngp_jax._types import Floats
from cnngp_jax._workers import both


class _PriorPrecision:
    """The prior precision Q of w, on the host."""

    def __init__(self, target: Target, typical: Position) -> None:
        (process,), neighbors = target.processes, np.asarray(target.processes[0].sites.neighbors)
        n, m = neighbors.shape
        weights, inverse_sd = process.host_factors(typical.theta[0], typical.sigma_sq[0])
        self.slot = np.arange(n) if process.sites.slot is None else np.asarray(process.sites.slot)
        pattern = neighbors.ravel().view(np.int32), np.arange(0, n * m + 1, m, dtype=np.int32)
        self._weights = sparse.csr_array((weights.ravel(), *pattern), (n, n))
        self._precision = inverse_sd**2
        self._diagonal = self._precision + sum(
            sum_by(neighbors[:, j], self._precision * weights[:, j] ** 2, n) for j in range(m)
        )
        # Of the typical variance of a site given its neighbours.
        self.log_variance = -2 * np.log(inverse_sd).mean()

    def times(self, vector: Floats) -> Floats:
        errors = self._precision * (vector - self._weights @ vector)
        return errors - self._weights.T @ errors

    def solve(self, data_precision: Floats, vector: Floats) -> Floats:
        """(Q + diag(data_precision))^-1 vector, roughly."""
        shape = self._weights.shape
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
    return prior.share(sum_by(prior.slot, _weights(target)) / float(typical.tau_sq(0)))


def _weights(target: Target) -> Floats:
    return np.broadcast_to(target.noise_weights, target.response.shape)


def tune_for_noise(target: Target, typical: Position) -> Tuning:
    """For one process under normal noise, from typical parameters."""
    prior, tau_sq = _PriorPrecision(target, typical), float(typical.tau_sq(0))
    counts, trend = (
        sum_by(prior.slot, _weights(target)),
        typical.beta @ target.processes[0].site_design,
    )
    means, precision = (
        sum_by(prior.slot, _weights(target) * target.response) / counts,
        counts / tau_sq,
    )
    pull = prior.times(means - np.asarray(trend))
    errors, share = both(partial(prior.solve, precision, pull), partial(prior.share, precision))
    direction = -prior.solve(precision, precision * errors) / (share * (1 - share))
    offset = logit(share) - np.log(tau_sq) + prior.log_variance
    fields = np.stack([means - errors - share * direction, direction])
    return Tuning(Reference(fields, offset, np.float64(share)))


def tune_for_augmented(
    target: Target, family: LogisticFamily, typical: Position, current: Sequence[Position]
) -> Tuning:
    """For one process under Polya-Gamma variables, from the chains' current positions too."""
    prior, design = _PriorPrecision(target, typical), np.asarray(target.design)
    slot, parameters = prior.slot, typical.family_parameters[0]
    with jax.enable_x64(True):
        total, shift = map(
            np.asarray, family.total_and_shift(target.response, target.exposure, parameters)
        )
    odds = np.array([each.beta @ design + each.w[0][slot] for each in current]) + shift
    chance, size = expit(odds), np.maximum(np.abs(odds), 1e-3)
    information = total * np.mean(chance * (1 - chance), axis=0)
    # A Newton step from posterior draws keeps their mean, and smooths their noise away.
    working = information * (odds.mean(axis=0) - shift - typical.beta @ design)
    working += target.response - total * chance.mean(axis=0)
    precision = sum_by(slot, information)
    mean = prior.solve(precision, sum_by(slot, working))
    # w can imitate only the smooth part of a covariate, and the data's weight sets how smooth.
    weights = total * np.mean(np.tanh(size / 2) / (2 * size), axis=0)
    augmented = sum_by(slot, weights)
    smooth = np.array([prior.solve(augmented, sum_by(slot, weights * x)) for x in design])
    smooth = smooth.reshape(target.processes[0].site_design.shape)
    fields = np.stack([mean + typical.beta @ smooth, prior.solve(precision, prior.times(mean))])
    return Tuning(
        Reference(fields, -prior.log_variance, np.float64(prior.share(precision))), smooth
    )
