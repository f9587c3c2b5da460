"""The predictive distribution of each row's count, its linear predictor being normal."""

from abc import abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from cnngp_jax._families.shared.count_integrals import Odds, mixed_cdf, mixed_log_pmf
from cnngp_jax._families.shared.mixed_marginals import MixedMarginals
from cnngp_jax._types import Floats

_CRPS_POINTS = 64
# For a score, and for the many evaluations of a pointwise likelihood.
_FINE_NODES, _FEW_NODES = 81, 25


@dataclass(frozen=True)
class CountMarginals(MixedMarginals):
    @property
    def most(self) -> Floats | float:
        return np.inf

    def quantile(self, level: Floats | float) -> Floats:
        (mean, sd), level = self.moments(), np.broadcast_to(level, self.location.shape)
        # Cantelli's inequality brackets the search.
        low = np.maximum(np.ceil(mean - sd * np.sqrt((1 - level) / level)) - 1, -1)
        high = np.minimum(np.floor(mean + sd * np.sqrt(level / (1 - level))), 2.0**52)
        high = np.minimum(high, self.most)
        while (open_rows := np.flatnonzero(high - low > 1)).size:
            middle = (low[open_rows] + high[open_rows]) // 2
            enough = self.at(open_rows).cdf(middle) >= level[open_rows]
            high[open_rows[enough]], low[open_rows[~enough]] = middle[enough], middle[~enough]
        return high

    def exceedance(self, threshold: Floats | float) -> Floats:
        return self.cdf(np.floor(threshold), upper=True)

    def pit(self, observed: Floats) -> Floats:
        """Randomised, so that it is uniform where the prediction is calibrated."""
        blur = np.random.default_rng(0).random(len(observed))
        return blur * self.cdf(observed - 1) + (1 - blur) * self.cdf(observed)

    def losses(self, observed: Floats) -> dict[str, Floats]:
        return {"crps": self._crps(observed), "log_loss": self.log_loss(observed)}

    def log_loss(self, observed: Floats) -> Floats:
        return -self.log_density(observed)

    def _crps(self, observed: Floats) -> Floats:
        """The squared error of the CDF, summed over counts; past 64, in steps even in the link."""
        low, high = self.quantile(1e-4), self.quantile(1 - 1e-4) + 1
        steps = np.arange(_CRPS_POINTS + 1)[:, None]
        most = self.most + 2
        first, last = (1 / (1 / (end + 0.5) - 1 / most) for end in (low, high))
        stretched = np.round(
            1 / (1 / (first * (last / first) ** (steps / _CRPS_POINTS)) + 1 / most) - 0.5
        )
        edges = np.where(high - low > _CRPS_POINTS, stretched, np.minimum(low + steps, high))
        total = np.maximum(low - observed, 0) + np.maximum(observed - high, 0)
        for start, stop in pairwise(edges):
            rows = np.flatnonzero(stop > start)
            start, stop = start[rows], stop[rows]
            cdf = self.at(rows).cdf((start + stop - 1) / 2)
            below = np.clip(observed[rows], start, stop) - start
            total[rows] += below * cdf**2 + (stop - start - below) * (1 - cdf) ** 2
        return total


@dataclass(frozen=True)
class LogisticMarginals(CountMarginals):
    @abstractmethod
    def odds(self, counts: Floats) -> Odds: ...

    def log_density(self, observed: Floats, nodes: int = _FEW_NODES) -> Floats:
        def of_rows(some: Self, counts: Floats) -> Floats:
            return mixed_log_pmf(some.odds(counts), some.location, some.scale, nodes)

        return self.by_rows(of_rows, observed)

    def cdf(self, values: Floats | float, upper: bool = False) -> Floats:
        def of_rows(some: Self, counts: Floats) -> Floats:
            return mixed_cdf(some.odds(counts), some.location, some.scale, upper)

        return self.by_rows(of_rows, values)

    def log_loss(self, observed: Floats) -> Floats:
        return -self.log_density(observed, _FINE_NODES)
