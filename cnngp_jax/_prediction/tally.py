"""Totals over regions, added up window by window."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._geometry.grids import Grid, Window
from cnngp_jax._geometry.sites import sum_by
from cnngp_jax._inputs.regions.areas import cell_hectares, relative_areas
from cnngp_jax._inputs.regions.cell_shares import PolygonsOnGrid, Shares
from cnngp_jax._inputs.regions.coverage import noticed_shares
from cnngp_jax._inputs.regions.membership import Membership
from cnngp_jax._prediction.regions import Totals, sum_regions, summarize_regions
from cnngp_jax._types import Floats, Ints


class WindowSums(NamedTuple):
    regions: Ints
    totals: Totals
    covered: Floats  # in the measure of `relative_areas`


class Tally:
    def __init__(
        self,
        grid: Grid,
        crs: str | None,
        polygons: PolygonsOnGrid | None,
        size: float | str | None,
        source: Ints,
    ) -> None:
        """Each cell stands for `size`: a number, `"area"`, or None for a mean alone."""
        self._grid, self._crs, self._polygons, self._size = grid, crs, polygons, size
        self._names = polygons.names if polygons else pd.Index(["all"], name="region")
        count, self._source = len(self._names), source
        counts, sums = np.zeros((2, count), int), np.zeros((3, count))
        self._totals = Totals(*counts, *sums[:2], np.zeros((count, len(source))))  # type: ignore[call-arg]
        self._covered = sums[2]
        self._weights(np.zeros(1, int))  # It refuses now what it would refuse after the work.

    def shares(self, window: Window) -> Shares:
        if self._polygons:
            return self._polygons.shares(window)
        rows, columns = window.cells()
        return Shares(0 * rows, rows * self._grid.shape[1] + columns, 1.0 + 0 * rows, rows >= 0)

    def of_window(
        self,
        window: Window,
        shares: Shares,
        law: tuple[Floats, Iterable[tuple[Ints, Floats]]] | None,
    ) -> WindowSums:
        """`law` has the means and the draws at the window's cells."""
        means, draws = law or (np.full(np.prod(window.shape), np.nan), ())
        (rows, columns), width = window.cells(), self._grid.shape[1]
        cells = rows * width + columns
        regions, own = np.unique(shares.regions, return_inverse=True)
        rows = np.searchsorted(cells, shares.cells)
        members = Membership(self._names[regions], own, rows, shares.shares)
        if self._size != "area":
            members = Membership(members.names, own[shares.central], rows[shares.central])
        totals = sum_regions(members, self._weights(cells), means, draws, len(self._source))
        sizes = relative_areas(self._grid, self._crs, shares.cells) if self._polygons else 0
        covered = sum_by(own, sizes * shares.shares * np.isfinite(means[rows]))
        return WindowSums(regions, totals._replace(size=np.nan_to_num(totals.size)), covered)

    def add(self, sums: WindowSums) -> None:
        for whole, part in zip(
            (*self._totals, self._covered), (*sums.totals, sums.covered), strict=True
        ):
            whole[sums.regions] += part

    def summary(self) -> pd.DataFrame:
        totals = self._totals._replace(
            size=np.where(self._totals.size > 0, self._totals.size, np.nan)
        )
        covered = np.full(len(self._names), np.nan)
        if self._polygons:
            covered = noticed_shares(self._names, self._polygons.areas, self._covered)
        return summarize_regions(totals, self._source).assign(covered=covered).set_axis(self._names)

    def _weights(self, cells: Ints) -> Floats:
        if self._size is None:
            return relative_areas(self._grid, self._crs, cells)
        if isinstance(self._size, str):
            return cell_hectares(self._grid, self._crs, cells)
        if not 0 <= self._size < np.inf:
            raise ValueError("weights must be finite and not negative.")
        return np.full(len(cells), self._size)
