"""How the package asks XLA for fast, single-threaded code. See docs/architecture.md."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any, TypeVar, TypeVarTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from numpy.typing import DTypeLike, NDArray

from cnngp_jax._runtime.types import Array, Floats

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")
Tree = TypeVar("Tree")  # any pytree of arrays

_ALIGNMENT = 64  # bytes
# Of one function. JAX would keep thousands, and their memory maps would pass Linux's limit.
_MOST_PROGRAMS = 48
# Values in a call of an `elementwise` function: enough to hide the call, and few to pad small data.
_CHUNK = 4096
_WANTED_OPTIONS: dict[str, bool | str] = {
    # The older code generator compiles a third faster, and its code is no slower here.
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": ",".join(
        [
            "cse_barrier_expander",  # would drop the barriers of `stored`
            "while-loop-invariant-code-motion",  # would keep float64 copies of float32 inputs
            "cpu-parallel-task-assigner",
        ]
    ),
    # These, like the last pass, split sums by the number of cores, which changes their rounding.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@cache
def compiler_options() -> dict[str, bool | str]:
    """Those of the options that the installed XLA knows. None of them affects correctness."""
    options = dict(_WANTED_OPTIONS)
    while True:
        try:
            jax.jit(jnp.negative).lower(1.0).compile(options)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)]
            if not unknown:
                return {}
            del options[unknown[0]]
        else:
            return options


def host_jit(function: Callable[[*Arguments], Result]) -> Callable[[*Arguments], Result]:
    """`jax.jit` with those options, for functions that are never called inside a trace."""

    @cache  # Finding the options starts the backend, which importing must not do.
    def jitted() -> Callable[[*Arguments], Result]:
        traces = itertools.count(1)

        @wraps(function)
        def traced(*arguments: *Arguments) -> Result:
            if next(traces) == _MOST_PROGRAMS:
                jitted.cache_clear()
            return function(*arguments)

        compiled = jax.jit(traced, compiler_options=compiler_options())
        return cast(Callable[[*Arguments], Result], compiled)

    @wraps(function)
    def call(*arguments: *Arguments) -> Result:
        return jitted()(*arguments)

    return call


def stored(values: Tree) -> Tree:
    """Compute `values` once, in a loop of their own.

    XLA would otherwise fuse them into their users: a gather then computes each entry again for
    every neighbour, and a loop with too many inputs is not vectorised.
    """
    return lax.optimization_barrier(values)


def as_one_kernel(loop: Callable[[jax.Array], jax.Array], values: jax.Array) -> jax.Array:
    """Compile nested loops to native ones, as XLA does unasked only for the smallest bodies."""
    return set_xla_metadata(jax.jit(loop)(values), inlineable="false", xla_cpu_small_call="true")


def padded(arrays: Tree, multiple: int) -> Tree:
    """Lengthen with zeros to a multiple, so that other data seldom need another compilation."""
    return jax.tree.map(
        lambda leaf: np.pad(leaf, [(0, -len(leaf) % multiple)] + [(0, 0)] * (leaf.ndim - 1)), arrays
    )


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """XLA reads such an array where it lies. Any other it must copy, which doubles the memory."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def aligned(values: NDArray[Any]) -> NDArray[Any]:
    """A copy."""
    copy = aligned_empty(values.shape, values.dtype)
    copy[...] = values
    return copy


def entry(values: Array, index: Array | int) -> jax.Array:
    """One scalar, or one row. Loops built from these compile to a single native kernel."""
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def with_entry(values: Array, index: Array | int, value: Array) -> jax.Array:
    """`values` with one entry replaced, in place under jit."""
    return lax.dynamic_update_index_in_dim(values, value, index, 0, allow_negative_indices=False)


def take(values: Array, indices: Array) -> jax.Array:
    """Gather along the first axis, without the bounds checks that double its cost."""
    return jnp.asarray(values).at[indices].get(mode="promise_in_bounds")


@jax.tree_util.register_static
class Label(str):
    """Text in a pytree. Under jit it is a part of the structure."""


@jax.tree_util.register_static
class Static(tuple[Any, ...]):
    """The same for several hashable things."""


def elementwise(function: Callable[..., Sequence[Array]]) -> Callable[..., Floats]:
    """A traced function of pytrees whose arrays broadcast, for NumPy arrays of any shape.

    It compiles once, for a fixed number of values. Its results come stacked along a first axis.
    """

    @host_jit
    def of_chunk(structure: Static, chunk: Array) -> Array:
        results = function(*jax.tree.unflatten(structure[0], list(chunk)))
        return jnp.stack([jnp.broadcast_to(each, _CHUNK) for each in results])

    @wraps(function)
    def call(*arguments: object) -> Floats:
        leaves, structure = jax.tree.flatten(arguments)
        shape = np.broadcast_shapes(*map(np.shape, leaves))
        size = math.prod(shape)
        packed = np.empty((len(leaves), _CHUNK * max(1, -(-size // _CHUNK))))
        for row, leaf in zip(packed, leaves, strict=True):
            row[:size].reshape(shape)[...] = leaf
            row[size:] = row[0] if size else 1
        with jax.enable_x64(True):
            chunks = np.split(packed, packed.shape[1] // _CHUNK, axis=1)
            results = np.hstack([of_chunk(Static([structure]), each) for each in chunks])
        return results[:, :size].reshape(len(results), *shape)

    return call
