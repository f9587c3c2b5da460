"""The predictive distribution of each row's measurement, its linear predictor being normal."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.optimize.elementwise import bracket_root, find_root
from scipy.special import ndtri

from cnngp_jax._families.shared.marginals import Link
from cnngp_jax._families.shared.mixed_marginals import IntegratedMarginals
from cnngp_jax._families.shared.quadrature import legendre_nodes
from cnngp_jax._types import Floats, Ints

# From the median outwards, in interquartile ranges on the link's scale.
_CRPS_EDGES = np.array([0, 0.6, 1.3, 2.5, 5, 12, 40])[:, None]


@dataclass(frozen=True)
class ContinuousMarginals(IntegratedMarginals):
    link: ClassVar[Link]

    @abstractmethod
    def stretch(self, linked: Floats) -> Floats | float:
        """The derivative of the link's inverse."""

    def quantile(self, level: Floats | float) -> Floats:
        return self.link.inverse(self._linked_quantile(level))

    def exceedance(self, threshold: Floats | float) -> Floats:
        return self.cdf(threshold, upper=True)

    def pit(self, observed: Floats) -> Floats:
        return self.cdf(observed)

    def losses(self, observed: Floats) -> dict[str, Floats]:
        """The CRPS is |y - c|, plus the squared tails about any c, less twice the tail up to y."""
        low, high = self._linked_quantile(0.25), self._linked_quantile(0.75)
        center, linked = (low + high) / 2, self.link.forward(observed)
        total = np.abs(observed - self.link.inverse(center))
        for side in (-1, 1):
            edges = (high - low) * _CRPS_EDGES
            reach = np.clip(side * (linked - center), 0, edges[-1])
            for step, weight in zip(*legendre_nodes(np.vstack([edges, reach]), 3), strict=True):
                with np.errstate(all="ignore"):
                    tail = self.cdf(self.link.inverse(center + side * step), upper=side > 0)
                    part = weight * self.stretch(center + side * step) * tail
                total += np.where(tail > 0, part * (tail - 2 * (step < reach)), 0)
        return {"crps": total}

    def _linked_quantile(self, level: Floats | float) -> Floats:
        """On the normal's scale the CDF is nearly straight, so a few steps find it."""

        def gap(step: Floats, rows: Ints) -> Floats:
            some = self.at(rows.ravel().astype(int))
            with np.errstate(over="ignore"):
                value = self.link.inverse(
                    some.location + step.ravel() * unit[rows.ravel().astype(int)]
                )
            chance = np.clip(some.cdf(value), 1e-300, 1 - 1e-16)
            return ndtri(chance).reshape(step.shape) - wanted[rows.astype(int)]

        wanted = np.broadcast_to(ndtri(level), self.location.shape)
        unit = np.hypot(self.scale, self.transition(self.link.inverse(self.location)).width)
        rows, result = np.flatnonzero(np.isfinite(self.location)), np.full(len(unit), np.nan)
        if rows.size:
            start = wanted[rows]
            bracket = bracket_root(gap, start - 0.6, start + 0.6, args=(rows,)).bracket
            found = find_root(gap, bracket, args=(rows,), tolerances={"xatol": 1e-5, "fatol": 1e-5})
            result[rows] = self.location[rows] + found.x * unit[rows]
        return result
