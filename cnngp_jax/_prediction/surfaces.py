"""Draws of the variance surfaces at any points."""

import math
from typing import NamedTuple

import numpy as np

from cnngp_jax._geometry.mosaic import Mosaic, Shares
from cnngp_jax._types import Floats, Ints


class SurfaceDraws(NamedTuple):
    """Of one variance, over its typical value."""

    mosaic: Mosaic
    # Of the sd, by the number of each layer that applies. Shape (width + 1, draws), as in `Shares`.
    factors: dict[int, Floats]

    @classmethod
    def of(
        cls, mosaic: Mosaic, effects: Floats, cells: Ints, applies: list[bool]
    ) -> "SurfaceDraws":
        """`effects` has a row a draw. The typical value is that over `cells`."""
        tables, layers = {}, np.split(effects.T, np.cumsum(mosaic.widths)[:-1])
        for j in np.flatnonzero(applies):
            shares = np.bincount(cells[j], minlength=len(layers[j])) / cells.shape[1]
            centred = np.exp(layers[j] - shares @ layers[j])
            tables[int(j)] = np.sqrt(np.vstack([centred, shares @ centred], dtype=np.float32))
        return cls(mosaic, tables)

    def at(self, points: Floats) -> Floats:
        return self.given(self.mosaic.new_shares(points))

    def given(self, shares: Shares, draws: slice = slice(None)) -> Floats:
        """Of shape (points, draws)."""
        return np.square(
            math.prod(shares[j] @ table[:, draws] for j, table in self.factors.items())
        )
