"""The cNNGP as a NumPyro distribution."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, Normal, TransformedDistribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import validate_sample

from cnngp_jax._api.geometry import Geometry
from cnngp_jax._gp.guard import Guarded
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.sharing import Factors
from cnngp_jax._gp.substitution import Sites, inherited
from cnngp_jax._gp.whitening import whiten
from cnngp_jax._runtime.types import Array
from cnngp_jax._runtime.xla import take

# The variance takes a solve for each site, which is about a minute's work for so many.
_MOST_FOR_VARIANCE = 50_000


class CNNGP(TransformedDistribution):
    """The clustered nearest-neighbour Gaussian process at the sites of a geometry.

    It is a transform of standard normals, which `TransformReparam` hands to the sampler.

    Args:
        geometry: From `build_geometry`.
        kernel: The covariance. Parameters that are arrays broadcast to the batch shape.
        loc: The mean: a number, or an array whose last axis has one entry, or one for each site.
    """

    arg_constraints: ClassVar = {"loc": constraints.real_vector}
    reparametrized_params: ClassVar = ["loc", "kernel"]
    support = constraints.real_vector
    pytree_data_fields, pytree_aux_fields = ("kernel", "loc"), ("geometry",)
    sample_with_intermediates = Distribution.sample_with_intermediates

    def __init__(
        self,
        geometry: Geometry,
        kernel: Kernel,
        loc: ArrayLike = 0.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise TypeError("geometry must come from build_geometry(coords).")
        geometry._check_kernel(kernel)
        loc, n = jnp.atleast_1d(jnp.asarray(loc, float)), geometry.n_sites
        if loc.shape[-1] not in (1, n):
            raise ValueError(
                f"The last axis of loc must have 1 entry or one for each of the {n} distinct "
                f"sites, but its shape is {loc.shape}."
            )
        batch = _batch_shape(kernel, loc)
        # scan and vmap put an axis in front of every leaf, so all must have as many.
        if batch:
            kernel = jax.tree.map(
                lambda leaf: lax.broadcast_to_rank(jnp.asarray(leaf), len(batch)), kernel
            )
        self.geometry, self.kernel = geometry, kernel
        self.loc = lax.broadcast_to_rank(loc, len(batch) + 1)
        Distribution.__init__(self, batch, (n,), validate_args=validate_args)
        if self._validate_args:
            kernel._check(geometry._graph.points.shape[-1])

    @classmethod
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        """Without the parent's, which are derived here."""
        return cls.pytree_data_fields

    @property
    def base_dist(self) -> Distribution:
        return Normal(jnp.zeros(self.shape())).to_event(1)

    @property
    def transforms(self) -> list[Transform]:
        return [Coloring(self)]

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return Coloring(self)(jax.random.normal(key, self.shape(sample_shape)))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        if jnp.shape(value)[-1:] != self.event_shape:
            raise ValueError(
                f"Expected one value for each of the {self.event_shape[0]} distinct sites, "
                f"but got shape {jnp.shape(value)}. Repeated coordinates share one value."
            )
        return self._apply(Operator.log_density, jnp.asarray(value) - self.loc, "()")

    def noncentered(self) -> Self:
        """The distribution itself, which `TransformReparam` takes as it is."""
        return self

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def variance(self) -> Array:
        """Exact, and so a little off `sigma_sq`. It is refused past 50,000 sites."""
        if self.geometry.n_sites > _MOST_FOR_VARIANCE:
            raise ValueError(
                f"The exact variance is for at most {_MOST_FOR_VARIANCE:,} sites. The kernel's "
                "sigma_sq is close to it."
            )
        unused = jnp.zeros(self.event_shape)
        return jnp.broadcast_to(self._apply(Operator.variance, unused, "(n)"), self.shape())

    def entropy(self) -> Array:
        return self.geometry.n_sites / 2 - self.log_prob(self.mean)

    def _apply(self, method: Callable[..., Array], vectors: Array, result: str) -> Array:
        return _batched(method, result, Operator.of(self.geometry), self.kernel, vectors)


@promote_batch_shape.register
def _after_scan(prior: CNNGP) -> CNNGP:
    promoted = copy.copy(prior)
    promoted._batch_shape = jnp.broadcast_shapes(
        prior.batch_shape, _batch_shape(prior.kernel, prior.loc)
    )
    return promoted


class Coloring(Transform):
    """From independent standard normals to w."""

    domain = codomain = constraints.real_vector

    def __init__(self, prior: CNNGP) -> None:
        self.prior = prior

    def __call__(self, x: Array) -> Array:
        return self.prior.loc + self.prior._apply(Operator.colored, x, "(n)")

    def _inverse(self, y: Array) -> Array:
        return self.prior._apply(Operator.whitened, y - self.prior.loc, "(n)")

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        return jnp.sum(jax.scipy.stats.norm.logpdf(x), axis=-1) - self.prior.log_prob(y)

    def tree_flatten(self) -> tuple[tuple[CNNGP], object]:
        return (self.prior,), (("prior",), {})


class Operator(NamedTuple):
    """A, for vectors in the user's order. Its methods take the factors at unit variance."""

    guarded: Guarded
    sites: Sites  # whose rows are the user's sites
    site_of_slot: Array

    @classmethod
    def of(cls, geometry: Geometry) -> "Operator":
        graph = geometry._graph
        sites = Sites(graph.neighbors, graph.sequence, graph.slot_of_site)
        return cls(geometry._guarded, sites, graph.site_of_slot)

    def log_density(self, factors: Factors, sigma_sq: Array, w: Array) -> Array:
        noise = whiten(self.sites.neighbors, factors, take(w, self.site_of_slot))
        normalizer = len(w) * (math.log(2 * math.pi) + jnp.log(sigma_sq))
        return factors.log_determinant - (normalizer + noise @ noise / sigma_sq) / 2

    def colored(self, factors: Factors, sigma_sq: Array, noise: Array) -> Array:
        start = take(noise, self.site_of_slot) / factors.inverse_sd
        return jnp.sqrt(sigma_sq) * self.sites.to_rows(
            inherited(self.sites, factors.weights, start)
        )

    def whitened(self, factors: Factors, sigma_sq: Array, w: Array) -> Array:
        noise = whiten(self.sites.neighbors, factors, take(w, self.site_of_slot))
        return self.sites.to_rows(noise) / jnp.sqrt(sigma_sq)

    def variance(self, factors: Factors, sigma_sq: Array, zeros: Array) -> Array:
        def add(site: Array, total: Array) -> Array:
            return total + self.colored(factors, sigma_sq, jnp.asarray(zeros).at[site].set(1)) ** 2

        return lax.fori_loop(0, len(zeros), jax.checkpoint(add), zeros)


def _batch_shape(kernel: Kernel, loc: Array) -> tuple[int, ...]:
    return jnp.broadcast_shapes(loc.shape[:-1], *map(jnp.shape, jax.tree.leaves(kernel)))


@partial(jax.jit, static_argnums=(0, 1))
def _batched(
    method: Callable[..., Array], result: str, operator: Operator, kernel: Kernel, vectors: Array
) -> Array:
    """A kernel is factored once however many vectors share it, and whatever its variance."""
    sigma_sq, *leaves = (jnp.asarray(leaf, float) for leaf in kernel._parameters().values())
    shape = jnp.broadcast_shapes(*map(jnp.shape, leaves))

    def factored(leaves: list[jax.Array]) -> Factors:
        return operator.guarded.factors(
            jax.tree.unflatten(jax.tree.structure(kernel), [1.0, *leaves])
        )

    # A loop, since under vmap the guard would take both of its branches.
    flat = [jnp.broadcast_to(leaf, shape).ravel() for leaf in leaves]
    stacked = (
        lax.map(factored, flat) if shape else jax.tree.map(lambda x: x[None], factored(leaves))
    )
    factors = (leaf.reshape(shape + leaf.shape[1:]) for leaf in stacked)
    return jnp.vectorize(
        lambda *parts: method(operator, Factors(*parts[:3]), *parts[3:]),
        signature=f"(n,m),(n),(),(),(n)->{result}",
    )(*factors, sigma_sq, vectors)
