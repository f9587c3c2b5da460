"""From draws of w on a lattice to draws on one of half the spacing, within a window.

It takes four stages, each of which conditions its cells on a stencil of earlier ones. The noise
belongs to the cell, so any window can draw it again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cnngp_jax._data.places.grids import Window
from cnngp_jax._gp.graph import Neighborhoods, gather_neighborhoods
from cnngp_jax._predict.kriging import centered
from cnngp_jax._predict.sheet import HALO
from cnngp_jax._predict.stream import FieldPosterior, Settings
from cnngp_jax._predict.weights import Skeleton, find_skeleton, node_weights
from cnngp_jax._runtime.random import as_normals
from cnngp_jax._runtime.types import Bools, Floats, Ints

# By row and column modulo 4. The coarser lattice is 0. Then come the centres of its squares, as
# on a chessboard, and the middles of their sides.
_STAGE_OF = np.array([[0, 3, 0, 3], [4, 1, 4, 2], [0, 3, 0, 3], [4, 2, 4, 1]])
_VALUES_AT_ONCE = 12_000  # cells times draws, so that their neighbours' stay in the cache
_CELLS_AT_ONCE = 2048
# Cells share weights where their sides differ by less than this, squared.
_ALIKE = 0.06
_LEAST_NEIGHBORS = 20
_SAME_CELL = 1e-4  # of a cell's side


class Stage(NamedTuple):
    number: int
    reach: int  # the square of the distance, in cells, within which earlier ones are neighbours
    margin: int  # how far beyond a window the later stages read this one

    def cells(self, window: Window) -> Ints:
        """Along the rows, of shape (2, count)."""
        cells = window.cells()
        return cells[:, _STAGE_OF[cells[0] % 4, cells[1] % 4] == self.number]

    @property
    def offsets(self) -> Ints:
        """To a cell's neighbours, of shape (2, count)."""
        steps, own = Window(-3, -3, 4, 4).cells(), np.argwhere(self.number == _STAGE_OF)[0]
        earlier = _STAGE_OF[(own[0] + steps[0]) % 4, (own[1] + steps[1]) % 4] < self.number
        return steps[:, earlier & (np.sum(steps**2, axis=0) <= self.reach)]


STAGES = (Stage(1, 18, 6), Stage(2, 10, 4), Stage(3, 5, 2), Stage(4, 5, 0))


def cell_noise(seed: list[int], stage: Stage, cells: Ints, width: int, count: int) -> Floats:
    """Standard normals that depend on the cell alone, so that any window can make them again.

    `cells` are as from `Stage.cells`, in a lattice of that `width`.
    """
    bits, words = np.random.PCG64DXSM([*seed, stage.number]), -(-count // 4)
    places = cells[0] * width + cells[1] // (4 if stage.number < 3 else 2)
    raw, reached = np.empty((len(places), words), np.uint64), 0
    starts = np.flatnonzero(np.diff(places, prepend=-2) != 1).tolist()
    for start, stop in zip(starts, [*starts[1:], len(places)], strict=False):
        bits.advance((int(places[start]) - reached) * words)
        raw[start:stop] = bits.random_raw((stop - start, words))
        reached = int(places[stop - 1]) + 1
    return as_normals(raw)[:, :count]


class Patch(NamedTuple):
    """Draws at the cells of a window."""

    window: Window
    values: Floats  # (cells, draws), along the rows

    def rows(self, cells: Ints) -> Ints:
        return (cells[0] - self.window.top) * self.window.shape[1] + cells[1] - self.window.left


class _Ground(NamedTuple):
    """By row of a patch."""

    points: Floats
    present: Bools  # on the map, and not at a fitted site
    to_data: Floats
    sides: Floats | None  # (2, dimensions): a step down and across, if it is alike everywhere
    longest: float  # of those steps


def widened(draws: Floats, count: int) -> Floats:
    """With the posterior draws repeated in turn up to that many, and their mean kept."""
    if draws.shape[1] == count:
        return draws
    turns, more = divmod(count, draws.shape[1])
    excess = draws[:, :more].sum(axis=1, dtype=float) - more * draws.mean(axis=1, dtype=float)
    shifted = draws - (excess / count)[:, None].astype(draws.dtype)
    return np.hstack([*[shifted] * turns, shifted[:, :more]])


class Refiner:
    def __init__(self, observed: Floats, field: FieldPosterior, settings: Settings) -> None:
        self._observed, self._field, self._settings = observed, field, settings
        self._tree, self._count = KDTree(self._seen(observed)), settings.n_draws
        self._m = max(settings.neighbors, _LEAST_NEIGHBORS)
        nodes, mixture = find_skeleton(
            field.kernels, observed, self._m, settings.metric, settings.tolerance
        )
        self._source = np.arange(self._count) % mixture.shape[1]
        self._skeleton = Skeleton(nodes, mixture[:, self._source])
        self._stencils: dict[tuple[int, bytes], tuple[Floats, Floats]] = {}

    def refined(
        self,
        coarse: Patch,
        window: Window,
        shape: tuple[int, int],
        locate: Callable[[Ints], Floats],
        seed: list[int],
    ) -> Patch:
        """The result is right inside `window`. `shape` and `locate` are the finer lattice's."""
        wide = window.widened(HALO, HALO)
        patch = Patch(wide, np.zeros((np.prod(wide.shape), self._count), np.float32))
        cells = wide.within(shape).cells()
        old = cells[:, ~np.any(cells % 2, axis=0)]
        patch.values[patch.rows(old)] = coarse.values[coarse.rows(old // 2)]
        ground = self._ground(patch, cells, locate(cells))
        for stage in STAGES:
            own = stage.cells(window.widened(stage.margin, stage.margin).within(shape))
            noise = cell_noise(seed, stage, own, shape[1], self._count)
            self._draw(stage, patch, ground, patch.rows(own), noise)
        return patch

    def same_site(self, points: Floats, side: float) -> tuple[Floats, Ints, Bools]:
        """The distance to the nearest fitted site, its number, and whether the point is that."""
        distance, nearest = self._tree.query(self._seen(points))
        same = np.linalg.norm(points - self._observed[nearest], axis=1)
        near = self._settings.same_site
        return distance, nearest, same <= (near if near < 0 else max(near, _SAME_CELL * side))

    def _seen(self, points: Floats) -> Floats:
        return points if self._settings.metric is None else points @ self._settings.metric

    def _ground(self, patch: Patch, cells: Ints, located: Floats) -> _Ground:
        """It also gives the cells at fitted sites their draws."""
        points = np.full((len(patch.values), located.shape[1]), np.nan)
        points[patch.rows(cells)] = located
        image = points.reshape(*patch.window.shape, -1)
        steps = np.stack(
            [np.diff(image, axis=0)[::2, :-1:2], np.diff(image, axis=1)[:-1:2, ::2]], 2
        )
        steps = steps[np.isfinite(steps).all(axis=(2, 3))]
        sides, longest = None, np.inf
        if len(steps):
            forms = (seen := self._seen(steps)) @ seen.transpose(0, 2, 1)
            squares = np.diagonal(forms, axis1=1, axis2=2)
            least = np.sqrt(np.outer(*[squares.min(axis=0)] * 2))
            sides = (
                steps[len(steps) // 2] if np.all(np.ptp(forms, axis=0) < _ALIKE * least) else None
            )
            longest = float(np.sqrt(squares.max()))
        present, to_data = np.isfinite(points).all(axis=1), np.full(len(points), np.inf)
        rows = np.flatnonzero(present)
        side = float(np.linalg.norm(steps, axis=2).min()) if len(steps) else 0.0
        to_data[rows], nearest, same = self.same_site(points[rows], side)
        if same.any():
            patch.values[rows[same]] = widened(self._field.w[nearest[same]], self._count)
            present[rows[same]] = False
        return _Ground(points, present, to_data, sides, longest)

    def _draw(self, stage: Stage, patch: Patch, ground: _Ground, rows: Ints, noise: Floats) -> None:
        values, offsets = patch.values, stage.offsets
        neighbors = rows[:, None] + offsets[0] * patch.window.shape[1] + offsets[1]
        reach = np.sqrt(stage.reach) * ground.longest * 1.001
        usual = ground.present[neighbors].all(axis=1) & (ground.to_data[rows] > reach)
        usual &= ground.sides is not None
        if ground.sides is not None and (usual := usual & ground.present[rows]).any():
            weights, sd = self._stencil(stage, ground.sides)
            for block in _runs(np.flatnonzero(usual), _CELLS_AT_ONCE):
                scale = sd * self._sigma(ground.points[rows[block]])
                for some in _runs(np.arange(len(block)), _VALUES_AT_ONCE // self._count):
                    own = block[some]
                    new = centered(noise[own] * (scale if scale.ndim == 1 else scale[some]))
                    new += np.einsum("ijs,js->is", values.take(neighbors[own], 0), weights)
                    values[rows[own]] = new
        for some in _runs(np.flatnonzero(~usual & ground.present[rows]), _CELLS_AT_ONCE):
            self._draw_each(values, ground, rows[some], neighbors[some], noise[some], 2 * reach)

    def _sigma(self, points: Floats) -> Floats:
        return np.sqrt(self._field.variance_at(points)[..., self._source], dtype=np.float32)

    def _stencil(self, stage: Stage, sides: Floats) -> tuple[Floats, Floats]:
        """The weights, of shape (neighbours, draws), and the sd over sigma."""
        if sides.shape[1] > 2:  # On the globe only their lengths and angle matter.
            sides = np.pad(np.linalg.cholesky(sides @ sides.T), [(0, 0), (0, 1)])
        # Rounded, so that windows share them.
        unit = 2.0 ** np.floor(np.log2(np.linalg.norm(sides, axis=1, keepdims=True)) - 10)
        sides = np.round(sides / unit) * unit + 0.0
        if (found := self._stencils.get(key := (stage.number, sides.tobytes()))) is None:
            offsets = np.zeros((1, sides.shape[1], _LEAST_NEIGHBORS + 1))
            count = stage.offsets.shape[1]
            offsets[0, :, :count] = sides.T @ stage.offsets
            present = np.isin(np.arange(_LEAST_NEIGHBORS + 1), [*range(count), _LEAST_NEIGHBORS])
            shape = Neighborhoods(offsets, present[None])
            weights, log_sd = node_weights(self._skeleton, shape, np.zeros_like(shape.present))
            mixture = self._skeleton.mixture
            found = weights[0, :, :count].T @ mixture, np.exp(log_sd[0] @ mixture)
            self._stencils = dict([*self._stencils.items(), (key, found)][-256:])
        return found

    def _draw_each(
        self,
        values: Floats,
        ground: _Ground,
        rows: Ints,
        stencil: Ints,
        noise: Floats,
        reach: float,
    ) -> None:
        """For cells beside data or an edge: the nearest of the stencil and of the fitted sites."""
        own, mixture = self._seen(ground.points[rows]), self._skeleton.mixture
        to_data, data = self._tree.query(own, self._m, distance_upper_bound=reach)
        to_cells = np.linalg.norm(self._seen(ground.points[stencil]) - own[:, None], axis=2)
        distances = np.hstack([np.where(ground.present[stencil], to_cells, np.inf), to_data])
        few = np.isfinite(distances).sum(axis=1).max() <= _LEAST_NEIGHBORS
        # Single precision makes ties of what only rounding tells apart.
        best = np.argsort(distances.astype(np.float32), axis=1, kind="stable")
        best = best[:, : _LEAST_NEIGHBORS if few else self._m]
        present = np.isfinite(np.take_along_axis(distances, best, 1))
        members = np.take_along_axis(np.hstack([stencil, data + len(values)]), best, 1)
        used, members = np.unique(np.where(present, members, rows[:, None]), return_inverse=True)
        cells, sites = used[used < len(values)], used[used >= len(values)] - len(values)
        known = np.vstack([values[cells], widened(self._field.w[sites], self._count)])
        points = np.vstack([ground.points[cells], self._observed[sites], ground.points[rows]])
        shapes = gather_neighborhoods(points, len(used) + np.arange(len(rows)), members, present)
        noisy = np.column_stack([members >= len(cells), np.zeros(len(rows), bool)])
        weights, log_sd = node_weights(self._skeleton, shapes, noisy)
        new = centered(noise * np.exp(log_sd @ mixture) * self._sigma(ground.points[rows]))
        for some in _runs(np.arange(len(rows)), _VALUES_AT_ONCE // self._count):
            by_node = weights[some] @ known.take(members[some], 0)
            new[some] += np.einsum("irs,rs->is", by_node, mixture)
        values[rows] = new


def _runs(items: Ints, length: int) -> list[Ints]:
    return [items[start : start + length] for start in range(0, len(items), length)]
