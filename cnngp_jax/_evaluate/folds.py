"""Folds: hexagons dealt out at random, or runs of times."""

import numpy as np
from sklearn.utils import check_random_state

from cnngp_jax._data.places.sphere import equal_area_plane
from cnngp_jax._gp.sites import as_points
from cnngp_jax._runtime.types import Floats, Ints, require_count


def temporal_folds(times: Floats, n_folds: int) -> Ints:
    """Each row's fold. The folds follow each other, and have about as many distinct times."""
    steps, step = np.unique(times, return_inverse=True)
    if require_count("The number of folds", n_folds, 2) > len(steps):
        raise ValueError(f"The data have {len(steps)} times, too few for {n_folds} folds.")
    return np.repeat(np.arange(n_folds), list(map(len, np.array_split(steps, n_folds))))[step]


def hexagonal_folds(
    points: Floats,
    lonlat: bool,
    n_folds: int,
    across: int,
    seed: int | np.random.RandomState | None,
) -> Ints:
    """Each point's fold. Hexagons go in random order to whichever fold has the fewest points."""
    require_count("The number of folds", n_folds, 2)
    require_count("hexagons", across, 2, 1000)
    points = equal_area_plane(points[:, :3]) if lonlat else as_points(points)[:, :2]
    plane = np.zeros((len(points), 2))
    plane[:, : points.shape[1]] = points - points.min(axis=0)
    plane *= across / (plane.max() or 1)
    # Hexagon centres are two rectangular lattices, one shifted by half a cell.
    cell = np.array([1, np.sqrt(3)])
    centers = np.stack([np.round(plane / cell), np.floor(plane / cell) + 0.5])
    nearer = np.argmin(np.sum((centers * cell - plane) ** 2, axis=2), axis=0)
    _, hexagon, sizes = np.unique(
        centers[nearer, np.arange(len(plane))], axis=0, return_inverse=True, return_counts=True
    )
    if len(sizes) < n_folds:
        raise ValueError(
            f"Only {len(sizes)} hexagons hold data, too few for {n_folds} folds. Use more hexagons."
        )
    fold, totals = np.empty(len(sizes), dtype=int), np.zeros(n_folds)
    for chosen in check_random_state(seed).permutation(len(sizes)):
        fold[chosen] = np.argmin(totals)
        totals[fold[chosen]] += sizes[chosen]
    return fold[hexagon.ravel()]
