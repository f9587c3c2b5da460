"""Where an anchored process may stand in for the exact NNGP. Everywhere else, the NNGP is used."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._gp.anchored import Anchored, kernels_around
from cnngp_jax._gp.geometry import BareGeometry
from cnngp_jax._gp.host import divergence
from cnngp_jax._gp.kernel import Kernel, is_angle
from cnngp_jax._gp.sharing import Exact, Factors, Sharing, factorize
from cnngp_jax._runtime.types import Array

# In nats: a posterior then moves by a small part of its sd. See docs/method.md.
_NEGLIGIBLE = 0.1
# The range is halved until its edge is near enough. After so many times, only the anchor is left.
_HALVINGS = 6


class Guarded(NamedTuple):
    """Without an `anchor`, the geometry's own sharing serves every kernel."""

    sharing: Sharing
    anchor: Kernel | None = None
    radius: Array | float = 0.0  # about the anchor, among the logs of its parameters
    exact: Sharing | None = None

    @classmethod
    def of(cls, geometry: BareGeometry) -> "Guarded":
        graph, sharing, clustering = geometry._graph, geometry._sharing, geometry.clustering
        if sharing.anchoring is None:
            return cls(sharing)
        assert isinstance(clustering, Anchored)
        assert clustering.kernel is not None
        anchor = clustering.kernel
        ends = 2 * (len(anchor._parameters()) - 1)
        for radius in np.log(clustering.spread) / 2.0 ** np.arange(_HALVINGS):
            kernels = kernels_around(anchor, np.exp(radius))
            if max(divergence(graph, sharing, kernels[:ends] + kernels[-4:])) <= _NEGLIGIBLE:
                break
        else:
            radius = 0.0
        return cls(sharing, anchor, np.asarray(radius), Exact()._share(graph)[0])

    def factors(self, kernel: Kernel, differentiable: bool = True) -> Factors:
        def under(sharing: Sharing | None, kernel: Kernel) -> Factors:
            assert sharing is not None
            return factorize(sharing, kernel, differentiable)

        if self.anchor is None:
            return under(self.sharing, kernel)
        pairs = zip(kernel._parameters().items(), self.anchor._parameters().values(), strict=True)
        steps = [x - at if is_angle(name) else jnp.log(x / at) for (name, x), at in pairs]
        # A gradient keeps room for what either branch would save, so the exact one saves nothing.
        return lax.cond(
            jnp.linalg.norm(jnp.array(steps[1:])) <= self.radius + 1e-6,
            lambda kernel: under(self.sharing, kernel),
            jax.checkpoint(lambda kernel: under(self.exact, kernel)),
            kernel,
        )
