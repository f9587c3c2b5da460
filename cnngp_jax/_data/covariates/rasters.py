"""Values on a grid, read a window at a time.

A raster's value at any points: the nearest cell's, the bilinear one, or a focal mean.

Plots and the cells of a map go through the same arithmetic, so they agree wherever they coincide.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.ndimage import map_coordinates

from cnngp_jax._data.places.crs import full_turn, onto_grid
from cnngp_jax._data.places.grids import Grid, Window
from cnngp_jax._runtime.types import Bools, Floats, Ints

# Of shape (2, rows, columns): each cell's weight times its value, and its weight.
Weighted: TypeAlias = Floats

_CELLS_AT_ONCE = 2_000_000
# From east and north, and their CRS, to the points between which the model measures distance.
Embedding: TypeAlias = Callable[[Floats, str | None], Floats]

_TILE, _TILES_KEPT = 256, 48
_REACH = 4.0  # in sds
# A wider mean is taken over blocks of cells. That adds under 1% to its variance.
_BLOCKS_AN_SD = 8
_WIDEST_HALO = 512
_LEAST_WEIGHT = 1e-5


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


class Interpolator:
    """Bilinear among the cells that have data."""

    step, side = 1, _TILE

    def __init__(self, cells: Cells) -> None:
        self.cells, self._kept = cells, lru_cache(_TILES_KEPT)(self._tile)

    def at(self, plane: Floats, crs: str | None, nearest: bool = False) -> tuple[Floats, Bools]:
        """NaN for no data. Also returns which points lie outside."""
        values, outside = self._read(plane, crs, partial(self._within, nearest=nearest), 1)
        return values[0], outside

    def corners(self, plane: Floats, crs: str | None) -> Floats:
        """Of shape (8, points): the values of the four cells around each, and their weights."""
        return self._read(plane, crs, _corners, 8)[0]

    def _read(
        self, plane: Floats, crs: str | None, read: Callable[[Weighted, Floats], Floats], count: int
    ) -> tuple[Floats, Bools]:
        grid = self.cells.grid
        # Rounded, so that a cell's own centre gives exactly its value.
        offsets = np.round(onto_grid(plane, crs, grid, self.cells.crs), 6)
        ends = np.array(grid.shape)[:, None]
        inside = np.all((offsets >= 0) & (offsets <= ends), axis=0)
        offsets = np.minimum(offsets[:, inside], ends - 1e-6) / self.step - 0.5
        values, found = np.full((count, len(plane)), np.nan), np.empty((count, inside.sum()))
        for (i, j), some in _groups(np.floor(offsets / self.side).astype(np.int64)):
            local = offsets[:, some] - np.array([[i], [j]]) * self.side
            found[:, some] = read(self._kept(i, j), local)
        values[:, inside] = found
        return values, ~inside

    def _within(self, tile: Weighted, offsets: Floats, nearest: bool) -> Floats:
        rows, columns = np.floor(offsets + 0.5).astype(int)
        own, known = tile[:, rows, columns]
        return np.where(known > 0, own if nearest else _bilinear(tile, offsets), np.nan)

    def _window(self, i: int, j: int) -> Window:
        return Window(
            i * self.side, j * self.side, (i + 1) * self.side + 1, (j + 1) * self.side + 1
        )

    def _tile(self, i: int, j: int) -> Weighted:
        return read_blocks(self.cells, self._window(i, j), 1)


class FocalMean(Interpolator):
    """Of the cells that have data, under Gaussian weights in the model's own distance."""

    def __init__(self, cells: Cells, sd: float, embed: Embedding) -> None:
        super().__init__(cells)
        self._sd, self._embed, shape = sd, embed, np.array(cells.grid.shape)
        spread = (np.indices((3, 3)).reshape(2, -1).T * 0.35 + 0.15) * shape
        forms = np.array([form for place in spread if np.isfinite(form := self._form(place)).all()])
        if not len(forms):
            raise ValueError("A raster lies where the coordinates of the fit have no meaning.")
        self._usual = np.median(forms, axis=0)
        sd_in_cells = np.diag(self._usual).max() ** -0.5
        self.step = int(np.clip(sd_in_cells / _BLOCKS_AN_SD, 1, 1 + shape.min() // 16))
        # One set of weights serves a tile, so the shape of its cells must change little.
        change = np.ptp(forms, axis=0).max() / self._usual.max() / (0.35 * shape.min() / self.step)
        self.side = int(np.clip(0.02 / max(change, 1e-9), 4, _TILE))

    def _form(self, place: Floats) -> Floats:
        """The quadratic form that gives a squared distance in sds from a step in cells."""
        steps = place + np.array([[0.25, 0], [0, 0.25], [-0.25, 0], [0, -0.25]])
        points = self._embed(np.column_stack(self.cells.grid.position(*steps.T)), self.cells.crs)
        sides = 2 * (points[:2] - points[2:]) / self._sd
        return sides @ sides.T

    def _within(self, tile: Weighted, offsets: Floats, nearest: bool) -> Floats:
        return _bilinear(tile, offsets)

    def _tile(self, i: int, j: int) -> Weighted:
        from scipy.signal import fftconvolve

        shape = np.array(self.cells.grid.shape)
        ends = np.clip((np.array([[i, j], [i + 1, j + 1]]) * self.side + 0.5) * self.step, 0, shape)
        form = self._form(np.clip(ends.mean(axis=0), 0.5, shape - 0.5))
        form = (form if np.isfinite(form).all() else self._usual) * self.step**2
        reach = np.ceil(_REACH * np.sqrt(np.diag(np.linalg.pinv(form))))
        down, across = np.minimum(reach, np.minimum(_WIDEST_HALO, shape // self.step + 1))
        steps = np.mgrid[-down : down + 1, -across : across + 1]
        squares = np.einsum("aij,ab,bij->ij", steps, form, steps)
        weights = np.exp(-squares / 2) * (squares <= _REACH**2)
        wide = self._window(i, j).widened(int(down), int(across))
        blocks = read_blocks(self.cells, wide, self.step)
        return fftconvolve(blocks, weights[None], "valid", axes=(1, 2))


def _bilinear(tile: Weighted, offsets: Floats) -> Floats:
    total, weight = (map_coordinates(each, offsets, order=1, mode="nearest") for each in tile)
    return total / np.where(weight > _LEAST_WEIGHT, weight, np.nan)


def _corners(tile: Weighted, offsets: Floats) -> Floats:
    """One that has no weight takes the nearest one's value, so that any transform accepts it."""
    places = np.floor(offsets) + np.indices((2, 2)).reshape(2, 4).T[..., None]
    values, known = tile[:, places[:, 0].astype(int), places[:, 1].astype(int)]
    weights = known * np.prod(1 - np.abs(places - offsets), axis=1)
    nearest = np.take_along_axis(values, weights.argmax(axis=0)[None], 0)
    return np.vstack([np.where(weights > 0, values, nearest), weights])


def _groups(pairs: Ints) -> Iterator[tuple[list[int], Ints]]:
    """Each distinct column of `pairs`, and where it stands."""
    order = np.lexsort(pairs[::-1])
    starts = np.flatnonzero(np.diff(pairs[:, order]).any(axis=0)) + 1
    for some in filter(len, np.split(order, starts)):
        yield pairs[:, some[0]].tolist(), some
