"""How the moves of the variances carry w along, to where the new values would put it.

Given w both variances are pinned far more tightly than the data pin them. So write the signal as
`reference + share * direction + scale * xi`, whose first two terms follow its conditional mean and
whose `scale` follows its conditional sd, and move with xi fixed. Any fixed reference gives a valid
move; a good one gives a nearly independent draw. See docs/method.md.
"""

from typing import NamedTuple

import jax.numpy as jnp

from cnngp_jax._sampling.state import State
from cnngp_jax._sampling.target import Reference, Target
from cnngp_jax._types import Array


class Directions(NamedTuple):
    """The reference's slope, and the signal's deviation from the reference."""

    by_site: Array  # (2, n)
    whitened: Array  # A times these

    @classmethod
    def at(cls, target: Target, reference: Reference, state: State, level: Array) -> "Directions":
        position, (operator,) = state.position, state.operators

        def pair(w: Array, design: Array, fields: Array) -> Array:
            signal, slope = fields
            return jnp.stack([slope, w + position.beta @ design - signal - level * slope])

        return cls(
            pair(position.w[0], target.processes[0].site_design, reference.fields),
            pair(state.whitened[0], operator.whitened_design, operator.whitened_reference),
        )

    def carry(self, state: State, shift: Array, stretch: Array) -> State:
        return state.shifted(0, *(shift * slope + stretch * deviation for slope, deviation in self))
