"""Variances that change over space: products of one factor from each layer of a `Mosaic`.

A layer's factors are inverse gamma with a mean of one, and a spread that is about the sd of their
logarithms. Each product is divided by its geometric mean, so sigma_sq and tau_sq are the typical
values. The summary shows the sd of each log local sd.

Where the noise has a `NoiseTrend`, both also share one. Otherwise a far rougher region
could more cheaply pass for noise. The term's effects are the log factors, and then those slopes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._gp.graph import Graph
from cnngp_jax._gp.mosaic import FEWEST_SITES, Mosaic, Shares, choose_layers
from cnngp_jax._model.packing import Covariance
from cnngp_jax._model.parameters import Parameter, Scale, Table
from cnngp_jax._model.rows import FittedRows
from cnngp_jax._model.terms.base import Component, Scales, TermRows
from cnngp_jax._model.terms.noise import has_variance_trends
from cnngp_jax._runtime.types import Bools, Floats, Ints


@dataclass(frozen=True, kw_only=True, eq=False)
class Surfaces(Component):
    """Of a response's own w, and of its noise."""

    description = "nonstationary"
    n_sites: int
    of_noise: bool
    trended: bool

    @classmethod
    def learn(cls, rows: FittedRows) -> Iterator["Surfaces"]:
        if rows.model.nonstationary:
            if len(rows.sites) < FEWEST_SITES:
                raise ValueError(f"nonstationary needs at least {FEWEST_SITES} sites.")
            fitted = TermRows.of_one_level(rows.matrix[:, :0])
            yield cls(
                name="surfaces",
                fitted=fitted,
                n_sites=len(rows.sites),
                of_noise=rows.likelihood.has_added_noise,
                trended=has_variance_trends(rows),
            )

    def parameters(self, scales: Scales) -> Table:
        if not any(varies := self._varies(scales.earlier)):
            raise ValueError(
                "nonstationary has nothing to change, since a variance that is held fixed is the "
                "same everywhere. Give sigma_sq a prior."
            )
        names = compress(("sigma_spread", "tau_spread"), varies)
        return {name + self.suffix: Parameter(None, 0.0, Scale.DERIVED) for name in names}

    def read(self, table: pd.DataFrame, wanted: Bools, unseen: str) -> TermRows:
        return TermRows.of_one_level(np.zeros((len(table), 0)))

    def mosaic(self, graph: Graph, covariance: Covariance, table: Table) -> Mosaic:
        metric = covariance.kernel._metric(graph.points.shape[1])
        layers = choose_layers(self.n_sites, *(varies := self._varies(table)))
        return Mosaic(graph, metric, layers, self.trended and all(varies))

    def _varies(self, table: Table) -> list[bool]:
        of_noise = self.of_noise and table["tau_sq" + self.suffix].sampled
        return [table["sigma_sq" + self.suffix].sampled, of_noise]


class SurfaceDraws(NamedTuple):
    """Of one variance, over its typical value."""

    mosaic: Mosaic
    # Of the sd, by the number of each layer that applies. Shape (width + 1, draws), as in `Shares`.
    factors: dict[int, Floats]
    slopes: Floats  # (count, draws) of the logarithm's trend
    level: Floats  # (count,) the mean of its columns

    @classmethod
    def of(
        cls, mosaic: Mosaic, effects: Floats, slots: Ints | slice, applies: list[bool]
    ) -> "SurfaceDraws":
        """`effects` has a row a draw. The typical value is that over `slots`."""
        tables, (*layers, slopes) = {}, np.split(effects.T, np.cumsum(mosaic.widths))
        cells = mosaic.fitted_cells()[:, slots]
        for j in np.flatnonzero(applies):
            shares = np.bincount(cells[j], minlength=len(layers[j])) / cells.shape[1]
            centred = np.exp(layers[j] - shares @ layers[j])
            tables[int(j)] = np.sqrt(np.vstack([centred, shares @ centred], dtype=np.float32))
        return cls(mosaic, tables, slopes, mosaic.fitted_trend()[slots].mean(axis=0))

    def at(self, points: Floats) -> Floats:
        return self.given(self.mosaic.new_shares(points))

    def given(self, shares: Shares, draws: slice = slice(None)) -> Floats:
        """Of shape (points, draws)."""
        sd = math.prod(shares.cells[j] @ table[:, draws] for j, table in self.factors.items())
        trend = (shares.trend - self.level).astype(np.float32) @ self.slopes[:, draws]
        return np.asarray(np.square(sd) * np.exp(trend))
