"""A function compiled once, which worker processes load instead of compiling again."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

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


@lru_cache(maxsize=4)
def _load(payload: bytes) -> Callable[..., Any]:
    # jaxlib binds LAPACK when it first lowers a call to it, which loading alone does not do.
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
    with jax.enable_x64(True):
        return serialize_executable.deserialize_and_load(*cloudpickle.loads(payload))
