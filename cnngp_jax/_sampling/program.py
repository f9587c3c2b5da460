"""A function compiled once, which worker processes load instead of compiling again."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable
from numpyro.distributions import Distribution

from cnngp_jax._xla import compiler_options


class Program:
    """Pickles as machine code, so it is only for processes on this machine."""

    def __init__(self, jitted: Any, *arguments: Any) -> None:
        self._compiled = jitted.lower(*arguments).compile(compiler_options())
        self._payload: bytes | None = None
        self.results = self._compiled.out_info

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[bytes]]:
        if self._payload is None:
            self._payload = cloudpickle.dumps(serialize_executable.serialize(self._compiled))
        return _load, (self._payload,)


def can_send_programs() -> bool:
    """What JAX has read from its cache on disk cannot be pickled. Workers read it there too."""
    config: Any = jax.config
    return not (config.jax_enable_compilation_cache and config.jax_compilation_cache_dir)


@lru_cache(maxsize=4)
def _load(payload: bytes) -> Callable[..., Any]:
    # jaxlib binds LAPACK when it first lowers a call to it, which loading alone does not do.
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
    with jax.enable_x64(True):
        # It would otherwise expect a shard for each host device that the user has set up.
        code, inputs, outputs = cloudpickle.loads(payload)
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.devices()[:1]
        )


def flatten(tree: Any) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, in the same order in every process, which NumPyro's own is not."""
    return jax.tree.flatten(_with_sorted_priors(tree))


def unflatten(structure: Any, leaves: list[Any]) -> Any:
    return _with_plain_priors(jax.tree.unflatten(structure, leaves))


@jax.tree_util.register_dataclass
@dataclass
class _SortedPrior:
    data: dict[str, Any]  # JAX sorts a dictionary's keys
    kind: Any = field(metadata={"static": True})
    settings: tuple[Any, ...] = field(metadata={"static": True})


def _with_sorted_priors(tree: Any) -> Any:
    def convert(prior: Distribution) -> _SortedPrior:
        values, settings = prior.tree_flatten()
        data = dict(zip(prior.gather_pytree_data_fields(), values, strict=True))
        return _SortedPrior(_with_sorted_priors(data), type(prior), settings)

    return _convert_each(Distribution, convert, tree)


def _with_plain_priors(tree: Any) -> Any:
    def convert(prior: _SortedPrior) -> Distribution:
        data = _with_plain_priors(prior.data)
        values = tuple(data[name] for name in prior.kind.gather_pytree_data_fields())
        return prior.kind.tree_unflatten(prior.settings, values)

    return _convert_each(_SortedPrior, convert, tree)


def _convert_each(kind: type, convert: Callable[[Any], Any], tree: Any) -> Any:
    return jax.tree.map(
        lambda node: convert(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )
