"""The true area of a grid's cells, and the share of each that a polygon covers."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cnngp_jax._geometry.grids import Grid, Window
from cnngp_jax._inputs.places.crs import full_turn, has_pyproj, horizontal, reproject
from cnngp_jax._inputs.regions.membership import Membership
from cnngp_jax._inputs.regions.polygons import Polygons, Shapes, polygon_parts
from cnngp_jax._types import Bools, Floats, Ints, import_extra

_SEGMENTS = 500  # along a polygon's extent, since a straight edge bends in another CRS
_LEAST_SHARE = 1e-9
_SMOOTH = 200.0  # metres, within which cells have one area
_BLOCK_SIDE = 256


class Shares(NamedTuple):
    """Pairs of a region and a cell that it overlaps."""

    regions: Ints
    cells: Ints  # counted along the rows of the whole grid
    shares: Floats
    central: Bools  # whether the region holds the cell's centre


def cell_hectares(grid: Grid, crs: str | None, cells: Ints) -> Floats:
    """On the ellipsoid, whatever the projection does to it."""
    if crs is None:
        raise ValueError(
            "weights='area' needs to know where the cells are on the Earth. Give crs (--crs) to "
            "the fit, or give each cell's area as a number."
        )
    flat = horizontal(crs)
    if flat.ellipsoid is None:  # A local plane.
        a, b, _, d, e, _ = np.array(grid.transform) * flat.axis_info[0].unit_conversion_factor
        return np.full(len(cells), abs(a * e - b * d) / 1e4)
    pairs = np.array(np.divmod(cells, grid.shape[1]))
    size = np.sqrt(_square_metres(grid, crs, np.array(grid.shape)[:, None] // 2)[0])
    step = int(np.clip(np.nan_to_num(_SMOOTH / size), 1, 64))
    blocks, inverse = np.unique(pairs[0] // step * grid.shape[1] + pairs[1] // step, False, True)
    middles = np.array(np.divmod(blocks, grid.shape[1])) * step + (step - 1) / 2
    return _square_metres(grid, crs, middles)[inverse] / 1e4


def unit_hectares(plane: Floats, crs: str | None) -> Floats:
    """The ground under a square unit of the coordinates, about each point."""
    side = 1e-3 if full_turn(crs) else 1.0
    grid = Grid((side, 0, 0, 0, side, 0), (1, 1))
    if crs is None or horizontal(crs).ellipsoid is None:
        return cell_hectares(grid, crs, np.zeros(len(plane), int))
    return _square_metres(grid, crs, plane.T[::-1] / side - 0.5) / side**2 / 1e4


def relative_areas(grid: Grid, crs: str | None, cells: Ints) -> Floats:
    """What a mean weighs cells by. It needs neither a CRS nor pyproj."""
    if turn := full_turn(crs):
        north = grid.position(*np.array(np.divmod(cells, grid.shape[1])) + 0.5)[1]
        return np.abs(np.cos(2 * np.pi * north / turn))
    return cell_hectares(grid, crs, cells) if crs and has_pyproj() else np.ones(len(cells))


def _square_metres(grid: Grid, crs: str, cells: Floats | Ints) -> Floats:
    """From short steps across the centre, made to the cell's size."""
    ellipsoid = horizontal(crs).ellipsoid
    assert ellipsoid is not None
    a, b = ellipsoid.semi_major_metre, ellipsoid.semi_minor_metre
    ends = []
    for step in ((0.1, 0), (-0.1, 0), (0, 0.1), (0, -0.1)):
        plane = np.column_stack(grid.position(*(cells.T + 0.5 + step).T))
        east, north = np.radians(reproject(plane, crs, f"+proj=longlat +a={a} +b={b}")).T
        radius = a**2 / np.hypot(a * np.cos(north), b * np.sin(north))
        ring, height = radius * np.cos(north), radius * (b / a) ** 2 * np.sin(north)
        ends.append(np.column_stack([ring * np.cos(east), ring * np.sin(east), height]))
    return 25 * np.linalg.norm(np.cross(ends[0] - ends[1], ends[2] - ends[3]), axis=1)


class PolygonsOnGrid:
    """Polygons in the grid's own terms, in which x counts columns and y rows."""

    def __init__(self, polygons: Polygons, grid: Grid, crs: str | None) -> None:
        import shapely

        if not len(polygons.parts):
            raise ValueError("There are no polygons among the regions.")
        self.names, self._grid = polygons.names, grid
        parts, owner = _moved(polygons, crs)
        parts, region = _in_cells(parts, grid), polygons.region[owner]
        # A region's parts may overlap, or have been cut at the date line.
        regions = np.unique(region)
        shapes = np.array([shapely.union_all(parts[region == each]) for each in regions], object)
        self.areas = np.bincount(regions, shapely.area(shapes), len(self.names))
        if turn := full_turn(crs):
            step = np.diff(grid.offsets(np.array([[0, 0], [turn, 0]])))[::-1, 0]
            copies = [shapely.transform(shapes, lambda xy, k=k: xy + k * step) for k in (-1, 0, 1)]
            shapes = shapely.union_all(copies, axis=0)
        self._regions, self._tree = regions, shapely.STRtree(shapes)
        box = shapely.box(0, 0, *grid.shape[::-1])
        if not len(self._tree.query(box, predicate="intersects")):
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
            piece = shapely.multipolygons(polygon_parts(np.array([piece]))[0])
            if piece is not None and not piece.is_empty:
                rows, columns, shares, central = _of_piece(piece, window)
                region = np.full(len(rows), self._regions[number])
                found.append(Shares(region, rows * self._grid.shape[1] + columns, shares, central))
        return Shares._make(map(np.concatenate, zip(*found, strict=True)))

    def of_rows(self, cells: Ints) -> Membership:
        """Of rows that stand for those cells; -1 for none."""
        rows = np.flatnonzero(cells >= 0)
        distinct, inverse = np.unique(cells[rows], return_inverse=True)
        regions, own, shares = self._among(distinct)
        by_cell = sparse.csr_array((shares, (regions, own)), (len(self.names), len(distinct)))
        to_rows = sparse.csr_array((rows >= 0, (inverse, rows)), (len(distinct), len(cells)))
        pairs = (by_cell @ to_rows).tocoo()
        return Membership(self.names, pairs.row, pairs.col, pairs.data)

    def touches(self, cells: Ints) -> Bools:
        """`cells` are sorted and distinct."""
        return np.bincount(self._among(cells)[1], minlength=len(cells)) > 0

    def _among(self, cells: Ints) -> tuple[Ints, Ints, Floats]:
        """Regions, places among the sorted `cells`, and shares."""
        pairs, found = np.array(np.divmod(cells, self._grid.shape[1])), []
        span = Window(*pairs.min(axis=1).tolist(), *(pairs.max(axis=1) + 1).tolist())
        for window in span.tiles(_BLOCK_SIDE):
            regions, own, shares, _ = self.shares(window)
            places = np.minimum(np.searchsorted(cells, own), len(cells) - 1)
            found.append([each[cells[places] == own] for each in (regions, places, shares)])
        regions, places, shares = map(np.concatenate, zip(*found, strict=True))
        return regions, places, shares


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


def _moved(polygons: Polygons, crs: str | None) -> tuple[Shapes, Ints]:
    """Valid parts in that CRS, and the part that each came from."""
    import shapely

    if not crs or not polygons.crs or crs == polygons.crs:
        return polygons.parts, np.arange(len(polygons.parts))
    turn, moved = full_turn(crs), np.full(len(polygons.parts), None, object)
    extent = np.ptp(shapely.total_bounds(polygons.parts).reshape(2, 2), axis=0).max()
    for number, part in enumerate(shapely.segmentize(polygons.parts, extent / _SEGMENTS)):
        inner = shapely.get_coordinates(shapely.point_on_surface(part))
        middle, rings = reproject(inner, polygons.crs, crs)[0], []
        for ring in shapely.get_rings(part):
            points = reproject(shapely.get_coordinates(ring), polygons.crs, crs)
            points = points[np.isfinite(points).all(axis=1)]
            if turn and len(points):
                points[:, 0] = np.unwrap(np.r_[middle[0], points[:, 0]], period=turn)[1:]
            rings.append(points)
        if len(rings[0]) > 3:
            shape = shapely.Polygon(rings[0], [ring for ring in rings[1:] if len(ring) > 3])
            shape = shapely.make_valid(shape)
            # On the far side of the Earth a projection can turn a polygon inside out.
            moved[number] = shape if shapely.intersects_xy(shape, *middle) else None
    return polygon_parts(moved)


def _in_cells(parts: Shapes, grid: Grid) -> Shapes:
    import shapely

    moved = shapely.transform(parts, lambda points: np.column_stack(grid.offsets(points)[::-1]))
    return shapely.make_valid(moved)
