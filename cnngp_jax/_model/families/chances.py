"""The CDF of any NumPyro distribution under jit: its own, or a sum or integral of its density."""

from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.distributions import Distribution

from cnngp_jax._model.families.support import Support
from cnngp_jax._runtime.types import Array

# NumPyro leaves some methods to a package that need not be there.
LACKING = (NotImplementedError, ImportError)
# So many counts are summed one by one. Later ones go in blocks of half a Poisson sd, which errs by
# under 0.003, or of that share of the count, so that a sum to a million ends.
_SINGLY, _BLOCK_SHARE = 256, 1 / 500
# Over asinh of the distance from the mean in sds, to 200 of them.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_REACH = 6.0


def cdf_of(law: Distribution, support: Support, y: Array) -> Array:
    low, high = (getattr(law.support, f"{end}_bound", None) for end in ("lower", "upper"))
    low, high = support.low if low is None else low, support.high if high is None else high
    inside = jnp.clip(jnp.floor(y) if support.whole else y, low, high)
    chance = jnp.clip(_inside(law, support, inside), 0, 1)
    return jnp.where(y < low, 0, jnp.where(y >= high, 1, chance))


def _inside(law: Distribution, support: Support, y: Array) -> Array:
    with suppress(*LACKING):
        return law.cdf(y)
    y = y + jnp.zeros(law.batch_shape)
    return _summed(law, support.low, y) if support.whole else _integrated(law, y)


def density_of(law: Distribution, y: Array) -> Array:
    """Its logarithm. Distributions that index by a count need it as an integer."""
    allowed = law.support(y)
    value = jnp.where(allowed, y, law.support.feasible_like(y))
    found = law.log_prob(value.astype(int) if law.is_discrete else value)
    return jnp.where(allowed, found, -jnp.inf)


def _summed(law: Distribution, low: float, y: Array) -> Array:
    def block(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        first, total = carry
        half = jnp.floor(jnp.maximum(jnp.sqrt(first) / 4, first * _BLOCK_SHARE / 2))
        width = jnp.where(first < _SINGLY, 1, 2 * half + 1)
        count = jnp.clip(y - first + 1, 0, width)
        return first + width, total + count * jnp.exp(density_of(law, first + count // 2))

    last = jnp.max(jnp.where(jnp.isfinite(y), y, low))
    start = jnp.asarray(low, float), jnp.zeros_like(y)
    return lax.while_loop(lambda carry: carry[0] <= last, block, start)[1]


def _integrated(law: Distribution, y: Array) -> Array:
    """Over the tail that y cuts off."""
    mean, sd = law.mean, jnp.sqrt(law.variance)
    ends = (
        getattr(law.support, "lower_bound", -np.inf),
        getattr(law.support, "upper_bound", np.inf),
    )
    here, low, high = (
        jnp.clip(jnp.arcsinh((each - mean) / sd), -_REACH, _REACH) for each in (y, *ends)
    )
    half = (jnp.where(here < 0, low, high) - here) / 2

    def term(node: Array, weight: Array) -> Array:
        at = here + half * (1 + node)
        return weight * jnp.cosh(at) * jnp.exp(density_of(law, mean + sd * jnp.sinh(at)))

    tail = jnp.abs(half) * sd * jax.vmap(term)(_NODES, _WEIGHTS).sum(axis=0)
    return jnp.where(here < 0, tail, 1 - tail)
