"""Cells of many sizes, laid over each other, on which the variance surfaces are built."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from cnngp_jax._gp.graph import Graph
from cnngp_jax._gp.quadratic import Quadratic
from cnngp_jax._runtime.types import Floats, Ints


class Shares(NamedTuple):
    """Of some points."""

    cells: list[csr_array]  # by layer, the share in each; the last is for what no cell reaches
    trend: Floats  # (points, slopes)


FEWEST_SITES = 30
_BANDS = 4
# How far from the data a cell reaches, in spacings of its knots.
_REACH = 3.0
# The two rings of places that a new point averages over, in its distances from the data.
_NEAR, _FAR = 1.2, 2.5


class Layer(NamedTuple):
    """One partition of the map. Each of its cells has a factor that multiplies a variance."""

    size: float  # sites a cell
    bands: int  # into which a cell is split, by each site's gap to the nearest that it is given
    on_process: bool
    on_noise: bool


def choose_layers(n: int, on_process: bool, on_noise: bool) -> tuple[Layer, ...]:
    """Those with the most cells first.

    Small cells cannot tell the process from the noise, so they scale both. Roughness between near
    sites says little of that between far ones, so the process's own cells are split into bands.
    """

    def sizes(first: float, ratio: float) -> list[float]:
        return [size for k in range(30) if 3 * (size := first * ratio**k) <= n]

    layers = [Layer(size, 1, on_process, on_noise) for size in sizes(FEWEST_SITES / 3, 2.5)]
    layers += [Layer(size, _BANDS, True, False) for size in sizes(100, 6) if on_process]
    layers += [Layer(size, 1, False, True) for size in sizes(150, 6) if on_process and on_noise]
    return tuple(sorted(layers, key=lambda layer: layer.size / layer.bands))


class Mosaic:
    """A cell is what lies nearest to its knot. Saved fits rely on how the knots are chosen."""

    def __init__(
        self, graph: Graph, metric: Floats | None, layers: Sequence[Layer], trended: bool
    ) -> None:
        self.layers, self._origin, self._metric = layers, graph.points[0], metric
        self._fitted, self._trend = (
            graph.points,
            Quadratic.over(graph.points, graph.points) if trended else None,
        )
        self._points = points = self._seen(graph.points)
        self._sites = KDTree(points)
        self._gaps = np.linalg.norm(points - points[graph.neighbors[:, 0]], axis=1)
        self._gaps[graph.sequence[0]] = self._gaps.max()
        self._edges = 1.001 * np.quantile(self._gaps, 1 - 0.25 ** np.arange(1, _BANDS))
        self._knots = [_knots(points, layer.size, j) for j, layer in enumerate(layers)]
        counts = np.array([each[0].n for each in self._knots]) * [each.bands for each in layers]
        # Layers of one width can be updated in one loop.
        many = counts > len(points) / 50
        self.widths = np.where(many, counts.max(), counts[~many].max(initial=0))

    def fitted_cells(self) -> Ints:
        """Of shape (layers, slots)."""
        nearest = np.array([knots.query(self._points)[1] for knots, _ in self._knots])
        return np.array([self._cells(*pair, self._gaps) for pair in enumerate(nearest)], np.uint32)

    def fitted_shares(self) -> Shares:
        found = [self._shares(j, cells[:, None]) for j, cells in enumerate(self.fitted_cells())]
        return Shares(found, self.fitted_trend())

    def fitted_trend(self) -> Floats:
        return self._trend_at(self._fitted)

    def _trend_at(self, points: Floats) -> Floats:
        return points[:, :0] if self._trend is None else self._trend.at(points)

    def new_shares(self, points: Floats) -> Shares:
        """Away from the data a border means little, so a point shares in the cells around it."""
        seen, found = self._seen(points), []
        gaps, axes = self._sites.query(seen)[0], np.eye(seen.shape[1])
        around = np.vstack([_NEAR * axes, _FAR * dct(axes, norm="ortho")])
        around = np.vstack([around, -around])
        for j, (knots, spacing) in enumerate(self._knots):
            distances, nearest = knots.query(seen, 2)
            knot = np.repeat(nearest[:, :1], len(around), axis=1)
            bordering = np.diff(distances)[:, 0] < 2 * _FAR * gaps
            knot[bordering] = knots.query(
                seen[bordering, None] + gaps[bordering, None, None] * around
            )[1]
            reached = gaps[:, None] <= _REACH * spacing[knot]
            cells = np.where(reached, self._cells(j, knot, gaps[:, None]), self.widths[j])
            found.append(self._shares(j, cells))
        return Shares(found, self._trend_at(points))

    def _cells(self, j: int, knot: Ints, gaps: Floats) -> Ints:
        bands = self.layers[j].bands
        return knot * bands + np.searchsorted(self._edges[: bands - 1], gaps)

    def _shares(self, j: int, cells: Ints) -> csr_array:
        values, (n, count) = np.full(cells.size, 1 / cells.shape[1], np.float32), cells.shape
        places = np.repeat(np.arange(n), count), cells.ravel()
        return csr_array((values, places), (n, self.widths[j] + 1))

    def _seen(self, points: Floats) -> Floats:
        return (
            points - self._origin
            if self._metric is None
            else (points - self._origin) @ self._metric
        )


def _knots(points: Floats, size: float, number: int) -> tuple[KDTree, Floats]:
    """And the spacing about each. Slots follow space, so even steps follow the data's density."""
    count = round(len(points) / size)
    steps = np.arange(count) + (0.618 * (number + 1)) % 1
    knots = points[(steps * len(points) / count).astype(int)]
    spacing = KDTree(knots).query(knots, [2, 3])[0].mean(axis=1)
    # A nudge leaves no cell of a grid tied between two knots.
    nudge = np.sin(np.arange(knots.size) ** 2.0).reshape(knots.shape)
    return KDTree(knots + 1e-3 * spacing[:, None] * nudge), spacing
