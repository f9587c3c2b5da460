"""Kriging weights B and conditional variances F of neighbourhoods, by batched Cholesky."""

from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._gp.graph import Neighborhoods
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.xla import aligned

if TYPE_CHECKING:
    import typing_extensions

    Values = typing_extensions.TypeVar("Values", bound=Array, default=Array, covariant=True)
else:  # A default needs Python 3.13.
    Values = TypeVar("Values")

# Past this much work jaxlib hands a LAPACK batch to XLA's thread pool and blocks until it is done.
# Two such calls at once can take every thread and hang for good, so each batch stays below it.
_INLINE_LAPACK_WORK = 199_999


class Conditionals(NamedTuple, Generic[Values]):
    """A site given its neighbours, at unit `sigma_sq`. On the host, a `Conditionals[Floats]`."""

    weights: Values  # (count, m)
    log_sd: Values  # (count,), half of log F; NaN where the factorisation failed

    @staticmethod
    def unstack(values: Floats) -> "Conditionals[Floats]":
        """The inverse of `np.column_stack`."""
        return Conditionals(aligned(values[..., :-1]), aligned(values[..., -1]))


def jitter(kernel: Kernel, in_double: bool) -> float:
    """Keeps sites that determine each other to working precision from making a matrix singular."""
    double, single = (1e-8, 1e-4) if kernel._smooth else (1e-12, 2e-6)
    return double if in_double else single


def diagonal_excess(kernel: Kernel, shapes: Neighborhoods) -> Array:
    """The diagonals less one."""
    in_double = jnp.result_type(float) == jnp.float64
    return (jitter(kernel, in_double) + kernel._nugget) * jnp.ones(shapes.present.shape)


def conditionals(kernel: Kernel, shapes: Neighborhoods) -> Conditionals:
    """B and F of every neighbourhood, differentiably."""
    count, size = shapes.present.shape
    n_batches = -(-count // max(1, _INLINE_LAPACK_WORK // size**3))
    batch = -(-count // n_batches)

    def stack(leaf: Array) -> jax.Array:
        padding = [(0, (n_batches + 1) * batch - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(n_batches + 1, batch, *leaf.shape[1:])

    # Each step evaluates the kernel for the next step's batch. Within one step, XLA would fuse the
    # kernel into the filling of the matrices and stop vectorising it, which triples the time.
    def step(packed: Array, inputs: tuple[Array, ...]) -> tuple[Array, Conditionals]:
        next_offsets, present, nugget = inputs
        matrices = jax.vmap(_fill_matrix)(packed, present, nugget)
        return _pair_correlations(kernel, next_offsets), jax.vmap(_condition_last)(matrices)

    leaves: tuple[Array, ...] = (*shapes, diagonal_excess(kernel, shapes))
    offsets, present, nugget = map(stack, leaves)
    inputs = (offsets[1:], present[:-1], nugget[:-1])
    results = lax.scan(step, _pair_correlations(kernel, offsets[0]), inputs)[1]
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def _pair_correlations(kernel: Kernel, offsets: Array) -> Array:
    """The strict lower triangle of each neighbourhood's correlation, shape (count, pairs)."""
    identity = np.eye(offsets.shape[-1])
    rows, columns = np.tril_indices(len(identity), -1)
    # Differencing by a matrix product is exact, and much faster than by a gather.
    differences = identity[:, rows] - identity[:, columns]
    axes = range(offsets.shape[1])
    return kernel.correlation([jnp.dot(offsets[:, axis], differences) for axis in axes])


def _fill_matrix(packed: Array, present: Array, nugget: Array) -> jax.Array:
    """A missing neighbour is made independent of the rest, so that its weight is zero."""
    size = len(present)
    rows, columns = np.tril_indices(size, -1)
    pair = np.zeros((size, size), dtype=np.uint32)
    pair[rows, columns] = pair[columns, rows] = np.arange(len(rows))
    both = present[:, None] & present[None, :]
    matrix = jnp.where(both, cast(jax.Array, packed).at[pair].get(mode="promise_in_bounds"), 0.0)
    return jnp.where(np.eye(size, dtype=bool), 1.0 + nugget, matrix)


def _condition_last(correlation: jax.Array) -> Conditionals:
    """With the site last, one Cholesky factor gives F and one triangular solve gives B."""
    factor = lax.linalg.cholesky(correlation, symmetrize_input=False)
    weights = lax.linalg.triangular_solve(factor[:-1, :-1], factor[-1:, :-1], lower=True)
    return Conditionals(weights[0], jnp.log(factor[-1, -1]))
