"""The NumPyro adapter."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution, Normal, TransformedDistribution, constraints
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import validate_sample

from cnngp_jax._gp.geometry import Geometry
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.sharing import factorize
from cnngp_jax._gp.whitening import color, whiten
from cnngp_jax._runtime.types import Array
from cnngp_jax._runtime.xla import take


class CNNGP(Distribution):
    """The zero-mean clustered nearest-neighbour Gaussian process at the sites of a geometry.

    Args:
        geometry: From `build_geometry`.
        kernel: The covariance. Parameters that are arrays broadcast to the batch shape.
    """

    support = constraints.real_vector
    pytree_data_fields = ("geometry", "kernel")

    def __init__(
        self, geometry: Geometry, kernel: Kernel, *, validate_args: bool | None = None
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise TypeError("geometry must come from build_geometry(coords).")
        geometry._check_kernel(kernel)
        self.geometry, self.kernel = geometry, kernel
        super().__init__(_batch_shape(kernel), (geometry.n_sites,), validate_args=validate_args)
        if self._validate_args:
            kernel._check(geometry._graph.points.shape[-1])

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, self.shape(sample_shape))
        return _colored(self.geometry, self.kernel, noise)

    @validate_sample
    def log_prob(self, value: jax.typing.ArrayLike) -> Array:
        if jnp.shape(value)[-1:] != self.event_shape:
            raise ValueError(
                f"Expected one value for each of the {self.event_shape[0]} distinct sites, "
                f"but got shape {jnp.shape(value)}. Repeated coordinates share one value."
            )
        return _log_density(self.geometry, self.kernel, jnp.asarray(value))

    def noncentered(self) -> TransformedDistribution:
        """The same distribution as a transform of standard normals, for `TransformReparam`.

        Gradient samplers prefer this form where the data say little about each site.
        """
        standard = Normal(jnp.zeros(self.shape())).to_event(1)
        return TransformedDistribution(standard, _Coloring(self.geometry, self.kernel))

    @property
    def mean(self) -> Array:
        return jnp.zeros(self.shape())


class _Coloring(Transform):
    """From independent standard normals to w."""

    domain = codomain = constraints.real_vector

    def __init__(self, geometry: Geometry, kernel: Kernel) -> None:
        self.geometry, self.kernel = geometry, kernel

    def __call__(self, x: Array) -> Array:
        return _colored(self.geometry, self.kernel, x)

    def _inverse(self, y: Array) -> Array:
        return _whitened(self.geometry, self.kernel, y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        standard = jnp.sum(jax.scipy.stats.norm.logpdf(x), axis=-1)
        return standard - _log_density(self.geometry, self.kernel, y)

    def tree_flatten(self) -> tuple[tuple[Geometry, Kernel], object]:
        return (self.geometry, self.kernel), (("geometry", "kernel"), {})


def _batch_shape(kernel: Kernel) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(kernel)))


def _broadcast(
    function: Callable[[Kernel, Array], Array], kernel: Kernel, vectors: Array, signature: str
) -> Array:
    """Map over batch axes. A kernel is factored once however many vectors share it."""
    leaves, structure = jax.tree.flatten(kernel)
    return jnp.vectorize(
        lambda vector, *leaves: function(jax.tree.unflatten(structure, leaves), vector),
        signature=",".join(["(n)"] + ["()"] * len(leaves)) + "->" + signature,
    )(vectors, *leaves)


@jax.jit
def _log_density(geometry: Geometry, kernel: Kernel, values: Array) -> Array:
    graph, n = geometry._graph, geometry.n_sites

    def one(kernel: Kernel, w: Array) -> Array:
        factors = factorize(geometry._sharing, kernel)
        noise = whiten(graph.neighbors, factors, take(w, graph.site_of_slot))
        normalizer = n * (math.log(2 * math.pi) + jnp.log(kernel.sigma_sq))
        return factors.log_determinant - (normalizer + noise @ noise / kernel.sigma_sq) / 2

    return _broadcast(one, kernel, values, "()")


@jax.jit
def _colored(geometry: Geometry, kernel: Kernel, noise: Array) -> Array:
    graph = geometry._graph

    def one(kernel: Kernel, noise: Array) -> Array:
        w = color(
            graph.neighbors,
            graph.sequence,
            factorize(geometry._sharing, kernel),
            take(noise, graph.site_of_slot),
        )
        return jnp.sqrt(kernel.sigma_sq) * take(w, graph.slot_of_site)

    return _broadcast(one, kernel, noise, "(n)")


@jax.jit
def _whitened(geometry: Geometry, kernel: Kernel, values: Array) -> Array:
    graph = geometry._graph

    def one(kernel: Kernel, w: Array) -> Array:
        noise = whiten(
            graph.neighbors, factorize(geometry._sharing, kernel), take(w, graph.site_of_slot)
        )
        return take(noise, graph.slot_of_site) / jnp.sqrt(kernel.sigma_sq)

    return _broadcast(one, kernel, values, "(n)")
