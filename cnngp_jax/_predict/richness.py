"""Richness: how many of the responses are above zero in a row, from their joint draws."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd

from cnngp_jax._predict.given_draws import OfDraws
from cnngp_jax._predict.predictive import Predictive

RICHNESS = "richness"


class OfRichness(OfDraws):
    def __init__(self, laws: Sequence[Predictive]) -> None:
        """Of each response's new values, with one seed."""
        self._laws, first = laws, laws[0]
        counts = np.zeros((len(first.rows.index), len(first.source)), np.float32)
        counts[np.any([np.isnan(each.marginals.location) for each in laws], axis=0)] = np.nan
        for rows, draws in (part for each in laws for part in each.draws()):
            counts[rows] += draws > 0
        super().__init__(RICHNESS, first.rows, counts, first.source)
        self.estimand = self.estimand._replace(target=RICHNESS)

    def at(self, table: pd.DataFrame, with_draws: bool) -> Self:
        return type(self)([each.at(table, True) for each in self._laws])

    def forget(self) -> None:
        for each in self._laws:
            each.forget()
