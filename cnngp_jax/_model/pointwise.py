"""The pointwise log-likelihood, for leave-one-out cross-validation."""

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._approximation.sharing import factorize
from cnngp_jax._approximation.whitening import whiten
from cnngp_jax._types import Array
from cnngp_jax.kernels import Kernel


def integrated_log_likelihood(
    geometry: Geometry, kernel: Kernel, tau_sq: Array, w: Array, detrended: Array
) -> Array:
    """log p(y_i | all else but w at its site), for each of some draws.

    A site's own w all but fixes its y, so importance sampling given it fails. It is integrated out.
    """
    with jax.enable_x64(True):
        geometry = jax.device_put(geometry)
        rows = [
            np.asarray(
                _one_draw(
                    geometry,
                    *jax.tree.map(lambda leaf, k=k: leaf[k], (kernel, tau_sq, w, detrended)),
                )
            )
            for k in range(len(w))
        ]
    return np.stack(rows)


@jax.jit
def _one_draw(
    geometry: Geometry, kernel: Kernel, tau_sq: Array, w: Array, detrended: Array
) -> Array:
    graph = geometry._graph
    w, slot = w[graph.site_of_slot].astype(float), graph.slot_of_site[geometry.site_index]
    factors = factorize(geometry._sharing, kernel)
    scaled = factors.weights * factors.inverse_sd[:, None]
    whitened = whiten(graph.neighbors, factors, w)
    diagonal = (factors.inverse_sd**2).at[graph.neighbors].add(scaled**2)
    product = (factors.inverse_sd * whitened).at[graph.neighbors].add(-scaled * whitened[:, None])
    # The site's precision and pull from the other sites, and from the other rows at it.
    errors = detrended - w[slot]
    precision = (diagonal / kernel.sigma_sq).at[slot].add(1 / tau_sq)[slot] - 1 / tau_sq
    pull = (-product / kernel.sigma_sq).at[slot].add(errors / tau_sq)[slot] - errors / tau_sq
    return jax.scipy.stats.norm.logpdf(errors, pull / precision, jnp.sqrt(tau_sq + 1 / precision))
