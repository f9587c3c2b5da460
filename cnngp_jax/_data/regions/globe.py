"""Polygons moved into a grid's CRS, by way of its longitudes and latitudes.

There a polygon can be closed round a pole, cut where the projection is cut, and clipped to the
grid's surroundings, beyond which a projection may turn it inside out.
"""

from functools import partial
from typing import Any

import numpy as np
import shapely

from cnngp_jax._data.places.crs import full_turn, horizontal, reproject
from cnngp_jax._data.places.grids import Grid
from cnngp_jax._data.places.sphere import wrap_longitudes
from cnngp_jax._data.regions.areas import hectares_to_equator
from cnngp_jax._data.regions.polygons import Polygons, Shapes, polygon_parts
from cnngp_jax._runtime.types import Floats

_SEGMENTS = 1000  # along the polygons' extent, since a straight edge bends in another CRS
_PROBES = 65  # along each side of a grid
_SEAM = 1e-10  # of a turn; a point on the cut itself could land on either side


class Globe:
    def __init__(self, crs: str, east: float) -> None:
        """A geographic `crs` is cut opposite the longitude `east`."""
        flat = horizontal(crs)
        self._crs, self._lonlat = crs, crs if flat.is_geographic else flat.geodetic_crs.to_wkt()  # type: ignore[union-attr]
        self._turn = turn = full_turn(self._lonlat) or 360.0
        self._middle = east if flat.is_geographic else 0.0
        for each in flat.coordinate_operation.params if flat.is_projected else ():  # type: ignore[union-attr]
            if "longitude" in each.name.lower():
                radians = float(each.value) * each.unit_conversion_factor
                self._middle = radians * turn / (2 * np.pi)
        self._world = self._box(np.array([-turn, -turn, turn, turn]), 0)

    def placed(self, polygons: Polygons) -> Shapes:
        """Each part in longitudes and latitudes, within half a turn of the middle."""
        move = partial(reproject, source=polygons.crs, target=self._lonlat)
        parts = _densified(polygons.parts)
        moved = shapely.transform(parts, lambda points: self._wrapped(move(points)))
        west, _, east, _ = shapely.bounds(moved).T
        inner = self._wrapped(move(shapely.get_coordinates(shapely.point_on_surface(parts))))
        plain = (east - west < self._turn / 2) & shapely.intersects_xy(moved, *inner.T)
        for k in np.flatnonzero(~plain):
            shell, *holes = (self._inside(ring, move) for ring in shapely.get_rings(parts[k]))
            moved[k] = shapely.difference(shell, shapely.union_all(holes))
        return shapely.make_valid(moved)

    def hectares(self, placed: Shapes) -> Floats:
        def stretched(points: Floats) -> Floats:
            return np.c_[points[:, 0], hectares_to_equator(points[:, 1], self._lonlat)]

        return np.asarray(shapely.area(shapely.transform(placed, stretched)))

    def projected(self, placed: Shapes, grid: Grid) -> Shapes:
        """Those parts of them that lie about the grid, in its CRS."""
        if self._lonlat == self._crs:
            return placed
        box = self._surroundings(grid)
        step = np.ptp(np.reshape(box.bounds, (2, 2)), axis=0).max() / _SEGMENTS
        parts, owner = polygon_parts(shapely.intersection(placed, box))
        move = partial(reproject, source=self._lonlat, target=self._crs)
        moved = shapely.transform(shapely.segmentize(parts, step), move)
        points, part = shapely.get_coordinates(moved, return_index=True)
        for k in np.unique(part[np.isnan(points).any(axis=1)]):  # beyond a satellite's horizon
            shell, *holes = (_finite(ring) for ring in shapely.get_rings(moved[k]))
            moved[k] = shapely.difference(shell, shapely.union_all(holes))
        result = np.full(len(placed), None, object)
        return shapely.geometrycollections(shapely.make_valid(moved), indices=owner, out=result)

    def _inside(self, ring: Any, move: Any) -> Any:
        """The side of a ring that was its inside, which may hold a pole or two."""
        points, turn = move(shapely.get_coordinates(ring)), self._turn
        points = points[np.isfinite(points).all(axis=1)]
        points[:, 0] = np.unwrap(self._wrapped(points)[:, 0], period=turn)
        if len(points) and abs(points[-1, 0] - points[0, 0]) > turn / 2:
            points = np.vstack([points, [points[-1, 0], turn / 4], [points[0, 0], turn / 4]])
        shape = _finite(shapely.linestrings(points)) if len(points) > 3 else shapely.Polygon()
        copies = [shapely.transform(shape, partial(np.add, [k * turn, 0])) for k in range(-2, 3)]
        shape = shapely.union_all(polygon_parts(shapely.intersection(copies, self._world))[0])
        # The middle of the original is seldom on an edge here, unless it is a pole or on the cut.
        original = shapely.Polygon(ring)
        probes = np.array([original.representative_point().coords[0]])
        probes = probes + np.sqrt(original.area) * np.array([1e-6, 2e-6])
        inner = self._wrapped(move(probes))[0]
        outside = np.isfinite(inner).all() and not shapely.intersects_xy(shape, *inner)
        return shapely.difference(self._world, shape) if outside else shape

    def _surroundings(self, grid: Grid) -> Any:
        steps = np.meshgrid(*(np.linspace(0, size, _PROBES) for size in grid.shape))
        plane = np.column_stack(grid.position(*map(np.ravel, steps)))
        found = reproject(plane, self._crs, self._lonlat)
        lattice = self._wrapped(found).reshape(_PROBES, _PROBES, 2) - [self._middle, 0]
        # A step between probes is the margin. Round a pole or across the cut it is all the way.
        jumps = np.concatenate([np.abs(np.diff(lattice, axis=k)).reshape(-1, 2) for k in (0, 1)])
        margin = np.where(np.isnan(jumps).any(axis=0), self._turn, jumps.max(axis=0))
        low, high = np.nanmin(lattice, (0, 1)) - margin, np.nanmax(lattice, (0, 1)) + margin
        return self._box(np.r_[low, high], _SEAM * self._turn)

    def _box(self, bounds: Floats, inset: float) -> Any:
        """Within the world, with longitudes from the middle."""
        limits = np.array([self._turn / 2, self._turn / 4] * 2) - inset
        ends = np.clip(bounds, -limits, limits)
        return shapely.box(*ends + np.array([self._middle, 0] * 2))

    def _wrapped(self, points: Floats) -> Floats:
        return np.c_[wrap_longitudes(points[:, 0], self._middle, self._turn), points[:, 1]]


def _densified(parts: Shapes) -> Shapes:
    extent = np.ptp(shapely.total_bounds(parts).reshape(2, 2), axis=0).max()
    return np.asarray(shapely.segmentize(parts, extent / _SEGMENTS))


def _finite(outline: Any) -> Any:
    """The valid shape within those of its points that have a place."""
    points = shapely.get_coordinates(outline)
    points = points[np.isfinite(points).all(axis=1)]
    return shapely.make_valid(shapely.Polygon(points if len(points) > 3 else None))
