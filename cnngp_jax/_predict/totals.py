"""Means and totals over regions, and their changes, from joint draws: at once, or by windows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from cnngp_jax._data.places.grids import Grid, Window
from cnngp_jax._data.regions.areas import cell_hectares, relative_areas
from cnngp_jax._data.regions.cell_shares import PolygonsOnGrid, Shares
from cnngp_jax._data.regions.coverage import noticed_shares
from cnngp_jax._data.regions.polygons import Membership
from cnngp_jax._gp.sites import sum_by
from cnngp_jax._model.families.marginals import ALPHA, normal_density
from cnngp_jax._runtime.types import Floats, Ints

_MOST_LAGS = 50


class Totals(NamedTuple):
    """By region."""

    n_rows: Ints
    n_missing: Ints
    size: Floats  # the sum of the weights; NaN for none
    expected: Floats
    draws: Floats  # (regions, draws)

    def at(self, regions: Ints) -> "Totals":
        return Totals._make(values[regions] for values in self)


def sum_regions(
    membership: Membership,
    weights: Floats,
    means: Floats,
    draws: Iterable[tuple[Ints, Floats]],
    n_draws: int,
) -> Totals:
    """`draws` yields rows and their draws, of shape (rows, draws)."""
    names, regions, rows, shares = membership
    known = np.isfinite(means[rows])
    counts = [np.bincount(regions[some], minlength=len(names)) for some in (known, ~known)]
    regions, rows = regions[known], rows[known]
    if not np.all(weights[rows] >= 0) or not np.isfinite(weights[rows]).all():
        raise ValueError("weights must be finite and not negative.")
    parts = weights[rows] * (1 if shares is None else shares[known])
    summation = sparse.csc_array((parts, (regions, rows)), (len(names), len(means)))
    totals, size = np.zeros((len(names), n_draws)), summation.sum(axis=1)
    for some, values in draws:
        totals += summation[:, some] @ values
    size = np.where(size > 0, size, np.nan)
    return Totals(counts[0], counts[1], size, summation @ np.nan_to_num(means), totals)


def summarize_regions(totals: Totals, source: Ints) -> pd.DataFrame:
    """`source` is the posterior draw behind each simulated one. They come round in turn."""
    n_rows, n_missing, size, expected, draws = totals
    total = summary_of(expected, draws)
    columns = {f"mean{suffix}": values / size for suffix, values in total.items()}
    columns |= {f"total{suffix}": values + 0 * size for suffix, values in total.items()}
    error = _error_of_ends(draws, source.max() + 1) + 0 * size
    errors = {"mean_mc_error": error / size, "total_mc_error": error}
    return pd.DataFrame({"n_rows": n_rows, "n_missing": n_missing} | columns | errors)


def summarize_changes(before: Totals, after: Totals) -> pd.DataFrame:
    """A ratio has a meaning only where the earlier total is surely above zero."""
    empty = 0 * (before.size + after.size)
    rises = after.draws - before.draws + empty[:, None]
    of_means = after.draws / after.size[:, None] - before.draws / before.size[:, None]
    positive = np.where(before.draws > 0, before.draws, np.nan) + empty[:, None]
    ratio = after.expected / np.where(np.isfinite(positive).all(axis=1), before.expected, np.nan)
    parts = {
        "mean": summary_of(after.expected / after.size - before.expected / before.size, of_means),
        "total": summary_of(after.expected - before.expected + empty, rises),
        "ratio": summary_of(ratio, after.draws / positive),
    }
    columns = {name + end: values for name, own in parts.items() for end, values in own.items()}
    return pd.DataFrame(columns | {"chance_of_increase": np.mean(rises > 0, axis=1) + empty})


def summary_of(expected: Floats, draws: Floats) -> dict[str, Floats]:
    lower, upper = np.quantile(draws, [ALPHA / 2, 1 - ALPHA / 2], axis=1)
    return {"": expected, "_sd": draws.std(axis=1, ddof=1), "_lower": lower, "_upper": upper}


def _error_of_ends(totals: Floats, n_sources: int) -> Floats:
    """The Monte Carlo standard error of the interval's ends, were the totals normal."""
    n_draws, sd = totals.shape[1], totals.std(axis=1)
    standard = (totals - totals.mean(axis=1, keepdims=True)) / np.where(sd > 0, sd, 1)[:, None]
    # Draws from one posterior draw, and from neighbouring ones, are worth less than their number.
    inflation, alike = np.ones(len(totals)), np.ones(len(totals), dtype=bool)
    for lag in range(1, min(n_sources // 4, _MOST_LAGS)):
        correlation = np.mean(standard[:, lag:] * standard[:, :-lag], axis=1)
        alike &= correlation > 2 / np.sqrt(n_sources)
        inflation += 2 * alike * correlation * n_draws / n_sources
        if not alike.any():
            break
    if n_draws >= 2 * n_sources:
        shared = np.mean(standard[:, n_sources:] * standard[:, :-n_sources], axis=1)
        inflation += np.clip(shared, 0, 1) ** 2 * (n_draws / n_sources - 1)
    level = ALPHA / 2
    return sd * np.sqrt(inflation * level * (1 - level) / n_draws) / normal_density(ndtri(level))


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
