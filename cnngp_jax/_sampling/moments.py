"""Running summaries of w, which is too large to keep for every draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cnngp_jax._types import Array, Scalar


class Moments(NamedTuple):
    mean: Array
    variance: Array  # dividing by the count

    def at(self, sites: Array) -> "Moments":
        """In another order of the sites."""
        return Moments(self.mean[sites], self.variance[sites])

    def with_draw(self, value: Array, weight: Scalar) -> "Moments":
        """Welford's update. `weight` is one over the count of draws, this one included."""
        deviation = value - self.mean
        variance = (1 - weight) * (self.variance + weight * deviation**2)
        return Moments(self.mean + weight * deviation, variance)

    @classmethod
    def pooled(cls, chains: Sequence["Moments"]) -> "Moments":
        """Of all draws, from those of equally long chains."""
        means, variances = np.stack([np.stack(each) for each in chains], axis=1)
        return cls(means.mean(0), variances.mean(0) + means.var(0))
