"""How much of each polygon's area the predicted rows cover."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cnngp_jax._geometry.sphere import chordal_points, wrap_longitudes
from cnngp_jax._inputs.places.crs import full_turn, reproject
from cnngp_jax._inputs.places.layout import Raster, find_filled_raster
from cnngp_jax._inputs.places.places import Places
from cnngp_jax._inputs.regions.polygons import Polygons, Shapes
from cnngp_jax._types import Bools, Floats, Ints, notice

_PROBES_IN_ALL, _PROBES_A_PART = 1_000_000, (128, 20_000)
_CLEARLY_PARTIAL = 0.05
# Takes probes and the part that each lies in. Says which are covered, and which are in a gap
# that is more than the ragged edge of the cells.
Judge = Callable[[Floats, Shapes], tuple[Bools, Bools]]


def covered_shares(polygons: Polygons, places: Places, predicted: Bools) -> Floats:
    """The share of each region's area under predicted cells; NaN if the rows are scattered."""
    count, judge = len(polygons.names), _choose_judge(polygons, places, predicted)
    if judge is None:
        return np.full(count, np.nan)
    sums = np.zeros((3, count))
    for probes, part, area in _probes(polygons):
        verdicts: tuple[Bools | bool, ...] = (True, *judge(probes, polygons.parts[part]))
        for total, counted in zip(sums, verdicts, strict=True):
            total += np.bincount(polygons.region[part], area * counted, count)
    covered, gaps = sums[1:] / np.where(sums[0] > 0, sums[0], np.nan)
    notice_gaps(polygons.names, covered, gaps)
    return covered


def notice_gaps(names: pd.Index, covered: Floats, gaps: Floats) -> None:
    partial_regions = np.flatnonzero((gaps > _CLEARLY_PARTIAL) & (covered > 0))
    if partial_regions.size:
        listed = ", ".join(f"{names[i]} ({covered[i]:.0%})" for i in partial_regions[:5])
        more = f" and {len(partial_regions) - 5:,} more" * (len(partial_regions) > 5)
        notice(
            f"The predicted rows cover only part of {listed}{more}. Means and totals are of that "
            "part; the column 'covered' gives its share of the area."
        )


def _probes(polygons: Polygons) -> Iterator[tuple[Floats, Ints, Floats]]:
    """Points spread evenly over the parts, the part of each, and the area that it stands for."""
    import shapely

    parts, turn = polygons.parts, full_turn(polygons.crs)
    shapely.prepare(parts)
    count = int(np.clip(_PROBES_IN_ALL // len(parts), *_PROBES_A_PART))
    steps = np.arange(count) + 0.5
    lattice = np.column_stack([steps / count, steps * (np.sqrt(5) - 1) / 2 % 1])
    for some in np.array_split(np.arange(len(parts)), len(parts) * count // _PROBES_IN_ALL + 1):
        # A tilted rectangle wastes few probes on a narrow part.
        outlines = shapely.get_exterior_ring(shapely.oriented_envelope(parts[some]))
        corners = np.stack(
            [_xy(shapely.get_point(outlines, corner)) for corner in (0, 1, 3)], axis=1
        )
        probes = corners[:, :1] + lattice @ (corners[:, 1:] - corners[:, :1])
        inside = shapely.contains_xy(parts[some, None], probes[..., 0], probes[..., 1])
        missed = ~inside.any(axis=1)
        probes[missed, 0], inside[missed, 0] = _xy(shapely.point_on_surface(parts[some][missed])), 1
        owner, probes = np.nonzero(inside)[0], probes[inside]
        area = (shapely.area(parts[some]) / inside.sum(axis=1))[owner]
        yield probes, some[owner], area * (np.cos(2 * np.pi * probes[:, 1] / turn) if turn else 1)


def _xy(points: Shapes) -> Floats:
    import shapely

    return np.column_stack([shapely.get_x(points), shapely.get_y(points)])


def _choose_judge(polygons: Polygons, places: Places, predicted: Bools) -> Judge | None:
    if raster := find_filled_raster(places):
        filled = np.setdiff1d(raster.cells[predicted], -1)
        return partial(_judge_by_cells, raster, filled, polygons.crs)
    points = _euclidean(places.plane, places.crs)
    sites = np.unique(points[np.isfinite(points).all(axis=1)], axis=0)
    if len(sites) < 9:
        return None
    distances = KDTree(sites).query(sites[:: len(sites) // 5000 + 1], k=5)[0]
    low, high = np.quantile(distances[:, 1], [0.1, 0.9])
    if high > 1.5 * low:
        return None
    # Evenly spaced rows, such as a reprojected grid's, each stand for the ground nearest to them.
    tree, spacing = KDTree(points[predicted]), np.median(distances[:, 4])

    def judge(probes: Floats, parts: Shapes) -> tuple[Bools, Bools]:
        moved = _euclidean(reproject(probes, polygons.crs, places.crs), places.crs)
        distance, finite = np.full(len(moved), np.inf), np.isfinite(moved).all(axis=1)
        distance[finite] = tree.query(moved[finite], distance_upper_bound=2 * spacing)[0]
        return distance <= 0.72 * spacing, distance > 1.5 * spacing

    return judge


def _euclidean(points: Floats, crs: str | None) -> Floats:
    turn = full_turn(crs)
    return chordal_points(*points.T * 360 / turn) if turn else points


def _judge_by_cells(
    raster: Raster, filled: Ints, crs: str | None, probes: Floats, parts: Shapes
) -> tuple[Bools, Bools]:
    import shapely

    grid, points = raster.grid, reproject(probes, crs, raster.crs)
    if turn := full_turn(raster.crs):
        middle = grid.position(grid.shape[0] / 2, grid.shape[1] / 2)[0]
        points[:, 0] = wrap_longitudes(points[:, 0], middle, turn)
    covered = np.isin(grid.cells(points), filled)
    # An empty cell is a gap if it would have counted: if its centre lies in the polygon.
    centers = np.column_stack(grid.position(*np.floor(grid.offsets(points[~covered])) + 0.5))
    x, y = reproject(centers, raster.crs, crs).T
    if turn := full_turn(crs):
        x = wrap_longitudes(x, probes[~covered, 0], turn)
    gaps = ~covered
    gaps[~covered] = shapely.contains_xy(parts[~covered], x, y) | np.isnan(x)
    return covered, gaps
