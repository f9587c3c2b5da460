"""The pointwise log-likelihood, for WAIC and leave-one-out cross-validation.

A site's own w all but fixes its y, so a likelihood given it says how well a model can follow the
data, and not how well it predicts. Here each row's own w is integrated out, given that of the other
sites and the other rows at its site.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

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
    site, seen = fit.geometry.site_index, np.isfinite(responses)
    priors = [
        _ConditionalPrior(geometry, kernel_draws(kernel, values, label))
        for geometry, kernel, label, _ in zip(
            fit._geometries, fit._kernels, observations.labels, responses, strict=False
        )
    ]
    for draw, (chain, kept) in enumerate(zip(*chosen, strict=True)):
        predictor = np.array([observations.matrix @ beta[draw] for beta, _, _ in linear])
        if posterior.w is None:
            precision, pull = priors[0].at(draw, responses[0] - predictor[0])
            yield stats.norm.logpdf(pull / precision, 0, precision**-0.5)
            continue
        w, loadings = posterior.w[chain, kept], np.zeros((len(linear), len(observations.labels)))
        for g, (_, _, parts) in enumerate(linear):
            for k, loading, column in parts:
                z = 1.0 if column is None else observations.matrix[:, column]
                predictor[g] += z * loading[draw] * w[k][site]
                loadings[g, k] = loading[draw]
        spreads = np.array([np.nan if each is None else each[draw] for _, each, _ in linear])
        if observations.model.family != "gaussian":
            yield _of_counts(fit, priors[0].at(draw, w[0]), predictor[0], spreads[0])
            continue
        errors, weights = np.where(seen, responses - predictor, 0), seen / spreads[:, None]
        terms = []
        for g, prior in enumerate(priors):
            precision, pull = prior.at(draw, w[g])
            precision = _of_others(site, precision, loadings[:, g] ** 2 @ weights, weights[g])
            pull = _of_others(
                site, pull, loadings[:, g] @ (weights * errors), (weights * errors)[g]
            )
            sd = np.sqrt(spreads[g] + 1 / precision)
            terms.append(stats.norm.logpdf(errors[g], pull / precision, sd)[seen[g]])
        yield np.concatenate(terms)


def _of_others(site: Array, from_prior: Array, by_row: Array, own: Array) -> Array:
    """What the prior and the rows at each row's site add up to, less that row's own part."""
    return from_prior[site] + (np.bincount(site, by_row)[site] - own)


def _of_counts(fit: "Fit", prior: tuple[Array, Array], predictor: Array, spread: float) -> Array:
    """The other rows at a site enter by Laplace's approximation; a row's own integral is exact."""
    observations, site, (precision, pull) = fit._observations, fit.geometry.site_index, prior
    counts, exposure = observations.responses.iloc[:, 0].to_numpy(), observations.exposure
    binomial = observations.model.family == "binomial"
    kind = (exposure, None) if binomial else (None, np.full(len(counts), spread))
    predictor, law = predictor if binomial else predictor + exposure, Odds.of(counts, *kind)

    def derivatives(shift: Array) -> tuple[Array, Array]:
        slope, curvature = law.slope_and_curvature(predictor + shift[site])
        return np.bincount(site, slope), np.bincount(site, curvature)

    if len(site) > len(precision):
        mode = find_mode(derivatives, pull / precision, 1 / precision)[site]
        slope, curvature = law.slope_and_curvature(predictor + mode)
        precision = _of_others(site, precision, curvature, curvature)
        pull = _of_others(site, pull, slope + curvature * mode, slope + curvature * mode)
    else:
        precision, pull = precision[site], pull[site]
    marginals = CountMarginals(predictor + pull / precision, precision**-0.5, *kind)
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
