"""Coordinate reference systems, held as text. Plain longitude and latitude need no pyproj.

pandas drops a frame's `attrs` in `merge`, `join` and `concat`, so the coordinates of the last few
tables that had a CRS are remembered. That only ever leads to a notice: no result depends on it.
"""

import re
from collections import deque
from functools import lru_cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd

from cnngp_jax._data.places.grids import Grid
from cnngp_jax._data.places.sphere import wrap_longitudes
from cnngp_jax._runtime.types import Floats, import_extra

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

WGS84 = "EPSG:4326"
_AREA_MARGIN = 5  # degrees; a projection is often used somewhat beyond its stated area
_MAX_VALUES = 250_000
_ROWS_COMPARED = 5000
_LEAST_SHARE = 0.1


def has_pyproj() -> bool:
    return find_spec("pyproj") is not None


def parse_crs(crs: object) -> "CRS":
    pyproj = import_extra("pyproj", "gis")
    try:
        return pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"{crs!r} is not a known CRS; give one such as 'EPSG:4326'.") from None


def horizontal(crs: str) -> "CRS":
    """Without heights or a datum shift."""
    flat = parse_crs(crs).to_2d()
    return cast("CRS", flat.source_crs) if flat.is_bound else flat


def crs_name(crs: str) -> str:
    return horizontal(crs).name if has_pyproj() else crs[:40]


@lru_cache(maxsize=32)
def same_crs(one: str, other: str) -> bool:
    if one == other or not has_pyproj():
        return one == other
    first, second = horizontal(one), horizontal(other)
    if first.equals(second, ignore_axis_order=True):
        return True
    return (code := first.to_epsg()) is not None and code == second.to_epsg()


@lru_cache(maxsize=32)
def is_geographic(crs: str | None) -> bool:
    if crs and crs != WGS84 and has_pyproj():
        return bool(horizontal(crs).is_geographic)
    return bool(re.match(r"EPSG:4326$|(?!.*PROJC).*GEOGC", crs or "", re.DOTALL))


@lru_cache(maxsize=32)
def full_turn(crs: str | None) -> float | None:
    """A whole circle in a geographic CRS's own unit: 360 degrees, or 400 grads."""
    if crs is None or not is_geographic(crs):
        return None
    if crs == WGS84 or not has_pyproj():
        return 360.0
    return round(2 * np.pi / horizontal(crs).axis_info[0].unit_conversion_factor, 9)


def reproject(points: Floats, source: str | None, target: str | None) -> Floats:
    """East, north and perhaps height in `target`; NaN where it has no such place."""
    if not source or not target or source == target:
        return points.copy()
    # As lists, because pyproj takes an array of one value for a scalar, which NumPy deprecates.
    axes = points.T.tolist() if len(points) == 1 else points.T
    moved = np.column_stack(_transformer(source, target).transform(*axes))
    return np.where(np.isfinite(moved), moved, np.nan)


def onto_grid(plane: Floats, crs: str | None, grid: Grid, grid_crs: str | None) -> Floats:
    """`Grid.offsets` of points in any CRS, of shape (2, points)."""
    points = reproject(plane, crs, grid_crs)
    if turn := full_turn(grid_crs):
        middle = grid.position(grid.shape[0] / 2, grid.shape[1] / 2)[0]
        points[:, 0] = wrap_longitudes(points[:, 0], middle, turn)
    return np.array(grid.offsets(points))


@lru_cache(maxsize=8)
def _transformer(source: str, target: str) -> "Transformer":
    pyproj = import_extra("pyproj", "gis")
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(
            f"Coordinates in {crs_name(source)!r} cannot be converted to {crs_name(target)!r}. "
            "Give both sets of data the same CRS."
        ) from None


def in_area_of_use(points: Floats, source: str, crs: str, margin: float = _AREA_MARGIN) -> bool:
    """Whether most points, given in `source`, lie where `crs` is meant for. True if unknown."""
    area = _area_of_use(crs) if has_pyproj() else None
    if area is None:
        return True
    west, south, east, north = area
    half_width = ((east - west) % 360 or 360) / 2
    longitude, latitude = reproject(points[:: len(points) // 200 + 1], source, WGS84).T
    inside = np.abs(wrap_longitudes(longitude - west - half_width, 0)) <= half_width + margin
    inside &= np.abs(latitude - (south + north) / 2) <= (north - south) / 2 + margin
    return bool(inside.mean() > 0.5)


@lru_cache(maxsize=8)
def _area_of_use(crs: str) -> tuple[float, ...] | None:
    flat = horizontal(crs)
    if flat.area_of_use is None and (code := flat.to_epsg()):
        flat = parse_crs(code)
    return flat.area_of_use.bounds if flat.area_of_use else None


def reconcile(given: str, found: str, points: Floats) -> str | None:
    """The CRS to use if the user's puts these points where the data's own does.

    A file may describe its projection without naming a datum, or have its axes in km.
    """
    if same_crs(given, found):
        return found
    if (flat := horizontal(found)).is_projected:
        axis = flat.axis_info[0]
        given = with_length_unit(given, axis.unit_name, axis.unit_conversion_factor)
    moved = reproject(points, found, given)
    return given if len(points) and np.allclose(moved, points, rtol=1e-8, atol=1e-8) else None


def with_length_unit(crs: str, name: str, metres: float) -> str:
    """The same projection with its axes in another unit."""
    flat = horizontal(crs)
    unit = flat.axis_info[0].unit_conversion_factor
    # Files seldom tell the US survey foot from the international one, so the CRS decides.
    if not flat.is_projected or np.isclose(unit, metres, rtol=1e-5):
        return crs
    whole = parse_crs(crs).to_2d().to_json_dict()
    projected = whole.get("source_crs", whole)
    projected.pop("id", None)
    projected["name"] += f" ({name})"
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    return parse_crs(whole).to_wkt()


class _Seen(NamedTuple):
    crs: str
    values: tuple[Floats, Floats]  # distinct, of each coordinate
    share: float  # of the rows, that these values account for


_recent: deque[_Seen] = deque(maxlen=8)


def remember_crs(east: pd.Series, north: pd.Series, crs: str) -> None:
    x, y = (np.asarray(values.unique(), float) for values in (east, north))
    share = min(1, _MAX_VALUES / max(len(x), len(y), 1))
    _recent.appendleft(_Seen(crs, (x[:_MAX_VALUES].copy(), y[:_MAX_VALUES].copy()), share))


def recall_crs(points: Floats) -> list[str]:
    """The CRSs that these very points had; several if tables were stacked."""
    sample = points[:: len(points) // _ROWS_COMPARED + 1]
    unexplained, found = np.ones(len(sample), bool), list[str]()
    for crs, (x, y), share in list(_recent):
        matched = unexplained & np.isin(sample[:, 0], x) & np.isin(sample[:, 1], y)
        if matched.sum() > _LEAST_SHARE * share * len(sample):
            unexplained &= ~matched
            if not any(same_crs(crs, other) for other in found):
                found.append(crs)
    return found
