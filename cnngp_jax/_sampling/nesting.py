"""How the sites of a space-time process lie among those of the lasting one."""

from typing import NamedTuple

import numpy as np

from cnngp_jax._geometry.graph import Graph
from cnngp_jax._types import Array, Floats, Ints

# Bins of the lags in time, by the share of them that is shorter. The shortest matter most.
_EDGES = np.r_[0, 2.0 ** np.arange(-6, 1)]
LAG_SHARES = np.diff(_EDGES)
_PAIRS = 20_000


class Nesting(NamedTuple):
    """It steers the joint moves, and never the posterior."""

    parent: Array  # (n,) each site's slot in the lasting process
    gaps: Array  # (dimensions, lasting sites) from each to its nearest neighbour
    lags: Array  # (bins,) in time, between the visits to near sites

    @classmethod
    def of(cls, lasting: Graph, parent: Ints, times: Floats) -> "Nesting":
        gaps = lasting.points - lasting.points[lasting.neighbors[:, 0]]
        gaps[lasting.sequence[0]] = np.ptp(lasting.points, axis=0)
        rng, counts = np.random.default_rng(0), np.bincount(parent)
        first = rng.integers(len(parent), size=_PAIRS)
        near = lasting.neighbors[parent[first], rng.integers(lasting.m, size=_PAIRS)]
        second = np.argsort(parent)[np.cumsum(counts)[near] - 1 - rng.integers(counts[near])]
        lags = np.quantile(np.abs(times[first] - times[second]), _EDGES[1:] - LAG_SHARES / 2)
        return cls(parent, np.ascontiguousarray(gaps.T), lags)
