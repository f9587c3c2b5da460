"""A process's kernel and priors, and theta: the scale on which its correlation is sampled."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from cnngp_jax._kernels.base import Kernel, from_free, is_angle, library_for, to_free
from cnngp_jax._kernels.distinctness import Distinctness
from cnngp_jax._types import Array, Floats

# None for a parameter that is held at its starting value.
Prior: TypeAlias = Distribution | None

# The log of the factor by which the decays of a sum's parts are kept apart, and how softly.
_LEAST_GAP, _SOFTNESS = 0.4, 0.04


class Covariance(NamedTuple):
    """theta has an entry for each of `sampled`: its logarithm, or an angle as it stands.

    But for each of `turns`, the angle and its two decays give way to the matrix logarithm of their
    metric, which is smooth at isotropy. Its traceless part is divided by the root of its size, so
    that the Jacobian is constant.
    """

    kernel: Kernel  # holds the values of the correlation parameters that are not sampled
    priors: dict[str, Prior]  # of those that are
    variance_prior: Prior
    turns: dict[str, float]  # by angle, the middle of the quarter turn that it is sampled in
    gaps: tuple[dict[str, float], ...] = ()  # weights of log decays, whose sum is kept positive
    distinctness: Distinctness | None = None

    @property
    def sampled(self) -> list[str]:
        return sorted(self.priors)

    def free_at(self, theta: Array) -> dict[str, Array]:
        """Each parameter as `to_free` gives it."""
        free, xp = {name: theta[..., i] for i, name in enumerate(self.sampled)}, library_for(theta)
        for angle, middle in self.turns.items():
            first, second = decays_of(angle)
            across, mean, along = free[angle], free[first], free[second]
            sign = xp.where(along < 0, -1, 1)
            half = sign * (along**2 + across**2)
            turn = xp.arctan2(sign * across, sign * along) / 2
            free |= {angle: middle + turn, first: mean - half, second: mean + half}
        return free

    def values_at(self, theta: Array) -> dict[str, Array]:
        return {name: from_free(name, free) for name, free in self.free_at(theta).items()}

    def theta(self, values: Mapping[str, Array | float]) -> Array:
        """The inverse of `values_at`. Shape (..., q)."""
        free = {name: to_free(name, values[name]) for name in self.sampled}
        xp = library_for(*free.values())
        for angle, middle in self.turns.items():
            first, second = decays_of(angle)
            half, turn = (free[second] - free[first]) / 2, 2 * (free[angle] - middle)
            size, mean = xp.sign(half) * xp.sqrt(abs(half)), free[first] + half
            free |= {angle: size * xp.sin(turn), first: mean, second: size * xp.cos(turn)}
        theta: Array = xp.stack(xp.broadcast_arrays(*free.values()), -1) if free else np.zeros(0)
        return theta

    def kernel_at(self, theta: Array) -> Kernel:
        return self.kernel._with(self.values_at(theta))

    def host_kernel_at(self, theta: Array) -> Kernel:
        """With plain numbers for parameters."""
        return jax.tree.map(float, self.kernel_at(theta))

    def allowed_kernel_near(self, theta: Array) -> Kernel:
        """The same, with each held to what its prior allows."""
        free = self.free_at(np.asarray(theta))
        values = {name: from_free(name, np.clip(free[name], *self.ends(name))) for name in free}
        return jax.tree.map(float, self.kernel._with(values))

    def ends(self, name: str) -> Floats:
        """Of what a parameter's prior allows, as `to_free` gives them."""
        support = getattr(self.priors[name], "support", None)
        low, high = (
            getattr(support, "lower_bound", -np.inf),
            getattr(support, "upper_bound", np.inf),
        )
        ends = np.array([low, high], dtype=float)
        return ends if is_angle(name) else np.log(np.maximum(ends, 1e-300))

    def bounds(self) -> Floats:
        """Of theta, roughly. Shape (q, 2)."""
        ends = {name: self.ends(name) for name in self.sampled}
        for angle in self.turns:
            ends[angle] = ends[decays_of(angle)[1]] = np.array([-1.5, 1.5])
        return np.reshape(list(ends.values()), (-1, 2))

    def first_share(self, theta: Array) -> Array | float:
        """Of `sigma_sq`, that of a sum's first part, as far as the ratios are sampled."""
        values = self.values_at(theta)
        return 1 / (1 + sum(values[name] for name in values if name.startswith("ratio_")))

    def order_log_prior(self, theta: Array) -> Array:
        """It keeps the parts of a sum from swapping. A hard wall would stop NUTS."""
        free, total = self.free_at(theta), jnp.zeros(())
        for weights in self.gaps:
            gap = sum(weight * free[name] for name, weight in weights.items())
            total += jax.nn.log_sigmoid((gap - _LEAST_GAP) / _SOFTNESS)
        return total


def decays_of(angle: str) -> tuple[str, str]:
    return angle.replace("angle", "phi_1"), angle.replace("angle", "phi_2")
