"""Rows that are so near each other that they are one site."""

import numpy as np
import scipy

from cnngp_jax._geometry.sites import distinct_sites, merge_near_repeats
from cnngp_jax._types import Floats, Ints, notice


def merged_points(
    points: Floats, response: Floats, isotropic: bool, revisits: bool
) -> tuple[Floats, float]:
    """Also returns how near that is."""
    extent = np.ptp(points, axis=0)
    if not extent.any():
        raise ValueError("All rows have the same coordinates; a spatial model needs two sites.")
    units = np.ones(len(extent)) if isotropic else np.where(extent > 0, extent, extent.max())
    moved, tolerance = merge_near_repeats(points / units, revisits)
    site_index = distinct_sites(moved)[1]
    if revisits and _has_pattern_within(site_index, points / units, response):
        return merged_points(points, response, isotropic, revisits=False)
    merged = points[np.unique(site_index, return_index=True)[1]][site_index]
    count, tolerance = np.sum((merged != points).any(axis=1)), float(tolerance * units.min())
    if count:
        notice(f"{count:,} rows lie within {tolerance:.2g} of another site and are merged with it.")
    return merged, tolerance


def _has_pattern_within(group: Ints, points: Floats, response: Floats) -> bool:
    """Whether rows of a group differ more the farther apart they are, as in a nested design."""
    rows = np.flatnonzero(np.isfinite(response))
    rows = rows[np.argsort(group[rows], kind="stable")][:20_000]
    first, second = np.hstack([[rows[:-lag], rows[lag:]] for lag in range(1, 8)])
    distances = np.linalg.norm(points[first] - points[second], axis=1)
    pairs = (group[first] == group[second]) & (distances > 0)
    changes = np.abs(response[first] - response[second])[pairs]
    if pairs.sum() < 20 or not np.ptp(changes) or not np.ptp(distances[pairs]):
        return False
    agreement = scipy.stats.spearmanr(distances[pairs], changes).statistic
    return bool(agreement > 4 / np.sqrt(pairs.sum()))
