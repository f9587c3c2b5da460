"""Any in-memory table or grid as a pandas frame that remembers where its rows are.

| In `attrs` | Holds |
|---|---|
| `coords`, `crs` | The columns that are its own coordinates, east then north, and their CRS |
| `lonlat` | Columns of longitude and latitude, beside own coordinates that have no CRS |
| `cell_numbers` | Columns that only count a grid's cells |
| `axes` | Further axes such as time, each with its units |
| `riders` | All of a grid's coordinates, which are no values of a covariate |
| `chosen` | Whether the user asked for this grid, so that its coordinates need no notice |
| `lost_prj` | Whether its file should have had a CRS beside it |
| `file` | The file that it was read from |
| `grid` | A raster's `transform` and `shape`; an xarray grid's `dims` too |
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._geometry.grids import Grid, Window
from cnngp_jax._inputs.columns.table import has_column
from cnngp_jax._inputs.places.gridded import grid_table
from cnngp_jax._inputs.places.lost_crs import remember_crs
from cnngp_jax._types import notice

if TYPE_CHECKING:
    import geopandas
    import polars

HEIGHT, AREA = "geometry_z", "geometry_area"
_UNPLACED = (1, 0, 0, 0, 1, 0)  # GDAL's transform for an image that has none


def located(table: pd.DataFrame, coords: tuple[str, str], crs: str | None) -> pd.DataFrame:
    """Note in the frame's `attrs` which columns are its own coordinates, and in which CRS."""
    table.attrs.update(coords=coords, crs=crs)
    if crs:
        remember_crs(table[coords[0]], table[coords[1]], crs)
    return table


def cell_table(grid: Grid, window: Window, crs: str | None) -> pd.DataFrame:
    """The centres of a window's cells, indexed by their number along the grid's rows."""
    rows, columns = window.cells()
    index = None if window == grid.whole else rows * grid.shape[1] + columns
    table = pd.DataFrame(grid.centers(window), index, ["x", "y"])
    table.attrs.update(coords=("x", "y"), crs=crs, grid=grid._asdict(), chosen=True)
    return table


def own_coordinates(table: pd.DataFrame, key: str = "coords") -> tuple[str, ...]:
    """The columns that `attrs` names under `key`, unless they have since been dropped."""
    names = tuple(table.attrs.get(key) or ())
    return names if all(has_column(table, name) for name in names) else ()


def cell_number_columns(table: pd.DataFrame) -> tuple[str, ...]:
    """Those of a grid that has no positions, unless the user has since put some in."""
    grid = table.attrs.get("grid") or {}
    image = "dims" not in grid and not table.attrs.get("crs")
    unplaced = image and tuple(grid.get("transform", ())) == _UNPLACED
    names = own_coordinates(table, "coords" if unplaced else "cell_numbers")
    for name in names:
        values = np.unique(table[name]) - 0.5 * unplaced if name in table else np.array([0.5])
        if np.any(values % 1) or (len(values) > 1 and np.diff(values).min() > 1):
            return ()
    return names


def as_table(data: Any) -> pd.DataFrame:
    library = type(data).__module__.partition(".")[0]
    if library == "geopandas" and isinstance(data, pd.DataFrame):
        return _from_features(data)
    if isinstance(data, pd.DataFrame):
        return _with_geometry(data)
    if isinstance(data, dict):
        return pd.DataFrame(data)
    if isinstance(data, xr.DataArray | xr.Dataset):
        table, attrs = grid_table(data)
        table.attrs.update(attrs)
        return located(table, attrs["coords"], attrs.get("crs")) if "coords" in attrs else table
    if library == "polars" and hasattr(data, "lazy"):
        return _from_polars(data.lazy().collect())
    hint = (
        " Read a file with read_table(path) first."
        if isinstance(data, str) or library == "pathlib"
        else ""
    )
    raise TypeError(
        f"data must be a pandas, Polars or GeoPandas frame or an xarray grid, "
        f"not {type(data).__name__}.{hint}"
    )


def _with_geometry(table: pd.DataFrame) -> pd.DataFrame:
    """Features merged into a plain frame are still features, if nothing else places the rows."""
    shapes = [name for name, dtype in table.dtypes.items() if dtype.name == "geometry"]
    if len(shapes) != 1 or own_coordinates(table) or any(has_column(table, n) for n in "xy"):
        return table
    import geopandas

    return _from_features(geopandas.GeoDataFrame(table, geometry=shapes[0]))


def _from_polars(frame: "polars.DataFrame") -> pd.DataFrame:
    """Whole numbers with gaps would become floats, in which long IDs merge."""
    table = frame.to_pandas()
    for name, dtype in frame.schema.items():
        if dtype.is_integer() and frame[name].null_count():
            table[name] = frame[name].to_pandas(use_pyarrow_extension_array=True)
    return table


def _from_features(features: "geopandas.GeoDataFrame") -> pd.DataFrame:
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
    table[list(names)], table.attrs = points, features.attrs
    if np.any((areas := shapely.area(shapes)) > 0):
        table[AREA] = areas
    if np.isfinite(heights := shapely.get_z(shapes)).any():
        table[HEIGHT] = heights
        if table.duplicated(list(names)).sum() > table.duplicated([*names, HEIGHT]).sum():
            table.attrs["axes"] = {HEIGHT: {}}
    return located(table, names, features.crs.to_wkt() if features.crs else None)
