"""`Prediction`: the posterior predictive distribution at the rows of a new table."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from cnngp_jax._model.design import evaluate_response
from cnngp_jax._model.marginals import ALPHA, Link, NormalMarginals
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.predictor import Predictor
from cnngp_jax._model.regions import label_membership, polygon_membership, summarize_regions
from cnngp_jax._model.table import first_rows
from cnngp_jax._model.terms import parse_formula
from cnngp_jax._types import Array, caution, notice

TARGETS = ("y", "signal", "w")
_MAX_DRAW_BYTES = 2**31
_MANY_OUT_OF_RANGE = 0.1


class Prediction:
    """Made by `Fit.predict`. Holds a few numbers a row, and makes the draws again on request."""

    def __init__(
        self,
        predictor: Predictor,
        observations: Observations,
        table: pd.DataFrame,
        target: str,
        link: Link | None,
    ) -> None:
        self._predictor, self._observations, self._target = predictor, observations, target
        self._coords, self._crs = observations.space.read(table, strict=False)
        self._index = table.index
        points = observations.space.points(self._coords, self._crs)
        matrix = np.zeros((len(table), len(observations.design.names)))
        if target != "w":
            matrix = observations.design.matrix(table)
        self._usable = self._usable_rows(np.hstack([points, matrix]))
        self._points, self._matrix = points[self._usable], matrix[self._usable]
        self._warn_if_out_of_range()
        location, scale = np.full((2, len(table)), np.nan)
        noise = predictor.tau_sq.mean() if target == "y" else 0.0
        for rows, (expected, _, variance) in predictor.signal(self._points, self._matrix):
            location[self._usable[rows]] = expected.mean(axis=1)
            scale[self._usable[rows]] = np.sqrt(expected.var(axis=1) + variance + noise)
        self._marginals = NormalMarginals(location, scale, link)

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
        from cnngp_jax._io.outputs import Output, write_output

        output = Output(self._coords, self._crs, lambda rows: self._columns(rows, quantiles, above))
        write_output(path, output)

    def score(self, observed: ArrayLike) -> pd.Series:
        """mae, rmse, crps, interval_score, coverage and width, over the rows that have values.

        `observed` is on the prediction's scale: for `log(y) ~ x`, pass `log(y)` unless it was
        back-transformed. A Series is matched by its index, anything else by position.
        Warns if plain regression scores better.
        """
        scores = self._marginals.scores(self._aligned(observed))
        if self._target == "y":
            warn_if_beaten(scores, self.baseline_score(observed))
        return scores

    def baseline_score(self, observed: ArrayLike) -> pd.Series:
        """The same scores for plain regression: the same formula, with no spatial term."""
        return self._baseline().scores(self._aligned(observed))

    def draws(self) -> Array:
        """The draws, of shape (draws, rows). Refused past 2 GiB."""
        self._require_room(len(self._index), "rows")
        result = np.full((self._predictor.settings.n_draws, len(self._index)), np.nan)
        for rows, draws in self._draws():
            result[:, rows] = draws.T
        return result

    def aggregate(self, regions: Any, *, weights: ArrayLike = 1.0) -> pd.DataFrame:
        """The mean and the total over each region, with sd and 95% interval, from joint draws.

        Args:
            regions: A label for each row, or a GeoDataFrame of polygons labelled by its index.
            weights: What each row stands for, such as its area: a number, or one for each row.
        """
        if not self._predictor.settings.joint:
            raise ValueError("Regions need joint=True; independent draws understate their error.")
        if type(regions).__module__.startswith("geopandas"):
            membership = polygon_membership(regions, self._coords.to_numpy(), self._crs)
        else:
            membership = label_membership(self._by_row(regions))
        self._require_room(len(membership[0]), "regions")
        sizes = (
            np.full(len(self._index), weights, float)
            if np.ndim(weights) == 0
            else self._aligned(weights)
        )
        means, n_draws = self._marginals.moments()[0], self._predictor.settings.n_draws
        return summarize_regions(membership, sizes, means, self._draws(), n_draws)

    def __repr__(self) -> str:
        return f"Prediction of {self._target} at {len(self._index):,} rows\n{self.to_frame()!r}"

    @property
    def _name(self) -> str:
        """What is predicted."""
        left = parse_formula(self._observations.formula)[0]
        name = left.columns[0] if self._marginals.link else self._observations.response_name
        return "w" if self._target == "w" else name

    def _held_out(self, table: pd.DataFrame, raw: Array | None) -> Array | None:
        """The response, on this prediction's scale, in the rows away from fitted sites, if any.

        `raw` stands in for the response's column.
        """
        left = parse_formula(self._observations.formula)[0]
        if raw is not None:
            table = pd.DataFrame({left.columns[0]: raw})
        try:
            values = evaluate_response(left, table).iloc[:, 0].to_numpy()
        except ValueError:
            if raw is not None:
                raise
            return None
        link, observed = self._marginals.link, np.full(len(values), np.nan)
        distances = KDTree(self._predictor.sites).query(self._points)[0]
        rows = self._usable[distances > self._observations.same_site]
        observed[rows] = link.inverse(values[rows]) if link else values[rows]
        return observed if self._target == "y" and np.isfinite(observed).any() else None

    def _columns(
        self, rows: Any, quantiles: Sequence[float], above: Sequence[float]
    ) -> pd.DataFrame:
        marginals = self._marginals.at(rows)
        columns = dict(zip(("mean", "sd"), marginals.moments(), strict=True))
        columns |= {
            "lower": marginals.quantile(ALPHA / 2),
            "upper": marginals.quantile(1 - ALPHA / 2),
        }
        for level in np.atleast_1d(quantiles):
            if not 0 < level < 1:
                raise ValueError(f"A quantile's level must lie between 0 and 1, not {level}.")
            columns[f"q{level:.12g}"] = marginals.quantile(level)
        for threshold in np.atleast_1d(above):
            columns[f"above_{threshold:.12g}"] = marginals.exceedance(threshold)
        return pd.DataFrame(columns, index=self._index[rows])

    def _baseline(self) -> NormalMarginals:
        coefficients, root, variance = self._observations.least_squares()
        location, scale = np.full((2, len(self._index)), np.nan)
        location[self._usable] = self._matrix @ coefficients
        scale[self._usable] = np.sqrt(variance + np.sum((self._matrix @ root) ** 2, axis=1))
        return NormalMarginals(location, scale, self._marginals.link)

    def _draws(self) -> Iterator[tuple[Array, Array]]:
        link = self._marginals.link
        for rows, draws in self._predictor.draws(self._points, self._matrix, self._target == "y"):
            yield self._usable[rows], draws if link is None else link.inverse(draws)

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

    def _aligned(self, values: Any) -> Array:
        return self._by_row(values).to_numpy(dtype=np.float64, na_value=np.nan)


def warn_if_beaten(scores: pd.Series, baseline: pd.Series) -> None:
    if scores["crps"] > 1.01 * baseline["crps"]:
        caution(
            f"Plain regression predicts these rows better (CRPS {baseline['crps']:.3g} against "
            f"{scores['crps']:.3g}). The spatial model helps only within its range of the data."
        )
