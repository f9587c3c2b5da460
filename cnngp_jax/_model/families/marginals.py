"""The predictive law of each row by itself, whose linear predictor is taken as normal."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy.special import ndtr, ndtri

from cnngp_jax._model.families.links import Link
from cnngp_jax._model.families.quadrature import even_nodes
from cnngp_jax._runtime.types import Bools, Floats, Ints

ALPHA = 0.05


class Marginals(Protocol):
    @property
    def location(self) -> Floats:
        """The mean of the linear predictor; NaN where a row has no prediction."""

    def at(self, rows: slice | Ints | Bools) -> Self: ...

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the sd."""

    def quantile(self, level: Floats | float) -> Floats: ...

    def exceedance(self, threshold: Floats | float) -> Floats: ...

    def log_density(self, observed: Floats) -> Floats:
        """On the modelled scale."""

    def pit(self, observed: Floats) -> Floats:
        """The probability integral transform."""

    def losses(self, observed: Floats) -> dict[str, Floats]:
        """`crps`, and any scores of the family's own."""


def central_columns(marginals: Marginals) -> dict[str, Floats]:
    """The mean, the sd and the 95% interval."""
    mean, sd = marginals.moments()
    lower, upper = marginals.quantile(ALPHA / 2), marginals.quantile(1 - ALPHA / 2)
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}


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
        return -(((observed - self.location) / self.scale) ** 2) / 2 - np.log(
            np.sqrt(2 * np.pi) * self.scale
        )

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
        # A few Hermite nodes would step over the rise of a chance whose log odds are vague.
        widest = np.asarray(np.nanmax(self.scale, initial=0))
        bounded = self.link is not None and self.link.bounded
        pairs = zip(*(even_nodes(widest, 0) if bounded else (_NODES, _WEIGHTS)), strict=True)
        terms = (weight * function(self._reported(node)) for node, weight in pairs)
        return sum(terms, np.zeros(len(self.location)))


@dataclass(frozen=True)
class SignalMarginals(NormalMarginals):
    """Of a monotone function of the predictor that depends on what is `given` too."""

    _: KW_ONLY
    signal: Callable[[Floats, Mapping[str, Floats]], Floats]
    given: Mapping[str, Floats]

    def at(self, rows: slice | Ints | Bools) -> Self:
        return replace(super().at(rows), given={n: each[rows] for n, each in self.given.items()})

    def exceedance(self, threshold: Floats | float) -> Floats:
        """By bisection, since the function may have no inverse in closed form."""
        z = 0 * self.location
        for step in 8 * 0.5 ** np.arange(40):
            z -= step * np.sign(self._reported(z) - threshold)
        return ndtr(-z)

    def _reported(self, z: Floats | float) -> Floats:
        return self.signal(self.location + z * self._rising, self.given)

    @cached_property
    def _rising(self) -> Floats:
        low, high = (self.signal(self.location + z * self.scale, self.given) for z in (-1, 1))
        return np.where(high < low, -self.scale, self.scale)
