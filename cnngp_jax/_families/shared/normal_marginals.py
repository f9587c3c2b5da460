"""Rows that are normal on the modelled scale."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np
import scipy
from scipy.special import ndtr, ndtri

from cnngp_jax._families.shared.marginals import Link
from cnngp_jax._families.shared.transforms import Transform
from cnngp_jax._types import Bools, Floats, Ints

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def normal_density(z: Floats) -> Floats:
    """Importing `scipy.stats` for it would add half a second to every map."""
    return np.exp(-np.square(z) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class NormalMarginals:
    """With the posterior predictive mean and sd."""

    location: Floats
    scale: Floats
    link: Link | None = None

    def at(self, rows: slice | Ints | Bools) -> Self:
        return replace(self, location=self.location[rows], scale=self.scale[rows])

    def moments(self) -> tuple[Floats, Floats]:
        if self.link is None:
            return self.location, self.scale
        mean = self.expectation(lambda value: value)
        return mean, np.sqrt(self.expectation(lambda value: (value - mean) ** 2))

    def quantile(self, level: Floats | float) -> Floats:
        return self._reported(ndtri(level))

    def exceedance(self, threshold: Floats | float) -> Floats:
        if self.link is not None:
            with np.errstate(all="ignore"):
                modelled = self.link.forward(np.asarray(threshold))
            # A threshold outside the link's range is passed always, or never.
            beyond = np.where(threshold > 0, np.inf, -np.inf)
            threshold = np.where(np.isnan(modelled) & ~np.isnan(threshold), beyond, modelled)
        return ndtr((self.location - threshold) / self.scale)

    def log_density(self, observed: Floats) -> Floats:
        return scipy.stats.norm.logpdf(observed, self.location, self.scale)

    def pit(self, observed: Floats) -> Floats:
        return 1 - self.exceedance(observed)

    def losses(self, observed: Floats) -> dict[str, Floats]:
        return {"crps": self._crps(observed)}

    def _crps(self, observed: Floats) -> Floats:
        if self.link is None:
            z = (observed - self.location) / self.scale
            return self.scale * (z * (2 * ndtr(z) - 1) + 2 * normal_density(z) - np.pi**-0.5)
        # Twice the quantile loss, averaged over the levels.
        nodes = np.linspace(-6, 6, 481)
        total = np.zeros(len(observed))
        for node, level, weight in zip(nodes, ndtr(nodes), normal_density(nodes) / 40, strict=True):
            gap = observed - self._reported(node)
            total += 2 * weight * gap * (level - (gap < 0))
        return total

    def _reported(self, z: Floats | float) -> Floats:
        value = self.location + z * self.scale
        return value if self.link is None else self.link.inverse(value)

    def expectation(self, function: Callable[[Floats], Floats]) -> Floats:
        pairs = zip(_NODES, _WEIGHTS, strict=True)
        terms = (weight * function(self._reported(node)) for node, weight in pairs)
        return sum(terms, np.zeros(len(self.location)))


@dataclass(frozen=True)
class MeanMarginals(NormalMarginals):
    """Of the mean of a new value, whose transform is the linear predictor plus normal noise."""

    _: KW_ONLY
    transform: Transform
    noise: Floats  # its variance

    def at(self, rows: slice | Ints | Bools) -> Self:
        return replace(super().at(rows), noise=self.noise[rows])

    def exceedance(self, threshold: Floats | float) -> Floats:
        """By bisection, since the mean under a root has no inverse in closed form."""
        z = 0 * self.location
        for step in 8 * 0.5 ** np.arange(40):
            z -= step * np.sign(self._reported(z) - threshold)
        return ndtr(-z)

    def _reported(self, z: Floats | float) -> Floats:
        return self.transform.mean(self.location + z * self.scale, self.noise)
