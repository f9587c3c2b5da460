"""The predictive distribution of each row's count, its linear predictor being normal."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from cnngp_jax._model.count_integrals import Odds, mixed_cdf, mixed_log_pmf, over_normal
from cnngp_jax._types import Array

_CRPS_POINTS = 64
_ROWS_AT_ONCE = 8192


class CountMarginals(NamedTuple):
    location: Array
    scale: Array
    trials: Array | None  # None for the negative binomial, whose offset is in `location`
    dispersion: Array | None

    def at(self, rows: Any) -> "CountMarginals":
        return CountMarginals(*(None if values is None else values[rows] for values in self))

    def moments(self) -> tuple[Array, Array]:
        if self.dispersion is not None:
            mean = np.exp(self.location + self.scale**2 / 2)
            extra = np.exp(self.scale**2) * (1 + 1 / self.dispersion) - 1
            return mean, np.sqrt(mean + mean**2 * extra)
        chance = self._by_rows(lambda some, _: over_normal(expit, *some[:2]))
        square = self._by_rows(lambda some, _: over_normal(lambda t: expit(t) ** 2, *some[:2]))
        variance = self.trials * (chance - square) + self.trials**2 * (square - chance**2)  # type: ignore[operator]
        return self.trials * chance, np.sqrt(np.maximum(variance, 0))

    def quantile(self, level: float) -> Array:
        mean, sd = self.moments()
        # Cantelli's inequality brackets the search.
        low = np.maximum(np.ceil(mean - sd * np.sqrt((1 - level) / level)) - 1, -1)
        high = np.minimum(np.floor(mean + sd * np.sqrt(level / (1 - level))), 2.0**52)
        high = high if self.trials is None else np.minimum(high, self.trials)
        while (open_rows := np.flatnonzero(high - low > 1)).size:
            middle = (low[open_rows] + high[open_rows]) // 2
            enough = self.at(open_rows)._cdf(middle) >= level
            high[open_rows[enough]], low[open_rows[~enough]] = middle[enough], middle[~enough]
        return high

    def exceedance(self, threshold: Array) -> Array:
        return self._cdf(np.floor(threshold), upper=True)

    def pit(self, observed: Array) -> Array:
        """Randomised, so that it is uniform where the prediction is calibrated."""
        blur = np.random.default_rng(0).random(len(observed))
        return blur * self._cdf(observed - 1) + (1 - blur) * self._cdf(observed)

    def log_probability(self, counts: Array, nodes: int = 81) -> Array:
        def of_rows(some: CountMarginals, counts: Array) -> Array:
            law = Odds.of(counts, some.trials, some.dispersion)
            return mixed_log_pmf(law, some.location, some.scale, nodes)

        return self._by_rows(of_rows, counts)

    def losses(self, observed: Array) -> dict[str, Array]:
        losses = {"crps": self._crps(observed), "log_loss": -self.log_probability(observed)}
        if self.trials is not None:
            chance, share = self.moments()[0] / self.trials, observed / self.trials
            losses["brier"] = share * (1 - chance) ** 2 + (1 - share) * chance**2
        return losses

    def _crps(self, observed: Array) -> Array:
        """The squared error of the CDF, summed over counts; past 64, in steps even in the link."""
        low, high = self.quantile(1e-4), self.quantile(1 - 1e-4) + 1
        steps = np.arange(_CRPS_POINTS + 1)[:, None]
        most = np.inf if self.trials is None else self.trials + 2
        first, last = (1 / (1 / (end + 0.5) - 1 / most) for end in (low, high))
        stretched = np.round(
            1 / (1 / (first * (last / first) ** (steps / _CRPS_POINTS)) + 1 / most) - 0.5
        )
        edges = np.where(high - low > _CRPS_POINTS, stretched, np.minimum(low + steps, high))
        total = np.maximum(low - observed, 0) + np.maximum(observed - high, 0)
        for start, stop in pairwise(edges):
            rows = np.flatnonzero(stop > start)
            start, stop = start[rows], stop[rows]
            cdf = self.at(rows)._cdf((start + stop - 1) / 2)
            below = np.clip(observed[rows], start, stop) - start
            total[rows] += below * cdf**2 + (stop - start - below) * (1 - cdf) ** 2
        return total

    def _cdf(self, counts: Array, upper: bool = False) -> Array:
        def of_rows(some: CountMarginals, counts: Array) -> Array:
            law = Odds.of(counts, some.trials, some.dispersion)
            return mixed_cdf(law, some.location, some.scale, upper)

        return self._by_rows(of_rows, counts)

    def _by_rows(
        self, function: Callable[["CountMarginals", Array], Array], counts: Array = 0.0
    ) -> Array:
        result, counts = np.empty(len(self.location)), np.broadcast_to(counts, self.location.shape)
        for start in range(0, len(result), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            result[rows] = function(self.at(rows), counts[rows])
        return result
