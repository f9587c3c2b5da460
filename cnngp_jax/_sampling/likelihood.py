"""The density of the data."""

import jax.numpy as jnp
import numpy as np

from cnngp_jax._sampling.counts import log_probabilities
from cnngp_jax._sampling.state import State, residual, row_precision
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array
from cnngp_jax._xla import stored


def log_likelihood(target: Target, state: State) -> Array:
    """Of each row, given w."""
    if state.augmented is not None:
        return log_probabilities(target, state.position)
    precision = row_precision(target, state)
    constant = stored(jnp.log(precision / (2 * np.pi)))
    return stored((constant - precision * residual(target, state) ** 2) / 2)
