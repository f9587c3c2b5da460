"""`Prediction`: the posterior predictive distribution at the rows of a new table."""

import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.special import expit

from cnngp_jax._geometry.sphere import wrap_longitudes
from cnngp_jax._model.column_types import ColumnType
from cnngp_jax._model.count_marginals import CountMarginals
from cnngp_jax._model.coverage import covered_shares
from cnngp_jax._model.design import evaluate_response
from cnngp_jax._model.families import exposure_columns, read_exposure, require_counts
from cnngp_jax._model.marginals import (
    MEAN_LINKS,
    NormalMarginals,
    central_columns,
    response_link,
)
from cnngp_jax._model.membership import (
    caution_if_summed_over_axes,
    label_membership,
    polygon_membership,
)
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.places import check_places, read_places
from cnngp_jax._model.polygons import read_polygons
from cnngp_jax._model.predictor import Predictor
from cnngp_jax._model.regions import summarize_regions
from cnngp_jax._model.schema import conform, without_fill_values
from cnngp_jax._model.scores import score, warn_if_beaten
from cnngp_jax._model.table import column, first_rows, has_column, numbers, same_name
from cnngp_jax._model.terms import Side, parse_formula, split_terms
from cnngp_jax._prediction.seeds import fingerprint
from cnngp_jax._types import Array, caution, notice

TARGETS = ("y", "signal", "w")
_MAX_DRAW_BYTES = 2**31
_MANY_OUT_OF_RANGE = 0.1


class Question(NamedTuple):
    target: str
    response: int
    back_transform: bool
    unseen: str


class Prediction:
    """Made by `Fit.predict`. Holds a few numbers a row, and makes the draws again on request."""

    def __init__(
        self,
        predictor: Predictor,
        observations: Observations,
        table: pd.DataFrame,
        question: Question,
    ) -> None:
        self._predictor, self._observations, self._question = predictor, observations, question
        self._places = read_places(observations.space, table)
        self._coords, self._crs = self._places.coords, self._places.crs
        self._index, target = table.index, question.target
        self._family = observations.model.family if target in ("y", "signal") else "gaussian"
        self._link = MEAN_LINKS.get(self._family)
        if question.back_transform and self._family == "gaussian":
            self._link = response_link(observations.responses.columns[question.response])
        points = observations.space.points(self._coords, self._crs)
        check_places(self._places, table, observations.space, observations.coordinates)
        self._exposure = np.zeros(len(table))
        if self._family == "negative_binomial" or (self._family, target) == ("binomial", "y"):
            self._exposure = read_exposure(observations.model, table, strict=False)
        wanted = np.isfinite(points).all(axis=1) & np.isfinite(self._exposure)
        matrix = self._design(table, wanted)
        self._usable = self._usable_rows(np.column_stack([points, matrix, self._exposure]))
        self._points, self._matrix = points[self._usable], matrix[self._usable]
        self._warn_if_out_of_range()
        location, variance = np.empty((2, len(self._usable)))
        for rows, moments in predictor.moments(
            self._points, self._matrix, self._family == "negative_binomial"
        ):
            location[rows], variance[rows] = moments
        spread = None if predictor.spread is None else predictor.spread.mean()
        self._marginals = self._marginals_of(location, variance, spread)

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
        from cnngp_jax._io.output_chunks import Output
        from cnngp_jax._io.outputs import write_output

        output = Output(self._places, lambda rows: self._columns(rows, quantiles, above))
        write_output(path, output)

    def score(self, observed: ArrayLike) -> pd.Series:
        """mae, rmse, crps, interval_score, coverage and width, over the rows that have values.

        Counts add `log_loss`, and the binomial `brier`.

        `observed` is on the prediction's scale: for `log(y) ~ x`, pass `log(y)` unless it was
        back-transformed. A Series or DataArray is matched by its index, anything else by position.
        Warns if plain regression scores better.
        """
        values = self._observed(observed)
        if self._question.target == "y":
            require_counts(
                self._family,
                pd.Series(values, name="observed").fillna(0),
                self._exposure,
                self._index,
            )
        scores = score(self._marginals, values)
        if self._question.target == "y":
            warn_if_beaten(scores, self.baseline_score(observed))
        return scores

    def baseline_score(self, observed: ArrayLike) -> pd.Series:
        """The same scores for plain regression: the same formula, with no spatial term."""
        return score(self._baseline(), self._observed(observed))

    def draws(self) -> Array:
        """The draws, of shape (draws, rows). Refused past 2 GiB."""
        self._require_room(len(self._index), "rows")
        result = np.full((self._predictor.settings.n_draws, len(self._index)), np.nan)
        for rows, draws in self._draws():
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
        if not self._predictor.settings.joint:
            raise ValueError("Regions need joint=True; independent draws understate their error.")
        means = self._marginals.moments()[0]
        if type(regions).__module__.startswith("geopandas"):
            polygons = read_polygons(regions, self._crs)
            membership = polygon_membership(polygons, self._places.plane, self._crs)
            covered = covered_shares(polygons, self._places, np.isfinite(means))
        else:
            membership, covered = label_membership(self._by_row(regions)), np.nan
        self._require_room(len(membership.names), "regions")
        caution_if_summed_over_axes(membership, self._places)
        sizes = (
            np.full(len(self._index), weights, float)
            if np.ndim(weights) == 0
            else self._numbers("weights", weights)
        )
        summary = summarize_regions(membership, sizes, means, self._draws(), self._predictor.source)
        return summary.assign(covered=covered)

    def __repr__(self) -> str:
        return f"Prediction of {self._name}\n{self.to_frame()!r}"

    @property
    def _left(self) -> Side:
        return split_terms(parse_formula(self._observations.formula)[0])[self._question.response]

    @property
    def _name(self) -> str:
        """What is predicted."""
        target, _, back_transform, _ = self._question
        if target not in ("y", "signal"):
            return "w" if target == "w" else f"the coefficient of {target}"
        return self._left.columns[0] if back_transform else str(self._left.formula[0])

    def _design(self, table: pd.DataFrame, wanted: Array) -> Array:
        design, target = self._observations.design, self._question.target
        if target in ("y", "signal") or (target == "w" and self._observations.model.varying):
            return design.matrix(
                self._with_fitted_coordinates(table), wanted, self._question.unseen
            )
        return np.broadcast_to(
            np.array(design.names) == target, (len(table), len(design.names))
        ).astype(float)

    def _with_fitted_coordinates(self, table: pd.DataFrame) -> pd.DataFrame:
        """A coordinate that is also a covariate must be in the fit's CRS and convention."""
        observations, space = self._observations, self._observations.space
        values = space.as_fitted(self._coords, self._crs)
        if space.lonlat:
            longitudes = observations.coordinates[:, 0]
            middle = (longitudes.min() + longitudes.max()) / 2
            values[:, 0] = wrap_longitudes(values[:, 0], middle, space.turn)
        used = {
            name: values[:, axis]
            for name, fitted in observations.covariates.items()
            for axis, coordinate in enumerate(space.coords)
            if same_name(name, coordinate)
            and np.array_equal(fitted, observations.coordinates[:, axis])
        }
        return self._without_coordinates(table).assign(**used)

    def _without_coordinates(self, table: pd.DataFrame) -> pd.DataFrame:
        """Names match in any letter case, so a missing column `Y` would find the coordinate `y`."""
        return table.drop(columns=self._coords.columns)

    def _marginals_of(self, mean: Array, variance: Array, spread: float | None) -> Any:
        """From the linear predictor in the usable rows, and tau_sq or the dispersion."""
        noisy, exposure = self._question.target == "y", self._exposure
        location, scale = np.full((2, len(self._index)), np.nan)
        location[self._usable] = mean
        scale[self._usable] = np.sqrt(
            variance + (spread if noisy and self._family == "gaussian" else 0)
        )
        if self._family == "negative_binomial":
            location += exposure
        if not noisy or self._family == "gaussian":
            return NormalMarginals(location, scale, self._link)
        if self._family == "binomial":
            return CountMarginals(location, scale, exposure, None)
        return CountMarginals(location, scale, None, np.full(len(location), spread))

    def _held_out(self, table: pd.DataFrame, raw: Array | None) -> Array | None:
        """The response, on this prediction's scale, in the rows away from fitted sites, if any.

        `raw` stands in for the response's column.
        """
        left, observations = self._left, self._observations
        exposure = exposure_columns(observations.model, table)
        table = self._without_coordinates(table)
        if raw is not None:
            table = table.assign(**{left.columns[0]: raw})
        if self._question.target != "y" or not all(
            has_column(table, name) for name in left.columns + exposure
        ):
            return None
        values = evaluate_response(left, table, strict=False)
        distances = KDTree(self._predictor.sites).query(self._points)[0]
        unseen = np.zeros(len(table), dtype=bool)
        unseen[self._usable[distances > observations.same_site]] = True
        given = np.all([column(table, name).notna() for name in left.columns], axis=0)
        if (unusable := unseen & given & ~np.isfinite(values)).any():
            rows = first_rows(self._index, unusable)
            notice(f"{left.formula[0]} is not a number in {rows}, so no score counts it.")
        values = np.where(unseen & ~unusable, values, np.nan)
        if self._link and self._family == "gaussian":
            values = self._link.inverse(values)
        return values if np.isfinite(values).any() else None

    def _columns(
        self, rows: Any, quantiles: Sequence[float], above: Sequence[float]
    ) -> pd.DataFrame:
        marginals = self._marginals.at(rows)
        columns = central_columns(marginals)
        for level in np.atleast_1d(quantiles):
            if not 0 < level < 1:
                raise ValueError(f"A quantile's level must lie between 0 and 1, not {level}.")
            columns[f"q{level:.12g}"] = marginals.quantile(level)
        for threshold in np.atleast_1d(above):
            columns[f"above_{threshold:.12g}"] = marginals.exceedance(threshold)
        return pd.DataFrame(columns, index=self._index[rows])

    def _baseline(self) -> Any:
        coefficients, root, spread, _ = self._observations.baseline(self._question.response)
        variance = np.sum((self._matrix @ root) ** 2, axis=1)
        return self._marginals_of(self._matrix @ coefficients, variance, spread)

    def _draws(self) -> Iterator[tuple[Array, Array]]:
        predictor, noisy = self._predictor, self._question.target == "y"
        fitted = np.hstack([self._observations.points, self._observations.matrix])
        rows_seed = fingerprint(np.hstack([self._points, self._matrix]), fitted)
        seed = np.random.SeedSequence([predictor.settings.seed, self._question.response, rows_seed])
        rng, source = np.random.default_rng(seed.spawn(1)[0]), predictor.source
        for some, draws in predictor.draws(self._points, self._matrix):
            rows = self._usable[some]
            exposure = self._exposure[rows, None]
            if self._family == "binomial":
                draws = rng.binomial(exposure.astype(int), expit(draws)) if noisy else expit(draws)
            elif self._family == "negative_binomial":
                draws, size = np.exp(draws + exposure), predictor.spread[source]
                draws = rng.poisson(rng.gamma(size, draws / size)) if noisy else draws
            else:
                if noisy:
                    draws += np.sqrt(predictor.spread[source]) * rng.standard_normal(draws.shape)
                draws = draws if self._link is None else self._link.inverse(draws)
            yield rows, draws

    def _require_room(self, count: int, noun: str) -> None:
        n_draws = self._predictor.settings.n_draws
        if 8 * n_draws * count > _MAX_DRAW_BYTES:
            raise MemoryError(
                f"{n_draws} draws for {count:,} {noun} would take {8e-9 * n_draws * count:.1f} GB. "
                f"Use fewer draws or {noun}."
            )

    def _usable_rows(self, inputs: Array) -> Array:
        usable = np.isfinite(inputs).all(axis=1)
        if not usable.all():
            notice(
                f"The prediction is NaN in {first_rows(self._index, ~usable)}: one of "
                f"{[*self._coords, *self._observations.design.levels]} is missing, infinite or "
                "not a number."
            )
        return np.flatnonzero(usable)

    def _warn_if_out_of_range(self) -> None:
        share = self._predictor.share_out_of_range(self._points) if len(self._points) else 0
        if share > _MANY_OUT_OF_RANGE:
            caution(
                f"{share:.0%} of the prediction sites lie beyond the fitted range from any data. "
                "There the prediction falls back on the fitted trend, which can be worse than "
                "plain regression's. Compare the two by cross-validation with large hexagons."
            )

    def _by_row(self, values: Any) -> pd.Series:
        if isinstance(values, xr.DataArray) and set(values.dims) == set(self._index.names):
            values = values.transpose(*self._index.names).to_series()
        if isinstance(values, pd.Series):
            if values.index.equals(self._index):
                return values
            if not (values.index.is_unique and self._index.isin(values.index).all()):
                raise ValueError(
                    "The Series' index does not match the predicted rows. "
                    "Pass its .to_numpy() to match by position."
                )
            return values.loc[self._index]
        if np.ndim(values) == 0 or np.size(values) != len(self._index):
            raise ValueError(
                f"Expected {len(self._index):,} values, one a row, not {np.size(values):,}."
            )
        return pd.Series(np.ravel(values))

    def _observed(self, values: Any) -> Array:
        fitted = self._observations.responses.iloc[:, self._question.response]
        return self._numbers("observed", values, (fitted.min(), fitted.max()))

    def _numbers(self, name: str, values: Any, real: tuple[float, ...] = ()) -> Array:
        """One for each row, with any no-data code blanked."""
        table = pd.DataFrame({name: self._by_row(values).array}, self._index)
        types = {name: ColumnType("number")}
        table = without_fill_values(table, types, {name: real}, certain=True)[0]
        return numbers(conform(table, types), name, strict=True)
