"""A grid in the model's space, with its coarser lattices and its windows."""

from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cnngp_jax._data.places.grids import Grid, quadrant_order
from cnngp_jax._runtime.types import Floats, Ints

_COARSEST_CELLS = 16_384
_PATCH_VALUES = 15_000_000
# A thread takes a block of 2 ** this by 2 ** this windows. Coarser patches serve all threads.
BLOCK_LEVELS = 2
# How far beyond a window the coarser lattice is read.
HALO = 9


class Sheet(NamedTuple):
    """Level k is the lattice of every 2 ** k-th cell."""

    grid: Grid
    embed: Callable[[Floats], Floats]  # from its east and north to points
    side: int  # of a window

    @classmethod
    def of(cls, grid: Grid, embed: Callable[[Floats], Floats], values_a_cell: int) -> "Sheet":
        fitting = (
            s for s in (256, 128, 64) if (s + 4 * HALO) ** 2 * values_a_cell <= _PATCH_VALUES
        )
        return cls(grid, embed, next(fitting, 32))

    def shape(self, level: int) -> tuple[int, int]:
        return self.grid.thinned(2**level).shape

    def level_within(self, count: int) -> int:
        """The finest whose lattice has no more cells."""
        return next(level for level in range(64) if np.prod(self.shape(level)) <= count)

    @property
    def coarsest(self) -> int:
        return self.level_within(_COARSEST_CELLS)

    def points(self, level: int, cells: Ints) -> Floats:
        return self.embed(np.column_stack(self.grid.position(*(cells << level) + 0.5)))

    def blocks(self, cells: Ints) -> list[list[tuple[int, Ints]]]:
        """By block and window: the coarsest level that has all those cells, and which are there."""
        pairs = np.array(np.divmod(cells, self.grid.shape[1]))
        bits = int(np.bitwise_or.reduce(pairs, axis=None)) | 1 << self.coarsest
        level = (bits & -bits).bit_length() - 1
        keys = quadrant_order((pairs >> level) // self.side)
        order = np.argsort(keys, kind="stable")
        windows = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
        grouped = groupby(windows, lambda rows: keys[rows[0]] >> 2 * BLOCK_LEVELS)
        return [[(level, rows) for rows in block] for _, block in grouped]
