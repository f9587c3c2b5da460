"""The anchored cNNGP, our extension: each site keeps its own B and F near an anchor.

For X = (B, log sd) and site i with representative r, the difference X_i(t) - X_r(t) is stored
as its value and slope at the anchor. Clusters supply only the curvature. See docs/anchoring.md.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from itertools import combinations
from numbers import Real
from typing import cast

import jax
import numpy as np

from cnngp_jax._approximation.conditionals import Conditionals
from cnngp_jax._approximation.divergence import audit_sites, total_divergence
from cnngp_jax._approximation.exact import Exact
from cnngp_jax._approximation.host import host_conditionals
from cnngp_jax._approximation.representatives import Representatives
from cnngp_jax._approximation.sharing import Anchoring, Sharing, share
from cnngp_jax._geometry.graph import Graph, neighborhoods
from cnngp_jax._types import Floats, Ints, require_count
from cnngp_jax.kernels import Kernel

MAX_CLUSTERS = 10_000
_MOST_SEARCHED = 4096
_SITES_AT_ONCE = 16_384


@dataclass(frozen=True)
class Anchored:
    """The cNNGP that equals the NNGP at an anchor, and stays close to it around there.

    Args:
        kernel: The anchor: a kernel with typical parameters. `build_geometry` needs one; `fit`
            finds its own, and moves one that is given if the posterior lies elsewhere.
        tolerance: The KL from the NNGP, in nats over all sites, allowed at the edges of the
            plausible range. kappa is the smallest that meets it.
        n_clusters: kappa itself, instead of a tolerance.
        spread: The plausible range runs from each parameter of `kernel` divided by this to it
            multiplied by this. `fit` takes the range from the posterior.
    """

    kernel: Kernel | None = None
    _: KW_ONLY
    tolerance: float = 0.02
    n_clusters: int | None = None
    spread: float = 1.5

    def __post_init__(self) -> None:
        if self.kernel is not None:
            if not isinstance(self.kernel, Kernel):
                raise TypeError(f"The anchor must be a kernel object, not {self.kernel!r}.")
            self.kernel._check()
            object.__setattr__(self, "kernel", jax.tree.map(float, self.kernel))
        if not (isinstance(self.tolerance, Real) and self.tolerance > 0):
            raise ValueError(f"tolerance must be a positive number, not {self.tolerance!r}.")
        if not (isinstance(self.spread, Real) and 1 < self.spread < np.inf):
            raise ValueError(f"spread must be a number above 1, not {self.spread!r}.")
        if self.n_clusters is not None:
            vars(self)["n_clusters"] = require_count("n_clusters", self.n_clusters, 1, MAX_CLUSTERS)
        vars(self).update(tolerance=float(self.tolerance), spread=float(self.spread))

    def _share(
        self, graph: Graph, axes: Floats | None = None, budget: int | None = None
    ) -> tuple[Sharing, "Anchored"]:
        """Each row of `axes` leads from the anchor to an edge of the plausible range.

        Where no fewer than a `budget` of clusters meet the tolerance, it makes do with those.
        """
        if self.kernel is None:
            raise ValueError(
                "Anchored needs an anchor here, such as Anchored(kernels.Exponential(phi=10)). "
                "Only fit() can find one itself."
            )
        center = self.kernel._unconstrained()
        axes = np.log(self.spread) * np.eye(len(center)) if axes is None else axes
        n_shared = len(graph.sequence) - graph.m
        if (self.n_clusters or 1) >= n_shared:
            return Exact()._share(graph)[0], self
        expansion = _Expansion(graph, self.kernel, axes)
        representatives = expansion.representatives()
        audit = expansion.audit(representatives)
        count = self.n_clusters or _smallest(
            lambda count: audit(count) <= self.tolerance,
            min(budget or _MOST_SEARCHED, n_shared // 2),
        )
        count = count or budget
        if count is None:
            return Exact()._share(graph)[0], self
        chosen = representatives.choose(count, expansion.audited, expansion.audit_weight)
        return expansion.sharing(chosen, representatives.assign(np.arange(n_shared), chosen)), self


class CannotFactor(ValueError):
    """At the anchor, or at an edge of the range about it."""


class _Expansion:
    """Every site's exact value and slopes, and what these miss at the edges of the range.

    Rows are the sites after the first m, in conditioning order.
    """

    def __init__(self, graph: Graph, anchor: Kernel, axes: Floats) -> None:
        self._graph, self._anchor = graph, anchor
        self._slots = graph.sequence[graph.m :]
        center = anchor._unconstrained()
        ahead, behind = ([anchor._at(center + sign * axis) for axis in axes] for sign in (1, -1))
        diagonal = [anchor._at(center + (a + b) / np.sqrt(2)) for a, b in combinations(axes, 2)]
        self._edges = [*ahead, *diagonal], behind
        scale = np.where(anchor._vector() == 0, 1, np.abs(anchor._vector()))
        chords = [(a._vector() - b._vector()) / scale for a, b in zip(ahead, behind, strict=True)]
        self._directions = np.linalg.pinv(np.reshape(chords, (len(axes), len(scale)))).T / scale

        shape = (len(self._slots), graph.m + 1)
        self._value = np.empty(shape)
        self._slopes = np.empty((len(axes), *shape), dtype=np.float32)
        self._missed = np.empty((len(ahead) + len(diagonal), *shape), dtype=np.float32)
        for start in range(0, len(self._slots), _SITES_AT_ONCE):
            self._expand(slice(start, start + _SITES_AT_ONCE))
        slots, weight = audit_sites(graph)
        self.audited = np.argsort(graph.sequence)[slots][graph.m :] - graph.m
        self.audit_weight = weight[graph.m :]

    def _expand(self, rows: slice) -> None:
        shapes = neighborhoods(self._graph, self._slots[rows])

        def exact(kernel: Kernel) -> Floats:
            values = np.column_stack(host_conditionals(kernel, shapes))
            if not np.isfinite(values).all():
                raise CannotFactor(f"Some neighbourhoods cannot be factored under {kernel}.")
            return values

        self._value[rows] = exact(self._anchor)
        at_edges = [exact(kernel) for kernel in self._edges[0]]
        for axis, kernel in enumerate(self._edges[1]):
            self._slopes[axis, rows] = at_edges[axis] - exact(kernel)
        # A slope is the chord between opposite edges, so it misses the same at both.
        for edge, kernel in enumerate(self._edges[0]):
            self._missed[edge, rows] = at_edges[edge] - self._linear(kernel, rows)

    def _linear(self, kernel: Kernel, rows: Ints | slice) -> Floats:
        steps = self._directions @ (kernel._vector() - self._anchor._vector())
        return self._value[rows] + np.tensordot(steps, self._slopes[:, rows], 1)

    def representatives(self) -> Representatives:
        """A loss that is near the KL: an error in the weights' sum costs in proportion to 1 / F."""
        count = len(self._value)
        sums = self._missed[..., :-1].sum(axis=-1).T
        stakes = np.broadcast_to(np.exp(-2 * self._value[:, -1:]) / 2, sums.shape)
        return Representatives(self._missed.transpose(1, 0, 2).reshape(count, -1), sums, stakes)

    def audit(self, representatives: Representatives) -> Callable[[int], float]:
        """A function from a number of clusters to the largest KL at any edge."""
        rows, weight = self.audited, self.audit_weight
        shapes = neighborhoods(self._graph, self._slots[rows])
        edges = [pair for kernels in self._edges for pair in enumerate(kernels)]

        def largest(count: int) -> float:
            chosen = representatives.choose(count, rows, weight)
            sources = chosen[representatives.assign(rows, chosen)]
            divergences = [0.0]
            for edge, kernel in edges:
                missed = self._missed[edge, rows].astype(np.float64)
                log_sd = (self._linear(kernel, rows) + missed)[:, -1]
                error = Conditionals.unstack(self._missed[edge, sources] - missed)
                divergences.append(total_divergence(kernel, shapes, log_sd, error, weight))
            return max(divergences)

        return largest

    def sharing(self, chosen: Ints, labels: Ints) -> Sharing:
        def relative(values: Floats) -> Conditionals[Floats]:
            by_slot = np.zeros((len(self._graph.sequence), values.shape[1]), values.dtype)
            by_slot[self._slots] = values - values[chosen[labels]]
            return Conditionals.unstack(by_slot)

        anchoring = Anchoring(
            cast(Floats, self._anchor._vector()),  # An anchor holds plain numbers.
            self._directions,
            relative(self._value),
            tuple(relative(slope) for slope in self._slopes),
        )
        return share(self._graph, self._slots[chosen], labels)._replace(anchoring=anchoring)


def _smallest(is_enough: Callable[[int], bool], most: int) -> int | None:
    """The first count that is enough, to within 5%, by doubling and bisection."""
    low, high = 0, 1
    while not is_enough(high):
        if high >= most:
            return None
        low, high = high, min(4 * high if high < 64 else 2 * high, most)
    while high - low > max(1, high // 20):
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high
