"""Which columns say where a row is, and how they become points in Euclidean space."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import column, coordinates, has_column
from cnngp_jax._data.places import coordinate_checks as checks
from cnngp_jax._data.places.cf import length_unit, words
from cnngp_jax._data.places.crs import (
    WGS84,
    full_turn,
    is_geographic,
    parse_crs,
    reconcile,
    reproject,
)
from cnngp_jax._data.places.frames import HEIGHT, cell_number_columns, own_coordinates
from cnngp_jax._data.places.sphere import chordal_points
from cnngp_jax._runtime.types import Floats, as_tuple, notice


class Space(NamedTuple):
    coords: tuple[str, ...]
    lonlat: bool
    crs: str | None
    native: bool  # whether the coordinates are a raster's or a geometry's own
    north_first: bool = False  # planar coordinates keep their order, which anisotropy follows
    turn: float = 360.0  # a whole circle, in the unit of longitude
    scales: tuple[float, ...] = ()  # from each further coordinate to the unit of distance, if any

    @property
    def known_crs(self) -> str | None:
        return self.crs or (WGS84 if self.lonlat else None)

    @property
    def east_north(self) -> list[int]:
        """The positions of those two among the coordinates."""
        return [1, 0] if self.north_first else [0, 1][: len(self.coords)]

    def read(self, table: pd.DataFrame, strict: bool) -> tuple[pd.DataFrame, str | None]:
        """A table's coordinate columns, and their CRS."""
        plane, crs = self._plane_of(table)
        plane = plane[::-1] if self.north_first else plane
        names = [column(table, name).name for name in plane + self.coords[2:]]
        return pd.DataFrame(coordinates(table, names, strict), table.index, names), crs or self.crs

    def as_fitted(self, columns: pd.DataFrame, crs: str | None) -> Floats:
        """Coordinates in the CRS of the fit."""
        values = columns.to_numpy().copy()
        if len(self.coords) > 1:
            axes = self.east_north + [2] * (self.coords[2:3] == (HEIGHT,))
            values[:, axes] = reproject(values[:, axes], crs, self.known_crs)
        return np.where(np.isfinite(values), values, np.nan)

    def points(self, columns: pd.DataFrame, crs: str | None) -> Floats:
        values = self.as_fitted(columns, crs)
        values[:, 2:] *= self.scales or 1
        if not self.lonlat:
            return values
        degrees = values[:, :2] * (360 / self.turn)
        checks.require_degrees(degrees, columns)
        return np.hstack([chordal_points(*degrees.T), values[:, 2:]])

    def ground_points(self, plane: Floats, crs: str | None) -> Floats:
        """As `points`, of east and north alone. It checks nothing."""
        values = reproject(plane, crs, self.known_crs)
        if self.lonlat:
            return chordal_points(*values.T * (360 / self.turn))
        return values[:, self.east_north]

    def _plane_of(self, table: pd.DataFrame) -> tuple[tuple[str, ...], str | None]:
        """The columns that are east and north in this table, and their CRS if it states one."""
        wanted = tuple(self.coords[axis] for axis in self.east_north)
        own, crs = own_coordinates(table), table.attrs.get("crs")
        degrees = own_coordinates(table, "lonlat")
        if degrees and not crs and (self.lonlat or (self.native and self.crs)):
            own, crs = degrees, WGS84
        named = tuple(column(table, name).name for name in wanted if has_column(table, name))
        numbers = cell_number_columns(table)
        counted = bool(numbers) and named == numbers
        if len(wanted) == 1 or not own or (counted and not self.known_crs):
            return wanted, None
        misplaced = counted or (self.lonlat and named == own_coordinates(table) != own)
        if not self.native and len(named) == 2 and not misplaced:
            return named, crs if named == own else _crs_of_other_columns(table, named)
        if own == numbers and self.known_crs:
            raise ValueError(
                f"The grid has no coordinates: {own} only number its cells. Give it x and y "
                "values, or longitudes and latitudes."
            )
        if not self.native and not table.attrs.get("chosen"):
            notice(f"The new data's own coordinates {own} stand in for {wanted}, in that order.")
        return own, crs


def coordinate_names(table: pd.DataFrame, coords: Sequence[str] | str | None) -> tuple[str, ...]:
    names = (own_coordinates(table) or ("x", "y")) if coords is None else as_tuple(coords)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"coords must name one or more different columns, not {names}.")
    return tuple(column(table, name).name for name in names)


def find_space(
    table: pd.DataFrame, coords: Sequence[str] | str | None, lonlat: bool | None, crs: object
) -> Space:
    own, names = own_coordinates(table), coordinate_names(table, coords)
    values = pd.DataFrame(coordinates(table, names[:2], False), columns=list(names[:2])).dropna()
    native = bool(own) and set(names[:2]) == set(own)
    found = table.attrs.get("crs") if native else None
    if crs is not None:
        given = parse_crs(crs).to_wkt()
        found = reconcile(given, found, values[list(own)].to_numpy()[:100]) if found else given
        if found is None:
            raise ValueError(f"The data have their own CRS, which is not {crs!r}. Leave crs out.")
    geographic = is_geographic(found)
    if lonlat and found and not geographic:
        raise ValueError("lonlat is set, but the CRS of the data is projected. Leave lonlat out.")
    undecided, lonlat = lonlat is None, geographic if lonlat is None else bool(lonlat)
    if len(names) < 2:
        if lonlat:
            raise ValueError("lonlat needs two coordinates: longitude, then latitude.")
        return Space(names, False, found, native)
    north_first = names[:2] != own if native else checks.is_north_first(values, found, lonlat)
    plane = values.iloc[:, ::-1] if north_first else values
    lonlat = lonlat or (undecided and not found and checks.are_named_degrees(plane))
    if lonlat and north_first:
        notice(f"{names[1]!r} is taken as the longitude and {names[0]!r} as the latitude.")
        names, north_first = (names[1], names[0], *names[2:]), False
    if undecided and not lonlat and set(plane) == set(cell_number_columns(table)):
        checks.notice_cell_numbers(tuple(plane))
    elif undecided and not lonlat and len(plane):
        checks.require_plane(plane, found, native and bool(table.attrs.get("lost_prj")))
    scales = tuple(_scale(table, name, lonlat, found) for name in names[2:])
    turn = full_turn(found) or 360.0
    return Space(names, lonlat, found, native, north_first, turn, scales * (set(scales) != {1}))


def _scale(table: pd.DataFrame, name: str, lonlat: bool, crs: str | None) -> float:
    """From a further coordinate's stated unit to that of distance, which on the globe is km."""
    if name == HEIGHT and crs and len(axes := parse_crs(crs).axis_info) > 2:
        metres = [axis.unit_conversion_factor for axis in axes]
        return metres[2] / (1000 if lonlat else metres[0])
    if not lonlat:
        return 1.0
    stated = [table.attrs.get("axes", {}).get(name, {}).get("units", ""), *words(name)[-1:]]
    for _, size in filter(None, map(length_unit, stated)):
        return size / 1000
    raise ValueError(
        f"Distances on the globe are in km, and nothing tells the unit of {name!r}. End its name "
        f"with its unit, as in '{name}_m', '{name}_ft' or '{name}_km'. A time belongs in time."
    )


def _crs_of_other_columns(table: pd.DataFrame, names: tuple[str, ...]) -> str | None:
    grid = table.attrs.get("grid", {})
    return grid.get("crs") if names == tuple(grid.get("coords", ())) else None
