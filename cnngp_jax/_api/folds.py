"""Spatial folds for scikit-learn."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from cnngp_jax._data.places.frames import as_table, own_coordinates
from cnngp_jax._data.places.space import find_space
from cnngp_jax._evaluate.folds import hexagonal_folds
from cnngp_jax._options import ValidationOptions
from cnngp_jax._runtime.types import Bools, as_tuple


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
        hexagons: int = ValidationOptions.hexagons,
        coords: Sequence[int | str] | None = None,
        lonlat: bool | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_splits, self.hexagons, self.coords = n_splits, hexagons, coords
        self.lonlat, self.random_state = lonlat, random_state

    def get_n_splits(self, X: Any = None, y: object = None, groups: object = None) -> int:
        return self.n_splits

    def _iter_test_masks(
        self, X: Any = None, y: object = None, groups: object = None
    ) -> Iterator[Bools]:
        table = pd.DataFrame(X) if isinstance(X, np.ndarray | list) else as_table(X)
        coords = (own_coordinates(table) or (0, 1)) if self.coords is None else self.coords
        names = [c if isinstance(c, str) else table.columns[c] for c in as_tuple(coords)]
        space = find_space(table, names, self.lonlat, None)
        points = space.points(*space.read(table, strict=True))
        folds = hexagonal_folds(
            points, space.lonlat, self.n_splits, self.hexagons, self.random_state
        )
        return (folds == fold for fold in range(self.n_splits))
