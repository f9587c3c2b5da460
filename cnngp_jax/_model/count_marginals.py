"""The predictive distribution of each row's count, its linear predictor being normal."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit

from cnngp_jax._types import Array

_NODES = np.linspace(-5, 5, 81)
_WEIGHTS = stats.norm.pdf(_NODES) / stats.norm.pdf(_NODES).sum()
_CRPS_POINTS = 64
_ROWS_AT_ONCE = 8192


def count_law(
    function: str, counts: Array, predictor: Array, trials: Array | None, dispersion: Array
) -> Array:
    """SciPy's `function` of the binomial or, with no `trials`, the negative binomial."""
    if trials is not None:
        return getattr(stats.binom, function)(counts, trials, expit(predictor))
    return getattr(stats.nbinom, function)(
        counts, dispersion, expit(np.log(dispersion) - predictor)
    )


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
        chance = self._average(lambda rows, predictor: expit(predictor))
        square = self._average(lambda rows, predictor: expit(predictor) ** 2)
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
            enough = self.at(open_rows)._probability("cdf", middle) >= level
            high[open_rows[enough]], low[open_rows[~enough]] = middle[enough], middle[~enough]
        return high

    def exceedance(self, threshold: Array) -> Array:
        return self._probability("sf", np.floor(threshold))

    def pit(self, observed: Array) -> Array:
        """Randomised, so that it is uniform where the prediction is calibrated."""
        blur = np.random.default_rng(0).random(len(observed))
        return self._probability("cdf", observed) - blur * self._probability("pmf", observed)

    def losses(self, observed: Array) -> dict[str, Array]:
        chance = np.maximum(self._probability("pmf", observed), 1e-300)
        losses = {"crps": self._crps(observed), "log_loss": -np.log(chance)}
        if self.trials is not None:
            chance, share = self.moments()[0] / self.trials, observed / self.trials
            losses["brier"] = share * (1 - chance) ** 2 + (1 - share) * chance**2
        return losses

    def _crps(self, observed: Array) -> Array:
        """The squared error of the CDF, summed over counts; past 64, in widening steps."""
        low, high = self.quantile(1e-4), self.quantile(1 - 1e-4) + 1
        steps, width = np.arange(_CRPS_POINTS + 1)[:, None], high - low
        stretched = np.round(width * (width > _CRPS_POINTS) * (steps / _CRPS_POINTS) ** 2)
        edges = low + np.minimum(np.maximum(steps, stretched), width)
        total = np.maximum(low - observed, 0) + np.maximum(observed - high, 0)
        for start, stop in pairwise(edges):
            rows = np.flatnonzero(stop > start)
            start, stop = start[rows], stop[rows]
            cdf = self.at(rows)._probability("cdf", (start + stop - 1) // 2)
            below = np.clip(observed[rows], start, stop) - start
            total[rows] += below * cdf**2 + (stop - start - below) * (1 - cdf) ** 2
        return total

    def _probability(self, function: str, counts: Array) -> Array:
        counts = np.broadcast_to(counts, self.location.shape)

        def given(rows: slice, predictor: Array) -> Array:
            some = self.at(rows)
            return count_law(function, counts[rows], predictor, some.trials, some.dispersion)

        return self._average(given)

    def _average(self, function: Callable[[slice, Array], Array]) -> Array:
        result = np.empty(len(self.location))
        for start in range(0, len(result), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            result[rows] = _WEIGHTS @ function(
                rows, self.location[rows] + _NODES[:, None] * self.scale[rows]
            )
        return result
