"""Rows that are so near each other that they are one site."""

import numpy as np

from cnngp_jax._geometry.sites import distinct_sites, merge_near_repeats
from cnngp_jax._types import Floats, notice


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
