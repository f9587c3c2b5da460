"""Draws of a group's random intercepts at new rows."""

from typing import NamedTuple

import numpy as np

from cnngp_jax._prediction.kriging import FieldDraws
from cnngp_jax._types import Floats, Ints


class InterceptDraws(NamedTuple):
    effects: Floats  # (levels, K)
    variance: Floats  # (K,)

    def at(self, levels: Ints, source: Ints, seed: list[int]) -> FieldDraws:
        """A new level, which has a negative number, gets the same fresh draws everywhere."""
        new, deviation = levels < 0, np.zeros((len(levels), len(source)))
        if new.any():
            names, place = np.unique(-levels[new], return_inverse=True)
            fresh = [
                np.random.default_rng([*seed, name]).standard_normal(len(source)) for name in names
            ]
            deviation[new] = np.sqrt(self.variance[source]) * np.array(fresh)[place]
        expected = self.effects[np.maximum(levels, 0)] * ~new[:, None]
        return FieldDraws(expected, deviation, new * self.variance.mean())
