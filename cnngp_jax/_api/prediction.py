"""`Prediction`: the posterior predictive distribution at the rows of a new table."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cnngp_jax._evaluation.scores import score, warn_if_beaten
from cnngp_jax._families.shared.marginals import Marginals, central_columns
from cnngp_jax._fitting.predicting import Estimand
from cnngp_jax._inputs.alignment import by_row, numbers_by_row
from cnngp_jax._inputs.exposure import require_support
from cnngp_jax._inputs.new_rows import NewRows, held_out_values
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
from cnngp_jax._prediction.predictor import Part, Predictor
from cnngp_jax._prediction.regions import summarize_regions
from cnngp_jax._prediction.seeds import fingerprint
from cnngp_jax._types import Floats, Ints, caution

_MAX_DRAW_BYTES = 2**31
_MANY_OUT_OF_RANGE = 0.1


class Prediction:
    """Made by `Fit.predict`. Holds a few numbers a row, and makes the draws again on request."""

    def __init__(
        self, predictor: Predictor, observations: Observations, rows: NewRows, estimand: Estimand
    ) -> None:
        self._predictor, self._observations = predictor, observations
        self._rows, self._estimand = rows, estimand
        self._warn_if_out_of_range()
        mean, variance = np.empty((2, len(rows.usable)))
        for some, moments in predictor.moments(
            rows.points, rows.matrix, estimand.family.predictor_variance
        ):
            mean[some], variance[some] = moments
        typical = {name: float(draws.mean()) for name, draws in predictor.family_parameters.items()}
        self._marginals = self._marginals_of(mean, variance, typical)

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

        Counts add `log_loss`, and the binomial `brier`.

        `observed` is on the prediction's scale: for `log(y) ~ x`, pass `log(y)` unless it was
        back-transformed. A Series or DataArray is matched by its index, anything else by position.
        Warns if plain regression scores better.
        """
        values, estimand = self._observed(observed), self._estimand
        if estimand.noisy:
            require_support(
                estimand.family, "observed", values, self._rows.exposure, self._rows.index
            )
        scores = score(self._marginals, values)
        if estimand.noisy:
            warn_if_beaten(scores, self.baseline_score(observed))
        return scores

    def baseline_score(self, observed: ArrayLike) -> pd.Series:
        """The same scores for plain regression: the same formula, with no spatial term."""
        return score(self._baseline(), self._observed(observed))

    def draws(self) -> Floats:
        """The draws, of shape (draws, rows). Refused past 2 GiB."""
        self._require_room(len(self._rows.index), "rows")
        result = np.full((self._predictor.settings.n_draws, len(self._rows.index)), np.nan)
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
        summary = summarize_regions(membership, sizes, means, self._draws(), self._predictor.source)
        return summary.assign(covered=covered)

    def __repr__(self) -> str:
        return f"Prediction of {self._estimand.name}\n{self.to_frame()!r}"

    def _marginals_of(
        self, mean: Floats, variance: Floats, parameters: Mapping[str, float]
    ) -> Marginals:
        """From the linear predictor in the usable rows."""
        rows, family = self._rows, self._estimand.family
        means, variances = np.full((2, len(rows.index)), np.nan)
        means[rows.usable], variances[rows.usable] = mean, variance
        if not self._estimand.noisy:
            return family.signal_marginals(means, variances, rows.exposure)
        own = {name: np.asarray(value) for name, value in parameters.items()}
        return family.marginals(means, variances, rows.exposure, own)

    def _held_out(self, table: pd.DataFrame, raw: Floats | None) -> Floats | None:
        """The response, on this prediction's scale, in the rows away from fitted sites, if any."""
        if not self._estimand.noisy:
            return None
        values = held_out_values(
            self._observations, self._estimand.response, self._rows, table, raw
        )
        return self._estimand.family.reported(values) if np.isfinite(values).any() else None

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

    def _baseline(self) -> Marginals:
        plain, matrix = (
            self._observations.plain_regressions[self._estimand.response],
            self._rows.matrix,
        )
        variance = np.sum((matrix @ plain.root) ** 2, axis=1)
        return self._marginals_of(matrix @ plain.coefficients, variance, plain.parameters)

    def _draws(self) -> Iterator[Part]:
        predictor, new, family = self._predictor, self._rows, self._estimand.family
        fitted = np.hstack([self._observations.points, self._observations.matrix])
        rows_seed = fingerprint(np.hstack([new.points, new.matrix]), fitted)
        seed = np.random.SeedSequence([predictor.settings.seed, self._estimand.response, rows_seed])
        rng = np.random.default_rng(seed.spawn(1)[0])
        own = {name: draws[predictor.source] for name, draws in predictor.family_parameters.items()}
        for some, draws in predictor.draws(new.points, new.matrix):
            exposure = new.exposure.at(new.usable[some, None])
            if self._estimand.noisy:
                yield new.usable[some], family.simulate(rng, draws, exposure, own)
            else:
                yield new.usable[some], family.signal(draws, exposure)

    def _require_room(self, count: int, noun: str) -> None:
        n_draws = self._predictor.settings.n_draws
        if 8 * n_draws * count > _MAX_DRAW_BYTES:
            raise MemoryError(
                f"{n_draws} draws for {count:,} {noun} would take {8e-9 * n_draws * count:.1f} GB. "
                f"Use fewer draws or {noun}."
            )

    def _warn_if_out_of_range(self) -> None:
        share = (
            self._predictor.share_out_of_range(self._rows.points) if len(self._rows.points) else 0
        )
        if share > _MANY_OUT_OF_RANGE:
            caution(
                f"{share:.0%} of the prediction sites lie beyond the fitted range from any data. "
                "There the prediction falls back on the fitted trend, which can be worse than "
                "plain regression's. Compare the two by cross-validation with large hexagons."
            )

    def _observed(self, values: ArrayLike) -> Floats:
        fitted = self._observations.responses.iloc[:, self._estimand.response]
        return numbers_by_row(self._rows.index, "observed", values, (fitted.min(), fitted.max()))
