"""Spatial folds: hexagons dealt out at random."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from cnngp_jax._geometry.sites import as_points
from cnngp_jax._geometry.sphere import equal_area_plane
from cnngp_jax._model.frames import as_table, own_coordinates
from cnngp_jax._model.space import find_space
from cnngp_jax._types import Array, as_tuple, require_count


class HexagonalKFold(BaseCrossValidator):
    """A scikit-learn splitter that holds out whole hexagons, as the paper does.

    Args:
        n_splits: The number of folds.
        hexagons: How many span the longer side. Choose them as wide as the gaps to be filled.
        coords: The coordinate columns of `X`, by position or name, of which the first two are
            used. By default a raster's or a geometry's own, else the first two columns.
        lonlat: Whether they are longitude and latitude. By default it is taken from the CRS.
        random_state: Decides how hexagons are dealt to folds.
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        hexagons: int = 20,
        coords: Sequence[int | str] | None = None,
        lonlat: bool | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_splits, self.hexagons, self.coords = n_splits, hexagons, coords
        self.lonlat, self.random_state = lonlat, random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return self.n_splits

    def _iter_test_masks(self, X: Any = None, y: Any = None, groups: Any = None) -> Iterator[Array]:
        table = pd.DataFrame(X) if isinstance(X, np.ndarray | list) else as_table(X)
        coords = (own_coordinates(table) or (0, 1)) if self.coords is None else self.coords
        names = [c if isinstance(c, str) else table.columns[c] for c in as_tuple(coords)]
        space = find_space(table, names, self.lonlat, None)
        points = space.points(*space.read(table, strict=True))
        folds = hexagonal_folds(
            points, space.lonlat, self.n_splits, self.hexagons, self.random_state
        )
        return (folds == fold for fold in range(self.n_splits))


def hexagonal_folds(points: Array, lonlat: bool, n_folds: int, across: int, seed: Any) -> Array:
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
