"""An xarray grid as a table with a row per cell."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._data.places import cf
from cnngp_jax._data.places.cf import meaning, words
from cnngp_jax._data.places.crs import WGS84, has_pyproj, horizontal, is_geographic
from cnngp_jax._data.places.grids import Grid, grid_of_axes
from cnngp_jax._data.places.sphere import could_be_degrees

Pair = tuple[Hashable, Hashable]
_USUAL_NAMES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("easting", "northing"))
_KEPT_ATTRIBUTES = ("units", "calendar", "positive", "standard_name")


def grid_table(data: xr.DataArray | xr.Dataset) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The rows, indexed so that `to_xarray` restores the grid, and what their `attrs` should be."""
    grid = data.to_dataset(name=data.name or "value") if isinstance(data, xr.DataArray) else data
    grid, mapping = _without_mappings(grid)
    grid = _with_stated_positions(_unpacked(grid), mapping)
    spanning = [values.dims for values in grid.data_vars.values() if values.ndim == len(grid.dims)]
    if grid.data_vars and not spanning:
        raise ValueError(
            f"No variable of the grid spans all its dimensions {tuple(grid.dims)}, so rows would "
            "be repeated. Select the variables that belong together."
        )
    # In the order of the values, so that the rows line up with them when they are flattened.
    table = grid.to_dataframe(spanning[0] if spanning else None)
    for name in table.index.names:
        table[name] = table.index.get_level_values(name)
    described = _describe(grid, mapping) | {"riders": list(map(str, grid.coords))}
    return table, {key: value for key, value in described.items() if value}


def _without_mappings(grid: xr.Dataset) -> tuple[xr.Dataset, cf.Attributes]:
    mappings = cf.grid_mappings(grid)
    holders: Sequence[xr.DataArray | xr.Dataset] = [grid[name] for name in mappings] or [
        *grid.data_vars.values(),
        grid,
    ]
    described = (
        holder.attrs for holder in holders if mappings or {"crs", "crs_wkt"} & set(holder.attrs)
    )
    # Cell bounds have a dimension of their own, along which every row would be repeated.
    bounds = [
        (value.attrs | value.encoding).get(key)
        for value in grid.variables.values()
        for key in ("bounds", "climatology")
    ]
    return grid.drop_vars([*mappings, *filter(None, bounds)], errors="ignore"), next(described, {})


def _unpacked(grid: xr.Dataset) -> xr.Dataset:
    results = {name: cf.unpacked(variable) for name, variable in grid.variables.items()}
    changed = {name: new for name, new in results.items() if new is not grid.variables[name]}
    grid = grid.assign_coords({name: new for name, new in changed.items() if name in grid.coords})
    return grid.assign({name: new for name, new in changed.items() if name not in grid.coords})


def _with_stated_positions(grid: xr.Dataset, mapping: cf.Attributes) -> xr.Dataset:
    """Dimensions x and y that have no values are placed by GDAL's transform, if there is one."""
    transform = cf.stated_transform(mapping)
    if not transform or not {"x", "y"} <= set(grid.dims) or {"x", "y"} & set(grid.variables):
        return grid
    if _pair(grid, "longitude", "latitude") or _pair(grid, "x", "y") != ("x", "y"):
        return grid
    stated = Grid(transform, (grid.sizes["y"], grid.sizes["x"]))
    x, y = stated.position(*np.indices(stated.shape) + 0.5)
    if stated.rotated:
        return grid.assign_coords(xc=(("y", "x"), x), yc=(("y", "x"), y))
    return grid.assign_coords(x=x[0], y=y[:, 0])


def _describe(grid: xr.Dataset, mapping: cf.Attributes) -> dict[str, object]:
    plane, degrees = _pair(grid, "x", "y"), _pair(grid, "longitude", "latitude")
    pairs = [pair for pair in (plane, degrees) if pair]
    if not pairs:
        return {"axes": _further_axes(grid, None)}
    crs = cf.mapping_crs(mapping, str(grid[pairs[0][0]].attrs.get("units", "")))
    systems = {pair: _crs_of(grid, pair, crs, pair == degrees) for pair in pairs}
    numbered = plane if plane and _are_cell_numbers(grid, plane, bool(crs), degrees) else None
    if numbered:
        systems[numbered] = None
    own = min(pairs, key=lambda pair: (pair == numbered, [*_USUAL_NAMES, pair].index(pair)))
    # The map follows the grid's own axes, whichever coordinates distances are measured in.
    axes = next((pair for pair in pairs if pair != numbered and _are_axes(grid, pair)), own)
    return {
        "coords": own,
        "crs": systems[own],
        "cell_numbers": numbered,
        "lonlat": degrees if not systems[own] and degrees and systems[degrees] else None,
        "axes": _further_axes(grid, own),
        "grid": _layout(grid, axes, systems[axes], cf.stated_transform(mapping), axes != own),
    }


def _pair(grid: xr.Dataset, east: str, north: str) -> Pair | None:
    """The best two variables or dimensions of these kinds."""
    usual = {name for pair in _USUAL_NAMES for name in pair}
    found = []
    for kind in (east, north):
        names = [
            name
            for name in dict.fromkeys([*grid.dims, *grid.variables])
            if grid[name].dtype.kind in "iuf" and cf.axis_kind(name, grid[name].attrs) == kind
            # A covariate such as `wind_x` is no coordinate, unless its attributes say so.
            if name not in grid.data_vars or name in usual or cf.axis_kind("", grid[name].attrs)
        ]
        if not names:
            return None
        found.append(min(names, key=lambda name: (name not in grid.variables, name not in usual)))
    return found[0], found[1]


def _are_axes(grid: xr.Dataset, pair: Pair) -> bool:
    x, y = (grid[name].dims for name in pair)
    return len(x) == len(y) == 1 and x != y


def _are_cell_numbers(grid: xr.Dataset, pair: Pair, has_crs: bool, degrees: Pair | None) -> bool:
    if any(name not in grid.variables for name in pair):
        return True
    counted = all(
        grid[name].ndim == 1 and np.all(np.diff(grid[name]) == 1) and not np.any(grid[name] % 1)
        for name in pair
    )
    unitless = all(str(grid[name].attrs.get("units", "1")) in ("1", "") for name in pair)
    from_start = not has_crs or all(grid[name].min() <= 1 for name in pair)
    return bool(degrees) and counted and unitless and from_start


def _crs_of(grid: xr.Dataset, pair: Pair, crs: str | None, named_degrees: bool) -> str | None:
    """A mapping describes a grid's x and y, but not the longitudes and latitudes beside them."""
    east, north = (grid[name] for name in pair)
    if any(name not in grid.variables for name in pair):
        return None
    units = str(east.attrs.get("units", "")).lower()
    in_degrees = units.startswith("degree") or east.attrs.get("standard_name") == "longitude"
    if crs and is_geographic(crs):
        rotated = has_pyproj() and horizontal(crs).is_derived
        return WGS84 if rotated and named_degrees and not _are_axes(grid, pair) else crs
    if crs and named_degrees and not in_degrees:
        in_degrees = could_be_degrees(np.array([[abs(east).max(), abs(north).max()]]))
    unplaced = east.attrs.get("standard_name") == "grid_longitude" or "rlon" in words(east.name)
    return WGS84 if in_degrees and not unplaced else crs


def _further_axes(grid: xr.Dataset, own: Pair | None) -> dict[Hashable, dict[str, str]]:
    """The dimensions along which a place recurs, and a lone date, with their units."""
    spatial = {dimension for name in own or () for dimension in grid[name].dims[-2:]}
    axes = {}
    for name in dict.fromkeys([*grid.dims, *grid.coords]):
        axis = grid[name]
        telling = axis.dtype.kind == "M" or meaning(name) in ("time", "height")
        further = name in grid.dims and name not in spatial
        if (further and own and axis.size > 1) or (telling and (further or not axis.ndim)):
            axes[name] = {k: str(axis.attrs[k]) for k in _KEPT_ATTRIBUTES if k in axis.attrs}
    return axes


def _layout(
    grid: xr.Dataset, pair: Pair, crs: str | None, stated: tuple[float, ...] | None, apart: bool
) -> dict[str, object] | None:
    """`dims`, and if the cells are regular a `transform` and `shape`, in the columns `pair`."""
    x, y = (grid[name] for name in pair)
    if _are_axes(grid, pair):
        dims, steps = pair[::-1], (stated[0], stated[4]) if stated else (0, 0)
        cells = grid_of_axes(x.to_numpy(), y.to_numpy(), steps)
    elif x.ndim == 2 and x.dims == y.dims:
        dims, cells = (x.dims[0], x.dims[1]), None
        if stated:
            cells = Grid(stated, (len(x), x.shape[1]))
    else:
        return None
    own_columns = {"coords": pair, "crs": crs} if apart else {}
    return {"dims": dims, **(cells._asdict() if cells else {}), **own_columns}
