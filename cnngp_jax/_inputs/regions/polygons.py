"""The user's polygons as valid, single parts in their own CRS."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cnngp_jax._inputs.columns.table import first_rows
from cnngp_jax._inputs.places.crs import full_turn
from cnngp_jax._types import Floats, Ints, notice

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries

Shapes: TypeAlias = NDArray[np.object_]  # of shapely geometries

_POLYGON = 3  # shapely's type; the higher ones are collections
_LONG_EDGE = 5 / 6  # of a turn: an edge this long may be a short one across the date line
_BOX_VERTICES = 5


class Polygons(NamedTuple):
    names: pd.Index  # of the regions
    parts: Shapes
    region: Ints  # of each part
    crs: str | None


def read_polygons(features: "GeoDataFrame | GeoSeries", crs_of_rows: str | None) -> Polygons:
    """From a GeoDataFrame or GeoSeries, labelled by its index."""
    import shapely

    crs = features.crs.to_wkt() if features.crs else crs_of_rows
    shapes = features.geometry.to_numpy()
    parts, owner = polygon_parts(shapes)
    flat = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    flat[owner] = False
    if flat.any():
        raise ValueError(
            f"Regions must be polygons, but there is a {shapes[flat][0].geom_type} in "
            f"{first_rows(features.index, flat)}. Drop such rows, or give them an area by buffer."
        )
    if turn := full_turn(crs):
        parts = _across_the_date_line(parts, turn)
    if (invalid := ~shapely.is_valid(parts)).any():
        where = first_rows(features.index, np.isin(np.arange(len(shapes)), owner[invalid]))
        notice(f"The polygons in {where} are not valid, and are repaired by make_valid.")
        parts, kept = polygon_parts(shapely.make_valid(parts))
        owner = owner[kept]
    codes, names = features.index.factorize(use_na_sentinel=False)
    names = names.set_names(
        features.index.names if any(features.index.names) or names.nlevels > 1 else ["region"]
    )
    return Polygons(names, parts, codes[owner], crs)


def by_region(polygons: Polygons, parts: Shapes) -> Shapes:
    """The union of each region's parts, which may have been moved."""
    import shapely

    shapes = np.full(len(polygons.names), shapely.Polygon(), object)
    for region, own in pd.Series(parts).groupby(polygons.region).indices.items():
        shapes[region] = parts[own[0]] if len(own) == 1 else shapely.union_all(parts[own])
    return shapes


def polygon_parts(shapes: Shapes) -> tuple[Shapes, Ints]:
    import shapely

    parts, owner = shapely.get_parts(shapes, return_index=True)
    while np.any(shapely.get_type_id(parts) > _POLYGON):
        parts, inner = shapely.get_parts(parts, return_index=True)
        owner = owner[inner]
    kept = (shapely.get_type_id(parts) == _POLYGON) & ~shapely.is_empty(parts)
    return parts[kept], owner[kept]


def _across_the_date_line(parts: Shapes, turn: float) -> Shapes:
    """Mend outlines whose longitudes jump by a turn, as reprojecting them leaves them."""
    import shapely

    parts, (west, _, east, _) = parts.copy(), shapely.bounds(parts).T
    for number in np.flatnonzero(east - west > _LONG_EDGE * turn):
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(parts[number])]
        if not _jumps(rings[0], turn).any():
            continue
        if len(rings[0]) <= _BOX_VERTICES and _jumps(rings[0], turn).sum() == 0:
            raise ValueError(
                f"A polygon from longitude {west[number]:g} to {east[number]:g} could cross the "
                "date line, or go nearly round the globe. For the first write it as in 170 to 190, "
                "and for the second add points to its edges, as segmentize(90) does."
            )
        shell, *holes = (_unwrapped(ring, turn) for ring in rings)
        for hole in holes:
            hole[:, 0] -= turn * np.floor((hole[0, 0] - shell[:, 0].min()) / turn)
        parts[number] = shapely.Polygon(shell, holes)
    return parts


def _jumps(ring: Floats, turn: float) -> Floats:
    """The turns that each edge skips. An edge along a pole, or all the way round, is as drawn."""
    step, polar = np.diff(ring[:, 0]), np.isclose(np.abs(ring[:, 1]), turn / 4)
    skips = (np.abs(step) > _LONG_EDGE * turn) & (np.abs(step) < turn - 1e-6)
    return np.sign(step) * (skips & ~(polar[1:] & polar[:-1]))


def _unwrapped(ring: Floats, turn: float) -> Floats:
    skipped = np.r_[0, np.cumsum(_jumps(ring, turn))]
    ring = np.column_stack([ring[:, 0] - turn * skipped, ring[:, 1]])
    if not skipped[-1]:
        return ring
    pole = np.copysign(turn / 4, ring[:, 1].mean())  # which the ring goes round
    return np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
