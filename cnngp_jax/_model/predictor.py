"""The posterior of the signal, X beta + w, at new rows."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree

from cnngp_jax._approximation.conditionals import host_correlation
from cnngp_jax._geometry.sites import distinct_sites
from cnngp_jax._prediction.kriging import FieldDraws
from cnngp_jax._prediction.stream import FieldPosterior, Settings, stream_draws
from cnngp_jax._types import Array

_ROWS_AT_ONCE = 4096


class Predictor(NamedTuple):
    sites: Array  # the fitted ones
    beta: Array  # (K, p)
    tau_sq: Array  # (K,)
    field: FieldPosterior
    settings: Settings

    def signal(self, points: Array, matrix: Array) -> Iterator[tuple[Array, FieldDraws]]:
        """Some rows and their signal, until all are done. The same on every call."""
        if not len(points):
            return
        sites, site_index = distinct_sites(points)
        for block, field in stream_draws(self.sites, self.field, sites, self.settings):
            place = np.full(len(sites), -1)
            place[block] = np.arange(len(block))
            members = np.flatnonzero(place[site_index] >= 0)
            for start in range(0, len(members), _ROWS_AT_ONCE):
                rows = members[start : start + _ROWS_AT_ONCE]
                at = place[site_index[rows]]
                expected = matrix[rows] @ self.beta.T + field.expected[at]
                yield rows, FieldDraws(expected, field.deviation[at], field.variance[at])

    def draws(self, points: Array, matrix: Array, noisy: bool) -> Iterator[tuple[Array, Array]]:
        source = np.arange(self.settings.n_draws) % len(self.beta)
        rng = np.random.default_rng(np.random.SeedSequence(self.settings.seed).spawn(1)[0])
        for rows, (expected, deviation, _) in self.signal(points, matrix):
            draws = expected[:, source] + deviation
            if noisy:
                draws += np.sqrt(self.tau_sq[source]) * rng.standard_normal(draws.shape)
            yield rows, draws

    def share_out_of_range(self, points: Array) -> float:
        """The share of points whose correlation with the nearest fitted site is below 0.05."""
        points = points[:: 1 + len(points) // 20_000]
        lags = points - self.sites[KDTree(self.sites).query(points)[1]]
        kernel = jax.tree.map(np.median, self.field.kernels)
        return float(np.mean(host_correlation(kernel, lags) < 0.05))
