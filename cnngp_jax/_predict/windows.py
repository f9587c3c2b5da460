"""The predictive law over a large grid, a window at a time."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from cnngp_jax._data.covariates.stack import Covariates
from cnngp_jax._data.places.frames import cell_table
from cnngp_jax._data.places.grids import Window
from cnngp_jax._data.regions.cell_shares import PolygonsOnGrid
from cnngp_jax._predict.new_rows import SKIPPED
from cnngp_jax._predict.predictive import Predictive
from cnngp_jax._predict.sheet import BLOCK_LEVELS, Sheet
from cnngp_jax._predict.stream import Settings
from cnngp_jax._runtime.types import DataNotice, ReliabilityWarning, notice
from cnngp_jax._runtime.workers import in_threads

Result = TypeVar("Result")


class Canvas(NamedTuple):
    """The grid of the first covariate, and what is known of its cells."""

    sheet: Sheet
    crs: str | None  # as the raster states it
    known_crs: str | None  # or else the fit's
    covariates: Covariates
    mask: PolygonsOnGrid | None

    def table(self, window: Window, level: int = 0) -> tuple[pd.DataFrame, Counter[str]]:
        """Of the cells at that level of the lattice. Also counts those that lack a covariate."""
        grid = self.sheet.grid
        table = cell_table(grid.thinned(2**level), window, self.crs)
        masked = np.zeros(len(table), bool)
        if self.mask is not None:
            rows, columns = window.cells() << level
            masked = ~self.mask.touches(rows * grid.shape[1] + columns)
        if masked.all() and window.shape != self.sheet.shape(level):
            return table.assign(**{SKIPPED: True}), Counter()
        table, gaps = self.covariates.added_to(table, stencil=True)
        table[SKIPPED] = masked | gaps.rows(len(table))
        return table, Counter({why: int(rows.sum()) for why, rows in gaps.without(masked).items()})

    def whole(self, level: int) -> tuple[pd.DataFrame, Counter[str]]:
        return self.table(Window(0, 0, *self.sheet.shape(level)), level)

    def notice_gaps(self, counts: Counter[str]) -> None:
        total = np.prod(self.sheet.grid.shape)
        for reason, count in counts.items():
            notice(f"{count:,} of {total:,} cells {reason}. They are left empty.")


def over_windows(
    canvas: Canvas,
    law: Predictive,
    settings: Settings,
    visit: Callable[[Window, Callable[[bool], Predictive | None]], Result],
) -> Iterator[tuple[Window, list[tuple[Window, Result]]]]:
    """Each block of windows, with what `visit` makes of each.

    It may ask for the law there, and says whether it will want draws. An empty window has none.
    """
    sheet, gaps = canvas.sheet, Counter[str]()

    def of_block(block: Window) -> tuple[list[tuple[Window, Result]], Counter[str]]:
        counts = Counter[str]()

        def of_window(window: Window) -> Result:
            def law_there(with_draws: bool) -> Predictive | None:
                table, own = canvas.table(window)
                counts.update(own)
                return None if table[SKIPPED].all() else law.at(table, with_draws)

            return visit(window, law_there)

        return [(window, of_window(window)) for window in block.tiles(sheet.side)], counts

    blocks = sheet.grid.whole.tiles(sheet.side << BLOCK_LEVELS)
    style = {"desc": "mapping", "unit": " cells", "unit_scale": True, "delay": 3, "smoothing": 0.05}
    total = int(np.prod(sheet.grid.shape))
    with (
        warnings.catch_warnings(record=True) as caught,
        tqdm(total=total, disable=not settings.progress, **style) as bar,
    ):
        warnings.simplefilter("always")
        try:
            for block, (results, counts) in zip(
                blocks, in_threads(of_block, blocks, settings.n_jobs), strict=True
            ):
                gaps.update(counts)
                yield block, results
                bar.update(int(np.prod(block.shape)))
        finally:
            law.forget()
    canvas.notice_gaps(gaps)
    _repeat_each_kind(caught)


def _repeat_each_kind(caught: list[warnings.WarningMessage]) -> None:
    """Every window would say the same, but for its numbers."""
    kinds = {re.sub(r"[\d,.e+-]+|\(rows? .*?\)", "", str(each.message)): each for each in caught}
    for each in kinds.values():
        # A library's way of silencing its own warnings fails among threads.
        if each.category in (DataNotice, ReliabilityWarning, RuntimeWarning):
            warnings.warn(f"In a part of the map: {each.message}", each.category, stacklevel=5)
