"""True areas on the ellipsoid, whatever a projection does to them."""

import numpy as np

from cnngp_jax._data.places.crs import full_turn, has_pyproj, horizontal, reproject
from cnngp_jax._data.places.grids import Grid
from cnngp_jax._runtime.types import Floats, Ints

_SMOOTH = 200.0  # metres, within which cells have one area


def is_on_earth(crs: str | None) -> bool:
    """Unlike a local plane."""
    return crs is not None and horizontal(crs).ellipsoid is not None


def hectares_to_equator(latitudes: Floats, crs: str) -> Floats:
    """Signed, and of one unit of longitude, in a geographic CRS."""
    turn, (sphere, radius) = full_turn(crs) or 360, _ellipsoid(crs)
    north = np.clip(np.ravel(latitudes) * 360 / turn, -90, 90)
    plane = reproject(np.c_[0 * north, north], f"+proj=longlat {sphere}", f"+proj=cea {sphere}")
    return plane[:, 1].reshape(np.shape(latitudes)) * 2 * np.pi * radius / turn / 1e4


def row_edges(grid: Grid, crs: str | None) -> Floats | None:
    """`hectares_to_equator` at the edges of the rows, if those are parallels."""
    if not (crs and full_turn(crs)) or grid.rotated:
        return None
    return hectares_to_equator(grid.position(np.arange(grid.shape[0] + 1.0), 0)[1], crs)


def cell_hectares(grid: Grid, crs: str | None, cells: Ints) -> Floats:
    pairs = np.array(np.divmod(cells, grid.shape[1]))
    if (edges := row_edges(grid, crs)) is not None:
        return np.abs(np.diff(edges) * grid.transform[0])[pairs[0]]
    a, b, _, d, e, _ = grid.transform
    middle = np.array([grid.position(grid.shape[0] / 2, grid.shape[1] / 2)])
    units = abs(a * e - b * d)
    size = np.sqrt(1e4 * units * unit_hectares(middle, crs)[0])
    step = int(np.clip(np.nan_to_num(_SMOOTH / size), 1, 64))
    blocks, inverse = np.unique(pairs[0] // step * grid.shape[1] + pairs[1] // step, False, True)
    middles = np.array(np.divmod(blocks, grid.shape[1])) * step + step / 2
    return units * unit_hectares(np.column_stack(grid.position(*middles)), crs)[inverse]


def unit_hectares(plane: Floats, crs: str | None) -> Floats:
    """The ground under a square unit of the coordinates, from short steps about each point."""
    if crs is None:
        raise ValueError(
            "weights='area' needs to know where the cells are on the Earth. Give crs (--crs) to "
            "the fit, or give each cell's area as a number."
        )
    unit = horizontal(crs).axis_info[0].unit_conversion_factor  # in metres, or in radians
    if not is_on_earth(crs):
        return np.full(len(plane), unit**2 / 1e4)
    (sphere, radius), ends = _ellipsoid(crs), []
    step = 10 / (unit * radius if full_turn(crs) else unit)  # about ten metres
    for way in np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]):
        east_north = reproject(plane + step * way, crs, f"+proj=longlat {sphere}")
        ground = np.c_[east_north, np.zeros(len(plane))]
        ends.append(reproject(ground, f"+proj=longlat {sphere}", f"+proj=geocent {sphere}"))
    square_metres = np.linalg.norm(np.cross(ends[0] - ends[1], ends[2] - ends[3]), axis=1)
    return np.nan_to_num(square_metres) / (2 * step) ** 2 / 1e4  # Off the globe there is none.


def relative_areas(grid: Grid, crs: str | None, cells: Ints) -> Floats:
    """What a mean weighs cells by. It needs neither a CRS nor pyproj."""
    if crs and has_pyproj():
        return cell_hectares(grid, crs, cells)
    north = grid.position(*np.array(np.divmod(cells, grid.shape[1])) + 0.5)[1]
    return np.abs(np.cos(np.radians(north))) if full_turn(crs) else np.ones(len(cells))


def _ellipsoid(crs: str) -> tuple[str, float]:
    """As PROJ takes it, and its larger radius."""
    own = horizontal(crs).ellipsoid
    assert own is not None
    return f"+a={own.semi_major_metre} +b={own.semi_minor_metre}", own.semi_major_metre
