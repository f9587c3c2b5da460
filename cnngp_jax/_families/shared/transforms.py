"""What a formula's left side does to its column, and how to undo it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from cnngp_jax._types import Floats


@dataclass(frozen=True)
class Transform:
    """The logarithm of z + shift to some base, or with no base its square root.

    A modelled value below zero is no root, and stands for the least z.
    """

    base: float | None
    shift: float = 0.0

    def forward(self, z: Floats) -> Floats:
        moved = z + self.shift
        return np.log(moved) / np.log(self.base) if self.base else np.sqrt(moved)

    def inverse(self, y: Floats) -> Floats:
        return (np.exp(y * np.log(self.base)) if self.base else np.maximum(y, 0) ** 2) - self.shift

    def log_slope(self, y: Floats) -> Floats:
        """Of `forward`, at the z that gives y."""
        with np.errstate(divide="ignore"):
            rate = np.log(self.base or 1)
            return -y * rate - np.log(rate) if self.base else -np.log(2 * y)

    def mean(self, location: Floats, variance: Floats) -> Floats:
        """Of z, where y is normal."""
        if self.base:
            return self.inverse(location + variance * np.log(self.base) / 2)
        sd = np.sqrt(variance) + np.finfo(float).tiny ** 0.25
        edge = location * sd * np.exp(-((location / sd) ** 2) / 2) / np.sqrt(2 * np.pi)
        return (location**2 + variance) * ndtr(location / sd) + edge - self.shift
