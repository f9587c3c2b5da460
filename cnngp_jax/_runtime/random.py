"""Random numbers that are quick to compile or to draw.

The key type is SplitMix64 (Steele, Lea and Flood 2014), for use under 64-bit mode. An iteration
draws at a dozen places, and XLA copies the generator into each. With any of JAX's own generators
those copies are half of the program, and of its compile time. The gamma draws have none of the
loops that make `jax.random.gamma` slow.

On the host, normals come from a table of their quantiles, six times as fast as NumPy's own. They
have 65,536 values and end at 4.3 sds, which the billions of draws of a large map can afford.
"""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jax.typing import ArrayLike
from numpy.typing import NDArray
from scipy.special import ndtri

from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.xla import stored

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Keeps the keys derived from a key apart from the numbers drawn from it.
_KEY_STREAM = np.uint64(0xD1B54A32D192ED03)


def _output(state: jax.Array, index: jax.Array) -> jax.Array:
    z = state + (index + np.uint64(1)) * _GOLDEN
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _state(key: jax.Array) -> jax.Array:
    return key[0].astype(jnp.uint64) << 32 | key[1].astype(jnp.uint64)


def _key(state: jax.Array) -> jax.Array:
    return jnp.stack([state >> 32, state], axis=-1).astype(jnp.uint32)


def _counters(shape: tuple[int, ...]) -> jax.Array:
    return lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)


def _fold_in(key: jax.Array, index: jax.Array | int) -> jax.Array:
    return _key(_output(_state(key) ^ _KEY_STREAM, jnp.asarray(index, jnp.uint64)))


def _bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    return (_output(_state(key), _counters(shape)) >> (64 - width)).astype(f"uint{width}")


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _key(jnp.asarray(seed, jnp.uint64)),
    split=lambda key, shape: _fold_in(key, _counters(shape)),
    random_bits=_bits,
    fold_in=_fold_in,
    name="splitmix64",
    tag="mix",
)


def make_key(seed: ArrayLike) -> Array:
    """A key from two uint32 words."""
    return jax.random.wrap_key_data(jnp.asarray(seed), impl=_SPLITMIX)


def standard_normal(key: Array, shape: tuple[int, ...] = ()) -> jax.Array:
    """By Box and Muller's method. JAX's own is a polynomial that takes long to compile."""
    radius, angle = 1 - jax.random.uniform(key, (2, *shape))
    return stored(jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * jnp.pi * angle))


def _gamma_tries(key: Array, shape: Array) -> tuple[Array, Array]:
    """Marsaglia and Tsang's (2000) candidates for shapes from one up, and which are accepted."""
    uniform, radius, angle = 1 - jax.random.uniform(key, (3, *shape.shape))
    normal, d = jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * jnp.pi * angle), shape - 1 / 3
    cube = (1 + normal / jnp.sqrt(9 * d)) ** 3
    return d * cube, jnp.log(uniform) < normal**2 / 2 + d * (1 - cube + jnp.log(cube))


def standard_gamma(key: Array, shape: Array) -> Array:
    """Each of 16 tries succeeds with probability above 0.95, so all fail under once in 10^20."""
    candidates, accepted = _gamma_tries(key, jnp.full(16, shape))
    return jnp.asarray(candidates)[jnp.argmax(accepted)]


def standard_gammas(key: Array, shapes: Array) -> Array:
    """Of a vector of shapes from one up."""

    def again(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        count, found = carry
        candidates, accepted = _gamma_tries(jax.random.fold_in(key, count), shapes)
        return count + 1, jnp.where((found == 0) & accepted, candidates, found)

    start = jnp.array(0), jnp.where((shapes >= 1) & (shapes < jnp.inf), 0.0, jnp.nan)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[1] == 0), again, start)[1]


def as_normals(bits: NDArray[np.uint64]) -> Floats:
    """Four from each word."""
    return _quantiles().take(bits.view(np.uint16), mode="wrap")


class TabledGenerator(np.random.Generator):
    def standard_normal(self, size: Any) -> Any:  # type: ignore[override]
        count = int(np.prod(size))
        return as_normals(self.bit_generator.random_raw(-(-count // 4)))[:count].reshape(size)


@cache
def _quantiles() -> Floats:
    return ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)
