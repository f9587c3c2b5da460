"""The predictive distribution of each row by itself."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit
from scipy.stats import norm

from cnngp_jax._types import Array

ALPHA = 0.05
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class Link(NamedTuple):
    """An increasing map from the reported scale to the modelled one."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]


_UNDOABLE = {
    "log": Link(np.log, np.exp),
    "log10": Link(np.log10, lambda value: 10.0**value),
    "log2": Link(np.log2, np.exp2),
    "log1p": Link(np.log1p, np.expm1),
    "sqrt": Link(np.sqrt, lambda value: np.maximum(value, 0) ** 2),
}


MEAN_LINKS = {"binomial": Link(logit, expit), "negative_binomial": _UNDOABLE["log"]}


def response_link(response: str) -> Link | None:
    """How to undo the transform on a formula's left side; None where there is none."""
    call = re.fullmatch(r"(?:np\.)?(\w+)\(([\w.]+|`[^`]+`)\)", response)
    if call and call[1] in _UNDOABLE:
        return _UNDOABLE[call[1]]
    if "(" in response:
        raise ValueError(
            f"Cannot undo {response}: back_transform knows {', '.join(_UNDOABLE)} of one column."
        )
    return None


class NormalMarginals(NamedTuple):
    """Normal on the modelled scale, with the posterior predictive mean and sd."""

    location: Array
    scale: Array
    link: Link | None = None

    def at(self, rows: Array) -> "NormalMarginals":
        return NormalMarginals(self.location[rows], self.scale[rows], self.link)

    def moments(self) -> tuple[Array, Array]:
        if self.link is None:
            return self.location, self.scale
        mean = self._expectation(lambda value: value)
        return mean, np.sqrt(self._expectation(lambda value: (value - mean) ** 2))

    def quantile(self, level: float) -> Array:
        return self._reported(norm.ppf(level))

    def exceedance(self, threshold: Array) -> Array:
        if self.link is not None:
            with np.errstate(all="ignore"):
                modelled = self.link.forward(threshold)
            # A threshold outside the link's range is passed always, or never.
            beyond = np.where(threshold > 0, np.inf, -np.inf)
            threshold = np.where(np.isnan(modelled) & ~np.isnan(threshold), beyond, modelled)
        return norm.sf((threshold - self.location) / self.scale)

    def pit(self, observed: Array) -> Array:
        return 1 - self.exceedance(observed)

    def losses(self, observed: Array) -> dict[str, Array]:
        return {"crps": self._crps(observed)}

    def _crps(self, observed: Array) -> Array:
        if self.link is None:
            z = (observed - self.location) / self.scale
            return self.scale * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
        # Twice the quantile loss, averaged over the levels.
        nodes = np.linspace(-6, 6, 481)
        total = np.zeros(len(observed))
        for node, level, weight in zip(nodes, norm.cdf(nodes), norm.pdf(nodes) / 40, strict=True):
            gap = observed - self._reported(node)
            total += 2 * weight * gap * (level - (gap < 0))
        return total

    def _reported(self, z: float) -> Array:
        value = self.location + z * self.scale
        return value if self.link is None else self.link.inverse(value)

    def _expectation(self, function: Callable[[Array], Array]) -> Array:
        pairs = zip(_NODES, _WEIGHTS, strict=True)
        return sum(weight * function(self._reported(node)) for node, weight in pairs)


def central_columns(marginals: Any) -> dict[str, Array]:
    """The mean, the sd and the 95% interval."""
    mean, sd = marginals.moments()
    lower, upper = marginals.quantile(ALPHA / 2), marginals.quantile(1 - ALPHA / 2)
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
