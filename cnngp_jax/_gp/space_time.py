"""The kernel of a process that changes with time, which is its last coordinate.

`Distinctness` is a factor of the default priors. Where neighbouring visits hardly correlate, a
process imitates the noise. That depends on its decays in space and in time together, so no bound on
either would do. And a space-time process that hardly changes imitates the lasting one. Each
imitation is a further mode, in which the two swap roles.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import KDTree

from cnngp_jax._gp.kernel import Kernel, Lags, Number, root_of, without_variance
from cnngp_jax._runtime.types import Array, Floats

# Times that hold fewer sites than this could not tell a pattern of their own from noise.
_SITES_A_STEP = 20
_PROBES = 64
# How much a lag in time counts, where the whole span and the whole area count alike.
_RATIOS = 4.0 ** np.arange(-4, 6)
# At this mean correlation with the nearest visit the prior has fallen by one nat. It falls fast.
_FAINT, _STEEPNESS = 0.43, 6


class SpaceTime(Kernel):
    """`inner`'s profile at the root of its own squared distance plus `(phi_time * lag)^2`.

    Unlike under a product of two kernels, the nearest sites in that distance screen off the rest.
    """

    phi: None = None  # type: ignore[assignment]  # `inner` has the decays in space.
    inner: Kernel
    phi_time: Number = 1.0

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


class Distinctness(NamedTuple):
    near_lags: Array  # (axes, probes, metrics) from some visits to their nearest in each metric
    usual_lag: Array | None  # (axes,) of one place, at two times drawn evenly from the span

    @classmethod
    def of(cls, visits: Floats) -> "Distinctness":
        ranks = np.linspace(0, len(visits) - 1, _PROBES).astype(int)
        probes, extent, lags = visits[np.lexsort(visits.T)[ranks]], np.ptp(visits, axis=0), []
        for ratio in _RATIOS:
            scale = np.r_[np.ones(len(extent) - 1), ratio * extent[:-1].max() / extent[-1]]
            tree = KDTree(visits * scale, balanced_tree=False)
            lags.append(visits[tree.query(probes * scale, k=2)[1][:, 1]] - probes)
        return cls(np.ascontiguousarray(np.transpose(lags)), np.r_[0 * extent[:-1], extent[-1] / 3])

    def lasting(self) -> "Distinctness":
        """A site that is visited again has a lag of zero, so its own effect is no imitation."""
        return Distinctness(self.near_lags[:-1], None)

    def log_prior(self, kernel: Kernel) -> Array:
        nearest = jnp.mean(jnp.max(kernel.correlation(list(self.near_lags)), axis=1))
        total = -((jnp.log(nearest + 1e-12) / np.log(_FAINT)) ** _STEEPNESS)
        if self.usual_lag is None:
            return total
        return total + 2 * jnp.log1p(-kernel.correlation(list(self.usual_lag)))
