"""The plausible range of theta, and whether the approximation holds across it."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cnngp_jax._approximation.anchored import Anchored, CannotFactor
from cnngp_jax._approximation.divergence import divergence
from cnngp_jax._approximation.exact import Exact
from cnngp_jax._approximation.geometry import Clustering
from cnngp_jax._approximation.sharing import Sharing
from cnngp_jax._geometry.graph import Graph
from cnngp_jax._sampling.target import Field, Target
from cnngp_jax._types import Array

# The anchor is built for a wider range than it is checked on, so that chance seldom moves it.
_MARGIN = 1.6
_LEAST_REACH = 0.15
# The KL that will do until the last check of the warm-up.
_PASSABLE = 0.2
# With no more sites than this, factoring them all takes a few milliseconds.
_FEW_SITES = 300


class Range(NamedTuple):
    """The centre of a sample of theta, and its 2.5% and 97.5% points on each principal axis."""

    center: Array  # (q,)
    tails: Array  # (q, 2, q)

    @classmethod
    def of(cls, theta: Array) -> "Range":
        theta = theta.reshape(int(np.prod(theta.shape[:-1])), theta.shape[-1])
        center = np.median(theta, axis=0)
        deviations = theta - center
        axes = np.linalg.eigh(deviations.T @ deviations)[1].T
        tails = [np.outer(np.quantile(deviations @ axis, [0.025, 0.975]), axis) for axis in axes]
        return cls(center, center + np.reshape(tails, (len(axes), 2, len(axes))))


def divergences(graph: Graph, field: Field, plausible: Range) -> tuple[float, float]:
    """The KL from the NNGP at the centre, and the largest at any tail."""
    points = [plausible.center, *(point for pair in plausible.tails for point in pair)]
    values = [divergence(graph, field.sharing, field.host_kernel_at(point)) for point in points]
    return values[0], max(values[1:], default=values[0])


def total_divergences(
    graph: Graph, target: Target, thetas: tuple[Array, ...]
) -> tuple[float, float]:
    """The same, summed over the fields, given draws of each one's theta."""
    pairs = zip(target.fields, thetas, strict=True)
    center, tails = np.sum([divergences(graph, f, Range.of(theta)) for f, theta in pairs], axis=0)
    return float(center), float(tails)


def initial_sharing(
    graph: Graph, field: Field, clustering: Clustering, plausible: Range, final: bool
) -> tuple[Sharing, Clustering]:
    """Unless it is `final`, the approximation only has to carry the chains to the posterior."""
    if not isinstance(clustering, Anchored):
        return clustering._share(graph)
    few_sites = len(graph.sequence) <= _FEW_SITES and clustering.n_clusters is None
    if few_sites or not plausible.center.size:
        return Exact()._share(graph)
    if clustering.kernel is not None:
        sharing, clustering = clustering._share(graph)
        moved = reanchored(graph, field._replace(sharing=sharing), clustering, plausible, final)
        return moved or (sharing, clustering)
    return _anchor_on(graph, field, clustering, plausible, final)


def reanchored(
    graph: Graph, field: Field, clustering: Clustering, plausible: Range, final: bool
) -> tuple[Sharing, Clustering] | None:
    """A new approximation, if the present one is too far from the NNGP somewhere in the range."""
    if not isinstance(clustering, Anchored):
        return None
    center, tails = divergences(graph, field, plausible)
    # A given kappa may be too small for the tolerance wherever the anchor is.
    worst = center if clustering.n_clusters else max(center, tails)
    if worst <= (clustering.tolerance if final else max(clustering.tolerance, _PASSABLE)):
        return None
    return _anchor_on(graph, field, clustering, plausible, final)


def _anchor_on(
    graph: Graph, field: Field, clustering: Anchored, plausible: Range, final: bool
) -> tuple[Sharing, Clustering]:
    """Anchor amid the range, with edges somewhat beyond its tails."""
    middle = plausible.center + np.sum(plausible.tails.mean(axis=1) - plausible.center, axis=0)
    anchor = field.host_kernel_at(middle)
    axes = []
    for (low, high), unit in zip(plausible.tails, np.eye(len(middle)), strict=True):
        reach = _MARGIN * (high - low) / 2
        length = float(np.linalg.norm(reach))
        reach = _LEAST_REACH * unit if length < 1e-9 else reach * max(1, _LEAST_REACH / length)
        axes.append(field.host_kernel_at(middle + reach)._unconstrained() - anchor._unconstrained())
    # A rough pilot or drifting chains overstate the range, and must not commit us to many clusters.
    budget = None if final else max(64, len(graph.sequence) // 50)
    # The posterior may end where the kernel ceases to be a covariance, which the margin oversteps.
    for share in (1, 1 / _MARGIN, 0.25):
        with suppress(CannotFactor):
            return replace(clustering, kernel=anchor)._share(graph, share * np.array(axes), budget)
    return Exact()._share(graph)
