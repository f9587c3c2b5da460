"""A `Prediction` on a large grid. It holds no cell, and works through windows on request."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cnngp_jax._api.new_places import MAX_CELLS_HELD
from cnngp_jax._api.prediction import Periods, Prediction, Request, columns_of, is_area
from cnngp_jax._data.places.grids import Window
from cnngp_jax._data.regions.cell_shares import PolygonsOnGrid
from cnngp_jax._data.regions.polygons import read_polygons
from cnngp_jax._io.atomic import replacing
from cnngp_jax._io.writing.chunks import SCALE
from cnngp_jax._io.writing.geotiff import is_geotiff, tiled_geotiff
from cnngp_jax._model.observations import Observations
from cnngp_jax._predict.predictive import Predictive
from cnngp_jax._predict.regions import is_polygons
from cnngp_jax._predict.stream import Settings
from cnngp_jax._predict.totals import Tally, WindowSums
from cnngp_jax._predict.windows import Canvas, over_windows
from cnngp_jax._runtime.types import Floats

_CELLS_SHOWN = 160_000


class MapPrediction(Prediction):
    def __init__(
        self,
        coarse: Predictive,
        canvas: Canvas,
        observations: Observations,
        settings: Settings,
        request: Request,
    ) -> None:
        """`coarse` is the law at some of the cells."""
        super().__init__(coarse, observations, settings, request)
        self._coarse, self._canvas = coarse, canvas

    @cached_property
    def _law(self) -> Predictive:
        """At all cells, for whatever cannot be done by windows."""
        if (count := np.prod(self._canvas.sheet.grid.shape)) > MAX_CELLS_HELD:
            raise MemoryError(
                f"The map has {count:,} cells, and at most {MAX_CELLS_HELD:,} are held at once. "
                "Save it as a .tif, or aggregate it over polygons."
            )
        table, gaps = self._canvas.whole(0)
        self._canvas.notice_gaps(gaps)
        return self._coarse.at(table, False)

    @cached_property
    def _preview(self) -> Prediction:  # type: ignore[override]
        table = self._canvas.whole(self._canvas.sheet.level_within(_CELLS_SHOWN))[0]
        law = self._coarse.at(table, False)
        return Prediction(law, self._observations, self._settings, self._request)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        quantiles: Sequence[float] = (),
        above: Sequence[float] = (),
    ) -> None:
        if is_geotiff(path):
            self._write(path, quantiles, above, None)
        else:
            super().save(path, quantiles=quantiles, above=above)

    def aggregate(
        self,
        regions: Any = None,
        *,
        weights: ArrayLike | None = None,
        periods: Periods | None = None,
    ) -> pd.DataFrame:
        if periods is not None:
            self._coarse.rows.timeline.required("periods")
        if (tally := self._tally(regions, weights)) is None:
            return super().aggregate(regions, weights=weights)
        for _ in self._blocks(None, tally):
            pass
        return self._as_sums(tally.summary(), weights is not None)

    def _save_and_aggregate(
        self, path: str | os.PathLike[str], regions: Any, weights: ArrayLike | None, **columns: Any
    ) -> pd.DataFrame:
        if not is_geotiff(path) or (tally := self._tally(regions, weights)) is None:
            return super()._save_and_aggregate(path, regions, weights, **columns)
        self._write(path, columns["quantiles"], columns["above"], tally)
        return self._as_sums(tally.summary(), weights is not None)

    def __repr__(self) -> str:
        height, width = self._canvas.sheet.grid.shape
        return f"Prediction of {self._estimand.name} on {height:,} by {width:,} cells"

    def _tally(self, regions: Any, weights: ArrayLike | None) -> Tally | None:
        """None if labels or weights are given for each cell."""
        self._require_joint()
        self._coarse.for_sums()  # It refuses now what it would refuse after the work.
        if np.ndim(np.asarray(weights)) or not (regions is None or is_polygons(regions)):
            return None
        grid, crs = self._canvas.sheet.grid, self._canvas.known_crs
        polygons = (
            None if regions is None else PolygonsOnGrid(read_polygons(regions, crs), grid, crs)
        )
        self._require_room(len(polygons.names) if polygons else 1, "regions")
        size = (
            None if weights is None else "area" if is_area(weights) else float(np.asarray(weights))
        )
        return Tally(grid, crs, polygons, size, self._coarse.source)

    def _write(
        self,
        path: str | os.PathLike[str],
        quantiles: Sequence[float],
        above: Sequence[float],
        tally: Tally | None,
    ) -> None:
        def columns(law: Predictive, rows: slice = slice(None)) -> dict[str, Floats]:
            return columns_of(law.marginals.at(rows), quantiles, above)

        names, canvas = list(columns(self._coarse, slice(0))), self._canvas
        with (
            replacing(path, self._request.inputs) as scratch,
            tiled_geotiff(scratch, canvas.sheet.grid, canvas.known_crs, names) as file,
        ):
            file.update_tags(**{SCALE: self._estimand.name})
            for block, parts in self._blocks(columns, tally):
                image = np.full((len(names), *block.shape), np.nan, np.float32)
                for window, values in parts:
                    rows, across = window.slices_in(block)
                    image[:, rows, across] = values.reshape(-1, *window.shape)
                file.write(image, window=block.ranges)

    def _blocks(
        self, columns: Callable[[Predictive], dict[str, Floats]] | None, tally: Tally | None
    ) -> Iterator[tuple[Window, list[tuple[Window, Floats]]]]:
        """Each block, with the columns in those of its windows that have any."""

        def visit(
            window: Window, law_there: Callable[[bool], Predictive | None]
        ) -> tuple[Floats | None, WindowSums | None]:
            shares = tally.shares(window) if tally else None
            summed = shares is not None and len(shares.cells) > 0
            law = law_there(summed) if summed or columns else None
            values = np.array([*columns(law).values()], np.float32) if law and columns else None
            if not (tally and shares and summed):
                return values, None
            law = law and law.for_sums()
            given = (law.marginals.moments()[0], law.draws()) if law else None
            return values, tally.of_window(window, shares, given)

        for block, results in over_windows(self._canvas, self._coarse, self._settings, visit):
            for _, (_, sums) in results:
                if tally and sums:
                    tally.add(sums)
            yield block, [(window, values) for window, (values, _) in results if values is not None]
