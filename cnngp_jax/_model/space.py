"""Which columns say where a row is, and how they become points in Euclidean space."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._geometry.sphere import chordal_points
from cnngp_jax._model.table import column, coordinates, first_rows, has_column
from cnngp_jax._types import Array, as_tuple, import_extra, notice


class Space(NamedTuple):
    coords: tuple[str, ...]
    lonlat: bool
    crs: str | None
    native: bool  # whether the coordinates are a raster's or a geometry's own

    def read(self, table: pd.DataFrame, strict: bool) -> tuple[pd.DataFrame, str | None]:
        """A table's coordinate columns, and their CRS."""
        names, own = self.coords, tuple(table.attrs.get("coords") or ())
        if own and not self.native and not all(has_column(table, name) for name in names[:2]):
            notice(f"The new data's own coordinates {own} stand in for {names[:2]}, in that order.")
            names = own + names[2:]
        names = tuple(
            column(table, name).name for name in (own + names[2:] if own and self.native else names)
        )
        crs = table.attrs.get("crs") if names[:2] == own else None
        values = coordinates(table, names, strict)
        return pd.DataFrame(values, table.index, list(names)), crs or self.crs

    def as_fitted(self, columns: pd.DataFrame, crs: str | None) -> Array:
        """Coordinates in the CRS of the fit."""
        values = columns.to_numpy().copy()
        if crs != self.crs and crs and (self.crs or self.lonlat):
            transformer = import_extra("pyproj", "gis").Transformer.from_crs(
                crs, self.crs or "EPSG:4326", always_xy=True
            )
            values[:, 0], values[:, 1] = transformer.transform(values[:, 0], values[:, 1])
        return np.where(np.isfinite(values), values, np.nan)

    def points(self, columns: pd.DataFrame, crs: str | None) -> Array:
        values = self.as_fitted(columns, crs)
        if not self.lonlat:
            return values
        _require_degrees(values, columns)
        return np.hstack([chordal_points(values[:, 0], values[:, 1]), values[:, 2:]])


def find_space(
    table: pd.DataFrame, coords: Sequence[str] | str | None, lonlat: bool | None, crs: Any
) -> Space:
    own = tuple(table.attrs.get("coords") or ())
    names = (own or ("x", "y")) if coords is None else as_tuple(coords)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"coords must name one or more different columns, not {names}.")
    names = tuple(column(table, name).name for name in names)
    native = bool(own) and names[:2] == own
    found = table.attrs.get("crs") if native else None
    if crs is not None:
        pyproj = import_extra("pyproj", "gis")
        try:
            given = pyproj.CRS(crs)
        except pyproj.exceptions.CRSError:
            raise ValueError(f"{crs!r} is not a known CRS; give one such as 'EPSG:4326'.") from None
        if found and not given.equals(found, ignore_axis_order=True):
            raise ValueError(f"The data have their own CRS, which is not {crs!r}. Leave crs out.")
        found = found or given.to_wkt()
    geographic = bool(re.match(r"EPSG:4326$|(?!.*PROJC).*GEOGC", found or "", re.DOTALL))
    if lonlat and found and not geographic:
        raise ValueError("lonlat is set, but the CRS of the data is projected. Leave lonlat out.")
    lonlat = geographic if lonlat is None else bool(lonlat)
    if lonlat and len(names) < 2:
        raise ValueError("lonlat needs two coordinates: longitude, then latitude.")
    return Space(names, lonlat, found, native)


def wrap_longitudes(longitudes: Array, like: Array) -> Array:
    """Shift by whole turns those that lie more than half a turn from the middle of `like`."""
    middle = (np.nanmin(like) + np.nanmax(like)) / 2
    return longitudes - 360 * np.round((longitudes - middle) / 360)


def _require_degrees(values: Array, columns: pd.DataFrame) -> None:
    (longitude, latitude), (east, north) = np.abs(values[:, :2]).T, columns.columns[:2]
    for name, size in ((east, longitude), (north, latitude)):
        if np.any(size > 360):
            raise ValueError(
                f"{name!r} reaches {np.nanmax(size):,.0f}, so it is not in degrees. "
                "If the coordinates are projected, leave lonlat out."
            )
    if np.any(latitude > 90):
        raise ValueError(
            f"The latitude {north!r} is past 90 degrees in "
            f"{first_rows(columns.index, latitude > 90)}. coords must name longitude, then "
            "latitude; if they are projected, leave lonlat out."
        )
