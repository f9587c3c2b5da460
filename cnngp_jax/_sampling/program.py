"""A function compiled once, which worker processes load instead of compiling again."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar

import cloudpickle
import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable
from numpyro.distributions import Distribution

from cnngp_jax._types import Array
from cnngp_jax._xla import compiler_options

PyTree: TypeAlias = Any  # Types cannot say that two trees have one structure.
Node = TypeVar("Node")
Structure: TypeAlias = jax.tree_util.PyTreeDef


class Program:
    """Pickles as machine code, so it is only for processes on this machine."""

    def __init__(self, jitted: jax.stages.Wrapped, *arguments: object) -> None:
        self._compiled = jitted.lower(*arguments).compile(compiler_options())
        self._payload: bytes | None = None
        self.results = self._compiled.out_info

    def __call__(self, *arguments: object) -> PyTree:
        return self._compiled(*arguments)

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        if self._payload is None:
            self._payload = cloudpickle.dumps(serialize_executable.serialize(self._compiled))
        return _load, (self._payload,)


def can_send_programs() -> bool:
    """What JAX has read from its cache on disk cannot be pickled. Workers read it there too."""
    config = jax.config.values
    return not (config["jax_enable_compilation_cache"] and config["jax_compilation_cache_dir"])


@lru_cache(maxsize=4)
def _load(payload: bytes) -> jax.stages.Compiled:
    # jaxlib binds LAPACK when it first lowers a call to it, which loading alone does not do.
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
    with jax.enable_x64(True):
        # It would otherwise expect a shard for each host device that the user has set up.
        code, inputs, outputs = cloudpickle.loads(payload)
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.devices()[:1]
        )


def flatten(tree: object) -> tuple[list[Array], Structure]:
    """`jax.tree.flatten`, in the same order in every process, which NumPyro's own is not."""
    return jax.tree.flatten(_with_sorted_priors(tree))


def unflatten(structure: Structure, leaves: list[Array]) -> PyTree:
    return _with_plain_priors(jax.tree.unflatten(structure, leaves))


@jax.tree_util.register_dataclass
@dataclass
class _SortedPrior:
    data: dict[str, object]  # JAX sorts a dictionary's keys
    kind: type[Distribution] = field(metadata={"static": True})
    settings: tuple[object, ...] = field(metadata={"static": True})


def _with_sorted_priors(tree: PyTree) -> PyTree:
    def convert(prior: Distribution) -> _SortedPrior:
        values, settings = prior.tree_flatten()
        data = dict(zip(prior.gather_pytree_data_fields(), values, strict=True))
        return _SortedPrior(_with_sorted_priors(data), type(prior), settings)

    return _convert_each(Distribution, convert, tree)


def _with_plain_priors(tree: PyTree) -> PyTree:
    def convert(prior: _SortedPrior) -> Distribution:
        data = _with_plain_priors(prior.data)
        values = tuple(data[name] for name in prior.kind.gather_pytree_data_fields())
        return prior.kind.tree_unflatten(prior.settings, values)

    return _convert_each(_SortedPrior, convert, tree)


def _convert_each(kind: type[Node], convert: Callable[[Node], object], tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda node: convert(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )
