"""`Prediction`: the posterior predictive distribution at the rows of a new table."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cnngp_jax._evaluation.scores import score, warn_if_beaten
from cnngp_jax._families.shared.marginals import Marginals, central_columns
from cnngp_jax._fitting.predictive import Predictive
from cnngp_jax._inputs.alignment import for_every_time, numbers_by_row
from cnngp_jax._inputs.new_rows import NewRows
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._inputs.regions.membership import Membership
from cnngp_jax._inputs.regions.regions import Regions, hectares, is_polygons
from cnngp_jax._inputs.times import require_timeline
from cnngp_jax._io.writing.chunks import Output
from cnngp_jax._io.writing.outputs import write_output
from cnngp_jax._prediction.regions import Totals, sum_regions, summarize_changes, summarize_regions
from cnngp_jax._prediction.stream import Settings
from cnngp_jax._types import Floats, Ints, caution

_MAX_DRAW_BYTES = 2**31


def columns_of(
    marginals: Marginals, quantiles: Sequence[float], above: Sequence[float]
) -> dict[str, Floats]:
    columns = central_columns(marginals)
    for level in np.atleast_1d(quantiles):
        if not 0 < level < 1:
            raise ValueError(f"A quantile's level must lie between 0 and 1, not {level}.")
        columns[f"q{level:.12g}"] = marginals.quantile(level)
    for threshold in np.atleast_1d(above):
        columns[f"above_{threshold:.12g}"] = marginals.exceedance(threshold)
    return columns


def is_area(weights: ArrayLike) -> bool:
    if (
        isinstance(weights, str)
        and weights != "area"
        and np.isnan(pd.to_numeric(weights, "coerce"))
    ):
        raise ValueError(f"weights must be 'area', a number, or one for each row, not {weights!r}.")
    return isinstance(weights, str) and weights == "area"


class Prediction:
    """Made by `Fit.predict`. Holds a few numbers a row, and makes the draws again on request.

    Of a fit with `time`, it keeps the draws if they take no more than 270 MB. On a large
    grid of `covariates` it holds no cell: `save` and `aggregate` work through it by windows.
    """

    def __init__(
        self,
        law: Predictive,
        observations: Observations,
        settings: Settings,
        inputs: tuple[Path, ...] = (),
        once: pd.Index | None = None,
    ) -> None:
        """`once` is the index of the rows before they were repeated at several times."""
        self._once, self._summed = once, dict[str, Totals]()
        self._given, self._observations, self._settings = law, observations, settings
        self._estimand, self._inputs = law.estimand, inputs

    @property
    def _law(self) -> Predictive:
        return self._given

    @property
    def _rows(self) -> NewRows:
        return self._law.rows

    @property
    def _marginals(self) -> Marginals:
        return self._law.marginals

    @property
    def _has_two_scales(self) -> bool:
        number = self._estimand.response
        term = self._observations.responses.columns[number]
        return [term] != self._observations.response_side(number).columns

    @property
    def _preview(self) -> "Prediction":
        """At no more rows than a figure can show."""
        return self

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
        columns = partial(self._columns, quantiles=quantiles, above=above)
        output = Output(self._rows.places, columns, self._estimand.name, self._has_two_scales)
        write_output(path, output, self._inputs)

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

    def aggregate(self, regions: Any = None, *, weights: ArrayLike = 1.0) -> pd.DataFrame:
        """The mean and the total over each region, with sd and 95% interval, from joint draws.

        For a fit with `time` there is a row for each region and time.
        `mean_mc_error` and `total_mc_error` are the Monte Carlo standard errors of the interval's
        ends. `covered` is the share of a polygon's area under predicted cells, or NaN if unknown.

        Args:
            regions: A label for each row, or a GeoDataFrame of polygons labelled by its index.
                By default all rows are one region.
            weights: What each row stands for, such as its area: a number, or one for each row.
                `"area"` is each cell's true area in hectares, and counts a cell that a boundary
                cuts by its share.
        """
        found = self._regions(regions, weights)
        summary = summarize_regions(self._totals(found.membership, weights), self._law.source)
        covered = found.covered(np.isfinite(self._marginals.moments()[0]))
        return summary.assign(covered=covered).set_axis(found.index)

    def change(
        self, start: Any, end: Any, regions: Any = None, *, weights: ArrayLike = 1.0
    ) -> pd.DataFrame:
        """How much each region's `mean` and `total` rose from one predicted time to another.

        `ratio` is the later total over the earlier. Each has an sd and a 95% interval from the
        joint draws, so what both times share cancels. `chance_of_increase` is of the total.
        The other arguments are those of `aggregate`.
        """
        timeline = require_timeline(self._observations.timeline, "change")
        if self._rows.times is None:
            raise ValueError(f"{self._estimand.name} does not change with time.")
        found = self._regions(regions, weights)
        names, first, second = found.pairs(*timeline.labels(timeline.given([start, end])))
        totals = self._totals(found.membership, weights)
        before, after = totals.at(first), totals.at(second)
        if (uneven := np.abs(after.size / before.size - 1) > 1e-3).any():
            caution(
                f"The predicted rows of {names[uneven][:5].tolist()} cover different areas at the "
                "two times, so the change in the total is partly one of area."
            )
        return summarize_changes(before, after).set_axis(names)

    def _save_and_aggregate(
        self, path: str | os.PathLike[str], regions: Any, weights: ArrayLike, **columns: Any
    ) -> pd.DataFrame:
        self.save(path, **columns)
        return self.aggregate(regions, weights=weights)

    def _require_joint(self) -> None:
        if not self._settings.joint:
            raise ValueError("Regions need joint=True; independent draws understate their error.")

    def _regions(self, given: Any, weights: ArrayLike) -> Regions:
        self._require_joint()
        if not is_polygons(given):
            given = for_every_time(given, self._once, self._rows.index)
        return Regions.read(given, self._rows, self._observations.timeline, is_area(weights))

    def _totals(self, membership: Membership, weights: ArrayLike) -> Totals:
        """The last are kept, since the draws behind them would have to be made again."""
        self._require_room(len(membership.names), "regions")
        index, weights = (
            self._rows.index,
            hectares(self._rows.places) if is_area(weights) else weights,
        )
        sizes = (
            np.full(len(index), weights, float)
            if np.ndim(weights) == 0
            else numbers_by_row(index, "weights", for_every_time(weights, self._once, index))
        )
        key = joblib.hash((len(membership.names), membership[1:], sizes))
        if key not in self._summed:
            given = (self._marginals.moments()[0], self._law.draws(), self._settings.n_draws)
            self._summed = {key: sum_regions(membership, sizes, *given)}
        return self._summed[key]

    def __repr__(self) -> str:
        return f"Prediction of {self._estimand.name}\n{self.to_frame()!r}"

    def _held_out(self, table: pd.DataFrame, raw: Floats | None) -> Floats | None:
        """The response, on this prediction's scale, in the rows away from fitted sites, if any."""
        values = self._law.held_out(table, raw) if self._estimand.noisy else None
        return values if values is not None and np.isfinite(values).any() else None

    def _columns(
        self, rows: slice | Ints, quantiles: Sequence[float], above: Sequence[float]
    ) -> pd.DataFrame:
        columns = columns_of(self._marginals.at(rows), quantiles, above)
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
