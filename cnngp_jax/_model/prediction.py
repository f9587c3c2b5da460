"""`Prediction`: the posterior predictive distribution at the rows of a new table."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cnngp_jax._geometry.sites import distinct_sites
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.scores import normal_interval, normal_scores
from cnngp_jax._model.table import coordinates, first_rows
from cnngp_jax._prediction.kriging import FieldDraws
from cnngp_jax._prediction.stream import FieldPosterior, Settings, stream_draws
from cnngp_jax._types import Array, DataNotice

TARGETS = ("y", "signal", "w")
_ROWS_AT_ONCE = 4096
_MAX_DRAW_BYTES = 2**31


class Predictor(NamedTuple):
    """The part of a fit that prediction needs."""

    observations: Observations
    sites: Array
    beta: Array  # (K, p)
    tau_sq: Array  # (K,)
    field: FieldPosterior


class Prediction:
    """Made by `Fit.predict`. Holds one mean and sd a row, and makes draws again on request."""

    def __init__(
        self, predictor: Predictor, table: pd.DataFrame, target: str, settings: Settings
    ) -> None:
        observations = predictor.observations
        self._predictor, self._target, self._settings = predictor, target, settings
        self._index = table.index
        self._points = coordinates(table, observations.coords, strict=False)
        self._matrix = np.zeros((len(table), len(observations.design.names)))
        if target != "w":
            self._matrix = observations.design.matrix(table)
        self._usable = self._usable_rows()
        self._mean, self._sd = np.full((2, len(table)), np.nan)
        noise = predictor.tau_sq.mean() if target == "y" else 0.0
        for rows, (expected, _, variance) in self._signal():
            self._mean[rows] = expected.mean(axis=1)
            self._sd[rows] = np.sqrt(expected.var(axis=1) + variance + noise)

    def to_frame(self) -> pd.DataFrame:
        """`mean`, `sd` and the 95% interval `lower`, `upper`, with the input's order and index."""
        lower, upper = normal_interval(self._mean, self._sd)
        columns = {"mean": self._mean, "sd": self._sd, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=self._index)

    def score(self, observed: ArrayLike) -> pd.Series:
        """mae, rmse, crps, interval_score, coverage and width, over the rows that have values.

        `observed` is on the scale of the formula's left side: for `log(y) ~ x`, pass `log(y)`.
        A Series is matched to the rows by its index, anything else by position.
        """
        return normal_scores(self._aligned(observed), self._mean, self._sd)

    def baseline_score(self, observed: ArrayLike) -> pd.Series:
        """The same scores for plain regression: the same formula, with no spatial term."""
        coefficients, root, variance = self._predictor.observations.least_squares()
        sd = np.sqrt(variance + np.sum((self._matrix @ root) ** 2, axis=1))
        mean = np.where(np.isnan(self._mean), np.nan, self._matrix @ coefficients)
        return normal_scores(self._aligned(observed), mean, sd)

    def draws(self) -> Array:
        """The draws, of shape (draws, rows). Refused past 2 GiB."""
        shape = (self._settings.n_draws, len(self._index))
        if 8 * shape[0] * shape[1] > _MAX_DRAW_BYTES:
            raise MemoryError(
                f"{shape[0]} draws at {shape[1]:,} rows would take {8e-9 * np.prod(shape):.1f} GB. "
                "Predict with fewer draws or rows."
            )
        result = np.full(shape, np.nan)
        for rows, draws in self._draws():
            result[:, rows] = draws.T
        return result

    def __repr__(self) -> str:
        return f"Prediction of {self._target} at {len(self._index):,} rows\n{self.to_frame()!r}"

    def _usable_rows(self) -> Array:
        observations = self._predictor.observations
        finite = np.isfinite(np.hstack([self._points, self._matrix]))
        usable = finite.all(axis=1)
        if not usable.all():
            warnings.warn(
                f"The prediction is NaN in {first_rows(self._index, ~usable)}: one of "
                f"{[*observations.coords, *observations.design.levels]} is missing, infinite or "
                "not a number.",
                DataNotice,
                stacklevel=4,
            )
        return np.flatnonzero(usable)

    def _aligned(self, values: ArrayLike) -> Array:
        if isinstance(values, pd.Series) and not values.index.equals(self._index):
            if not (values.index.is_unique and self._index.isin(values.index).all()):
                raise ValueError(
                    "The Series' index does not match the predicted rows. "
                    "Pass its .to_numpy() to match by position."
                )
            values = values.loc[self._index]
        array = np.asarray(values, dtype=np.float64)
        if array.shape != self._mean.shape:
            raise ValueError(f"Expected {len(self._mean):,} values, one a row, not {array.shape}.")
        return array

    def _signal(self) -> Iterator[tuple[Array, FieldDraws]]:
        """X beta + w, a few rows at a time."""
        if not self._usable.size:
            return
        predictor = self._predictor
        sites, site_index = distinct_sites(self._points[self._usable])
        for block, field in stream_draws(predictor.sites, predictor.field, sites, self._settings):
            place = np.full(len(sites), -1)
            place[block] = np.arange(len(block))
            members = np.flatnonzero(place[site_index] >= 0)
            for start in range(0, len(members), _ROWS_AT_ONCE):
                some = members[start : start + _ROWS_AT_ONCE]
                rows, at = self._usable[some], place[site_index[some]]
                expected = self._matrix[rows] @ predictor.beta.T + field.expected[at]
                yield rows, FieldDraws(expected, field.deviation[at], field.variance[at])

    def _draws(self) -> Iterator[tuple[Array, Array]]:
        source = np.arange(self._settings.n_draws) % len(self._predictor.beta)
        rng = np.random.default_rng(np.random.SeedSequence(self._settings.seed).spawn(1)[0])
        for rows, (expected, deviation, _) in self._signal():
            draws = expected[:, source] + deviation
            if self._target == "y":
                draws += np.sqrt(self._predictor.tau_sq[source]) * rng.standard_normal(draws.shape)
            yield rows, draws
