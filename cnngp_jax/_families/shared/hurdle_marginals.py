"""Rows that are zero, or else follow another law."""

from typing import NamedTuple

import numpy as np

from cnngp_jax._families.shared.marginals import Marginals
from cnngp_jax._types import Bools, Floats, Ints


class HurdleMarginals(NamedTuple):
    """The `positive` law is on the response's own scale, and may put a little at or below zero."""

    chance: Floats  # of not being zero
    positive: Marginals

    @property
    def location(self) -> Floats:
        return self.positive.location + 0 * self.chance

    def at(self, rows: slice | Ints | Bools) -> "HurdleMarginals":
        return HurdleMarginals(self.chance[rows], self.positive.at(rows))

    def moments(self) -> tuple[Floats, Floats]:
        (mean, sd), chance = self.positive.moments(), self.chance
        return chance * mean, np.sqrt(chance * (sd**2 + (1 - chance) * mean**2))

    def quantile(self, level: Floats | float) -> Floats:
        below, result = self._below_zero(), np.abs(0 * self.location)
        own = np.where(level < below, level, level - (1 - self.chance)) / self.chance
        rows = np.flatnonzero((level < below) | (level > below + 1 - self.chance))
        result[rows] = self.positive.at(rows).quantile(own[rows])
        return result

    def exceedance(self, threshold: Floats | float) -> Floats:
        of_zeros = (1 - self.chance) * np.less(threshold, 0)
        return self.chance * self.positive.exceedance(threshold) + of_zeros

    def log_density(self, observed: Floats) -> Floats:
        """Of counts, whose modelled scale is their own."""
        with np.errstate(divide="ignore"):
            others = np.log(self.chance) + self.positive.log_density(np.maximum(observed, 1))
            return np.where(observed == 0, np.log1p(-self.chance), others)

    def pit(self, observed: Floats) -> Floats:
        """Randomised at zero."""
        blur = np.random.default_rng(1).random(len(observed))
        below, above = self._below_zero(), self.exceedance(0.0)
        others = self.chance * self.positive.pit(observed) + (1 - self.chance) * (observed > 0)
        return np.where(observed == 0, below + blur * (1 - above - below), others)

    def losses(self, observed: Floats) -> dict[str, Floats]:
        """The CRPS follows from its form E|X - y| - E|X - X'| / 2."""
        chance, rows = self.chance, np.flatnonzero(observed)
        with np.errstate(divide="ignore"):
            at_zero = self.positive.losses(np.zeros(len(observed)))
        at_value = at_zero["crps"].copy()
        at_value[rows] = self.positive.at(rows).losses(observed[rows])["crps"]
        crps = chance * at_value + (1 - chance) * (np.abs(observed) - chance * at_zero["crps"])
        losses = {"crps": crps, "brier": (chance - (observed != 0)) ** 2}
        return losses | ({"log_loss": -self.log_density(observed)} if "log_loss" in at_zero else {})

    def _below_zero(self) -> Floats:
        return self.chance * np.maximum(1 - self.positive.exceedance(-1e-300), 0)
