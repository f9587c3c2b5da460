"""The pointwise log-likelihood, for WAIC and leave-one-out cross-validation.

A site's own w all but fixes its y, so a likelihood given it says how well a model can follow the
data, and not how well it predicts. Here each row's own w is integrated out, given that of the other
sites and the other rows at its site.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import stats

from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._approximation.sharing import Factors, factorize
from cnngp_jax._approximation.whitening import whiten
from cnngp_jax._kernels.base import Kernel
from cnngp_jax._model.count_integrals import Odds, find_mode
from cnngp_jax._model.count_marginals import CountMarginals
from cnngp_jax._model.posterior import kernel_draws
from cnngp_jax._types import Array, caution
from cnngp_jax._xla import host_jit

if TYPE_CHECKING:
    from cnngp_jax._model.result import Fit

_NODES = 25
# Nats a row between WAIC and importance sampling, which estimate the same thing.
_WIDE_GAP = 0.01


def waic(fit: "Fit") -> pd.Series:
    """The more rows, the fewer draws it takes for the same error a row."""
    most = int(np.clip(20_000_000 // fit._observations.responses.size, 32, 400))
    total, inverse, mean, squares, count = -np.inf, -np.inf, 0.0, 0.0, 0
    for count, terms in enumerate(pointwise_terms(fit, fit._posterior.choose(most)), start=1):
        total, inverse = np.logaddexp(total, terms), np.logaddexp(inverse, -terms)
        deviation = terms - mean
        mean, squares = mean + deviation / count, squares + deviation**2 * (1 - 1 / count)
    penalty = np.asarray(squares) / max(1, count - 1)
    elpd = total - np.log(count) - penalty
    if abs(gap := np.sum(elpd + inverse - np.log(count))) > max(3, _WIDE_GAP * len(elpd)):
        caution(
            f"WAIC is unreliable here: single rows sway the fit so much that importance sampling "
            f"puts the elpd {abs(gap):,.0f} away. Compare models by cross_validate instead."
        )
    values = (-2 * elpd.sum(), elpd.sum(), np.sqrt(len(elpd)) * elpd.std(), penalty.sum())
    return pd.Series(values, ["waic", "elpd", "se", "p_waic"])


def pointwise_terms(fit: "Fit", chosen: tuple[Array, Array]) -> Iterator[Array]:
    """For each chosen draw, those of the observed values, the responses one after another."""
    observations, posterior = fit._observations, fit._posterior
    values, responses = posterior.values(chosen), observations.responses.to_numpy().T
    linear = [fit._linear_terms(values, g) for g in range(len(responses))]
    group, row = np.nonzero(np.isfinite(responses))
    y, site = responses[group, row], fit.geometry.site_index[row]
    processes = zip(fit._geometries, fit._kernels, observations.labels, strict=True)
    priors = [
        _ConditionalPrior(each, kernel_draws(k, values, label)) for each, k, label in processes
    ]
    for draw, (chain, kept) in enumerate(zip(*chosen, strict=True)):
        trend = np.array([observations.matrix @ beta[draw] for beta, _, _ in linear])[group, row]
        if posterior.w is None:
            precision, pull = priors[0].at(draw, y - trend)
            yield stats.norm.logpdf(pull / precision, 0, precision**-0.5)
            continue
        w, loadings = posterior.w[chain, kept], np.zeros((len(priors), *responses.shape))
        for g, (_, _, parts) in enumerate(linear):
            for k, loading, column in parts:
                loadings[k, g] = loading[draw] * (
                    1 if column is None else observations.matrix[:, column]
                )
        precision, pull = np.stack([prior.at(draw, w[k]) for k, prior in enumerate(priors)], axis=1)
        sites = _Sites(site, loadings[:, group, row], precision, pull)
        predictor = trend + np.sum(sites.loadings * w[:, site], axis=0)
        spread = np.array([np.nan if each is None else each[draw] for _, each, _ in linear])[group]
        if observations.model.family == "gaussian":
            shift, variance = sites.without_each_row(1 / spread, (y - predictor) / spread)
            yield stats.norm.logpdf(y, predictor + shift, np.sqrt(spread + variance))
        elif observations.model.family == "binomial":
            yield _of_counts(sites, y, predictor, observations.exposure, None)
        else:
            yield _of_counts(sites, y, predictor + observations.exposure, None, spread)


class _Sites(NamedTuple):
    """The processes at each site, as changes from the draw, given those at the other sites."""

    of_row: Array
    loadings: Array  # (processes, rows)
    precision: Array  # (processes, sites)
    pull: Array  # the precision times the mean

    def total(self, by_row: Array) -> Array:
        return np.bincount(self.of_row, by_row, self.precision.shape[1])

    def without_each_row(self, precision: Array, pull: Array) -> tuple[Array, Array]:
        """The mean and variance of a row's linear predictor, given normal terms for the others."""
        z, site = self.loadings, self.of_row

        def of_others(by_row: Array) -> Array:
            return self.total(by_row)[site] - by_row

        pulls = self.pull[:, site] + [of_others(each * pull) for each in z]
        matrix = np.array([[of_others(a * b * precision) for a in z] for b in z])
        matrix[np.diag_indices(len(z))] += self.precision[:, site]
        solved = (
            z / matrix[0] if len(z) == 1 else np.linalg.solve(matrix.T, z.T[..., None])[..., 0].T
        )
        return np.sum(solved * pulls, axis=0), np.sum(solved * z, axis=0)


def _of_counts(
    sites: _Sites, counts: Array, predictor: Array, trials: Array | None, dispersion: Array | None
) -> Array:
    """The other rows at a site enter by Laplace's approximation; a row's own integral is exact."""
    law, mode = Odds.of(counts, trials, dispersion), 0.0

    def derivatives(shift: Array) -> tuple[Array, Array]:
        slope, curvature = law.slope_and_curvature(predictor + shift[sites.of_row])
        return sites.total(slope), sites.total(curvature)

    if len(counts) > sites.precision.shape[1]:
        variance = 1 / sites.precision[0]
        mode = find_mode(derivatives, sites.pull[0] * variance, variance)[sites.of_row]
    slope, curvature = law.slope_and_curvature(predictor + mode)
    shift, variance = sites.without_each_row(curvature, slope + curvature * mode)
    marginals = CountMarginals(predictor + shift, np.sqrt(variance), trials, dispersion)
    return marginals.log_probability(counts, _NODES)


class _ConditionalPrior:
    """A process at each site given the other sites. It factors only when the kernel changes."""

    def __init__(self, geometry: Geometry, kernels: Kernel) -> None:
        with jax.enable_x64(True):
            self._geometry = jax.device_put(jax.tree.map(np.array, geometry))
        self._kernels, self._factored = kernels, None

    def at(self, draw: int, process: Array) -> tuple[Array, Array]:
        """The precision, and that times the distance from `process` to the mean, by site."""
        kernel = jax.tree.map(lambda leaf: leaf[draw], self._kernels)
        with jax.enable_x64(True):
            vector = kernel._vector()
            if self._factored is None or not np.allclose(self._factored, vector, 1e-12, 0):
                self._factors, self._factored = _factorize(self._geometry, kernel), vector
            found = _precision_and_pull(self._geometry, self._factors, process.astype(float))
        precision, pull = np.asarray(found) / kernel.sigma_sq
        return precision, pull


@host_jit
def _factorize(geometry: Geometry, kernel: Kernel) -> Factors:
    return factorize(geometry._sharing, kernel, differentiable=False)


@host_jit
def _precision_and_pull(geometry: Geometry, factors: Factors, process: Array) -> Array:
    graph = geometry._graph
    scaled = factors.weights * factors.inverse_sd[:, None]
    whitened = whiten(graph.neighbors, factors, process[graph.site_of_slot])
    precision = (factors.inverse_sd**2).at[graph.neighbors].add(scaled**2)
    pull = (-factors.inverse_sd * whitened).at[graph.neighbors].add(scaled * whitened[:, None])
    return jax.numpy.stack([precision, pull])[:, graph.slot_of_site]
