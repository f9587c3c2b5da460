"""The parabola that stands for each row's log likelihood, as a function of its eta.

Laplace's own touches at the mode, where a binary row's is far too flat. This one is the parabola
that gives eta the same mean and variance as the row's true likelihood would, given all other rows.
That is expectation propagation (Minka 2001), and for normal noise it is exact.
"""

from typing import NamedTuple, cast

import numpy as np
from scipy.special import softmax

from cnngp_jax._infer.components.noise import NoiseMove
from cnngp_jax._infer.target import Target
from cnngp_jax._model.families.support import HostGiven
from cnngp_jax._model.parameters import Values
from cnngp_jax._runtime.types import Floats

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
_NODES, _WEIGHTS = _NODES[:, None], _WEIGHTS[:, None] / _WEIGHTS.sum()
# Of the precision that the other rows give a row's eta. A heavy tail's curvature can be negative.
_LEAST_SHARE = 1e-3


class Parabolas(NamedTuple):
    """By row."""

    mean: Floats  # of eta, less the offset
    slope: Floats  # there
    curvature: Floats
    others: Floats  # the variance of eta given only the other rows

    @classmethod
    def first(cls, target: Target, values: Values) -> "Parabolas":
        """About each row's own value."""
        y, given = np.asarray(target.response), _given(target, values)
        eta = target.family.working_response(y, given)
        slope, curvature = target.family.slope_and_curvature(y, eta, given)
        curvature = np.maximum(curvature, _LEAST_SHARE * curvature.mean())
        return cls(eta - target.offset, slope, curvature, 1 / curvature)

    @property
    def variance(self) -> Floats:
        return self.others / (1 + self.others * self.curvature)

    def moved_to(self, mean: Floats) -> "Parabolas":
        return self._replace(mean=mean, slope=self.slope - self.curvature * (mean - self.mean))

    def refitted(self, target: Target, values: Values) -> "Parabolas":
        if target.family.quadratic:
            y, eta = np.asarray(target.response), self.mean + target.offset
            slope, curvature = target.family.slope_and_curvature(y, eta, _given(target, values))
            return self._replace(slope=slope, curvature=curvature)
        weights, variance = self._tilted(self.heights(target, values)), self.variance
        shift = np.sum(weights * _NODES, axis=0)
        # Where the parabola is far off, all weight is on one node, which says nothing of a width.
        spread = np.clip(np.sum(weights * (_NODES - shift) ** 2, axis=0), 0.3, 3) * variance
        curvature = np.maximum(
            self.curvature + 1 / spread - 1 / variance, _LEAST_SHARE / self.others
        )
        pull = shift * np.sqrt(variance) * (curvature + 1 / self.others)
        return self._replace(slope=self.slope + pull, curvature=curvature)

    def heights(self, target: Target, values: Values) -> Floats:
        """Of the true log likelihood. Shape (nodes, rows)."""
        eta = self.mean + target.offset + np.sqrt(self.variance) * _NODES
        return target.family.host_log_density(
            np.asarray(target.response), eta, _given(target, values)
        )

    def score(self, heights: Floats, rises: Floats, pulls: Floats) -> tuple[float, Floats]:
        """Of a parameter under which the heights have those derivatives. See `Normal.score`."""
        rises, variance = np.nan_to_num(rises, posinf=0, neginf=0), self.variance
        bend = -np.sum(_WEIGHTS * (_NODES**2 - 1) * rises, axis=0) / variance
        growth = np.clip(bend / self.curvature, -2, 2)
        of_data = (
            np.sum(self.mean_of(heights, rises)) + growth @ (self.curvature * variance - 1) / 2
        )
        return float(of_data), -(growth / self.curvature) @ pulls**2 / 2

    def mean_of(self, heights: Floats, at_nodes: Floats) -> Floats:
        """By row, over its eta."""
        return np.sum(self._tilted(heights) * np.nan_to_num(at_nodes, posinf=0, neginf=0), axis=0)

    def _tilted(self, heights: Floats) -> Floats:
        """The nodes' weights, with the true likelihood in the place of the parabola."""
        steps = np.sqrt(self.variance) * _NODES
        excess = np.nan_to_num(heights, nan=-1e300, neginf=-1e300) - steps * (
            self.slope - self.curvature * steps / 2
        )
        return softmax(excess + np.log(_WEIGHTS), axis=0)


def _given(target: Target, values: Values) -> HostGiven:
    noises = (
        each.effect(values, np.zeros(1))
        for each in target.components
        if isinstance(each, NoiseMove)
    )
    return cast(HostGiven, target.with_effects(noises).given(values))
