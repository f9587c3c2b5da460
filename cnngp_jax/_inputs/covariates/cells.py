"""Values on a grid, read a window at a time."""

from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from cnngp_jax._geometry.grids import Grid, Window
from cnngp_jax._inputs.places.crs import full_turn
from cnngp_jax._types import Floats

# Of shape (2, rows, columns): each cell's weight times its value, and its weight.
Weighted: TypeAlias = Floats

_CELLS_AT_ONCE = 2_000_000


class Cells(Protocol):
    @property
    def grid(self) -> Grid: ...

    @property
    def crs(self) -> str | None: ...

    def read(self, window: Window) -> Weighted:
        """The window lies inside the grid."""


def weighted(values: Floats) -> Weighted:
    """A cell with no data has no weight."""
    known = np.isfinite(values)
    return np.stack([np.where(known, values, 0), known])


class ArrayCells(NamedTuple):
    grid: Grid
    crs: str | None
    values: Floats

    def read(self, window: Window) -> Weighted:
        return weighted(self.values[window.slices])


class BinnedCells(NamedTuple):
    """Scattered values, each shared among the four cells around it."""

    grid: Grid
    crs: str | None
    layers: tuple[sparse.csr_array, ...]

    @classmethod
    def of(cls, plane: Floats, values: Floats, crs: str | None, size: float) -> "BinnedCells":
        """Edges lie at multiples of `size`, so that a part of the points gets the same cells."""
        if turn := full_turn(crs):
            size = turn / np.ceil(turn / size)
        low = (np.floor(plane.min(axis=0) / size) - 8) * size
        width, height = np.ceil((plane.max(axis=0) - low) / size).astype(int) + 8
        if turn:
            low[0], width = 0, round(turn / size)
        grid = Grid((size, 0, low[0], 0, size, low[1]), (height, width))
        offsets = np.array(grid.offsets(plane)) - 0.5
        corners = np.floor(offsets) + np.indices((2, 2)).reshape(2, 4).T[..., None]
        shares = np.prod(1 - np.abs(corners - offsets), axis=1)
        where = corners[:, 0].ravel().astype(int), corners[:, 1].ravel().astype(int) % width
        parts = ((shares * values).ravel(), shares.ravel())
        return cls(grid, crs, tuple(sparse.csr_array((each, where), grid.shape) for each in parts))

    def read(self, window: Window) -> Weighted:
        return np.stack([layer[window.slices].toarray() for layer in self.layers])


def goes_round(cells: Cells) -> bool:
    """Whether the last column lies beside the first."""
    turn, grid = full_turn(cells.crs), cells.grid
    span = abs(grid.transform[0]) * grid.shape[1]
    return bool(turn and not grid.rotated and abs(span - turn) < abs(grid.transform[0]) / 2)


def read_blocks(cells: Cells, window: Window, step: int) -> Weighted:
    """Sums over blocks of `step` by `step` cells. The window counts blocks, and may lie outside."""
    (height, width), result = cells.grid.shape, np.zeros((2, *window.shape))
    top, left, bottom, right = window.within((-(-height // step), -(-width // step)))
    if goes_round(cells):
        left, right = window.left, window.right
    start, stop = left * step, right * step
    count = max(1, _CELLS_AT_ONCE // max(1, (stop - start) * step))
    for first in range(top, bottom if start < stop else top, count):
        last = min(first + count, bottom)
        strip = np.zeros((2, (last - first) * step, stop - start))
        for shift in range(start // width * width, stop, width) if goes_round(cells) else (0,):
            own = Window(first * step, start - shift, last * step, stop - shift)
            own = own.within(cells.grid.shape)
            columns = slice(own.left + shift - start, own.right + shift - start)
            strip[:, : own.shape[0], columns] = cells.read(own)
        rows, columns = Window(first, left, last, right).slices_in(window)
        result[:, rows, columns] = strip.reshape(2, -1, step, right - left, step).sum(axis=(2, 4))
    return result
