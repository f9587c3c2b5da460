"""Richness: how many of the responses are above zero in a row, from their joint draws."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from cnngp_jax._model.families.additive import Gaussian
from cnngp_jax._model.families.support import COUNTS
from cnngp_jax._predict.predicting import Estimand
from cnngp_jax._predict.predictive import Predictive
from cnngp_jax._predict.predictor import Part
from cnngp_jax._runtime.types import Bools, Floats, Ints

RICHNESS = "richness"
_ROWS_AT_ONCE = 4096


class TalliedMarginals(NamedTuple):
    chances: Floats  # (rows, responses + 1) of each count; NaN where a row has no prediction

    @property
    def location(self) -> Floats:
        return self.chances @ self._counts

    @property
    def _counts(self) -> Ints:
        return np.arange(self.chances.shape[1])

    def at(self, rows: slice | Ints | Bools) -> "TalliedMarginals":
        return TalliedMarginals(self.chances[rows])

    def moments(self) -> tuple[Floats, Floats]:
        mean = self.location
        return mean, np.sqrt(np.maximum(self.chances @ self._counts**2 - mean**2, 0))

    def quantile(self, level: Floats | float) -> Floats:
        return np.sum(level > self.chances.cumsum(axis=1).T, axis=0) + 0 * self.location

    def exceedance(self, threshold: Floats | float) -> Floats:
        return np.sum(self.chances * np.greater(self._counts[:, None], threshold).T, axis=1)

    def log_density(self, observed: Floats) -> Floats:
        return np.log(self.exceedance(observed - 1) - self.exceedance(observed))

    def pit(self, observed: Floats) -> Floats:
        return COUNTS.random_level(lambda y: 1 - self.exceedance(y), observed, {})

    def losses(self, observed: Floats) -> dict[str, Floats]:
        errors = self.chances.cumsum(axis=1) - (self._counts >= observed[:, None])
        return {"crps": np.sum(errors**2, axis=1)}


class OfRichness(Predictive):
    estimand = Estimand(RICHNESS, 0, RICHNESS, Gaussian())

    def __init__(self, laws: Sequence[Predictive]) -> None:
        """Of each response's new values, with one seed."""
        self._laws, self.rows, self.source = laws, laws[0].rows, laws[0].source
        self._counts = np.zeros((len(self.rows.index), len(self.source)), np.uint16)
        known = np.all([np.isfinite(each.marginals.location) for each in laws], axis=0)
        for rows, draws in (part for each in laws for part in each.draws()):
            self._counts[rows] += draws > 0
        chances = np.transpose([np.mean(self._counts == k, axis=1) for k in range(len(laws) + 1)])
        self.marginals = TalliedMarginals(np.where(known[:, None], chances, np.nan))

    def draws(self) -> Iterator[Part]:
        known = np.flatnonzero(np.isfinite(self.marginals.location))
        for rows in np.array_split(known, 1 + len(known) // _ROWS_AT_ONCE):
            yield rows, self._counts[rows].astype(float)

    def at(self, table: pd.DataFrame, with_draws: bool) -> Self:
        return type(self)([each.at(table, True) for each in self._laws])

    def forget(self) -> None:
        for each in self._laws:
            each.forget()
