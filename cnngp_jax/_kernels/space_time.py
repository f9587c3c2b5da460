"""The kernel of the process that changes with time. Time is the last coordinate."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from cnngp_jax._kernels.base import Kernel, Lags, Parameter, root_of, without_variance
from cnngp_jax._types import Array, Floats

# Times that hold fewer sites than this could not tell a pattern of their own from noise.
_SITES_A_STEP = 20


class SpaceTime(Kernel):
    """`inner`'s profile at the root of its own squared distance plus `(phi_time * lag)^2`.

    Unlike under a product of two kernels, the nearest sites in that distance screen off the rest.
    """

    phi: None = None  # type: ignore[assignment]  # `inner` has the decays in space.
    inner: Kernel
    phi_time: Parameter = 1.0

    @classmethod
    def like(cls, kernel: Kernel) -> "SpaceTime":
        """Of a sum, it takes the first part's form."""
        return cls(inner=without_variance(kernel._terms()[0]))

    def correlation(self, lags: Lags) -> Array:
        squares = self.inner._squared_distance(lags[:-1]) + jnp.square(self.phi_time * lags[-1])
        return self.inner.profile(root_of(squares))

    @property
    def _smooth(self) -> bool:
        return self.inner._smooth

    def _coordinates(self) -> list[Parameter]:
        return [*self.inner._coordinates(), self.phi_time]

    def _metric(self, dimensions: int) -> Floats:
        in_space = self.inner._metric(dimensions - 1)
        if in_space is None:
            in_space = np.eye(dimensions - 1) * np.array(self.inner.phi, dtype=float)
        return block_diag(in_space, float(self.phi_time))

    def _neighbor_metric(self, sites: Floats) -> Floats:
        """With no neighbours at other times, nothing could show that they are alike after all."""
        slower = replace(self, phi_time=min(float(self.phi_time), 1 / time_step(sites[:, -1])))
        return slower._metric(sites.shape[1])


def time_step(times: Floats) -> float:
    """The usual short gap between surveys. Scattered times count as surveys of a few sites each."""
    ordered = np.sort(times)
    lag = min(_SITES_A_STEP, len(ordered) - 1)
    gaps = ordered[lag:] - ordered[:-lag]
    return float(np.quantile(gaps[gaps > 0], 0.25, method="lower"))
