"""Predictive laws by quadrature: any family's, mixed over a normal linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Protocol, Self

import numpy as np
from scipy.optimize.elementwise import bracket_root, find_root
from scipy.special import ndtri

from cnngp_jax._model.families.links import LOG, Link
from cnngp_jax._model.families.quadrature import (
    Transition,
    even_nodes,
    legendre_nodes,
    log_mean_density,
    mean_chance,
)
from cnngp_jax._model.families.support import HostGiven, Support
from cnngp_jax._runtime.types import Bools, Floats, Ints

_ROWS_AT_ONCE = 8192
_CRPS_POINTS = 64

# From the median outwards, in interquartile ranges on the link's scale.
_CRPS_EDGES = np.array([0, 0.6, 1.3, 2.5, 5, 12, 40])[:, None]


class Law(Protocol):
    """What is needed of a `Likelihood`."""

    @property
    def link(self) -> Link: ...
    @property
    def support(self) -> Support: ...
    def host_log_density(self, y: Floats, eta: Floats, given: HostGiven) -> Floats: ...
    def host_moments(self, eta: Floats, given: HostGiven) -> Floats: ...
    def cdf(self, y: Floats, eta: Floats, given: HostGiven, upper: bool) -> Floats: ...
    def transition(self, y: Floats, given: HostGiven) -> Transition: ...
    def typical(self, mean: Floats, sd: Floats, given: HostGiven) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True)
class IntegratedMarginals:
    """Every array has an entry for each row. Any offset is in `location`."""

    law: Law
    location: Floats
    scale: Floats
    given: HostGiven

    def at(self, rows: slice | Ints | Bools) -> Self:
        given = {name: values[rows] for name, values in self.given.items()}
        return type(self)(self.law, self.location[rows], self.scale[rows], given)

    def moments(self) -> tuple[Floats, Floats]:
        def of_rows(some: Self, _: Floats) -> Floats:
            points, weights = even_nodes(some.scale, 2 * (self.law.link == LOG))
            means, variances = self.law.host_moments(
                some.location + points * some.scale, some.given
            )
            mean = np.sum(weights * means, axis=0)
            return np.stack([mean, np.sum(weights * (variances + (means - mean) ** 2), axis=0)])

        mean, variance = self._by_rows(of_rows, 0.0)
        return mean, np.sqrt(np.maximum(variance, 0))

    def cdf(self, values: Floats | float, upper: bool = False) -> Floats:
        """The chance of at most each value or, if `upper`, of more."""

        def of_rows(some: Self, y: Floats) -> Floats:
            chance = partial(self.law.cdf, y, given=some.given, upper=upper)
            return mean_chance(
                chance, some.location, some.scale, self.law.transition(y, some.given)
            )

        return self._by_rows(of_rows, values)

    def log_density(self, observed: Floats) -> Floats:
        def of_rows(some: Self, y: Floats) -> Floats:
            density = partial(self.law.host_log_density, y, given=some.given)
            transition = self.law.transition(y, some.given)
            return log_mean_density(density, some.location, some.scale, transition)

        return self._by_rows(of_rows, observed)

    def pit(self, observed: Floats) -> Floats:
        return self.law.support.random_level(self.cdf, observed, {})

    def _by_rows(self, function: Callable[[Self, Floats], Floats], y: Floats | float) -> Floats:
        starts, y = (
            range(0, len(self.location) or 1, _ROWS_AT_ONCE),
            np.full(self.location.shape, y),
        )
        parts = (slice(start, start + _ROWS_AT_ONCE) for start in starts)
        return np.concatenate([function(self.at(rows), y[rows]) for rows in parts], axis=-1)


@dataclass(frozen=True)
class ContinuousMarginals(IntegratedMarginals):
    def quantile(self, level: Floats | float) -> Floats:
        level, atom = np.full(self.location.shape, level), self._atom()
        result = np.where(np.isnan(self.location), np.nan, self.law.support.low)
        rows = np.flatnonzero(level > atom)
        result[rows] = self._link.inverse(self.at(rows)._linked_quantile(level[rows]))
        return result

    def exceedance(self, threshold: Floats | float) -> Floats:
        return self.cdf(threshold, upper=True)

    def losses(self, observed: Floats) -> dict[str, Floats]:
        """The CRPS is |y - c|, plus the squared tails about any c, less twice the tail up to y."""
        atom = np.minimum(self._atom(), 1 - 1e-9)
        low, high = (self._linked_quantile(atom + (1 - atom) * each) for each in (0.25, 0.75))
        with np.errstate(divide="ignore"):
            center, linked = (low + high) / 2, self._link.forward(observed)
        total = np.abs(observed - self._link.inverse(center))
        for side in (-1, 1):
            edges = (high - low) * _CRPS_EDGES
            reach = np.clip(side * (linked - center), 0, edges[-1])
            for step, weight in zip(*legendre_nodes(np.vstack([edges, reach]), 3), strict=True):
                with np.errstate(all="ignore"):
                    tail = self.cdf(self._link.inverse(center + side * step), upper=side > 0)
                    part = weight * self._stretch(center + side * step) * tail
                total += np.where(tail > 0, part * (tail - 2 * (step < reach)), 0)
        return {"crps": total}

    @property
    def _link(self) -> Link:
        return self.law.support.coordinate

    def _atom(self) -> Floats:
        return self.cdf(self.law.support.low) if self.law.support.atom else 0 * self.location

    def _linked_quantile(self, level: Floats | float) -> Floats:
        """On the normal's scale the CDF is nearly straight, so a few steps find it."""

        def gap(step: Floats, rows: Ints) -> Floats:
            own = rows.ravel().astype(int)
            with np.errstate(over="ignore"):
                value = self._link.inverse(middle[own] + step.ravel() * unit[own])
            chance = np.clip(self.at(own).cdf(value), 1e-300, 1 - 1e-16)
            return ndtri(chance).reshape(step.shape) - wanted[rows.astype(int)]

        wanted = np.broadcast_to(ndtri(level), self.location.shape)
        middle, unit = self.law.typical(self.location, self.scale, self.given)
        rows, result = np.flatnonzero(np.isfinite(self.location)), np.full(len(unit), np.nan)
        if rows.size:
            start = wanted[rows]
            bracket = bracket_root(gap, start - 0.6, start + 0.6, args=(rows,)).bracket
            found = find_root(gap, bracket, args=(rows,), tolerances={"xatol": 1e-5, "fatol": 1e-5})
            result[rows] = middle[rows] + found.x * unit[rows]
        return result

    def _stretch(self, linked: Floats) -> Floats:
        """The derivative of the link's inverse."""
        step = 1e-5 * np.maximum(np.abs(linked), 1)
        return (self._link.inverse(linked + step) - self._link.inverse(linked - step)) / (2 * step)


@dataclass(frozen=True)
class CountMarginals(IntegratedMarginals):
    @property
    def most(self) -> Floats | float:
        return self.law.support.upper(self.given)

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

    def losses(self, observed: Floats) -> dict[str, Floats]:
        return {"crps": self._crps(observed), "log_loss": -self.log_density(observed)}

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
class BinomialMarginals(CountMarginals):
    def losses(self, observed: Floats) -> dict[str, Floats]:
        chance, share = self.moments()[0] / self.most, observed / self.most
        brier = share * (1 - chance) ** 2 + (1 - share) * chance**2
        return super().losses(observed) | {"brier": brier}
