"""The plausible range of theta, and whether the approximation holds across it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cnngp_jax._approximation.anchored import Anchored, CannotFactor
from cnngp_jax._approximation.divergence import divergence
from cnngp_jax._approximation.exact import Exact
from cnngp_jax._approximation.geometry import Clustering, Geometry
from cnngp_jax._approximation.sharing import Sharing
from cnngp_jax._geometry.graph import Graph
from cnngp_jax._sampling.target import Covariance
from cnngp_jax._types import Array, Floats, Ints

# The anchor is built for a wider range than it is checked on, so that chance seldom moves it.
_MARGIN = 1.6
_LEAST_REACH = 0.15
# The KL that will do until the last check of the warm-up.
_PASSABLE = 0.2
# With no more sites than this, factoring them all takes a few milliseconds.
_FEW_SITES = 300


class Range(NamedTuple):
    """The centre of a sample of theta, and its 2.5% and 97.5% points on each principal axis."""

    center: Floats  # (q,)
    tails: Floats  # (q, 2, q)

    @classmethod
    def of(cls, theta: Array) -> "Range":
        theta = np.asarray(theta).reshape(int(np.prod(theta.shape[:-1])), theta.shape[-1])
        center = np.median(theta, axis=0)
        deviations = theta - center
        axes = np.linalg.eigh(deviations.T @ deviations)[1].T
        tails = [np.outer(np.quantile(deviations @ axis, [0.025, 0.975]), axis) for axis in axes]
        return cls(center, center + np.reshape(tails, (len(axes), 2, len(axes))))


def divergences(
    geometry: Geometry, covariance: Covariance, plausible: Range
) -> tuple[float, float]:
    """The KL from the NNGP at the centre, and the largest at any tail."""
    points = [plausible.center, *(point for pair in plausible.tails for point in pair)]
    kernels = map(covariance.host_kernel_at, points)
    values = [divergence(geometry._graph, geometry._sharing, kernel) for kernel in kernels]
    return values[0], max(values[1:], default=values[0])


def total_divergences(
    geometries: Sequence[Geometry], covariances: Sequence[Covariance], thetas: Sequence[Array]
) -> tuple[float, float]:
    """The same, summed over the processes, given draws of each one's theta."""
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
) -> Geometry:
    """Unless it is `final`, the approximation only has to carry the chains to the posterior."""

    def geometry(sharing: Sharing, used: Clustering) -> Geometry:
        return Geometry(site_index, used, graph, sharing)

    if not isinstance(clustering, Anchored):
        return geometry(*clustering._share(graph))
    few_sites = len(graph.sequence) <= _FEW_SITES and clustering.n_clusters is None
    if few_sites or not plausible.center.size:
        return geometry(*Exact()._share(graph))
    if clustering.kernel is not None:
        return reanchored(geometry(*clustering._share(graph)), covariance, plausible, final)
    return geometry(*_anchor_on(graph, covariance, clustering, plausible, final))


def reanchored(
    geometry: Geometry, covariance: Covariance, plausible: Range, final: bool
) -> Geometry:
    """The same one, unless it is too far from the NNGP somewhere in the range."""
    clustering = geometry.clustering
    if not isinstance(clustering, Anchored):
        return geometry
    center, tails = divergences(geometry, covariance, plausible)
    # A given kappa may be too small for the tolerance wherever the anchor is.
    worst = center if clustering.n_clusters else max(center, tails)
    if worst <= (clustering.tolerance if final else max(clustering.tolerance, _PASSABLE)):
        return geometry
    sharing, used = _anchor_on(geometry._graph, covariance, clustering, plausible, final)
    return replace(geometry, clustering=used, _sharing=sharing)


def _anchor_on(
    graph: Graph, covariance: Covariance, clustering: Anchored, plausible: Range, final: bool
) -> tuple[Sharing, Clustering]:
    """Anchor amid the range, with edges somewhat beyond its tails."""
    middle = plausible.center + np.sum(plausible.tails.mean(axis=1) - plausible.center, axis=0)
    anchor = covariance.host_kernel_at(middle)
    axes = []
    for (low, high), unit in zip(plausible.tails, np.eye(len(middle)), strict=True):
        reach = _MARGIN * (high - low) / 2
        length = float(np.linalg.norm(reach))
        reach = _LEAST_REACH * unit if length < 1e-9 else reach * max(1, _LEAST_REACH / length)
        axes.append(
            covariance.host_kernel_at(middle + reach)._unconstrained() - anchor._unconstrained()
        )
    # A rough pilot or drifting chains overstate the range, and must not commit us to many clusters.
    budget = None if final else max(64, len(graph.sequence) // 50)
    # The posterior may end where the kernel ceases to be a covariance, which the margin oversteps.
    for share in (1, 1 / _MARGIN, 0.25):
        with suppress(CannotFactor):
            return replace(clustering, kernel=anchor)._share(graph, share * np.array(axes), budget)
    return Exact()._share(graph)
