"""SplitMix64 (Steele, Lea and Flood 2014) as a JAX key type, for use under 64-bit mode.

An iteration draws at a dozen places, and XLA copies the generator into each. With any of JAX's own
generators those copies are half of the program, and of its compile time; this one is six lines.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl
from jax.typing import ArrayLike

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Keeps the keys derived from a key apart from the numbers drawn from it.
_KEY_STREAM = np.uint64(0xD1B54A32D192ED03)


def _output(state: Array, index: Array) -> Array:
    z = state + (index + np.uint64(1)) * _GOLDEN
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _state(key: Array) -> Array:
    return key[0].astype(jnp.uint64) << 32 | key[1].astype(jnp.uint64)


def _key(state: Array) -> Array:
    return jnp.stack([state >> 32, state], axis=-1).astype(jnp.uint32)


def _counters(shape: tuple[int, ...]) -> Array:
    return lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)


def _fold_in(key: Array, index: Array | int) -> Array:
    return _key(_output(_state(key) ^ _KEY_STREAM, jnp.asarray(index, jnp.uint64)))


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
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
