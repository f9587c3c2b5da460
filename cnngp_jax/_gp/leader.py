"""The clustering of Crisp, Finley and Taylor-Rodriguez: leaders among distance vectors."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from cnngp_jax._gp.graph import Graph, neighborhoods
from cnngp_jax._gp.sharing import Sharing, share
from cnngp_jax._runtime.types import Floats, Ints

_VARIANCE_SHARE = 0.9
_CURVE_SAMPLE = 10_000
_CHUNK = 1024
_LEADERS_AT_ONCE = 128


class RadiusCurve(NamedTuple):
    """The number of leader clusters against the radius, on at most 10,000 sites."""

    radius: Floats
    n_clusters: Ints
    elbow: float


@dataclass(frozen=True)
class Leader:
    """The paper's cNNGP: the sites of a cluster all take their leader's B and F.

    Args:
        radius: How far a site may lie from its leader, in standardised principal components of
            the distances within neighbourhoods. By default, the elbow of `Geometry.radius_curve`.
    """

    radius: float | None = None

    def __post_init__(self) -> None:
        if self.radius is not None and not (isinstance(self.radius, Real) and self.radius > 0):
            raise ValueError(f"radius must be a positive number, not {self.radius!r}.")
        object.__setattr__(self, "radius", self.radius and float(self.radius))

    def _share(self, graph: Graph) -> tuple[Sharing, "Leader"]:
        slots = graph.sequence[graph.m :]
        scores = _principal_scores(graph, slots)
        radius = self.radius or _curve(graph, scores).elbow
        leaders, labels = follow_leaders(map(scores, _chunks(slots)), radius)
        return share(graph, slots[leaders], labels), Leader(radius)


def radius_curve(graph: Graph) -> RadiusCurve:
    return _curve(graph, _principal_scores(graph, graph.sequence[graph.m :]))


def follow_leaders(chunks: Iterable[Floats], radius: float) -> tuple[Ints, Ints]:
    """Hartigan's algorithm: the rows that lead, and the first leader within reach of each row."""
    leaders: list[int] = []
    labels = [np.empty(0, dtype=np.intp)]
    centers, seen = None, 0
    for chunk in chunks:
        centers = chunk[:0] if centers is None else centers
        label = np.empty(len(chunk), dtype=np.intp)
        alone = np.arange(len(chunk))
        for start in range(0, len(centers), _LEADERS_AT_ONCE):
            within = cdist(chunk[alone], centers[start : start + _LEADERS_AT_ONCE]) <= radius
            found = within.any(axis=1)
            label[alone[found]] = start + within[found].argmax(axis=1)
            alone = alone[~found]
        while alone.size:
            within = cdist(chunk[alone[:1]], chunk[alone])[0] <= radius
            label[alone[within]] = len(leaders)
            leaders.append(seen + alone[0])
            alone = alone[~within]
        new = np.array(leaders[len(centers) :], dtype=np.intp) - seen
        centers = np.concatenate([centers, chunk[new]])
        labels.append(label)
        seen += len(chunk)
    return np.array(leaders, dtype=np.intp), np.concatenate(labels)


def _chunks(slots: Ints) -> Iterator[Ints]:
    return (slots[start : start + _CHUNK] for start in range(0, len(slots), _CHUNK))


def _distance_vectors(graph: Graph, slots: Ints) -> Floats:
    offsets = neighborhoods(graph, slots).offsets.transpose(1, 2, 0).copy()
    rows, columns = np.tril_indices(offsets.shape[1], -1)
    return np.sqrt(sum((axis[rows] - axis[columns]) ** 2 for axis in offsets)).T


def _principal_scores(graph: Graph, slots: Ints) -> Callable[[Ints], Floats]:
    """A function from slots to their scores, fitted in one pass with one chunk in memory."""
    if not slots.size:
        return lambda some: np.zeros((len(some), 1))
    # Sums about a typical vector do not cancel, and are exactly zero in a constant column.
    origin = _distance_vectors(graph, slots[-1:])[0]
    total, products = np.zeros(len(origin)), np.zeros((len(origin), len(origin)))
    for chunk in _chunks(slots):
        vectors = _distance_vectors(graph, chunk) - origin
        total += vectors.sum(axis=0)
        products += vectors.T @ vectors
    shift = total / len(slots)
    covariance = products / len(slots) - np.outer(shift, shift)
    mean, sd = origin + shift, np.sqrt(np.maximum(np.diag(covariance), 0))
    # Standardising a column that varies only by rounding would turn the rounding into signal.
    varies = sd > 1e-13 * np.abs(graph.points).max() + 1e-9 * mean
    scale = np.divide(1, sd, out=np.zeros_like(sd), where=varies)
    variances, axes = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = max(1, np.sum(np.cumsum(variances[::-1]) <= _VARIANCE_SHARE * varies.sum()))
    projection = scale[:, None] * axes[:, -kept:]
    return lambda some: (_distance_vectors(graph, some) - mean) @ projection


def _curve(graph: Graph, scores: Callable[[Ints], Floats]) -> RadiusCurve:
    m = graph.m
    slots = graph.sequence[m:]
    sample = np.sort(np.random.default_rng(0).permutation(len(slots))[:_CURVE_SAMPLE])
    chunks = [scores(chunk) for chunk in _chunks(slots[sample])]
    # The paper tries 1 to 10 at m = 20. Scores grow as the root of the number of distances.
    radii = np.arange(1, 11) * np.sqrt(m * (m + 1) / 420)
    counts = np.array([len(follow_leaders(chunks, radius)[0]) for radius in radii])
    chord = np.linspace(counts[0], counts[-1], len(radii))
    return RadiusCurve(radii, counts, float(radii[np.argmax(chord - counts)]))
