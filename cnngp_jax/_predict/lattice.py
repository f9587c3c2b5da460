"""Draws of w at any cells of a large grid, joint over all of it, in memory that does not grow.

A coarse lattice over the whole grid is drawn as any sites are. Its spacing is then halved until it
is the grid's. A cell's noise depends on the cell alone, so a window draws again, to the same
values, the few cells around it that it depends on. Windows therefore have no seams.
"""

from contextlib import nullcontext
from threading import RLock, get_ident

import numpy as np

from cnngp_jax._data.places.grids import Window
from cnngp_jax._gp.sites import distinct_sites
from cnngp_jax._predict.kriging import FieldDraws, centered, no_deviation
from cnngp_jax._predict.refinement import Patch, Refiner, widened
from cnngp_jax._predict.sheet import BLOCK_LEVELS, HALO, Sheet
from cnngp_jax._predict.stream import FieldPosterior, Settings, fingerprint, stream_tasks
from cnngp_jax._runtime.types import Floats, Ints


class Lattice:
    """Of one process."""

    def __init__(
        self, sheet: Sheet, observed: Floats, field: FieldPosterior, settings: Settings, stream: int
    ) -> None:
        self._sheet, self._lock = sheet, RLock()
        self._refiner, self._distinct = Refiner(observed, field, settings), field.w[:1].shape[1]
        self._top, self._count = sheet.coarsest, settings.n_draws
        self._last: dict[tuple[int, int], tuple[tuple[int, ...], Patch]] = {}
        whole = Window(0, 0, *sheet.shape(self._top))
        points = sheet.points(self._top, whole.cells())
        placed = np.isfinite(points).all(axis=1)
        sites, site_index = distinct_sites(points[placed])
        self._seed = [settings.seed, stream, fingerprint(sites, observed)]
        values = np.empty((len(sites), self._count), np.float32)
        for _, task in stream_tasks(observed, field, sites, settings._replace(joint=True), stream):
            some, (expected, deviation, _) = task()
            values[some] = widened(expected, self._count) + centered(deviation.copy())
        self._coarsest = Patch(whole, np.zeros((len(points), self._count), np.float32))
        self._coarsest.values[placed] = values[site_index]

    def at(self, level: int, cells: Ints) -> tuple[Ints, FieldDraws]:
        """At cells, counted along the grid's rows, that lie in one window of that level."""
        pairs = np.array(np.divmod(cells, self._sheet.grid.shape[1])) >> level
        patch = self._patch(level, 0, 0, *(pairs[:, 0] // self._sheet.side).tolist())
        draws, zeros = patch.values.take(patch.rows(pairs), 0), np.zeros(len(cells))
        if self._distinct == self._count:
            return cells, FieldDraws(draws, no_deviation(*draws.shape), zeros)
        # The first draw from each of the posterior's stands for all from it.
        first = draws[:, : self._distinct]
        first = first + (draws.mean(axis=1) - first.mean(axis=1))[:, None]
        rest = draws - first[:, np.arange(self._count) % self._distinct]
        return cells, FieldDraws(first, rest, zeros + draws.var(axis=1) - first.var(axis=1))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_lock": None, "_last": {}}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=RLock())

    def forget(self) -> None:
        """Free the patches that are kept for the next window."""
        self._last.clear()

    def _patch(self, level: int, depth: int, margin: int, i: int, j: int) -> Patch:
        """It is right up to `margin` cells around window (i, j). The last at each depth is kept."""
        if level == self._top:
            return self._coarsest
        shared, side, sheet = depth > BLOCK_LEVELS, self._sheet.side, self._sheet
        with self._lock if shared else nullcontext():
            slot, name = (0 if shared else get_ident(), depth), (level, i, j)
            if slot not in self._last or self._last[slot][0] != name:
                self._last.pop(slot, None)
                coarse = self._patch(level + 1, depth + 1, -(-(margin + HALO) // 2), i // 2, j // 2)
                window = Window(i * side, j * side, (i + 1) * side, (j + 1) * side)
                patch = self._refiner.refined(
                    coarse,
                    window.widened(margin, margin).within(sheet.shape(level)),
                    sheet.shape(level),
                    lambda cells: sheet.points(level, cells),
                    [*self._seed, level],
                )
                self._last[slot] = name, patch
            return self._last[slot][1]
