"""Any in-memory table or grid as a pandas frame that remembers where its rows are."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._types import notice

_AXIS_NAMES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("easting", "northing"))


def located(table: pd.DataFrame, coords: tuple[str, str], crs: str | None) -> pd.DataFrame:
    """Note in the frame's `attrs` which columns are its own coordinates, and in which CRS."""
    table.attrs.update(coords=coords, crs=crs)
    return table


def as_table(data: Any) -> pd.DataFrame:
    library = type(data).__module__.partition(".")[0]
    if library == "geopandas" and isinstance(data, pd.DataFrame):
        return _from_features(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, dict):
        return pd.DataFrame(data)
    if isinstance(data, xr.DataArray | xr.Dataset):
        return _from_grid(data)
    if library == "polars" and hasattr(data, "lazy"):
        return data.lazy().collect().to_pandas()
    hint = (
        " Read a file with read_table(path) first."
        if isinstance(data, str) or library == "pathlib"
        else ""
    )
    raise TypeError(
        f"data must be a pandas, Polars or GeoPandas frame or an xarray grid, "
        f"not {type(data).__name__}.{hint}"
    )


def _from_features(features: Any) -> pd.DataFrame:
    import shapely

    shapes = features.geometry.to_numpy()
    if np.any(shapely.get_type_id(shapes) > 0):
        notice("Some geometries are not points; each stands at its centroid.")
    centers = shapely.centroid(shapes)
    centers[shapely.is_empty(centers)] = None
    points = np.column_stack([shapely.get_x(centers), shapely.get_y(centers)])
    table = pd.DataFrame(features.drop(columns=features.geometry.name))
    names = ("x", "y")
    for name, values in zip(names, points.T, strict=True):
        if name in table and not np.array_equal(table[name].to_numpy(), values):
            names = ("geometry_x", "geometry_y")
    table[list(names)] = points
    return located(table, names, features.crs.to_wkt() if features.crs else None)


def _from_grid(grid: xr.DataArray | xr.Dataset) -> pd.DataFrame:
    """A row per cell, indexed by the grid's dimensions so that `to_xarray` restores its shape."""
    if isinstance(grid, xr.DataArray):
        grid = grid.to_dataset(name=grid.name or "value")
    mappings = [name for name, value in grid.variables.items() if "crs_wkt" in value.attrs]
    crs = grid[mappings[0]].attrs["crs_wkt"] if mappings else None
    # Cell bounds have a dimension of their own, along which every row would be repeated.
    bounds = [(value.attrs | value.encoding).get("bounds") for value in grid.variables.values()]
    grid = grid.drop_vars([*mappings, *filter(None, bounds)], errors="ignore")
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
    for x, y in _AXIS_NAMES:
        if x in table and y in table:
            in_degrees = str(grid[x].attrs.get("units", "")).startswith("degree")
            return located(table, (x, y), crs or ("EPSG:4326" if in_degrees else None))
    return table
