"""A factor of the default priors that keeps the parts of a space-time model distinct.

Where neighbouring visits hardly correlate, a process imitates the noise. That depends on its decays
in space and in time together, so no bound on either would do. And a space-time process that hardly
changes imitates the lasting one. Each imitation is a further mode, in which the two swap roles.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from cnngp_jax._kernels.base import Kernel
from cnngp_jax._types import Array, Floats

_PROBES = 64
# How much a lag in time counts, where the whole span and the whole area count alike.
_RATIOS = 4.0 ** np.arange(-4, 6)
# At this mean correlation with the nearest visit the prior has fallen by one nat. It falls fast.
_FAINT, _STEEPNESS = 0.43, 6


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
