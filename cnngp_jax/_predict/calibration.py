"""What the fitted rows say of a model's predictions, beyond the model: two corrections to them.

Both are learned from the fitted rows alone, and are absent where the model is right.
docs/method.md has the mathematics.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from cnngp_jax._gp.graph import Graph, neighborhoods
from cnngp_jax._gp.host import host_conditionals
from cnngp_jax._gp.kernel import Kernel, Noisy
from cnngp_jax._gp.sites import sum_by
from cnngp_jax._infer.drawn import Drawn, fitted_terms
from cnngp_jax._infer.record import Chosen, FitRecord
from cnngp_jax._predict import far_trend, local_variance
from cnngp_jax._predict.far_trend import FarTrend
from cnngp_jax._predict.local_variance import LocalVariance
from cnngp_jax._runtime.types import Floats, Ints
from cnngp_jax._runtime.workers import shared_out

_ROWS_AT_ONCE = 16_384
# Over a process's variance, the noise of a site that has no row of this response.
_UNSEEN = 1e8


class Nearest(NamedTuple):
    """A search among a process's slots, in its metric."""

    points: Floats
    metric: Floats
    tree: KDTree

    @classmethod
    def among(cls, graph: Graph, kernel: Kernel) -> "Nearest":
        metric = kernel._neighbor_metric(graph.points)
        return cls(graph.points, metric, KDTree((graph.points - graph.points[0]) @ metric))

    def to(self, points: Floats, count: int) -> tuple[Floats, Ints]:
        """The lags to the nearest, in the metric, and their slots."""
        seen = (points - self.points[0]) @ self.metric
        slots = self.tree.query(seen, np.arange(1, min(count, self.tree.n) + 1))[1]
        return self.tree.data[slots] - seen[:, None], slots


class Calibration(NamedTuple):
    """Of one response."""

    variance: tuple[Nearest, LocalVariance] | None = None
    trend: tuple[Nearest, FarTrend] | None = None
    scales_noise: bool = False

    @classmethod
    def of(cls, record: FitRecord, response: int) -> "Calibration":
        draw, name = _central_draw(record), record.observations.model.family.noise_parameter
        given = record, response, draw
        variance, trend = _variance(*given), _trend(*given)
        noise = name and name + record.observations.suffixes[response]
        return cls(variance, trend, bool(noise) and noise not in record.fixed)

    def variances(self, visits: Floats) -> Floats | None:
        """What multiplies each row's predictive variance."""
        if self.variance is None:
            return None
        nearest, local = self.variance
        return _by_rows(
            lambda some: local.at(*nearest.to(visits[some], local_variance.NEAREST)), len(visits)
        )

    def left_out(self, record: FitRecord, response: int) -> Floats:
        """The same of each fitted row, had it been left out."""
        slots = record.geometries[_finest(record, response)]._row_slots
        return np.ones(len(slots)) if self.variance is None else self.variance[1].left_out[slots]

    def shifts(self, points: Floats, matrix: Floats) -> Floats | None:
        """What is added to each row's eta."""
        if self.trend is None:
            return None
        nearest, trend = self.trend

        def of_rows(some: slice) -> Floats:
            near = nearest.points[nearest.to(points[some], far_trend.NEAREST)[1]]
            return trend.at(near - points[some, None], matrix[some])

        return _by_rows(of_rows, len(points))


def _by_rows(function: Callable[[slice], Floats], count: int) -> Floats:
    parts = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, count, _ROWS_AT_ONCE)]
    return np.concatenate([np.zeros(0), *shared_out(function, parts)])


def _central_draw(record: FitRecord) -> Chosen:
    chosen = record.posterior.choose(64)
    values = np.column_stack(list(record.posterior.values(chosen).values()))
    gaps = (values - np.median(values, axis=0)) / (values.std(axis=0) + 1e-300)
    return Chosen(*(each[[np.argmin(np.sum(gaps**2, axis=1))]] for each in chosen))


def _finest(record: FitRecord, response: int) -> int:
    """Of the response's processes: that in space and time, or else its own w."""
    fields = enumerate(record.observations.fields)
    return max(
        (k for k, each in fields if each.response == response and each.column is None), default=0
    )


def _kernel(record: FitRecord, draw: Chosen, k: int) -> Kernel:
    return record.kernels(record.posterior.values(draw), k)._draw(0)


def _trend(record: FitRecord, response: int, draw: Chosen) -> tuple[Nearest, FarTrend] | None:
    observations, posterior, geometry = record.observations, record.posterior, record.geometries[0]
    if observations.model.trend:
        return None
    rows, (y, matrix, known) = (
        observations.responses.iloc[:, response].notna(),
        observations.sample(response),
    )
    if record.collapsed:
        w = y - known.offset - matrix @ posterior.beta.mean(axis=(0, 1))
    else:
        parts = Drawn(record, posterior.choose(64), response).fields
        lasting = (each for each in parts if each.number < observations.n_shared)
        by_site = sum(loading.mean() * posterior.w_moments[k].mean for k, loading, _ in lasting)
        w = np.asarray(by_site)[geometry.site_index[rows]]
    kernel = _kernel(record, draw, 0 if observations.model.factors else response)
    found = FarTrend.learn(geometry, kernel, geometry._row_slots[rows], matrix, w)
    return found and (Nearest.among(geometry._graph, kernel), found)


def _variance(
    record: FitRecord, response: int, draw: Chosen
) -> tuple[Nearest, LocalVariance] | None:
    """One that is modelled, held or shared stays. Weighted rows are no draw from the model."""
    k, model = _finest(record, response), record.observations.model
    if (
        model.nonstationary
        or model.weights
        or model.factors
        or record.priors.forms[k].variance in record.fixed
    ):
        return None
    graph, kernel = record.geometries[k]._graph, _kernel(record, draw, k)
    if isinstance(kernel, Noisy):
        kernel = kernel.inner
    slot, values, noise = _as_normal(record, response, draw, k)
    sigma_sq, count = float(_kernel(record, draw, k).sigma_sq), len(graph.sequence)
    weights = 1 / np.maximum(noise / sigma_sq, 1e-12)
    precision, pulls = (sum_by(slot, each, count) for each in (weights, weights * values))
    shares = 1 / (precision + 1 / _UNSEEN)
    errors = _by_rows(
        partial(_errors, graph, Noisy.around(kernel), pulls * shares / sigma_sq**0.5, shares), count
    )
    nearest = Nearest.among(graph, kernel)
    seen = (precision > 0) & np.isfinite(errors)
    found = LocalVariance.learn(graph._replace(points=nearest.tree.data), errors, seen)
    return found and (nearest, found)


def _errors(graph: Graph, kernel: Kernel, values: Floats, noise: Floats, some: slice) -> Floats:
    """Of each value given its earlier neighbours', in sds."""
    slots, near = np.arange(len(values))[some], graph.neighbors[some]
    weights, log_sd = host_conditionals(
        kernel, neighborhoods(graph, slots), noise[np.c_[near, slots]]
    )
    return np.asarray((values[slots] - np.sum(weights * values[near], axis=1)) * np.exp(-log_sd))


def _as_normal(
    record: FitRecord, response: int, draw: Chosen, k: int
) -> tuple[Ints, Floats, Floats]:
    """By row: its slot in process k, that process plus a normal error, and the error's variance.

    A posterior draw and the data are together a draw from the model, if that is right. So a row's
    quantile under the draw is uniform, whatever the family.
    """
    observations, drawn = record.observations, Drawn(record, draw, response)
    rows, terms = (
        observations.responses.iloc[:, response].notna().to_numpy(),
        fitted_terms(observations),
    )
    family, (y, _, known) = observations.model.family, observations.sample(response)
    parts = {number: part[rows, 0] for number, part in drawn.parts_in_rows(record)}
    own, slot = parts.pop(k, 0 * y), record.geometries[k]._row_slots[rows]
    rest = sum(parts.values(), known.offset)
    given = {
        name: np.broadcast_to(each, (len(rows), 1))[rows, 0]
        for name, each in drawn.given(observations.known, terms, None).items()
    }
    if observations.likelihood.quadratic:
        return slot, y - rest, given["tau_sq"]
    (mean, above), (variance, _) = family.host_moments(rest + np.c_[[0, 1e-3]], given)
    noise = variance * (1e-3 / np.maximum(np.abs(above - mean), 1e-100)) ** 2 + 1e-100
    cdf = partial(family.cdf, eta=rest + own, given=given, upper=False)
    errors = ndtri(np.clip(family.support.random_level(cdf, y, known.columns), 1e-12, 1 - 1e-12))
    return slot, own + np.sqrt(np.minimum(noise, 1e100)) * errors, noise
