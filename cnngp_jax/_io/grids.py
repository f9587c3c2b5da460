"""Recognise rows that are cells of a regular grid."""

from typing import NamedTuple

import numpy as np

from cnngp_jax._types import Array

_MAX_CELLS = 200_000_000
_MAX_CELLS_PER_ROW = 200


class Grid(NamedTuple):
    x: Array  # cell centres, west to east
    y: Array  # north to south
    steps: tuple[float, float]
    column: Array  # of each point; -1 where it has no coordinates
    row: Array


def find_grid(points: Array) -> Grid | None:
    """The grid that holds each point in a cell of its own, allowing for rounded coordinates."""
    finite = np.isfinite(points).all(axis=1)
    if points.shape[1] != 2 or not finite.any():
        return None
    east, south = _axis(points[finite, 0]), _axis(-points[finite, 1])
    if east is None or south is None:
        return None
    width, height = int(east[0].max()) + 1, int(south[0].max()) + 1
    if width * height > min(_MAX_CELLS, _MAX_CELLS_PER_ROW * len(points)):
        return None
    if len(np.unique(south[0] * width + east[0])) < finite.sum():
        return None
    # A single line of cells is given square ones.
    dx, dy = east[2] or south[2] or 1.0, south[2] or east[2] or 1.0
    column, row = np.full((2, len(points)), -1)
    column[finite], row[finite] = east[0], south[0]
    x, y = east[1] + dx * np.arange(width), -south[1] - dy * np.arange(height)
    return Grid(x, y, (dx, dy), column, row)


def _axis(values: Array) -> tuple[Array, float, float] | None:
    """Each value's cell, the first centre and the step."""
    distinct, inverse = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    real = gaps[gaps > 1e-9 * np.abs(distinct).max()]
    if not real.size:
        return np.zeros(len(values), dtype=np.int64), distinct[0], 0.0
    step = real[real < 1.5 * real.min()].mean()
    cells = np.r_[0, np.cumsum(np.round(gaps / step))]
    step = (distinct[-1] - distinct[0]) / cells[-1]
    if np.abs(distinct - distinct[0] - step * cells).max() > 0.05 * step:
        return None
    return cells.astype(np.int64)[inverse], distinct[0], step
