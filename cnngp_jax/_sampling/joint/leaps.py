"""Long steps along the ridges that any space-time model has. They need nothing from warm-up.

Where a process is weak its parameters range over their whole priors, and a mixture that was fitted
to a few draws would leave much of that out.
"""

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._sampling.covariance import decays_of
from cnngp_jax._sampling.joint.free import entry_names
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array, Floats

_SHORTEST, _LONGEST = 0.3, 3.0


def leap(key: Array, target: Target) -> Array:
    """A step of the free parameters, as likely as its opposite."""
    directions, (uniform_key, normal_key) = _directions(target), jax.random.split(key)
    choice, reach = jax.random.uniform(uniform_key, (2,))
    size = jax.random.normal(normal_key) * _SHORTEST * (_LONGEST / _SHORTEST) ** reach
    return size * jnp.asarray(directions)[(choice * len(directions)).astype(int)]


def _directions(target: Target) -> Floats:
    """Each process's decays against its variance, and the space-time one's entries alone."""
    entries, last, found = entry_names(target), len(target.processes) - 1, []
    for k, (covariance, *_) in enumerate(target.processes):
        shapes = [decays_of(angle)[1] for angle in covariance.turns]
        ridge = {name: 1.0 for name in covariance.priors if "phi" in name and name not in shapes}
        ridge["sigma_sq"] = -3.0 if covariance.kernel._smooth else -1.0
        found += [[ridge.get(name, 0.0) * (j == k) for j, name in entries]] * (1 + (k < last))
    own = [j == last for j, _ in entries]
    return np.vstack([found, np.eye(len(entries))[own]])
