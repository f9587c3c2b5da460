"""The pointwise log-likelihood, for WAIC and leave-one-out cross-validation.

A site's own w all but fixes its y, so a likelihood given it says how well a model can follow the
data, and not how well it predicts. Here each row's own w is integrated out, given that of the other
sites and the other rows at its site.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from cnngp_jax._gp.geometry import BareGeometry
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.sharing import Factors, factorize, localized
from cnngp_jax._gp.sites import sum_by
from cnngp_jax._gp.whitening import whiten
from cnngp_jax._infer.drawn import Drawn, fitted_terms
from cnngp_jax._infer.record import Chosen, FitRecord, Fitted
from cnngp_jax._model.families.base import Likelihood
from cnngp_jax._model.families.links import own_scale
from cnngp_jax._model.families.marginals import Marginals
from cnngp_jax._model.families.observed import log_chances
from cnngp_jax._model.families.support import SIDE, WEIGHT, HostGiven
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.terms.surfaces import SurfaceDraws
from cnngp_jax._runtime.types import Array, Floats, Ints, caution
from cnngp_jax._runtime.xla import host_jit

# Nats a row between WAIC and importance sampling, which estimate the same thing.
_WIDE_GAP = 0.01


class LeftOut(NamedTuple):
    """Each observed value's eta, at one draw, had it been left out."""

    mean: Floats
    variance: Floats
    given: HostGiven

    def marginals(self, family: Likelihood, rows: Ints | slice = slice(None)) -> Marginals:
        own = {name: values[rows] for name, values in self.given.items()}
        return family.marginals(self.mean[rows], np.sqrt(self.variance[rows]), own)


def waic(fitted: Fitted) -> pd.Series:
    elpd, penalty = _waic_terms(fitted)
    values = (-2 * elpd.sum(), elpd.sum(), np.sqrt(len(elpd)) * elpd.std(), penalty.sum())
    return pd.Series(
        values, ["waic", "elpd", "se", "p_waic"], name=_scale(fitted.first.observations)
    )


def _scale(observations: Observations) -> str:
    return " and ".join(
        own_scale(observations.response_side(g))[0] if observations.transform(g) else term
        for g, term in enumerate(observations.responses)
    )


def _waic_terms(fitted: Fitted) -> Floats:
    """The more rows, the fewer draws it takes for the same error a row."""
    size = fitted.all_rows.responses.size
    most = int(np.clip(20_000_000 // size, 32, 400))
    total, inverse, mean, squares = np.array([[-np.inf], [-np.inf], [0.0], [0.0]])
    count = 0
    for count, terms in enumerate(pointwise_terms(fitted, most), start=1):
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


def pointwise_terms(fitted: Fitted, most: int) -> Iterator[Floats]:
    """At up to so many draws. The parts are independent, so any two draws make a pair."""
    parts = fitted.parts.values()
    most = min(most, *(len(part.posterior.choose(most).chain) for part in parts))
    for terms in zip(*(_terms(part, part.posterior.choose(most)) for part in parts), strict=True):
        yield fitted.by_row(*terms)


def _terms(record: FitRecord, chosen: Chosen) -> Iterator[Floats]:
    """On the scale of z for a response such as log(z). A root's zero has the mass below it."""
    observations = record.observations
    (response, _, y, known), family = observations.observed_values(), observations.model.family
    jacobian, side = np.zeros(len(y)), known.columns.get(SIDE, 0 * y)
    for g in range(observations.responses.shape[1]):
        if not family.support.whole and (transform := observations.transform(g)):
            jacobian[response == g] = transform.log_slope(y[response == g])
    side = np.where(np.isinf(jacobian), -1, side)
    for each in left_out(record, chosen):
        terms = log_chances(each.marginals(family), family.support, y, y, side)
        yield known.columns.get(WEIGHT, 1) * (terms + np.where(side, 0, jacobian))


def left_out(record: FitRecord, chosen: Chosen) -> Iterator[LeftOut]:
    """For each chosen draw, of the observed values, the responses one after another."""
    observations, (n_rows, n_responses) = record.observations, record.observations.responses.shape
    responses = [Drawn(record, chosen, g) for g in range(n_responses)]
    (group, row, y, known), matrix, terms = (
        observations.observed_values(),
        observations.matrix,
        fitted_terms(observations),
    )
    priors = [
        _ConditionalPrior(
            each, record.kernels(responses[0].values, k), responses[0].surfaces.get(k)
        )
        for k, each in enumerate(record.geometries)
    ]
    cells = [each.cells_at(observations.points) for each in responses]
    of_row = [geometry.site_index[row] for geometry in record.geometries]

    def by_value(by_response: Iterable[Floats]) -> Floats:
        return np.array([np.broadcast_to(each, (n_rows, 1)) for each in by_response])[group, row, 0]

    for draw, place in enumerate(zip(*chosen, strict=True)):
        one = slice(draw, draw + 1)
        eta = known.offset + by_value(each.without_fields(matrix, terms, one) for each in responses)
        if record.collapsed:  # The process is y itself.
            precision, pull = priors[0].at(draw, y - eta)
            yield LeftOut(y + pull / precision, 1 / precision, {"tau_sq": 0 * y})
            continue
        w, loadings = (
            [each[place] for each in record.posterior.w],
            np.zeros((len(priors), n_responses, n_rows)),
        )
        for g, drawn in enumerate(responses):
            for k, loading, column in drawn.fields:
                loadings[k, g] = loading[draw] * (1 if column is None else matrix[:, column])
        loadings = loadings[:, group, row]
        eta += sum(z * own[site] for z, own, site in zip(loadings, w, of_row, strict=True))
        precisions, pulls = zip(
            *(each.at(draw, w[k]) for k, each in enumerate(priors)), strict=True
        )
        own = [
            each.given(observations.known, terms, cells[g], one) for g, each in enumerate(responses)
        ]
        given = {name: by_value(each[name] for each in own) for name in own[0]}
        given |= {name: known.columns[name] for name in known.columns.keys() & {SIDE, WEIGHT}}
        yield _without_own_w(
            observations.likelihood, _Sites(of_row, loadings, precisions, pulls), y, eta, given
        )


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
    family: Likelihood, sites: _Sites, y: Floats, eta: Floats, given: HostGiven
) -> LeftOut:
    """The other rows at a site enter by Laplace's approximation, about the first process's mode."""
    z, site, variance = sites.loadings[0], sites.of_row[0], np.reciprocal(sites.precision[0])

    def derivatives(shift: Floats) -> tuple[Floats, Floats]:
        slope, curvature = family.slope_and_curvature(y, eta + z * shift[site], given)
        return sites.total(z * slope), sites.total(z**2 * curvature)

    point: Floats = np.zeros(len(y))
    if len(y) > len(variance) and not family.quadratic:
        longest = np.inf if family.additive else 2.0
        point = z * _mode(derivatives, sites.pull[0] * variance, variance, longest)[site]
    slope, curvature = family.slope_and_curvature(y, eta + point, given)
    shift, variance = sites.without_each_row(curvature, slope + curvature * point)
    return LeftOut(eta + shift, variance, given)


def _mode(
    derivatives: Callable[[Floats], tuple[Floats, Floats]],
    mean: Floats,
    variance: Floats,
    longest: float,
) -> Floats:
    """Of a likelihood times a normal, by Newton's method within a bracket."""
    point, low, high = mean, mean - np.inf, mean + np.inf
    for number in range(100):
        slope, curvature = derivatives(point)
        slope, curvature = slope - (point - mean) / variance, curvature + 1 / variance
        if not np.any(slope**2 > 1e-4 * curvature):
            break
        low, high = np.where(slope > 0, point, low), np.where(slope > 0, high, point)
        # Far out the curvature vanishes, and a full step would land as far out on the other side.
        point = point + np.clip(slope / curvature, -longest - number, longest + number)
        point = np.where((low <= point) & (point <= high), point, (low + high) / 2)
    return point


class _ConditionalPrior:
    """A process at each site given the other sites. It factors only when the kernel changes."""

    def __init__(
        self, geometry: BareGeometry, kernels: Kernel, surface: SurfaceDraws | None
    ) -> None:
        with jax.enable_x64(True):
            self._geometry = jax.device_put(jax.tree.map(np.array, geometry))
        self._kernels, self._surface = kernels, surface
        self._cells = surface.mosaic.fitted_shares() if surface else None
        self._factored: Array | None = None

    def at(self, draw: int, process: Floats) -> tuple[Floats, Floats]:
        """The precision, and that times the distance from `process` to the mean, by site."""
        kernel, surface = self._kernels._draw(draw), self._surface
        local = (
            surface.given(self._cells, slice(draw, draw + 1))[:, 0]
            if surface and self._cells
            else None
        )
        with jax.enable_x64(True):
            vector = np.array(jax.tree.leaves(kernel)[1:])
            if self._factored is None or not np.allclose(self._factored, vector, 1e-12, 0):
                self._factors, self._factored = _factorize(self._geometry, kernel), vector
            sd = None if local is None else np.sqrt(local, dtype=float)
            found = _precision_and_pull(self._geometry, self._factors, sd, process.astype(float))
        precision, pull = np.asarray(found) / kernel.sigma_sq
        return precision, pull


@host_jit
def _factorize(geometry: BareGeometry, kernel: Kernel) -> Factors:
    return factorize(geometry._sharing, kernel, differentiable=False)


@host_jit
def _precision_and_pull(
    geometry: BareGeometry, factors: Factors, sd: Array | None, process: Array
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
