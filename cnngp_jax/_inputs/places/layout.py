"""Arrange rows on the grid that they came from, or on one that they form."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._geometry.grids import MAX_CELLS, Grid, find_grid
from cnngp_jax._inputs.places.places import Places, Source
from cnngp_jax._types import Floats, Ints


class Raster(NamedTuple):
    grid: Grid
    plane: pd.DataFrame  # each row's east and north
    crs: str | None
    inherited: bool  # whether the input stated the grid

    @property
    def cells(self) -> Ints:
        return self.grid.cells(self.plane.to_numpy())


class Cube(NamedTuple):
    axes: dict[
        Hashable, Floats | Ints | pd.Index
    ]  # the values along each, ending with the map's rows and columns
    slots: Ints  # each row's position in the flattened cube; -1 where it has none

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))


def find_raster(places: Places) -> Raster | None:
    """The input's grid if the rows still lie on it, and otherwise the least that holds them."""
    source = places.source
    if source and "transform" in source.description:
        height, width = source.description["shape"]
        grid = Grid(tuple(source.description["transform"]), (height, width))
        if grid.holds(source.plane.to_numpy()):
            return Raster(grid, source.plane, source.crs, True)
    found = find_grid(places.plane) if len(places.east_north) == 2 else None
    return found and Raster(found, places.coords[places.east_north], places.crs, False)


def find_filled_raster(places: Places) -> Raster | None:
    """Scattered plots with rounded coordinates lie on a grid too, but seldom side by side."""
    raster = find_raster(places)
    if raster is None or raster.inherited:
        return raster
    cells = np.unique(raster.cells)
    adjacent = np.isin(cells + 1, cells) | np.isin(cells + raster.grid.shape[1], cells)
    return raster if adjacent.mean() >= 0.5 else None


def raster_cube(raster: Raster, exact: bool) -> Cube:
    """With `exact`, the axes keep the rows' own values to the last digit, where there are rows."""
    (grid, plane), cells = raster[:2], raster.cells
    row, column = (np.arange(size) for size in grid.shape)
    if grid.rotated:
        return Cube({"row": row, "column": column}, cells)
    x, y = grid.position(0.5, column + 0.5)[0], grid.position(row + 0.5, 0.5)[1]
    if exact:
        rows, columns = np.divmod(cells[cells >= 0], len(x))
        x[columns], y[rows] = plane.to_numpy()[cells >= 0].T
    return Cube({plane.columns[1]: y, plane.columns[0]: x}, cells)


def irregular_cube(source: Source | None) -> Cube | None:
    """An xarray grid with uneven or curved axes, along its own two dimensions."""
    if source is None or source.indices is None or "transform" in source.description:
        return None
    return stacked(Cube({}, np.zeros(len(source.plane), np.int64)), source.indices)


def stacked(cube: Cube, further: pd.DataFrame) -> Cube | None:
    """With these columns as axes in front. None unless each row gets a slot of its own."""
    axes, slots = cube
    for name in reversed(further.columns):
        descending = further[name].drop_duplicates().is_monotonic_decreasing
        codes, values = pd.factorize(further[name], sort=not descending)
        size = int(np.prod([len(axis) for axis in axes.values()]))
        if size * len(values) > MAX_CELLS:
            return None
        slots = np.where((slots < 0) | (codes < 0), -1, codes * size + slots)
        axes = {name: values} | axes
    return Cube(axes, slots) if pd.Index(slots[slots >= 0]).is_unique else None
