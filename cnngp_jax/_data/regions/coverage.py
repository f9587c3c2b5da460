"""How much of each polygon's area the predicted rows cover, and which rows no polygon does."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cnngp_jax._data.places.crs import WGS84, reproject
from cnngp_jax._data.places.places import Places, find_filled_raster, read_places
from cnngp_jax._data.places.space import Space
from cnngp_jax._data.places.sphere import chordal_points
from cnngp_jax._data.regions.areas import is_on_earth, relative_areas
from cnngp_jax._data.regions.cell_shares import PolygonsOnGrid
from cnngp_jax._data.regions.polygons import (
    Polygons,
    by_region,
    points_in_polygons,
    polygon_membership,
    read_polygons,
)
from cnngp_jax._gp.sites import sum_by
from cnngp_jax._runtime.types import Bools, Floats, notice

_CLEARLY_PARTIAL = 0.05


def covered_shares(polygons: Polygons, places: Places, predicted: Bools) -> Floats:
    """The share of each region's area under predicted cells; NaN if the rows are scattered."""
    count = len(polygons.names)
    if not predicted.any():
        return np.zeros(count)
    if raster := find_filled_raster(places):
        on_grid = PolygonsOnGrid(polygons, raster.grid, raster.crs)
        cells = np.unique(raster.cells[predicted & (raster.cells >= 0)])
        regions, own, shares, central = on_grid.among(cells)
        sizes = relative_areas(raster.grid, raster.crs, cells[own])
        # Cells that were chosen by their centres leave ragged edges, which are no gaps.
        sums = (sum_by(regions, sizes * each, count) for each in (shares, central))
        return noticed_shares(polygons.names, on_grid.areas, *sums)
    size, areas = _even_spacing(polygons, places)
    sites = np.unique(places.plane[predicted], axis=0)
    regions = points_in_polygons(polygons, sites, places.crs)[0]
    return noticed_shares(polygons.names, areas, size * np.bincount(regions, minlength=count))


def noticed_shares(
    names: pd.Index, areas: Floats, covered: Floats, counted: Floats | float = 0.0
) -> Floats:
    """`counted` is the area of the whole cells that count."""
    shares = np.minimum(covered / np.where(areas > 0, areas, np.inf), 1)
    lacking = np.maximum(covered, counted) < (1 - _CLEARLY_PARTIAL) * areas
    if (partial := np.flatnonzero(lacking & (shares > 0))).size:
        listed = ", ".join(f"{names[i]} ({shares[i]:.0%})" for i in partial[:5])
        more = f" and {len(partial) - 5:,} more" * (len(partial) > 5)
        notice(
            f"The predicted rows cover only part of {listed}{more}. Means and totals are of that "
            "part; the column 'covered' gives its share of the area."
        )
    return shares


def _even_spacing(polygons: Polygons, places: Places) -> tuple[float, Floats]:
    """The ground that each row stands for, as in a reprojected grid; and the regions' areas."""
    import shapely

    from cnngp_jax._data.regions.globe import Globe

    sites = _sites(places)
    areas = shapely.area(by_region(polygons, polygons.parts))
    if is_on_earth(crs := places.crs or polygons.crs):
        sites = 10 * chordal_points(*reproject(sites, crs, WGS84).T)  # in sides of a hectare
        globe = Globe(WGS84, 0)
        areas = globe.hectares(by_region(polygons, globe.placed(polygons)))
    return _ground_of_each(sites), areas


def are_evenly_spaced(places: Places) -> bool:
    return bool(np.isfinite(_ground_of_each(_sites(places))))


def _sites(places: Places) -> Floats:
    return np.unique(places.plane[np.isfinite(places.plane).all(axis=1)], axis=0)


def _ground_of_each(sites: Floats) -> float:
    """NaN if they are scattered."""
    if len(sites) < 9:
        return np.nan
    distances = KDTree(sites).query(sites[:: len(sites) // 5000 + 1], k=5)[0]
    low, high = np.quantile(distances[:, 1], [0.1, 0.9])
    size = np.median(distances[:, 1]) * np.median(distances[:, 4])
    return float(size if high <= 1.5 * low else np.nan)


def outside(mask: Any, table: pd.DataFrame, space: Space) -> Bools:
    """A cell that a polygon only cuts is inside, so that a total over it misses nothing."""
    places, result = read_places(space, table), np.ones(len(table), bool)
    polygons = read_polygons(mask, places.crs)
    if raster := find_filled_raster(places):
        rows = PolygonsOnGrid(polygons, raster.grid, raster.crs).of_rows(raster.cells).rows
    else:
        rows = polygon_membership(polygons, places.plane, places.crs).rows
    result[rows] = False
    return result
