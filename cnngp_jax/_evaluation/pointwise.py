"""The pointwise log-likelihood, for WAIC and leave-one-out cross-validation.

A site's own w all but fixes its y, so a likelihood given it says how well a model can follow the
data, and not how well it predicts. Here each row's own w is integrated out, given that of the other
sites and the other rows at its site.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._approximation.sharing import Factors, factorize
from cnngp_jax._approximation.whitening import whiten
from cnngp_jax._families.base import Family, HostParameters
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._families.shared.marginals import Marginals
from cnngp_jax._fitting.component_draws import ComponentDraws
from cnngp_jax._fitting.posterior import Chosen
from cnngp_jax._fitting.record import FitRecord
from cnngp_jax._geometry.sites import sum_by
from cnngp_jax._inputs.formulas.scales import own_scale
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._kernels.base import Kernel
from cnngp_jax._sampling.target import localized
from cnngp_jax._types import Array, Floats, Ints, caution
from cnngp_jax._xla import host_jit

# Nats a row between WAIC and importance sampling, which estimate the same thing.
_WIDE_GAP = 0.01


class LeftOut(NamedTuple):
    """Each observed value's linear predictor and parameters, at one draw, had it been left out."""

    mean: Floats
    variance: Floats
    parameters: HostParameters

    def marginals(
        self, family: Family, exposure: Exposure, rows: Ints | slice = slice(None)
    ) -> Marginals:
        own = {name: values[rows] for name, values in self.parameters.items()}
        return family.marginals(self.mean[rows], self.variance[rows], exposure.at(rows), own)


def waic(record: FitRecord) -> pd.Series:
    elpd, penalty = _waic_terms(record)
    values = (-2 * elpd.sum(), elpd.sum(), np.sqrt(len(elpd)) * elpd.std(), penalty.sum())
    return pd.Series(values, ["waic", "elpd", "se", "p_waic"], name=_scale(record.observations))


def _scale(observations: Observations) -> str:
    return " and ".join(
        own_scale(observations.response_side(g))[0] if observations.transform(g) else term
        for g, term in enumerate(observations.responses)
    )


def _waic_terms(record: FitRecord) -> Floats:
    """The more rows, the fewer draws it takes for the same error a row."""
    size = (record.presence or record).observations.responses.size
    most = int(np.clip(20_000_000 // size, 32, 400))
    total, inverse, mean, squares = np.array([[-np.inf], [-np.inf], [0.0], [0.0]])
    count = 0
    for count, terms in enumerate(pointwise_terms(record, most), start=1):
        total, inverse = np.logaddexp(total, terms), np.logaddexp(inverse, -terms)
        deviation = terms - mean
        mean, squares = mean + deviation / count, squares + deviation**2 * (1 - 1 / count)
    penalty = squares / max(1, count - 1)
    elpd = total - np.log(count) - penalty
    if abs(gap := np.sum(elpd + inverse - np.log(count))) > max(3, _WIDE_GAP * len(elpd)):
        caution(
            f"WAIC is unreliable here: single rows sway the fit so much that importance sampling "
            f"puts the elpd {abs(gap):,.0f} away. Compare models by cross_validate instead."
        )
    return np.stack([elpd, penalty])


def pointwise_terms(record: FitRecord, most: int) -> Iterator[Floats]:
    """At up to so many draws. A hurdle's parts are independent, so any two draws make a pair."""
    parts = record.parts.values()
    most = min(most, *(len(part.posterior.choose(most).chain) for part in parts))
    for terms in zip(*(_terms(part, part.posterior.choose(most)) for part in parts), strict=True):
        yield by_row(record, *terms)


def by_row(record: FitRecord, values: Floats, of_presence: Floats | None = None) -> Floats:
    """Under a hurdle, add what belongs to the values above zero to what all rows have."""
    if record.presence is None or of_presence is None:
        return values
    present = record.presence.observations.observed_values().y > 0
    if present.sum() != len(values):  # In format 2, a row could be left out of one part alone.
        return np.r_[values, of_presence]
    total = of_presence.copy()
    total[present] += values
    return total


def _terms(record: FitRecord, chosen: Chosen) -> Iterator[Floats]:
    """On the scale of z for a response such as log(z). A root's zero has the mass below it."""
    observations = record.observations
    (response, _, y, exposure), family = observations.observed_values(), observations.model.family
    jacobian = np.zeros(len(y))
    for g in range(observations.responses.shape[1]):
        if family.continuous and (transform := observations.transform(g)):
            jacobian[response == g] = transform.log_slope(y[response == g])
    zeros = np.isinf(jacobian)
    for each in left_out(record, chosen):
        marginals = each.marginals(family, exposure)
        terms = marginals.log_density(y) + jacobian
        if zeros.any():
            terms[zeros] = np.log(np.maximum(1 - marginals.at(zeros).exceedance(0.0), 1e-16))
        yield terms


def left_out(record: FitRecord, chosen: Chosen) -> Iterator[LeftOut]:
    """For each chosen draw, of the observed values, the responses one after another."""
    observations, posterior = record.observations, record.posterior
    values, family = posterior.values(chosen), observations.model.family
    n_rows, n_responses = observations.responses.shape
    linear = [record.linear_predictor(values, g) for g in range(n_responses)]
    group, row, y, exposure = observations.observed_values()
    priors = [
        _ConditionalPrior(each, record.kernels(values, k))
        for k, each in enumerate(record.geometries)
    ]
    components, terms = ComponentDraws.of(record, chosen, centered=False), observations.terms.fitted
    surface, cells = components.process_surface, components.cells_at(observations.points)
    of_slots = surface.mosaic.fitted_shares() if surface else []
    of_row = [geometry.site_index[row] for geometry in record.geometries]
    for draw, (chain, kept) in enumerate(zip(*chosen, strict=True)):
        predictor = np.array([observations.matrix @ each.beta[draw] for each in linear])[group, row]
        if not posterior.w:  # The process is y itself.
            precision, pull = priors[0].at(draw, y - predictor - exposure.offset)
            yield LeftOut(y - exposure.offset + pull / precision, 1 / precision, {"tau_sq": 0 * y})
            continue
        w, loadings = (
            [each[chain, kept] for each in posterior.w],
            np.zeros((len(priors), n_responses, n_rows)),
        )
        for g, response in enumerate(linear):
            for k, loading, column in response.terms:
                loadings[k, g] = loading[draw] * (
                    1 if column is None else observations.matrix[:, column]
                )
        loadings = loadings[:, group, row]
        for z, own_w, site in zip(loadings, w, of_row, strict=True):
            predictor += z * own_w[site]
        for intercepts, levels in zip(components.intercepts, terms.levels.T, strict=True):
            predictor += intercepts.effects[levels, draw]
        one = slice(draw, draw + 1)
        local = surface.given(of_slots, one)[:, 0] if surface else None
        given = (prior.at(draw, w[k], None if k else local) for k, prior in enumerate(priors))
        precisions, pulls = zip(*given, strict=True)
        sites = _Sites(of_row, loadings, precisions, pulls)
        own = [
            components.parameters(family, each.family_parameters, terms, cells, one)
            for each in linear
        ]
        parameters = {
            name: np.array([each[name][:, 0] * np.ones(n_rows) for each in own])[group, row]
            for name in own[0]
        }
        yield _without_own_w(family, sites, y, predictor, exposure, parameters)


class _Sites(NamedTuple):
    """The processes at each site, as changes from the draw, given those at the other sites.

    Rows that share a site of one process also share those of the earlier ones.
    """

    of_row: Sequence[Ints]  # by process
    loadings: Floats  # (processes, rows)
    precision: Sequence[Floats]  # by process and site
    pull: Sequence[Floats]  # the precision times the mean

    def total(self, by_row: Floats, k: int = 0) -> Floats:
        return sum_by(self.of_row[k], by_row, len(self.precision[k]))

    def without_each_row(self, precision: Floats, pull: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of a row's linear predictor, given normal terms for the others."""
        z, numbers = self.loadings, range(len(self.loadings))

        def of_others(by_row: Floats, k: int) -> Floats:
            return self.total(by_row, k)[self.of_row[k]] - by_row

        pulls = [self.pull[k][self.of_row[k]] + of_others(z[k] * pull, k) for k in numbers]
        matrix = np.array(
            [[of_others(z[j] * z[k] * precision, max(j, k)) for j in numbers] for k in numbers]
        )
        matrix[np.diag_indices(len(z))] += list(map(np.take, self.precision, self.of_row))
        solved = (
            z / matrix[0] if len(z) == 1 else np.linalg.solve(matrix.T, z.T[..., None])[..., 0].T
        )
        return np.sum(solved * pulls, axis=0), np.sum(solved * z, axis=0)


def _without_own_w(
    family: Family,
    sites: _Sites,
    y: Floats,
    predictor: Floats,
    exposure: Exposure,
    parameters: HostParameters,
) -> LeftOut:
    """The other rows at a site enter by Laplace's approximation."""

    def derivatives(shift: Floats) -> tuple[Floats, Floats]:
        slope, curvature = family.slope_and_curvature(
            y, predictor + shift[sites.of_row[0]], exposure, parameters
        )
        return sites.total(slope), sites.total(curvature)

    point: Floats = np.zeros(len(y))
    if len(y) > len(sites.precision[0]):
        variance: Floats = np.reciprocal(sites.precision[0])
        point = family.expansion_point(derivatives, sites.pull[0] * variance, variance)[
            sites.of_row[0]
        ]
    slope, curvature = family.slope_and_curvature(y, predictor + point, exposure, parameters)
    shift, variance = sites.without_each_row(curvature, slope + curvature * point)
    return LeftOut(predictor + shift, variance, parameters)


class _ConditionalPrior:
    """A process at each site given the other sites. It factors only when the kernel changes."""

    def __init__(self, geometry: Geometry, kernels: Kernel) -> None:
        with jax.enable_x64(True):
            self._geometry = jax.device_put(jax.tree.map(np.array, geometry))
        self._kernels = kernels
        self._factored: Array | None = None

    def at(self, draw: int, process: Floats, local: Floats | None = None) -> tuple[Floats, Floats]:
        """The precision, and that times the distance from `process` to the mean, by site.

        `local` multiplies each slot's conditional variance.
        """
        kernel = self._kernels._draw(draw)
        with jax.enable_x64(True):
            vector = kernel._vector()
            if self._factored is None or not np.allclose(self._factored, vector, 1e-12, 0):
                self._factors, self._factored = _factorize(self._geometry, kernel), vector
            sd = None if local is None else np.sqrt(local, dtype=float)
            found = _precision_and_pull(self._geometry, self._factors, sd, process.astype(float))
        precision, pull = np.asarray(found) / kernel.sigma_sq
        return precision, pull


@host_jit
def _factorize(geometry: Geometry, kernel: Kernel) -> Factors:
    return factorize(geometry._sharing, kernel, differentiable=False)


@host_jit
def _precision_and_pull(
    geometry: Geometry, factors: Factors, sd: Array | None, process: Array
) -> Array:
    graph, factors = geometry._graph, localized(factors, sd)
    scaled = factors.weights * factors.inverse_sd[:, None]
    whitened = whiten(graph.neighbors, factors, process[graph.site_of_slot])
    precision = jnp.square(factors.inverse_sd).at[graph.neighbors].add(scaled**2)
    pull = (
        jnp.negative(factors.inverse_sd * whitened)
        .at[graph.neighbors]
        .add(scaled * whitened[:, None])
    )
    return jnp.stack([precision, pull])[:, graph.slot_of_site]
