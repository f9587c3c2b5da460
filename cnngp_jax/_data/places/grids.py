"""Recognise points that are centres of a regular grid's cells."""

from collections.abc import Sequence
from typing import NamedTuple, overload

import numpy as np

from cnngp_jax._runtime.types import Floats, Ints

MAX_CELLS = 200_000_000
_MAX_CELLS_PER_ROW = 200
_OFF_CENTER = 0.05  # of a cell: the most that rounding moves a coordinate


class Window(NamedTuple):
    """Rows from `top` up to `bottom`, and columns from `left` up to `right`."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def ranges(self) -> tuple[tuple[int, int], tuple[int, int]]:
        return (self.top, self.bottom), (self.left, self.right)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def slices_in(self, outer: "Window") -> tuple[slice, slice]:
        top, left = outer.top, outer.left
        return Window(self.top - top, self.left - left, self.bottom - top, self.right - left).slices

    def widened(self, down: int, across: int) -> "Window":
        return Window(self.top - down, self.left - across, self.bottom + down, self.right + across)

    def within(self, shape: tuple[int, int]) -> "Window":
        return Window(*np.clip(self, 0, shape * 2).tolist())

    def cells(self, step: int = 1) -> Ints:
        """The rows and the columns of every `step`-th of its cells, of shape (2, count)."""
        return np.mgrid[self.top : self.bottom : step, self.left : self.right : step].reshape(2, -1)

    def tiles(self, side: int) -> list["Window"]:
        """In the order of `quadrant_order`."""
        corners = self.cells(side)
        corners = corners[:, np.argsort(quadrant_order(corners // side))].T.tolist()
        return [
            Window(top, left, min(top + side, self.bottom), min(left + side, self.right))
            for top, left in corners
        ]


def quadrant_order(cells: Ints) -> Ints:
    """A key that finishes each quarter of a square before the next. `cells` is (2, count)."""
    key = np.zeros(cells.shape[1], np.int64)
    for bit in range(int(cells.max(initial=0)).bit_length()):
        key |= (2 * (cells[0] >> bit & 1) + (cells[1] >> bit & 1)) << 2 * bit
    return key


class Grid(NamedTuple):
    """As in rasterio, x = a column + b row + c and y = d column + e row + f at a cell's corner."""

    transform: tuple[float, ...]
    shape: tuple[int, int]

    @property
    def rotated(self) -> bool:
        return bool(self.transform[1] or self.transform[3])

    @overload
    def position(self, row: float, column: float) -> tuple[float, float]: ...
    @overload
    def position(self, row: Floats, column: Floats | float) -> tuple[Floats, Floats]: ...
    @overload
    def position(self, row: float, column: Floats) -> tuple[Floats, Floats]: ...
    def position(
        self, row: Floats | float, column: Floats | float
    ) -> tuple[Floats | float, Floats | float]:
        """x and y, so many cells from the first corner."""
        a, b, c, d, e, f = self.transform
        return a * column + b * row + c, d * column + e * row + f

    @property
    def whole(self) -> Window:
        return Window(0, 0, *self.shape)

    def centers(self, window: Window, step: int = 1) -> Floats:
        """Of every `step`-th cell, along the rows."""
        return np.column_stack(self.position(*window.cells(step) + 0.5))

    def thinned(self, step: int) -> "Grid":
        """The grid whose centres are those of every `step`-th cell."""
        (a, b, _, d, e, _), (x, y) = self.transform, self.position((1 - step) / 2, (1 - step) / 2)
        shape = (-(-self.shape[0] // step), -(-self.shape[1] // step))
        return Grid((a * step, b * step, x, d * step, e * step, y), shape)

    def offsets(self, points: Floats) -> tuple[Floats, Floats]:
        """The inverse of `position`."""
        a, b, c, d, e, f = self.transform
        x, y, area = points[:, 0] - c, points[:, 1] - f, a * e - b * d
        with np.errstate(invalid="ignore"):
            return (a * y - d * x) / area, (e * x - b * y) / area

    def cells(self, points: Floats) -> Ints:
        """Each point's cell, counted along the rows; -1 outside the grid."""
        (row, column), (height, width) = np.floor(self.offsets(points)), self.shape
        inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        return np.where(inside, row * width + column, -1).astype(np.int64)

    def holds(self, points: Floats) -> bool:
        """Whether every point that has coordinates is the centre of a cell."""
        points = points[np.isfinite(points).all(axis=1)]
        off_center = np.abs(np.mod(self.offsets(points), 1) - 0.5)
        return bool(np.all(off_center <= _OFF_CENTER) and np.all(self.cells(points) >= 0))

    def north_up(self) -> "Grid":
        """The same cells from north to south. Not for a rotated grid."""
        a, b, c, d, e, f = self.transform
        return self if e < 0 else Grid((a, b, c, d, -e, f + e * self.shape[0]), self.shape)


def find_grid(points: Floats) -> Grid | None:
    """The least north-up grid that holds the points, allowing for rounded coordinates."""
    finite = points[np.isfinite(points).all(axis=1)]
    grid = _spanning(finite[:, 0], finite[:, 1], (1, -1), (0, 0)) if len(finite) else None
    limit = min(MAX_CELLS, _MAX_CELLS_PER_ROW * len(points))
    return grid if grid and grid.shape[0] * grid.shape[1] <= limit else None


def grid_of_axes(x: Floats, y: Floats, steps: Sequence[float] = (0, 0)) -> Grid | None:
    """The grid with these centres, in their direction. `steps` serve an axis of one cell."""
    if not (len(x) and len(y) and np.isfinite(np.r_[x, y].astype(float)).all()):
        return None
    signs = (1 if x[-1] >= x[0] else -1, 1 if y[-1] > y[0] else -1)
    grid = _spanning(x.astype(float), y.astype(float), signs, steps)
    return grid if grid and grid.shape[0] * grid.shape[1] <= MAX_CELLS else None


def _spanning(x: Floats, y: Floats, signs: tuple[int, int], steps: Sequence[float]) -> Grid | None:
    across, down = _axis(signs[0] * x), _axis(signs[1] * y)
    if across is None or down is None:
        return None
    (width, left, dx), (height, top, dy) = across, down
    # Failing all else, a single line of cells is given square ones.
    a = signs[0] * dx or steps[0] or dy or 1.0
    e = signs[1] * dy or steps[1] or -dx or -1.0
    transform = (a, 0, signs[0] * left - a / 2, 0, e, signs[1] * top - e / 2)
    return Grid(tuple(map(float, transform)), (height, width))


def _axis(values: Floats) -> tuple[int, float, float] | None:
    """The number of cells, the first centre and the step."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    real = gaps[gaps > 1e-9 * np.abs(distinct).max()]
    if not real.size:
        return 1, distinct[0], 0.0
    step = real[real < 1.5 * real.min()].mean()
    cells = np.r_[0, np.cumsum(np.round(gaps / step))]
    step = (distinct[-1] - distinct[0]) / cells[-1]
    if np.abs(distinct - distinct[0] - step * cells).max() > _OFF_CENTER * step:
        return None
    return int(cells[-1]) + 1, distinct[0], step
