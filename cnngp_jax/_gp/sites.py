"""From rows of coordinates to distinct sites. Rows that lie very near each other are one site."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from cnngp_jax._runtime.types import Array, Bools, Floats, Ints, notice

# Of the data's diameter: coordinates that differ by less may differ by their rounding alone.
_ROUNDING = 2e-7


def as_points(coords: ArrayLike) -> Floats:
    """Check coordinates and return them as float64 of shape (rows, dimensions)."""
    try:
        points = np.array(coords, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Coordinates must be a concrete array of numbers: {error}") from None
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or points.size == 0:
        raise ValueError(
            f"Coordinates need shape (rows, dimensions) and at least one row, not {points.shape}."
        )
    bad = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if bad.size:
        raise ValueError(f"Coordinates are NaN or infinite in rows {bad[:5].tolist()}.")
    return points


def distinct_sites(points: Floats) -> tuple[Floats, Ints]:
    """The distinct points in order of first appearance, and each row's index among them."""
    order, starts = _sorted_runs(points)
    first_row = np.empty(len(points), dtype=np.intp)
    first_row[order] = order[starts][np.cumsum(starts) - 1]
    rows, site_index = np.unique(first_row, return_inverse=True)
    return points[rows], site_index


def _sorted_runs(points: Floats) -> tuple[Ints, Bools]:
    """An order that sorts the points, and where in it each run of equal ones starts."""
    order = np.lexsort(points.T)
    ranked = points[order]
    return order, np.r_[True, (ranked[1:] != ranked[:-1]).any(axis=1)]


def diameter(points: Floats) -> float:
    """The diagonal of the bounding box."""
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def close_spacing(sites: Floats) -> float:
    """The distance within which a tenth of the distinct sites (at least two) have another."""
    order, starts = _sorted_runs(sites)
    ranked = sites[order[starts]]
    probes = ranked[:: max(1, len(ranked) // 20_000)]
    return float(np.quantile(KDTree(ranked).query(probes, k=2)[0][:, 1], 0.1))


def merge_near_repeats(points: Floats, usual_range: bool = True) -> tuple[Floats, float]:
    """Move points that all but coincide onto the first of them. Also returns how near that is.

    Such points pin each other's latent values, so that a Gibbs sweep could hardly move either.
    The `usual_range` is at least the close spacing, so at a thousandth of that two values of a
    process correlate by over 0.997, and nothing is lost.
    """
    tolerance = _ROUNDING * diameter(points)
    points = _merge_within(points, tolerance)
    if usual_range and np.ptp(points, axis=0).any():
        tolerance = max(tolerance, 1e-3 * close_spacing(points))
        points = _merge_within(points, tolerance)
    return points, tolerance


def tight_groups(sites: Floats) -> Ints:
    """A label a site, shared by a few that lie ten times nearer each other than the rest."""
    if len(sites) < 6:
        return np.arange(len(sites))
    distances, nearest = KDTree(sites).query(sites, k=6)
    jumps = distances[:, 2:] > 10 * distances[:, 1:-1]
    size = np.where(jumps.any(axis=1), 2 + np.argmax(jumps, axis=1), 1)
    return np.where(np.arange(6) < size[:, None], nearest, len(sites)).min(axis=1)


def _merge_within(points: Floats, tolerance: float) -> Floats:
    if tolerance == 0:
        return points
    # One point a cell bounds the number of pairs, however many points coincide.
    cells = distinct_sites(np.floor((points - points.min(axis=0)) / (tolerance / 2)))[1]
    firsts = points[np.unique(cells, return_index=True)[1]]
    pairs = KDTree(firsts).query_pairs(tolerance, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(firsts),) * 2)
    groups = connected_components(links, directed=False)[1]
    return firsts[np.unique(groups, return_index=True)[1]][groups[cells]]


def squared_distances(points: Floats, others: Floats) -> Floats:
    """Summed axis by axis, so that equal distances compare equal wherever they are computed."""
    axes = range(points.shape[-1])
    return cast(Floats, sum((points[..., axis] - others[..., axis]) ** 2 for axis in axes))


def spatial_order(points: Floats) -> Ints:
    """An order in which near points mostly stand near each other: a k-d tree's leaves."""
    return KDTree(points, leafsize=4).indices


def sum_by(index: Ints, values: Array, size: int = 0) -> Floats:
    """The total of the values that have each index. NumPy's stubs take this for whole numbers."""
    return cast(Floats, np.bincount(index, values, size))


def merged_points(points: Floats, isotropic: bool, usual_range: bool) -> tuple[Floats, float]:
    """Also returns how near that is."""
    extent = np.ptp(points, axis=0)
    if not extent.any():
        raise ValueError("All rows have the same coordinates; a spatial model needs two sites.")
    units = np.ones(len(extent)) if isotropic else np.where(extent > 0, extent, extent.max())
    moved, tolerance = merge_near_repeats(points / units, usual_range)
    site_index = distinct_sites(moved)[1]
    merged = points[np.unique(site_index, return_index=True)[1]][site_index]
    count, tolerance = np.sum((merged != points).any(axis=1)), float(tolerance * units.min())
    if count:
        notice(f"{count:,} rows lie within {tolerance:.2g} of another site and are merged with it.")
    return merged, tolerance
