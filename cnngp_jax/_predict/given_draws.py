"""A predictive law that is nothing but joint draws, such as those of a user's own model."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cnngp_jax._data.columns.column_types import Role, conform, decide_types
from cnngp_jax._data.places.places import read_places
from cnngp_jax._data.places.space import find_space
from cnngp_jax._data.times import Timeline
from cnngp_jax._model.families.additive import Gaussian
from cnngp_jax._model.families.base import Known
from cnngp_jax._predict.new_rows import NewRows
from cnngp_jax._predict.predicting import Estimand
from cnngp_jax._predict.predictive import Predictive
from cnngp_jax._predict.predictor import Part
from cnngp_jax._runtime.types import Bools, Floats, Ints

_ROWS_AT_ONCE = 4096


class DrawnMarginals(NamedTuple):
    draws: Floats  # (rows, draws); NaN where a row has no prediction

    @property
    def location(self) -> Floats:
        return self.draws.mean(axis=1, dtype=float)

    def at(self, rows: slice | Ints | Bools) -> "DrawnMarginals":
        return DrawnMarginals(self.draws[rows])

    def moments(self) -> tuple[Floats, Floats]:
        return self.location, self.draws.std(axis=1, dtype=float)

    def quantile(self, level: Floats | float) -> Floats:
        """Always one of the draws, so that counts stay whole."""
        ranks = np.maximum(np.ceil(np.multiply(level, self.draws.shape[1])).astype(int) - 1, 0)
        return np.sort(self.draws)[np.arange(len(self.draws)), ranks] + 0 * self.location

    def exceedance(self, threshold: Floats | float) -> Floats:
        return np.mean(threshold < self.draws.T, axis=0) + 0 * self.location

    def log_density(self, observed: Floats) -> Floats:
        raise ValueError("Draws alone have no density.")

    def pit(self, observed: Floats) -> Floats:
        return 1 - self.exceedance(observed) - np.mean(observed == self.draws.T, axis=0) / 2

    def losses(self, observed: Floats) -> dict[str, Floats]:
        errors, count = np.sort(self.draws) - observed[:, None], self.draws.shape[1]
        return {
            "crps": 2 * np.mean(errors * ((errors > 0) - (np.arange(count) + 0.5) / count), axis=1)
        }


class OfDraws(Predictive):
    marginals: DrawnMarginals

    def __init__(self, name: str, rows: NewRows, draws: Floats, source: Ints) -> None:
        self.estimand, self.rows = Estimand("draws", 0, name, Gaussian()), rows
        self.marginals, self.source = DrawnMarginals(draws), source

    def draws(self) -> Iterator[Part]:
        known = np.flatnonzero(np.isfinite(self.marginals.location))
        for rows in np.array_split(known, 1 + len(known) // _ROWS_AT_ONCE):
            yield rows, self.marginals.draws[rows].astype(float)


def law_of_draws(
    draws: ArrayLike,
    table: pd.DataFrame,
    coords: Sequence[str] | str | None,
    lonlat: bool | None,
    crs: object,
    time: str | None,
    name: str,
) -> OfDraws:
    values, count = np.asarray(draws), len(table)
    if values.ndim not in (2, 3) or values.shape[-1] != count or values.size < 2 * count:
        raise ValueError(
            f"draws must have the shape (draws, {count}) or (chains, draws, {count}), with an "
            f"entry for each row of the data, not {values.shape}."
        )
    if np.isinf(values).any():
        raise ValueError("Some draws are infinite. Use NaN for a row that has no prediction.")
    space = find_space(table, coords, lonlat, crs)
    types = decide_types(table, {time: Role.NUMBER} if time else {})
    table = conform(table, types)
    timeline, places = Timeline.learn(time, table, types), read_places(space, table, time)
    points, known = space.points(places.coords, places.crs), Known(np.zeros(count), {})
    rows = NewRows(
        table.index,
        places,
        known,
        np.arange(count),
        points,
        np.empty((count, 0)),
        {},
        timeline,
        timeline.fitted,
    )
    by_row = values.reshape(-1, count).T.astype(np.result_type(values, np.float32))
    return OfDraws(name, rows, by_row, np.arange(by_row.shape[1]))
