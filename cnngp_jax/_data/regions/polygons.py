"""The user's polygons as valid, single parts in their own CRS, and which rows belong to each."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cnngp_jax._data.columns.cells import first_rows
from cnngp_jax._data.places.crs import full_turn, reproject
from cnngp_jax._data.places.sphere import wrap_longitudes
from cnngp_jax._runtime.types import Floats, Ints, notice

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


class Membership(NamedTuple):
    """The regions, and pairs of a region and a row in it."""

    names: pd.Index
    regions: Ints
    rows: Ints
    shares: Floats | None = None  # of the row's cell; None for all of it


def label_membership(labels: pd.Series) -> Membership:
    """A row with no label is in no region."""
    codes, names = pd.factorize(labels, sort=True)
    rows = np.flatnonzero(codes >= 0)
    return Membership(pd.Index(names, name=labels.name or "region"), codes[rows], rows)


def by_step(membership: Membership, steps: Ints, times: pd.Index, keep_empty: bool) -> Membership:
    """A region for each of these at each time or depth. `steps` are each row's, or -1."""
    names, regions, rows, shares = membership
    timed = steps[rows] >= 0
    regions, rows, shares = regions[timed], rows[timed], None if shares is None else shares[timed]
    pairs = regions.astype(np.int64) * len(times) + steps[rows]
    kept = np.arange(len(names) * len(times)) if keep_empty else np.unique(pairs)
    outer = names[kept // len(times)]
    levels = [*map(outer.get_level_values, range(outer.nlevels)), times[kept % len(times)]]
    return Membership(pd.MultiIndex.from_arrays(levels), np.searchsorted(kept, pairs), rows, shares)


def points_in_polygons(polygons: Polygons, points: Floats, crs: str | None) -> Ints:
    """Regions and rows. Decided in the polygons' CRS, in which their edges are straight."""
    import shapely

    if points.shape[1] < 2:
        raise ValueError("Polygons need two coordinates. Give a label for each row instead.")
    if not len(polygons.parts):
        raise ValueError("There are no polygons among the regions.")
    bounds = shapely.total_bounds(polygons.parts)
    # The nudge puts a point on a shared border in one polygon, not in both or neither.
    nudge = 1e-9 * np.abs(bounds).max() * np.array([1, 0.618])
    points, shifts = reproject(points, crs, polygons.crs) + nudge, np.zeros(1)
    if turn := full_turn(polygons.crs):
        points[:, 0] = wrap_longitudes(points[:, 0], bounds[0] + turn / 2, turn)
        points[:, 1] = np.minimum(points[:, 1], turn / 4 - nudge[1])
        shifts = np.arange(0, bounds[2] - bounds[0], turn)
    found: list[Ints] = []
    for shift in shifts:
        moved = np.add(points, [shift, 0])
        near = np.flatnonzero(np.all((moved >= bounds[:2]) & (moved <= bounds[2:]), axis=1))
        tree = shapely.STRtree(shapely.points(moved[near]))
        parts, rows = tree.query(polygons.parts, predicate="contains")
        found.append(np.stack([polygons.region[parts], near[rows]]))
    return np.unique(np.hstack(found), axis=1)


def polygon_membership(polygons: Polygons, points: Floats, crs: str | None) -> Membership:
    """They may overlap."""
    regions, rows = points_in_polygons(polygons, points, crs)
    if not rows.size:
        raise ValueError(
            "No row lies in any polygon. Check that both have a CRS: give crs (--crs) to the fit, "
            "and set_crs to polygons that lack one."
        )
    return Membership(polygons.names, regions, rows)
