"""Any in-memory table or grid as a pandas frame that remembers where its rows are.

It also knows the axes, such as time or depth, along which the same place recurs.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._data.columns.cells import column, has_column, same_name
from cnngp_jax._data.places.cf import meaning
from cnngp_jax._data.places.crs import remember_crs
from cnngp_jax._data.places.gridded import grid_table
from cnngp_jax._data.places.grids import Grid, Window, find_grid
from cnngp_jax._runtime.types import Ints, notice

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


def declared_axes(table: pd.DataFrame) -> dict[Hashable, dict[str, str]]:
    """Those of the grid that the table came from, with their units."""
    return {name: attrs for name, attrs in table.attrs.get("axes", {}).items() if name in table}


def is_time(values: pd.Series) -> bool:
    return values.dtype.kind == "M" or meaning(values.name) == "time"


def telling_columns(
    table: pd.DataFrame, coords: Sequence[Hashable], modelled: Collection[str] = ()
) -> list[Hashable]:
    """In a plain table, the columns whose values are layers over the same places.

    They are times or depths by their names, or else among those `modelled`.
    """
    unique, found = table.loc[:, ~table.columns.duplicated()], list[Hashable]()
    for name, values in unique.items():
        used = any(same_name(str(name), each) for each in modelled)
        if name in coords or not (is_time(values) or used or meaning(name) == "height"):
            continue
        steps, labels = pd.factorize(values)
        if not 1 < len(labels) <= len(table) / 2:
            continue
        keys = unique[[*coords, *found]]
        places, pairs = (len(each.drop_duplicates()) for each in (keys, keys.assign(_step=steps)))
        # On an axis most places have most values. Unless it is a time, each has it once, whereas
        # the trees of a plot share heights and species.
        shared = pairs > max(places, places * len(labels) / 2)
        once = is_time(values) or pairs == len(table) or (not used and places < len(table) * 2 / 3)
        apart = places == len(table) and "grid" not in table.attrs and not found
        if (shared and once) or (apart and _overlap(unique[list(coords[:2])], steps)):
            found.append(name)
    return found


def _overlap(plane: pd.DataFrame, steps: Ints) -> bool:
    """Whether the largest layer is a grid in whose cells the others lie, though off its centres."""
    if plane.shape[1] < 2 or any(kind.kind not in "iuf" for kind in plane.dtypes):
        return False
    points, own = plane.to_numpy(float), steps == np.bincount(steps + 1)[1:].argmax()
    if (grid := find_grid(points[own])) is None:
        return False
    cells = np.unique(grid.cells(points[own]))
    filled = np.isin(cells + 1, cells).mean() > 0.5 and min(grid.shape) > 1
    return bool(filled and np.isin(grid.cells(points[~own]), cells).mean() > 0.5)


def require_used_axes(table: pd.DataFrame, used_columns: Iterable[str], own_coords: bool) -> None:
    """Stop at a grid's axis, or at heights among the `own_coords`, that the model leaves out."""
    used = [column(table, name) for name in used_columns if has_column(table, name)]
    place = [column(table, name).name for name in own_coordinates(table)]
    heights = own_coords and HEIGHT in table and table[HEIGHT].nunique() > 1
    if heights and all(each.name != HEIGHT for each in used):
        raise ValueError(
            f"The points have heights. Give coords={(*place, HEIGHT)} for distances in three "
            f"dimensions, or coords={tuple(place)} (--coords {' '.join(place)}) to ignore them."
        )
    for name in set(declared_axes(table)) - {HEIGHT}:
        steps, values = pd.factorize(table[name].to_numpy())
        recurs = not place or table.duplicated(place).any()
        if len(values) > 1 and recurs and not any(_follows(each, steps) for each in used):
            raise ValueError(
                f"The data have {len(values):,} values of {name!r}, which the model does not use. "
                f"Give time={name!r} (--time), or put it in the formula or in coords, or select "
                "one (--where). To pool them as repeated measurements, drop that column."
            )


def _follows(values: pd.Series, steps: Ints) -> bool:
    """Whether a column is the axis or is made from it, as the month is from the date."""
    return values.nunique() > 1 and values.groupby(steps).nunique().max() == 1
