"""From rows of coordinates to distinct sites."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from cnngp_jax._types import Array


def as_points(coords: ArrayLike) -> Array:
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


def distinct_sites(points: Array) -> tuple[Array, Array]:
    """The distinct points in order of first appearance, and each row's index among them."""
    order = np.lexsort(points.T)
    ranked = points[order]
    starts = np.r_[True, (ranked[1:] != ranked[:-1]).any(axis=1)]
    first_row = np.empty(len(points), dtype=np.intp)
    first_row[order] = order[starts][np.cumsum(starts) - 1]
    rows, site_index = np.unique(first_row, return_inverse=True)
    return points[rows], site_index


def diameter(points: Array) -> float:
    """The diagonal of the bounding box."""
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def close_spacing(sites: Array) -> float:
    """The distance within which a tenth of the distinct sites (at least two) have another."""
    sites = distinct_sites(sites)[0]
    probes = sites[np.lexsort(sites.T)[:: max(1, len(sites) // 20_000)]]
    return float(np.quantile(KDTree(sites).query(probes, k=2)[0][:, 1], 0.1))


def merge_near_repeats(points: Array) -> tuple[Array, float]:
    """Move points that all but coincide onto the first of them. Also returns how near that is.

    Such points pin each other's latent values, so that a Gibbs sweep could hardly move either.
    """
    tolerance = 1e-8 * diameter(points)
    points = _merge_within(points, tolerance)
    sites = distinct_sites(points)[0]
    if len(sites) > 1:
        tolerance = max(tolerance, 1e-3 * close_spacing(sites))
        points = _merge_within(points, tolerance)
    return points, tolerance


def _merge_within(points: Array, tolerance: float) -> Array:
    if tolerance == 0:
        return points
    # One point a cell bounds the number of pairs, however many points coincide.
    cells = distinct_sites(np.floor((points - points.min(axis=0)) / (tolerance / 2)))[1]
    firsts = points[np.unique(cells, return_index=True)[1]]
    pairs = KDTree(firsts).query_pairs(tolerance, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(firsts),) * 2)
    groups = connected_components(links, directed=False)[1]
    return firsts[np.unique(groups, return_index=True)[1]][groups[cells]]


def squared_distances(points: Array, others: Array) -> Array:
    """Summed axis by axis, so that equal distances compare equal wherever they are computed."""
    return sum((points[..., axis] - others[..., axis]) ** 2 for axis in range(points.shape[-1]))


def spatial_order(points: Array) -> Array:
    """An order in which near points mostly stand near each other: a k-d tree's leaves."""
    return KDTree(points, leafsize=4).indices
