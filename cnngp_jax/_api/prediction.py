"""`Prediction`: the posterior predictive distribution at the rows of a new table."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cnngp_jax._evaluation.scores import score, warn_if_beaten
from cnngp_jax._families.shared.marginals import central_columns
from cnngp_jax._fitting.predictive import Predictive
from cnngp_jax._inputs.alignment import by_row, numbers_by_row
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._inputs.regions.coverage import covered_shares
from cnngp_jax._inputs.regions.membership import (
    caution_if_summed_over_axes,
    label_membership,
    polygon_membership,
)
from cnngp_jax._inputs.regions.polygons import read_polygons
from cnngp_jax._io.writing.chunks import Output
from cnngp_jax._io.writing.outputs import write_output
from cnngp_jax._prediction.regions import summarize_regions
from cnngp_jax._prediction.stream import Settings
from cnngp_jax._types import Floats, Ints

_MAX_DRAW_BYTES = 2**31


class Prediction:
    """Made by `Fit.predict`. Holds a few numbers a row, and makes the draws again on request."""

    def __init__(self, law: Predictive, observations: Observations, settings: Settings) -> None:
        self._law, self._observations, self._settings = law, observations, settings
        self._rows, self._estimand, self._marginals = law.rows, law.estimand, law.marginals

    def to_frame(
        self, *, quantiles: Sequence[float] = (), above: Sequence[float] = ()
    ) -> pd.DataFrame:
        """`mean`, `sd` and the 95% interval `lower`, `upper`, with the input's order and index.

        Args:
            quantiles: Levels between 0 and 1. Each adds a column such as `q0.1`.
            above: Thresholds. Each adds the probability of exceeding it, as in `above_500`.
        """
        return self._columns(slice(None), quantiles, above)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        quantiles: Sequence[float] = (),
        above: Sequence[float] = (),
    ) -> None:
        """Write the coordinates and `to_frame` as .csv, .csv.gz, .parquet, .nc or .tif."""
        output = Output(self._rows.places, lambda rows: self._columns(rows, quantiles, above))
        write_output(path, output)

    def score(self, observed: ArrayLike) -> pd.Series:
        """mae, rmse, crps, interval_score, coverage and width, over the rows that have values.

        Counts add `log_loss`, and the binomial and a hurdle `brier`.

        `observed` is on the prediction's scale: for `log(y) ~ x`, pass `log(y)` unless it was
        back-transformed. A Series or DataArray is matched by its index, anything else by position.
        Warns if plain regression scores better.
        """
        values = self._observed(observed)
        self._law.require_possible(values)
        scores = score(self._marginals, values)
        if self._estimand.noisy:
            warn_if_beaten(scores, self.baseline_score(observed))
        return scores

    def baseline_score(self, observed: ArrayLike) -> pd.Series:
        """The same scores for plain regression: the same formula, with no spatial term."""
        return score(self._law.baseline(), self._observed(observed))

    def draws(self) -> Floats:
        """The draws, of shape (draws, rows). Refused past 2 GiB."""
        self._require_room(len(self._rows.index), "rows")
        result = np.full((self._settings.n_draws, len(self._rows.index)), np.nan)
        for rows, draws in self._law.draws():
            result[:, rows] = draws.T
        return result

    def aggregate(self, regions: Any, *, weights: ArrayLike = 1.0) -> pd.DataFrame:
        """The mean and the total over each region, with sd and 95% interval, from joint draws.

        `mean_mc_error` and `total_mc_error` are the Monte Carlo standard errors of the interval's
        ends. `covered` is the share of a polygon's area under predicted cells, or NaN if unknown.

        Args:
            regions: A label for each row, or a GeoDataFrame of polygons labelled by its index.
            weights: What each row stands for, such as its area: a number, or one for each row.
        """
        if not self._settings.joint:
            raise ValueError("Regions need joint=True; independent draws understate their error.")
        means = self._marginals.moments()[0]
        if type(regions).__module__.startswith("geopandas"):
            polygons = read_polygons(regions, self._rows.places.crs)
            membership = polygon_membership(
                polygons, self._rows.places.plane, self._rows.places.crs
            )
            covered = covered_shares(polygons, self._rows.places, np.isfinite(means))
        else:
            membership = label_membership(by_row(self._rows.index, regions))
            covered = np.full(len(membership.names), np.nan)
        self._require_room(len(membership.names), "regions")
        caution_if_summed_over_axes(membership, self._rows.places)
        sizes = (
            np.full(len(self._rows.index), weights, float)
            if np.ndim(weights) == 0
            else numbers_by_row(self._rows.index, "weights", weights)
        )
        summary = summarize_regions(membership, sizes, means, self._law.draws(), self._law.source)
        return summary.assign(covered=covered)

    def __repr__(self) -> str:
        return f"Prediction of {self._estimand.name}\n{self.to_frame()!r}"

    def _held_out(self, table: pd.DataFrame, raw: Floats | None) -> Floats | None:
        """The response, on this prediction's scale, in the rows away from fitted sites, if any."""
        values = self._law.held_out(table, raw) if self._estimand.noisy else None
        return values if values is not None and np.isfinite(values).any() else None

    def _columns(
        self, rows: slice | Ints, quantiles: Sequence[float], above: Sequence[float]
    ) -> pd.DataFrame:
        marginals = self._marginals.at(rows)
        columns = central_columns(marginals)
        for level in np.atleast_1d(quantiles):
            if not 0 < level < 1:
                raise ValueError(f"A quantile's level must lie between 0 and 1, not {level}.")
            columns[f"q{level:.12g}"] = marginals.quantile(level)
        for threshold in np.atleast_1d(above):
            columns[f"above_{threshold:.12g}"] = marginals.exceedance(threshold)
        return pd.DataFrame(columns, index=self._rows.index[rows])

    def _require_room(self, count: int, noun: str) -> None:
        n_draws = self._settings.n_draws
        if 8 * n_draws * count > _MAX_DRAW_BYTES:
            raise MemoryError(
                f"{n_draws} draws for {count:,} {noun} would take {8e-9 * n_draws * count:.1f} GB. "
                f"Use fewer draws or {noun}."
            )

    def _observed(self, values: ArrayLike) -> Floats:
        fitted = self._observations.responses.iloc[:, self._estimand.response]
        return numbers_by_row(self._rows.index, "observed", values, (fitted.min(), fitted.max()))
