"""The anchored cNNGP, our extension: each site keeps its own B and F near an anchor.

The representatives' factors choose a mixture of a few precomputed fields. See docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import jax
import numpy as np

from cnngp_jax._gp.graph import Graph
from cnngp_jax._gp.interpolation import Interpolation
from cnngp_jax._gp.kernel import Kernel, is_angle
from cnngp_jax._gp.lanes import LANES
from cnngp_jax._gp.sharing import Exact, Sharing
from cnngp_jax._runtime.types import Floats, require_count

MAX_CLUSTERS = 10_000
_MOST_SEARCHED = 4096


@dataclass(frozen=True)
class Anchored:
    """The cNNGP that equals the NNGP at an anchor, and stays close to it around there.

    Args:
        kernel: The anchor: a kernel with typical parameters. `build_geometry` needs one; `fit`
            finds its own, and moves one that is given if the posterior lies elsewhere.
        tolerance: The KL from the NNGP, in nats over all sites, allowed at the edges of the
            plausible range. Fields, and then clusters, are added until it is met.
        n_clusters: kappa itself, which is then kept even if the tolerance is not met.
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
        self, graph: Graph, plausible: Sequence[Kernel] = (), thrifty: bool = False
    ) -> tuple[Sharing, "Anchored"]:
        """If `thrifty`, it makes do with the fewest clusters whether or not they are enough."""
        if self.kernel is None:
            raise ValueError(
                "Anchored needs an anchor here, such as Anchored(kernels.Exponential(phi=10)). "
                "Only fit() can find one itself."
            )
        plausible = plausible or kernels_around(self.kernel, self.spread)
        n, m = len(graph.sequence), graph.m
        if self.n_clusters:
            counts = [self.n_clusters] * (self.n_clusters < n - m)
        else:
            counts = _counts_to_try(n, m)
        for count in counts:
            interpolation = Interpolation(graph, self.kernel, plausible, count)
            basis = interpolation.basis(self.tolerance)
            if basis.divergence <= self.tolerance or thrifty or self.n_clusters:
                return interpolation.sharing(basis), self
        return Exact()._share(graph)[0], self


def snapshot_count(parameters: int) -> int:
    """At how many plausible values of so many parameters the fields are learned and checked."""
    return int(np.clip(24 * parameters, 32, 120))


def _counts_to_try(n: int, m: int) -> list[int]:
    """The first costs about as much as a field or two, and fills its lanes."""
    first = LANES * int(np.ceil(max(np.sqrt(n) + m, 2 * m) / LANES)) - m
    counts = [min(first, n // 4), n // 20, n // 5, (n - m) // 2]
    return sorted({min(count, _MOST_SEARCHED) for count in counts if count >= max(counts[0], 8)})


def kernels_around(anchor: Kernel, spread: float) -> list[Kernel]:
    """The ends of each parameter's range, and points on and within the ellipsoid through them."""
    center = dict(list(anchor._parameters().items())[1:])
    count, axes = snapshot_count(len(center)), np.eye(len(center))
    steps = np.random.default_rng(0).standard_normal((count, len(center)))
    lengths = np.minimum(np.linspace(0.1, 1.0 + (len(center) > 1), count), 1)
    steps *= (lengths / np.linalg.norm(steps, axis=1))[:, None]

    def moved(step: Floats) -> Kernel:
        pairs = zip(center.items(), np.log(spread) * step, strict=True)
        return anchor._with(
            {
                name: float(at + by if is_angle(name) else at * np.exp(by))
                for (name, at), by in pairs
            }
        )

    return [moved(step) for step in (*axes, *-axes, *steps)]
