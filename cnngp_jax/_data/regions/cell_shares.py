"""The share of each cell of a grid that a polygon covers."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cnngp_jax._data.places.crs import full_turn, same_crs
from cnngp_jax._data.places.grids import Grid, Window
from cnngp_jax._data.regions.areas import (
    hectares_to_equator,
    is_on_earth,
    relative_areas,
    row_edges,
)
from cnngp_jax._data.regions.polygons import Membership, Polygons, by_region, polygon_parts
from cnngp_jax._runtime.types import Bools, Floats, Ints, import_extra

_LEAST_SHARE = 1e-9
_BLOCK_SIDE = 256


class Shares(NamedTuple):
    """Pairs of a region and a cell that it overlaps."""

    regions: Ints
    cells: Ints  # counted along the rows of the whole grid
    shares: Floats
    central: Bools  # whether the region holds the cell's centre


class PolygonsOnGrid:
    """Polygons in the grid's own terms, in which x counts columns and y rows.

    Attributes:
        areas: Of the whole regions, in the measure of `relative_areas`.
    """

    def __init__(self, polygons: Polygons, grid: Grid, crs: str | None) -> None:
        import shapely

        from cnngp_jax._data.regions.globe import Globe

        if not len(polygons.parts):
            raise ValueError("There are no polygons among the regions.")
        self.names, self._grid = polygons.names, grid
        # A region's parts may overlap, or have been cut at the date line.
        shapes = by_region(polygons, polygons.parts)
        if crs and is_on_earth(crs):
            globe = Globe(crs, grid.position(grid.shape[0] / 2, grid.shape[1] / 2)[0])
            placed = by_region(polygons, globe.placed(polygons))
            self.areas = globe.hectares(placed)
            if full_turn(crs) or not same_crs(crs, polygons.crs or crs):
                shapes = globe.projected(placed, grid)
        shapes = shapely.make_valid(shapely.transform(shapes, partial(_in_cells, grid, crs)))
        if not is_on_earth(crs):
            self.areas = shapely.area(shapes) * relative_areas(grid, crs, np.zeros(1, int))
        self._tree = shapely.STRtree(shapes)
        if not len(self._tree.query(shapely.box(0, 0, *grid.shape[::-1]), predicate="intersects")):
            raise ValueError(
                "No cell lies in any polygon. Check that both have a CRS: give crs (--crs) to the "
                "fit, and set_crs to polygons that lack one."
            )

    def shares(self, window: Window) -> Shares:
        import shapely

        box = shapely.box(window.left, window.top, window.right, window.bottom)
        found = [Shares(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0, bool))]
        for number in np.sort(self._tree.query(box, predicate="intersects")):
            piece = shapely.intersection(self._tree.geometries[number], box.buffer(1, 1))
            piece = shapely.union_all(polygon_parts(np.array([piece]))[0])
            if piece is not None and not piece.is_empty:
                rows, columns, shares, central = _of_piece(piece, window)
                region = np.full(len(rows), number)
                found.append(Shares(region, rows * self._grid.shape[1] + columns, shares, central))
        return Shares._make(map(np.concatenate, zip(*found, strict=True)))

    def of_rows(self, cells: Ints) -> Membership:
        """Of rows that stand for those cells; -1 for none."""
        rows = np.flatnonzero(cells >= 0)
        distinct, inverse = np.unique(cells[rows], return_inverse=True)
        regions, own, shares, _ = self.among(distinct)
        by_cell = sparse.csr_array((shares, (regions, own)), (len(self.names), len(distinct)))
        to_rows = sparse.csr_array((rows >= 0, (inverse, rows)), (len(distinct), len(cells)))
        pairs = (by_cell @ to_rows).tocoo()
        return Membership(self.names, pairs.row, pairs.col, pairs.data)

    def touches(self, cells: Ints) -> Bools:
        """`cells` are sorted and distinct."""
        return np.bincount(self.among(cells).cells, minlength=len(cells)) > 0

    def among(self, cells: Ints) -> Shares:
        """With places among the sorted `cells` for their numbers."""
        pairs, found = np.array(np.divmod(cells, self._grid.shape[1])), []
        span = Window(*pairs.min(axis=1).tolist(), *(pairs.max(axis=1) + 1).tolist())
        for window in span.tiles(_BLOCK_SIDE):
            regions, own, *rest = self.shares(window)
            places = np.minimum(np.searchsorted(cells, own), len(cells) - 1)
            found.append([each[cells[places] == own] for each in (regions, places, *rest)])
        return Shares._make(map(np.concatenate, zip(*found, strict=True)))


def _of_piece(piece: object, window: Window) -> tuple[Ints, Ints, Floats, Bools]:
    """Only the cells on its outline are cut by it."""
    import shapely

    rasterio, features = (import_extra(name, "gis") for name in ("rasterio", "rasterio.features"))
    left, top, right, bottom = np.floor(shapely.bounds(piece)).astype(int).tolist()
    top, left = max(top, window.top), max(left, window.left)
    own = Window(top, left, min(bottom + 1, window.bottom), min(right + 1, window.right))
    if min(own.shape) <= 0:
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0, bool)
    # rasterio takes a corner at the origin for a lack of georeference, and warns.
    moved = shapely.transform(piece, lambda points: points - [left - 1, top - 1])
    place = {"out_shape": own.shape, "transform": rasterio.Affine.translation(1, 1)}
    central = features.rasterize([moved], dtype="uint8", **place).ravel() > 0
    outline = features.rasterize([shapely.boundary(moved)], all_touched=True, **place).ravel() > 0
    (rows, columns), shares = own.cells(), central.astype(float)
    y, x = rows[outline], columns[outline]
    shares[outline] = shapely.area(shapely.intersection(shapely.box(x, y, x + 1, y + 1), piece))
    # The nudge puts a centre on a shared border in one polygon, not in both or neither.
    central[outline] = shapely.contains_xy(piece, x + 0.5 + 1e-6, y + 0.5 - 6.18e-7)
    kept = shares > _LEAST_SHARE
    return rows[kept], columns[kept], shares[kept], central[kept]


def _in_cells(grid: Grid, crs: str | None, points: Floats) -> Floats:
    """Within a row of a grid in degrees, y follows area, so that shares are of the true area."""
    rows, columns = grid.offsets(points)
    if crs and (edges := row_edges(grid, crs)) is not None:
        own = np.clip(np.floor(rows), 0, grid.shape[0] - 1).astype(int)
        heights = np.diff(edges)[own]
        rise = hectares_to_equator(points[:, 1], crs) - edges[own]
        rows = own + np.divide(rise, heights, out=rows - own, where=heights != 0)
    return np.c_[columns, rows]
