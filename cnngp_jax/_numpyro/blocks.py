"""Parts for a user's own model: a Gibbs update of w, and kriging from any draws."""

import zlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from cnngp_jax._api.geometry import Geometry, on_the_globe
from cnngp_jax._gp.geometry import MAX_NEIGHBORS
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.sites import as_points, diameter, distinct_sites
from cnngp_jax._gp.sweep import column_pattern, column_values, squared_norms, sweep
from cnngp_jax._gp.whitening import whiten
from cnngp_jax._options import PredictOptions
from cnngp_jax._predict.stream import FieldPosterior, Settings, stream_tasks
from cnngp_jax._runtime.types import Array, Floats, require_count
from cnngp_jax._runtime.xla import take


def gibbs_block(
    geometry: Geometry,
    conditional: Callable[[dict[str, Array]], tuple[Kernel, Array, Array]],
    name: str = "w",
) -> Callable[..., dict[str, Array]]:
    """Our sweep over w, as the `gibbs_fn` of `numpyro.infer.HMCGibbs`.

    Args:
        geometry: That of the site `name`, whose prior is `CNNGP`.
        conditional: From the values of the other sites to `(kernel, observed, variance)`, where
            each row of `observed` is normal about `w[geometry.site_index]` with that variance.
            A row that is NaN counts as missing.
        name: The site to update.
    """
    graph, columns = geometry._graph, column_pattern(geometry._graph.neighbors)
    slot = graph.slot_of_site[geometry.site_index]

    def gibbs_fn(
        rng_key: Array, gibbs_sites: dict[str, Array], hmc_sites: dict[str, Array]
    ) -> dict[str, Array]:
        kernel, observed, variance = conditional(gibbs_sites | hmc_sites)
        geometry._check_kernel(kernel)
        w = take(gibbs_sites[name], graph.site_of_slot)
        factors = geometry._guarded.factors(kernel)
        values = column_values(columns, factors)
        precision = jnp.where(jnp.isnan(observed), 0, 1 / variance)
        pull = precision * jnp.nan_to_num(observed - w[slot])
        change, _ = sweep(
            columns,
            values,
            squared_norms(columns, values),
            whiten(graph.neighbors, factors, w),
            jnp.asarray(kernel.sigma_sq),
            precision=jnp.zeros_like(w).at[slot].add(precision),
            pull=jnp.zeros_like(w).at[slot].add(pull),
            noise=jax.random.normal(rng_key, w.shape),
        )
        return gibbs_sites | {name: take(w + change, graph.slot_of_site)}

    return gibbs_fn


def krige(
    geometry: Geometry,
    kernel: Kernel,
    w: ArrayLike,
    coords: ArrayLike,
    *,
    neighbors: int = PredictOptions.neighbors,
    joint: bool = PredictOptions.joint,
    seed: int = PredictOptions.seed,
) -> Floats:
    """One draw of w at new coordinates for each posterior draw, of shape (draws, rows).

    NumPyro's `Predictive` cannot do this: it would reuse or redraw w, not condition on it.

    Args:
        geometry: That of the fitted sites.
        kernel: Each parameter a number, or an array of one value a draw.
        w: The posterior draws, of shape (draws, geometry.n_sites).
        coords: The new coordinates, in degrees if the geometry is on the globe.
        neighbors: How many sites each new site conditions on.
        joint: Condition new sites on each other too.
        seed: With the same seed and `w`, the draws are the same. Other fields get other noise.
    """
    draws, observed = np.asarray(w, dtype=np.float32), np.asarray(geometry.coords)
    if draws.ndim != 2 or draws.shape[1] != geometry.n_sites:
        raise ValueError(f"w must have shape (draws, {geometry.n_sites}), not {draws.shape}.")
    points = as_points(coords)
    if geometry.lonlat and points.shape[1] == 2:
        points = on_the_globe(points)
    sites, site_index = distinct_sites(points)
    if sites.shape[1] != observed.shape[1]:
        raise ValueError(f"coords must have {observed.shape[1]} columns, not {sites.shape[1]}.")
    geometry._check_kernel(kernel)
    kernel._check(sites.shape[1])
    if any(np.shape(leaf) not in ((), draws.shape[:1]) for leaf in jax.tree.leaves(kernel)):
        raise ValueError(f"Each parameter of the kernel must be one number or {len(draws)} draws.")
    kernels = jax.tree.map(lambda leaf: np.full(len(draws), leaf, dtype=np.float64), kernel)
    settings = Settings(
        require_count("neighbors", neighbors, 1, MAX_NEIGHBORS),
        joint,
        len(draws),
        require_count("seed", seed, 0),
        same_site=1e-9 * diameter(observed),
        metric=kernels._median()._metric(sites.shape[1]),
    )
    result = np.empty((len(draws), len(sites)))
    posterior, stream = FieldPosterior(draws.T, kernels), zlib.crc32(draws.tobytes())
    for _, task in stream_tasks(observed, posterior, sites, settings, stream):
        block, field = task()
        result[:, block] = field.draws().T
    return result[:, site_index]
