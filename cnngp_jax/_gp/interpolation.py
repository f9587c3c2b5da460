"""Empirical interpolation: the few fields whose mixtures give B and F under many kernels.

A snapshot is every site's (B, log sd) under one kernel, less that at the anchor. The fields are
made from the snapshots that the others explain worst. See docs/method.md.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cnngp_jax._gp.conditionals import Conditionals, jitter
from cnngp_jax._gp.graph import Graph, Neighborhoods, neighborhoods, sample_sites
from cnngp_jax._gp.host import host_conditionals, host_correlation, total_divergence
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.sharing import BLOCK, MOST_FIELDS, Anchoring, Reading, Sharing
from cnngp_jax._runtime.types import Floats, Ints
from cnngp_jax._runtime.workers import shared_out
from cnngp_jax._runtime.xla import aligned_empty

_VALUES_AT_ONCE = 150_000
_MOST_VALUES = 250_000_000  # in all the fields: a gigabyte
_COUNTS = (*range(1, BLOCK), *range(BLOCK, MOST_FIELDS + 1, BLOCK))
# The least squares need some to spare.
_EQUATIONS_A_FIELD = 3


class CannotFactor(ValueError):
    """At the anchor, or under a kernel that a field is made from."""


class Basis(NamedTuple):
    kernels: list[Kernel]
    recipe: Floats  # (fields, kernels) each field as a sum of those snapshots
    reading: Floats  # (representatives, m + 1, fields)
    divergence: float  # the largest under any of the plausible kernels


class Interpolation:
    """With `count` representatives besides the first m sites. It learns on a sample of the rest."""

    def __init__(
        self, graph: Graph, anchor: Kernel, plausible: Sequence[Kernel], count: int
    ) -> None:
        self._graph, self._anchor = graph, anchor
        ranks, stands_for = _spread_ranks(graph.m, len(graph.sequence), count)
        self._representatives = graph.sequence[ranks]
        slots, weight = sample_sites(graph, coarse=max(300, count), fine=800)
        others = ~np.isin(slots, self._representatives)
        slots, self._weight = np.r_[slots[others], self._representatives], weight[others]
        self._shapes, self._split = neighborhoods(graph, slots), int(others.sum())
        self._value = _checked(anchor, _relative(anchor, self._shapes))
        self._metric = _metric(anchor, self._shapes, self._value[:, -1])
        self._scale = np.sqrt(np.r_[self._weight, stands_for])[:, None]
        self._most = min(
            np.count_nonzero(stands_for) * (graph.m + 1) // _EQUATIONS_A_FIELD,
            max(BLOCK, _MOST_VALUES // (len(graph.sequence) * (graph.m + 1))),
        )
        snapshots = np.array([_relative(each, self._shapes) - self._value for each in plausible])
        usable = np.isfinite(snapshots).all(axis=(1, 2))
        self._kernels = [each for each, ok in zip(plausible, usable, strict=True) if ok]
        self._snapshots = snapshots[usable]
        if not self._kernels:
            raise CannotFactor(f"No kernel near {anchor} can be factored.")

    def basis(self, tolerance: float) -> Basis:
        """The smallest that meets the tolerance, or else the best."""
        scaled = self._scale * (self._snapshots.transpose(1, 0, 2) @ self._metric).transpose(
            1, 0, 2
        )
        sampled, read = (
            part.reshape(len(scaled), -1) for part in np.split(scaled, [self._split], 1)
        )
        products = sampled @ sampled.T
        # A squared error is the KL near the anchor. Further off, each audit corrects its scale.
        stakes, best = np.ones(len(scaled)), None
        counts = [count for count in _COUNTS if count <= min(self._most, len(scaled) // 2)] or [1]
        for chosen, recipe in _greedy(sampled, stakes, counts):
            inverse = np.linalg.pinv(recipe @ read[chosen], 1e-6)
            misses = -np.eye(len(scaled))
            misses[:, chosen] += read @ inverse @ recipe
            squares = np.sum(misses @ products * misses, axis=1)
            if (stakes * squares).max() > tolerance and len(chosen) < counts[-1]:
                continue
            found = self._divergences(misses)
            stakes[:] = np.clip(found / np.maximum(squares, tolerance / 100), 0.1, 1e4)
            if best is None or found.max() < best.divergence:
                kernels = [self._kernels[number] for number in chosen]
                best = Basis(kernels, recipe, self._reading(inverse), found.max())
            if found.max() <= tolerance:
                break
        assert best is not None
        return best

    def sharing(self, basis: Basis) -> Sharing:
        """Representatives stand for themselves, and the first site for all the others."""
        graph, slots, count = self._graph, self._representatives, len(basis.recipe)
        n, size = len(graph.sequence), graph.m + 1
        value = Conditionals(aligned_empty((n, graph.m), float), aligned_empty((n,), float))
        fields = Conditionals(*(aligned_empty((count, *leaf.shape), np.float32) for leaf in value))
        step = 1024 * max(1, _VALUES_AT_ONCE // (1024 * size * count))

        def fill(start: int) -> None:
            some = slice(start, min(start + step, n))
            shapes = neighborhoods(graph, np.arange(some.start, some.stop))
            at_anchor, *others = (
                _checked(kernel, _relative(kernel, shapes))
                for kernel in (self._anchor, *basis.kernels)
            )
            made = np.tensordot(basis.recipe, np.subtract(others, at_anchor), 1)
            value.weights[some], value.log_sd[some] = at_anchor[:, :-1], at_anchor[:, -1]
            fields.weights[:, some], fields.log_sd[:, some] = made[..., :-1], made[..., -1]

        list(shared_out(fill, range(0, n, step)))
        for own, of_fields in zip(value, fields, strict=True):
            own[slots] = of_fields[:, slots] = 0
        cluster, shapes = np.zeros(n, np.uint32), neighborhoods(graph, slots)
        cluster[slots] = np.arange(len(slots))
        blocks = Conditionals(*(a.reshape(-1, min(count, BLOCK), *a.shape[1:]) for a in fields))
        rule = Reading(np.column_stack(host_conditionals(self._anchor, shapes)), basis.reading)
        return Sharing(slots, shapes, cluster, Anchoring(value, blocks, rule))

    def _reading(self, inverse: Floats) -> Floats:
        """From the representatives' (B, log sd) as they come, and not in the metric."""
        own = slice(self._split, None)
        by_site = inverse.reshape(len(self._representatives), -1, inverse.shape[1])
        matrix = self._metric[own] @ (self._scale[own, None] * by_site)
        matrix[0, -1] -= matrix[:, -1].sum(axis=0)
        return matrix

    def _divergences(self, misses: Floats) -> Floats:
        """Each row of `misses` sums the snapshots to the error under one kernel."""
        own = slice(self._split)
        shapes = Neighborhoods(self._shapes.offsets[own], self._shapes.present[own])
        errors = np.tensordot(misses, self._snapshots[:, own], 1)
        found = []
        for kernel, snapshot, error in zip(self._kernels, self._snapshots, errors, strict=True):
            log_sd = self._value[own, -1] + snapshot[own, -1] + _first_log_sd(kernel)
            found.append(
                total_divergence(kernel, shapes, log_sd, Conditionals.unstack(error), self._weight)
            )
        return np.array(found)


def _spread_ranks(m: int, n: int, count: int) -> tuple[Ints, Floats]:
    """The ranks of the representatives, and for how many other sites each speaks.

    The coarsest sites resemble no others, so half are those. The rest are even over the scales.
    """
    first, rest = m + count // 2, count - count // 2
    steps = np.arange(rest + 1)
    edges = np.floor(np.geomspace(first, n - rest, rest + 1) + 1e-6).astype(int) + steps
    ranks = np.r_[np.arange(first), (edges[:-1] + edges[1:]) // 2]
    return ranks, np.r_[np.zeros(first), np.diff(edges)]


def _greedy(vectors: Floats, stakes: Floats, counts: list[int]) -> Iterator[tuple[Ints, Floats]]:
    """At each count: the rows chosen, and the matrix that makes them orthonormal."""
    left, sums = vectors.copy(), np.eye(len(vectors))
    chosen: list[int] = []
    recipe = []
    while len(chosen) < counts[-1]:
        squares = np.einsum("ij,ij->i", left, left)
        squares[chosen] = -1
        chosen.append(worst := int(np.argmax(stakes * squares)))
        # What is left may be mere rounding, which must not be blown up into a field.
        length = np.sqrt(max(squares[worst], 1e-14))
        unit, made = left[worst] / length, sums[worst] / length
        shares = left @ unit
        left -= np.outer(shares, unit)
        sums -= np.outer(shares, made)
        recipe.append(made)
        if len(chosen) in counts:
            yield np.array(chosen), np.array(recipe)[:, chosen]


def _relative(kernel: Kernel, shapes: Neighborhoods) -> Floats:
    """(B, log sd), less those of a site with no neighbours."""
    weights, log_sd = host_conditionals(kernel, shapes)
    return np.column_stack([weights, log_sd - _first_log_sd(kernel)])


def _first_log_sd(kernel: Kernel) -> float:
    return float(np.log1p(jitter(kernel, True) + kernel._nugget) / 2)


def _checked(kernel: Kernel, values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise CannotFactor(f"Some neighbourhoods cannot be factored under {kernel}.")
    return values


def _metric(anchor: Kernel, shapes: Neighborhoods, log_sd: Floats) -> Floats:
    """For each site, the matrix that takes an error in (B, log sd) to the root of its KL."""
    near = shapes.offsets[..., :-1].transpose(0, 2, 1)
    count, m, dimensions = near.shape
    rows, columns = np.tril_indices(m, -1)
    matrices = np.tile(np.eye(m) * (1 + 1e-8 + anchor._nugget), (count, 1, 1))
    lags = (near[:, rows] - near[:, columns]).reshape(count, -1, dimensions)
    matrices[:, rows, columns] = host_correlation(anchor, lags)
    metric = np.tile(np.eye(m + 1), (count, 1, 1))
    sd = np.exp(log_sd + _first_log_sd(anchor))
    metric[:, :m, :m] = np.linalg.cholesky(matrices) / (np.sqrt(2) * sd[:, None, None])
    return metric
