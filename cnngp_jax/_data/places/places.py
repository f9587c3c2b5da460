"""Where the rows of new data are, and how they lie on the grid that they came from or form."""

from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import column, coordinates, has_column
from cnngp_jax._data.places import coordinate_checks as checks
from cnngp_jax._data.places.crs import WGS84
from cnngp_jax._data.places.frames import (
    AREA,
    cell_number_columns,
    declared_axes,
    own_coordinates,
    telling_columns,
)
from cnngp_jax._data.places.grids import MAX_CELLS, Grid, find_grid
from cnngp_jax._data.places.space import Space
from cnngp_jax._runtime.types import Floats, Ints

# With more cells than this for each row, times are labels of the rows and not an axis.
_SPARSEST_CUBE = 20


class Source(NamedTuple):
    """The grid that the rows were read from. They may have been moved since."""

    description: dict[str, Any]  # the table's attrs["grid"]
    plane: pd.DataFrame  # east and north in the grid's own terms
    crs: str | None
    indices: pd.DataFrame | None  # the values of an xarray grid's two dimensions


class Places(NamedTuple):
    coords: pd.DataFrame  # as numbers, in the fit's order
    crs: str | None
    east_north: list[Hashable]  # those two columns, or the only one
    labels: pd.DataFrame  # what a file shows: coordinates and further axes, dates as given
    axes: dict[
        Hashable, dict[str, str]
    ]  # the labels that are a grid's further axes, with their units
    source: Source | None
    areas: Floats | None  # of rows that are polygons, in the square of the coordinates' unit

    @property
    def plane(self) -> Floats:
        return self.coords[self.east_north].to_numpy()

    @property
    def further(self) -> list[Hashable]:
        """The labels besides east and north."""
        return [name for name in self.labels if name not in self.east_north]


def read_places(
    space: Space, table: pd.DataFrame, time: str | None = None, modelled: Collection[str] = ()
) -> Places:
    coords, crs = space.read(table, strict=False)
    crs = crs or (WGS84 if space.lonlat else None)
    axes = declared_axes(table)
    further = list(axes) or telling_columns(table, list(coords), modelled)
    if time is not None and has_column(table, time):
        steps = column(table, time)
        further = [steps.name, *(name for name in further if name != steps.name)]
        if steps.nunique() * len(coords.drop_duplicates()) <= _SPARSEST_CUBE * len(table):
            axes = {steps.name: {}} | axes
    labels = coords.copy()
    for name in dict.fromkeys([*coords.columns[2:], *further, *coords.columns[:2]]):
        given = column(table, name)
        if name not in coords or _holds_dates(given):
            labels[name] = given.array
    east_north = [coords.columns[axis] for axis in space.east_north]
    areas = table[AREA].to_numpy(float) if AREA in table else None
    return Places(coords, crs, east_north, labels, axes, _source(table, east_north, crs), areas)


def check_places(places: Places, table: pd.DataFrame, space: Space, fitted: Floats) -> None:
    """Stop where the new coordinates seem not to be of the same kind as the `fitted` ones."""
    if len(space.coords) < 2 or not len(table):
        return
    if tuple(places.east_north) == cell_number_columns(table):
        checks.notice_cell_numbers(tuple(places.east_north))
    own = tuple(places.east_north) == own_coordinates(table)
    stated = places.crs if places.crs != space.known_crs else None
    stated = stated or (table.attrs.get("crs") if own else None)
    fitted = fitted[:, space.east_north]
    checks.require_no_lost_crs(places.plane, stated, fitted, space.known_crs)
    new = space.as_fitted(places.coords, places.crs)[:, space.east_north]
    checks.require_not_elsewhere(new, fitted, space.lonlat, bool(stated) and not space.known_crs)


def _holds_dates(values: pd.Series) -> bool:
    """Any coordinate that is not written in numbers does."""
    if values.dtype.kind in "mM" or pd.api.types.is_numeric_dtype(values):
        return values.dtype.kind in "mM"
    some = values.dropna().head(100).map(str).astype(object)
    return len(some) > 0 and bool(np.all(pd.isna(pd.to_numeric(some, errors="coerce"))))


def _source(table: pd.DataFrame, east_north: list[Hashable], crs: str | None) -> Source | None:
    grid = table.attrs.get("grid")
    if not grid or len(east_north) < 2:
        return None
    names = list(grid.get("coords") or own_coordinates(table))
    if not names or not all(has_column(table, name) for name in names):
        return None
    names = [column(table, name).name for name in names]
    if names != east_north:
        crs = grid.get("crs", table.attrs.get("crs"))
        if not crs and "dims" not in grid:
            return None
    plane = pd.DataFrame(coordinates(table, names, strict=False), columns=names)
    dims = list(grid.get("dims", ()))
    known = bool(dims) and all(name in table for name in dims)
    return Source(grid, plane, crs, table[dims].reset_index(drop=True) if known else None)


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
