"""Everything about the sites of a process that does not change with the parameters."""

from dataclasses import dataclass

import jax

from cnngp_jax._gp.anchored import Anchored
from cnngp_jax._gp.graph import Graph
from cnngp_jax._gp.host import divergence
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.leader import Leader, RadiusCurve, radius_curve
from cnngp_jax._gp.sharing import Exact, Sharing
from cnngp_jax._runtime.types import Floats, Ints, require_choice

MAX_NEIGHBORS = 100

Clustering = Anchored | Exact | Leader
_CLUSTERINGS = {"anchored": Anchored, "leader": Leader, "exact": Exact}
for _kind in _CLUSTERINGS.values():
    jax.tree_util.register_static(_kind)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class BareGeometry:
    """The arrays alone, as a pytree. Users get a `Geometry`."""

    site_index: Ints
    clustering: Clustering
    _graph: Graph
    _sharing: Sharing

    @property
    def coords(self) -> Floats:
        """The distinct sites in order of first appearance, shape (n_sites, dimensions)."""
        return self._graph.points[self._graph.slot_of_site]

    @property
    def _row_slots(self) -> Ints:
        return self._graph.slot_of_site[self.site_index]

    @property
    def n_sites(self) -> int:
        """The length of `w`."""
        return self._graph.sequence.shape[-1]

    @property
    def n_neighbors(self) -> int:
        """m: the number asked for, or `n_sites - 1` if that is fewer."""
        return self._graph.m

    @property
    def n_clusters(self) -> int:
        """kappa: the matrices factored per evaluation, not counting the first m sites'."""
        return self._sharing.representatives.shape[-1] - self.n_neighbors

    def kl_divergence(self, kernel: Kernel) -> float:
        """What clustering costs under `kernel`: the KL from the exact NNGP, in nats.

        Past 10,000 sites it is estimated from a sample of them.
        """
        self._check_kernel(kernel)
        return divergence(self._graph, self._sharing, [jax.tree.map(float, kernel)])[0]

    def _check_kernel(self, kernel: Kernel) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError("kernel must be a kernel object, such as kernels.Exponential(...).")
        require_compatible(self.clustering, kernel)

    def radius_curve(self) -> RadiusCurve:
        """The `radius`, `n_clusters` and `elbow` from which `Leader()` chooses its radius."""
        return radius_curve(self._graph)

    def __repr__(self) -> str:
        return (
            f"Geometry(n_sites={self.n_sites}, n_neighbors={self.n_neighbors}, "
            f"n_clusters={self.n_clusters}, clustering={self.clustering})"
        )


def as_clustering(clustering: str | Clustering) -> Clustering:
    if isinstance(clustering, Clustering):
        return clustering
    require_choice("clustering", clustering, _CLUSTERINGS)
    return _CLUSTERINGS[clustering]()


def require_compatible(clustering: Clustering, kernel: Kernel) -> None:
    anchor = getattr(clustering, "kernel", None)
    if anchor is not None and not kernel._same_kind(anchor):
        raise ValueError(f"The anchor {anchor} is another kind of kernel than {kernel}.")
    if isinstance(clustering, Leader) and not kernel._isotropic:
        raise ValueError(
            "Anisotropy with leader clustering is not supported, because its clusters ignore "
            "direction. Use anchored or exact."
        )
