"""Which rows belong to which region."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._geometry.sphere import wrap_longitudes
from cnngp_jax._inputs.places.crs import full_turn, reproject
from cnngp_jax._inputs.regions.polygons import Polygons
from cnngp_jax._types import Floats, Ints


class Membership(NamedTuple):
    """The regions, and pairs of a region and a row in it."""

    names: pd.Index
    regions: Ints
    rows: Ints
    shares: Floats | None = None  # of the row's cell; None for all of it


def label_membership(labels: pd.Series) -> Membership:
    """A row with no label is in no region."""
    codes, names = pd.factorize(labels, sort=True)
    rows = np.flatnonzero(codes >= 0)
    return Membership(pd.Index(names, name=labels.name or "region"), codes[rows], rows)


def by_step(membership: Membership, steps: Ints, times: pd.Index, keep_empty: bool) -> Membership:
    """A region for each of these at each time or depth. `steps` are each row's, or -1."""
    names, regions, rows, shares = membership
    timed = steps[rows] >= 0
    regions, rows, shares = regions[timed], rows[timed], None if shares is None else shares[timed]
    pairs = regions.astype(np.int64) * len(times) + steps[rows]
    kept = np.arange(len(names) * len(times)) if keep_empty else np.unique(pairs)
    outer = names[kept // len(times)]
    levels = [*map(outer.get_level_values, range(outer.nlevels)), times[kept % len(times)]]
    return Membership(pd.MultiIndex.from_arrays(levels), np.searchsorted(kept, pairs), rows, shares)


def points_in_polygons(polygons: Polygons, points: Floats, crs: str | None) -> Ints:
    """Regions and rows. Decided in the polygons' CRS, in which their edges are straight."""
    import shapely

    if points.shape[1] < 2:
        raise ValueError("Polygons need two coordinates. Give a label for each row instead.")
    if not len(polygons.parts):
        raise ValueError("There are no polygons among the regions.")
    bounds = shapely.total_bounds(polygons.parts)
    # The nudge puts a point on a shared border in one polygon, not in both or neither.
    nudge = 1e-9 * np.abs(bounds).max() * np.array([1, 0.618])
    points, shifts = reproject(points, crs, polygons.crs) + nudge, np.zeros(1)
    if turn := full_turn(polygons.crs):
        points[:, 0] = wrap_longitudes(points[:, 0], bounds[0] + turn / 2, turn)
        points[:, 1] = np.minimum(points[:, 1], turn / 4 - nudge[1])
        shifts = np.arange(0, bounds[2] - bounds[0], turn)
    found: list[Ints] = []
    for shift in shifts:
        moved = np.add(points, [shift, 0])
        near = np.flatnonzero(np.all((moved >= bounds[:2]) & (moved <= bounds[2:]), axis=1))
        tree = shapely.STRtree(shapely.points(moved[near]))
        parts, rows = tree.query(polygons.parts, predicate="contains")
        found.append(np.stack([polygons.region[parts], near[rows]]))
    return np.unique(np.hstack(found), axis=1)


def polygon_membership(polygons: Polygons, points: Floats, crs: str | None) -> Membership:
    """They may overlap."""
    regions, rows = points_in_polygons(polygons, points, crs)
    if not rows.size:
        raise ValueError(
            "No row lies in any polygon. Check that both have a CRS: give crs (--crs) to the fit, "
            "and set_crs to polygons that lack one."
        )
    return Membership(polygons.names, regions, rows)
