"""The posterior of the linear predictor at new rows."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree

from cnngp_jax._approximation.host import host_correlation
from cnngp_jax._geometry.sites import distinct_sites
from cnngp_jax._prediction.kriging import FieldDraws
from cnngp_jax._prediction.stream import FieldPosterior, Settings, stream_draws
from cnngp_jax._types import Array

_ROWS_AT_ONCE = 4096


class Term(NamedTuple):
    """A field's part in the linear predictor."""

    number: int  # of the field; seeds its draws, so that all targets and responses share them
    field: FieldPosterior
    loading: Array  # (K,)
    column: int | None = None  # of the design, that multiplies it


class Predictor(NamedTuple):
    sites: Array  # the fitted ones
    beta: Array  # (K, p)
    spread: Array  # (K,) tau_sq or the dispersion; None for the binomial
    terms: list[Term]
    settings: Settings

    @property
    def source(self) -> Array:
        """The posterior draw behind each simulated draw."""
        return np.arange(self.settings.n_draws) % len(self.beta)

    def signal(self, points: Array, matrix: Array) -> Iterator[tuple[Array, FieldDraws]]:
        """Some rows and their linear predictor, until all are done. The same on every call."""
        if not len(points):
            return
        sites, site_index = distinct_sites(points)
        streams = (
            stream_draws(self.sites, term.field, sites, self.settings, term.number)
            for term in self.terms
        )
        for blocks in zip(*streams, strict=True):
            place = np.full(len(sites), -1)
            place[blocks[0][0]] = np.arange(len(blocks[0][0]))
            members = np.flatnonzero(place[site_index] >= 0)
            for start in range(0, len(members), _ROWS_AT_ONCE):
                rows = members[start : start + _ROWS_AT_ONCE]
                yield (
                    rows,
                    self._combine(
                        matrix[rows], [field for _, field in blocks], place[site_index[rows]]
                    ),
                )

    def _combine(self, matrix: Array, fields: list[FieldDraws], at: Array) -> FieldDraws:
        expected, deviation, variance = matrix @ self.beta.T, 0.0, 0.0
        for term, field in zip(self.terms, fields, strict=True):
            z = np.ones((len(at), 1)) if term.column is None else matrix[:, [term.column]]
            expected += z * term.loading * field.expected[at]
            deviation += z * term.loading[self.source] * field.deviation[at]
            variance += z[:, 0] ** 2 * np.mean(term.loading**2) * field.variance[at]
        return FieldDraws(expected, deviation, variance)

    def share_out_of_range(self, points: Array) -> float:
        """The share of points whose correlation with the nearest fitted site is below 0.05."""
        points, metric = points[:: 1 + len(points) // 20_000], self.settings.metric
        sites, queries = (p if metric is None else p @ metric for p in (self.sites, points))
        lags = points - self.sites[KDTree(sites).query(queries)[1]]
        kernels = (jax.tree.map(np.median, term.field.kernels) for term in self.terms)
        return float(
            np.mean(np.max([host_correlation(kernel, lags) for kernel in kernels], axis=0) < 0.05)
        )
