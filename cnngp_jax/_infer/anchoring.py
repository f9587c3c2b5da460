"""The plausible range of theta, and whether the approximation holds across it.

The anchored cNNGP is exact at its anchor. During warm-up the anchor moves to where the chains went,
and its fields are made again wherever the KL from the NNGP has grown. See docs/method.md.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cnngp_jax._gp.anchored import Anchored, snapshot_count
from cnngp_jax._gp.geometry import BareGeometry, Clustering
from cnngp_jax._gp.graph import Graph
from cnngp_jax._gp.host import divergence
from cnngp_jax._gp.interpolation import CannotFactor
from cnngp_jax._gp.sharing import Exact, Sharing
from cnngp_jax._model.packing import Covariance
from cnngp_jax._model.parameters import Values
from cnngp_jax._runtime.types import Array, Floats, Ints

# The share of the draws that the range holds.
_HELD = 0.98
# The fields are made for a wider range than they are checked on, so that chance seldom moves them.
_MARGINS = (1.7, 1.25)
_LEAST_REACH = 0.15
# The KL that will do until the last check of the warm-up.
_PASSABLE = 0.2
# With no more sites than this, factoring them all takes a few milliseconds.
_FEW_SITES = 300
# Signs of little spatial pattern: a log decay that spans so much, or comes so near its upper end.
_VAGUE, _NOISE_LIKE = 4.0, 2.5
_CHEAP_SITES, _FAR_DECAYS, _FARTHEST = 1000, 21, 9.0
# Else they cover the tail towards long ranges, which takes no more than one block of fields.
_MOST_FOR_TAIL, _TAIL = 50_000, (-2.0, 0.4)
_FINER, _WEAK_IN_TIME = 1.2, 1.2


class Range(NamedTuple):
    """Draws of theta: the most central, and then each as far as can be from those before it."""

    center: Floats  # (q,)
    spread: Floats  # (count, q)

    @classmethod
    def of(cls, theta: Array) -> "Range":
        q = theta.shape[-1]
        theta = np.asarray(theta).reshape(int(np.prod(theta.shape[:-1])), q)
        deviations = theta - np.median(theta, axis=0)
        variances, axes = np.linalg.eigh(deviations.T @ deviations)
        points = deviations @ axes / np.sqrt(np.abs(variances) + 1e-12)
        held = np.argsort(np.sum(points**2, axis=1), kind="stable")[: 1 + int(_HELD * len(theta))]
        chosen, gaps = [held[0]], np.full(len(held), np.inf)
        for _ in range(snapshot_count(q) // 2):
            gaps = np.minimum(gaps, np.sum((points[held] - points[chosen[-1]]) ** 2, axis=1))
            chosen.append(held[gaps.argmax()])
        return cls(theta[chosen[0]], theta[chosen[1:]])

    def tails(self, margin: float = 1.0) -> Floats:
        return self.widened(margin)[: 2 * len(self.center) + 1]

    def widened(self, margin: float) -> Floats:
        """A curved range does not lie within its own enlargement, so it has both."""
        steps = _LEAST_REACH * np.eye(len(self.center))
        wide = np.vstack([margin * (self.spread - self.center), steps, -steps])
        return np.vstack([self.center + wide, self.spread])


def divergences(
    geometry: BareGeometry, covariance: Covariance, plausible: Range
) -> tuple[float, float]:
    """The KL from the NNGP at the centre, and the largest in the tails."""
    center, *tails = _at(geometry, covariance, [plausible.center, *plausible.tails()])
    return center, max(tails)


def _at(geometry: BareGeometry, covariance: Covariance, points: list[Floats]) -> list[float]:
    kernels = list(map(covariance.allowed_kernel_near, points))
    return divergence(geometry._graph, geometry._sharing, kernels)


def total_divergences(
    geometries: Sequence[BareGeometry], covariances: Sequence[Covariance], values: Values
) -> tuple[float, float]:
    """The same, summed over the processes, given draws of their parameters."""
    thetas = (each.theta_of(values) for each in covariances)
    center, tails = np.sum(
        list(map(divergences, geometries, covariances, map(Range.of, thetas))), axis=0
    )
    return float(center), float(tails)


def first_geometry(
    graph: Graph,
    site_index: Ints,
    covariance: Covariance,
    clustering: Clustering,
    plausible: Range,
    final: bool,
) -> BareGeometry:
    """Unless it is `final`, the approximation only has to carry the chains to the posterior."""

    def geometry(sharing: Sharing, used: Clustering) -> BareGeometry:
        return BareGeometry(site_index, used, graph, sharing)

    if not isinstance(clustering, Anchored):
        return geometry(*clustering._share(graph))
    few_sites = len(graph.sequence) <= _FEW_SITES and clustering.n_clusters is None
    if few_sites or not plausible.center.size:
        return geometry(*Exact()._share(graph))
    if clustering.kernel is not None:
        return reanchored(geometry(*clustering._share(graph)), covariance, plausible, final)
    return geometry(*_anchor_on(graph, covariance, clustering, plausible, final))


def reanchored(
    geometry: BareGeometry, covariance: Covariance, plausible: Range, final: bool
) -> BareGeometry:
    """The same one, unless it is too far from the NNGP somewhere in the range."""
    clustering = geometry.clustering
    if not isinstance(clustering, Anchored):
        return geometry
    # The draws to come will reach further than those so far.
    far = _far_decays(geometry._graph, covariance, plausible)[::5]
    worst = max(_at(geometry, covariance, [*plausible.tails(_MARGINS[-1]), *far]))
    if worst <= (clustering.tolerance if final else max(clustering.tolerance, _PASSABLE)):
        return geometry
    sharing, used = _anchor_on(geometry._graph, covariance, clustering, plausible, final)
    return replace(geometry, clustering=used, _sharing=sharing)


def _anchor_on(
    graph: Graph, covariance: Covariance, clustering: Anchored, plausible: Range, final: bool
) -> tuple[Sharing, Clustering]:
    clustering = replace(clustering, kernel=covariance.allowed_kernel_near(plausible.center))
    wide, narrow = map(plausible.widened, _MARGINS)
    far = [
        _far_decays(graph, covariance, plausible),
        *[_whole_map(covariance, plausible)] * (not final),
    ]
    for points in (np.vstack([wide, *far]), narrow):
        kernels = list(map(covariance.allowed_kernel_near, points))
        with suppress(CannotFactor):
            # A rough pilot or drifting chains overstate the range, and must not cost many clusters.
            sharing, used = clustering._share(graph, kernels, thrifty=not final)
            if sharing.cluster is not None or points is narrow:
                return sharing, used
    return Exact()._share(graph)


def _far_decays(graph: Graph, covariance: Covariance, plausible: Range) -> Floats:
    """Points along phi, which the chains may reach only after warm-up."""
    points, n = np.tile(plausible.center, (_FAR_DECAYS, 1)), len(graph.sequence)
    name = "phi_time" if "phi_time" in covariance.sampled else "phi"
    if name not in covariance.sampled:
        return points[:0]
    j, ends = covariance.sampled.index(name), covariance.ends(name)
    seen = plausible.spread[:, j]
    if name == "phi_time":  # It matters in proportion to phi, so that must vary too.
        points = np.resize(plausible.widened(_MARGINS[-1]), points.shape)
        points[:, j] = plausible.center[j]
    if np.ptp(seen) > _VAGUE or seen.max() > ends[1] - _NOISE_LIKE or n <= _CHEAP_SITES:
        reach = np.clip(ends - points[0, j], -_FARTHEST, _FARTHEST)  # to any second mode
    elif len(plausible.center) == 1 and n <= _MOST_FOR_TAIL:
        points, reach = points[:6], np.array(_TAIL)
    else:
        return points[:0]
    points[:, j] += (steps := np.linspace(reach[0], reach[1], len(points)))
    if name == "phi_time" and "phi" in covariance.sampled:
        # The slower the change, the nearer the visits that tell of it, and the finer it can be.
        points[::2, covariance.sampled.index("phi")] += np.clip(-steps[::2] / 2, 0, _FINER)
    return points


def _whole_map(covariance: Covariance, plausible: Range) -> Floats:
    """A weak space-time process can have a second mode, as a level of the whole map at each time.

    Warm-up could not find it under an approximation that fails there.
    """
    points = np.resize(plausible.spread, (_FAR_DECAYS, len(plausible.center)))
    if not {"phi", "phi_time"} <= set(covariance.sampled):
        return points[:0]
    j, k = map(covariance.sampled.index, ("phi", "phi_time"))
    if np.ptp(plausible.spread[:, j]) < _WEAK_IN_TIME:
        return points[:0]
    longest = max(covariance.ends("phi")[0], plausible.center[j] - _FARTHEST)
    points[:, j] = np.linspace(plausible.center[j], longest, len(points))
    points[::2, k] = min(covariance.ends("phi_time")[1] - 1, plausible.center[k] + _VAGUE)
    return points
