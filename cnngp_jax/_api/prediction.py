"""`Prediction`: the posterior predictive distribution at the rows of a new table."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import joblib
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cnngp_jax._data.places.crs import full_turn
from cnngp_jax._data.places.frames import as_table
from cnngp_jax._data.regions.coverage import are_evenly_spaced
from cnngp_jax._data.regions.polygons import Membership
from cnngp_jax._evaluate.scores import score, warn_if_beaten
from cnngp_jax._io.reading.origins import files_of
from cnngp_jax._io.writing.chunks import Output
from cnngp_jax._io.writing.outputs import write_output
from cnngp_jax._model.families.marginals import Marginals, central_columns
from cnngp_jax._model.observations import Observations
from cnngp_jax._predict.given_draws import law_of_draws
from cnngp_jax._predict.new_rows import NewRows
from cnngp_jax._predict.predictive import Predictive
from cnngp_jax._predict.regions import (
    Regions,
    cell_sizes,
    for_every_time,
    is_polygons,
    numbers_by_row,
)
from cnngp_jax._predict.richness import RICHNESS
from cnngp_jax._predict.stream import Settings
from cnngp_jax._predict.surveys import over_periods, summarize_extent
from cnngp_jax._predict.totals import Totals, sum_regions, summarize_changes, summarize_regions
from cnngp_jax._runtime.types import Floats, Ints, notice

_MAX_DRAW_BYTES = 2**31
Periods: TypeAlias = Mapping[str, Sequence[Any]]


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


def is_area(weights: ArrayLike | None) -> bool:
    if (
        isinstance(weights, str)
        and weights != "area"
        and np.isnan(pd.to_numeric(weights, "coerce"))
    ):
        raise ValueError(f"weights must be 'area', a number, or one for each row, not {weights!r}.")
    return isinstance(weights, str) and weights == "area"


class Request(NamedTuple):
    """What a prediction keeps of the call that made it."""

    inputs: tuple[Path, ...] = ()  # the files that it may not replace
    missing: Sequence[str] = ()
    once: pd.Index | None = None  # of the rows, before they were repeated at several times


class Prediction:
    """Made by `Fit.predict` or `from_draws`.

    That of a fit holds a few numbers a row, and makes the draws again on request.
    Of a fit with `time`, it keeps the draws if they take no more than 270 MB. On a large
    grid of `covariates` it holds no cell: `save` and `aggregate` work through it by windows.
    """

    def __init__(
        self,
        law: Predictive,
        observations: Observations | None,
        settings: Settings,
        request: Request,
    ) -> None:
        self._given, self._observations, self._settings = law, observations, settings
        self._estimand, self._request, self._summed = law.estimand, request, dict[str, Totals]()

    @staticmethod
    def from_draws(
        draws: ArrayLike,
        data: Any,
        coords: Sequence[str] | str | None = None,
        *,
        time: str | None = None,
        lonlat: bool | None = None,
        crs: object = None,
        name: str = "value",
    ) -> "Prediction":
        """Maps and totals from joint draws of your own, such as those of `SpatialPredictive`.

        Args:
            draws: Of shape (draws, rows) or (chains, draws, rows). NaN marks a row with none.
            data: The rows, as a table or a grid. The next four arguments are as in `fit`.
            name: What the draws are of, for titles and files.
        """
        law = law_of_draws(draws, as_table(data), coords, lonlat, crs, time, name)
        return Prediction(law, None, Settings(0, True, len(law.source), 0), Request(files_of(data)))

    @property
    def _law(self) -> Predictive:
        return self._given

    @property
    def _rows(self) -> NewRows:
        return self._law.rows

    @property
    def _marginals(self) -> Marginals:
        return self._law.marginals

    @cached_property
    def _summed_law(self) -> Predictive:
        return self._law.for_sums()

    @property
    def _has_two_scales(self) -> bool:
        if self._observations is None or self._estimand.target == RICHNESS:
            return False
        return self._observations.is_transformed(self._estimand.response)

    @property
    def _preview(self) -> "Prediction":
        """At no more rows than a figure can show."""
        return self

    def to_frame(
        self, *, quantiles: Sequence[float] = (), above: Sequence[float] = ()
    ) -> pd.DataFrame:
        """`mean`, `sd` and the 95% interval `lower`, `upper`, with the input's order and index.

        Under a transformed response, the name of the columns says what they are of.

        Args:
            quantiles: Levels between 0 and 1. Each adds a column such as `q0.1`.
            above: Thresholds. Each adds the probability of exceeding it, as in `above_500`.
        """
        return self._named(self._columns(slice(None), quantiles, above), self._given)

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
        write_output(path, output, self._request.inputs)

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

    def aggregate(
        self,
        regions: Any = None,
        *,
        weights: ArrayLike | None = None,
        periods: Periods | None = None,
    ) -> pd.DataFrame:
        """The mean and the total over each region, with sd and 95% interval, from joint draws.

        For `log(y) ~ x` they are of y, unless `back_transform` was false; the name of the columns
        says which. Where the rows hold several times or depths, there is a row for each.
        `mean_mc_error` and `total_mc_error` are the Monte Carlo standard errors of the interval's
        ends. `covered` is the share of a polygon's area under predicted cells, or NaN if unknown.

        Args:
            regions: A label for each row, or a GeoDataFrame of polygons labelled by its index.
                By default all rows are one region.
            weights: What each row stands for, such as its area: a number, one for each row, or a
                table with a column for each time. `"area"` is each cell's true area in hectares,
                and counts a cell that a boundary cuts by its share. Without weights, rows that
                are evenly spaced or polygons have a mean and no total.
            periods: By name, a first and a last time, as in `{"early": (2003, 2007)}`. There is
                then a row for each, which averages the predicted times within it.
        """
        found, law = self._regions(regions, weights), self._summed_law
        sizes, has_total = self._sizes(found, weights)
        totals = self._totals(found.membership, sizes)
        if periods is not None:
            totals, index = over_periods(totals, found.index, self._ends(periods))
            return self._as_sums(summarize_regions(totals, law.source).set_axis(index), has_total)
        summary = summarize_regions(totals, law.source)
        covered = found.covered(np.isfinite(law.marginals.location))
        return self._as_sums(summary.assign(covered=covered).set_axis(found.index), has_total)

    def change(
        self, start: Any, end: Any, regions: Any = None, *, weights: ArrayLike | None = None
    ) -> pd.DataFrame:
        """How much each region's `mean` and `total` rose from one predicted time to another.

        It compares the `n_rows` places that are predicted at both times. `ratio` is the later
        total over the earlier. Each has an sd and a 95% interval from the joint draws, so what
        both times share cancels. `chance_of_increase` is of the total.
        The other arguments are those of `aggregate`.
        """
        timeline = self._rows.timeline.required("change")
        found, law = self._regions(regions, weights), self._summed_law
        names, first, second = found.pairs(*timeline.labels(timeline.given([start, end])))
        same = found.at_same_places(first, second, np.isfinite(law.marginals.location))
        sizes, has_total = self._sizes(found, weights)
        totals = self._totals(same, sizes)
        if not totals.n_rows[first].any():
            raise ValueError("No place is predicted at both times. Repeat the same rows by times.")
        if lone := len(found.membership.rows) - len(same.rows):
            notice(f"{lone:,} rows have a prediction at only one of the times, and are left out.")
        changes = summarize_changes(totals.at(first), totals.at(second)).set_axis(names)
        return self._as_sums(changes.assign(n_rows=totals.n_rows[first]), has_total)

    def extent(self, regions: Any = None, *, weights: ArrayLike | None = None) -> pd.DataFrame:
        """Where the predicted amount lies, in each region and at each time, from joint draws.

        The centre of gravity has a column for each coordinate, such as `center_x`. `area_occupied`
        is the area that would hold the total at the density which the average individual meets. It
        is in the unit of `weights`, and absent where a total would be. Each has an sd and a 95%
        interval. The arguments are those of `aggregate`.
        """
        if self._estimand.noisy:
            raise ValueError(
                "The noise of single catches would shrink the area occupied. Predict the density "
                "itself, with target='signal' (--target signal)."
            )
        found, law = self._regions(regions, weights), self._summed_law
        sizes, has_total = self._sizes(found, weights)
        self._require_room(4 * len(found.index), "regions")
        places = self._rows.places
        turn = full_turn(places.crs)
        given = law.marginals.location, law.draws(), self._settings.n_draws
        table = summarize_extent(found.membership, sizes, places, turn, *given).set_axis(
            found.index
        )
        return table[[name for name in table if has_total or not name.startswith("area")]]

    def _ends(self, periods: Periods) -> dict[str, tuple[object, object]]:
        timeline = self._rows.timeline.required("periods")
        if (
            not isinstance(periods, Mapping)
            or not periods
            or any(np.size(x) != 2 for x in periods.values())
        ):
            raise ValueError(
                "periods must give a first and a last time by name: {'early': (2003, 2007)}."
            )
        return {name: tuple(timeline.labels(timeline.given(x))) for name, x in periods.items()}

    def _save_and_aggregate(
        self, path: str | os.PathLike[str], regions: Any, weights: ArrayLike | None, **columns: Any
    ) -> pd.DataFrame:
        totals = self.aggregate(regions, weights=weights)
        self.save(path, **columns)
        return totals

    def _as_sums(self, table: pd.DataFrame, has_total: bool) -> pd.DataFrame:
        kept = [name for name in table if has_total or not name.startswith("total")]
        return self._named(table[kept], self._given.for_sums())

    def _named(self, table: pd.DataFrame, law: Predictive) -> pd.DataFrame:
        return table.rename_axis(columns=law.estimand.name) if self._has_two_scales else table

    def _require_joint(self) -> None:
        if not self._settings.joint:
            raise ValueError("Regions need joint=True; independent draws understate their error.")

    def _regions(self, given: Any, weights: ArrayLike | None) -> Regions:
        self._require_joint()
        if not is_polygons(given):
            given = for_every_time(given, self._request.once, self._rows.index)
        return Regions.read(given, self._rows, is_area(weights))

    def _sizes(self, regions: Regions, weights: ArrayLike | None) -> tuple[Floats, bool]:
        """Each row's weight, and whether a total has a meaning."""
        (_, missing, once), index, times = self._request, self._rows.index, self._rows.times
        if weights is None or is_area(weights):
            if (sizes := cell_sizes(regions.places, weights is not None)) is None:
                return np.ones(len(index)), not are_evenly_spaced(regions.places)
            return sizes, weights is not None
        if np.ndim(weights) == 0:
            return np.full(len(index), weights, float), True

        def read(values: Any) -> Floats:
            return numbers_by_row(index, "weights", for_every_time(values, once, index), missing)

        timeline = self._rows.timeline
        if not isinstance(weights, pd.DataFrame) or weights.shape[1] == 1 or not timeline:
            return read(weights), True
        sizes = np.full(len(index), np.nan)
        for time, (_, values) in zip(timeline.given(weights.columns), weights.items(), strict=True):
            sizes = np.where(times == time, read(values), sizes)
        return sizes, True

    def _totals(self, membership: Membership, sizes: Floats) -> Totals:
        """The last are kept, since the draws behind them would have to be made again."""
        self._require_room(len(membership.names), "regions")
        key, law = joblib.hash((len(membership.names), membership[1:], sizes)), self._summed_law
        if key not in self._summed:
            given = (law.marginals.moments()[0], law.draws(), self._settings.n_draws)
            self._summed = {key: sum_regions(membership, sizes, *given)}
        return self._summed[key]

    def __repr__(self) -> str:
        return f"Prediction of {self._estimand.name}\n{self._columns(slice(None), (), ())!r}"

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
        observations, number = self._observations, self._estimand.response
        if observations is None:
            return numbers_by_row(self._rows.index, "observed", values, ())
        term = observations.responses.columns[number]
        scales = [observations.sample(number).y]
        if transform := observations.transform(number):
            scales.insert(self._estimand.name == term, transform.inverse(scales[0]))
        ends = [[each.min(), each.max()] for each in scales]
        name, missing = observations.response_side(number).columns[0], self._request.missing
        found = numbers_by_row(self._rows.index, name, values, missing, ends[0])
        known = found[np.isfinite(found) & (found != 0)]
        ours, *other = (np.sum((known >= low) & (known <= high)) for low, high in ends)
        if other and other[0] > len(known) / 2 > 5 * ours:
            raise ValueError(
                f"This prediction is of {self._estimand.name}, but the observed values seem to be "
                f"on the other scale of {term}. Convert them, or change back_transform."
            )
        return found
