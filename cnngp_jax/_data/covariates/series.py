"""A covariate that changes in time: a layer for each time, of which a row takes its own."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import as_labels, read_cells, spelled_out
from cnngp_jax._data.columns.dates import as_dates
from cnngp_jax._data.covariates.layers import Layer
from cnngp_jax._data.covariates.rasters import Interpolator
from cnngp_jax._runtime.types import Bools, Floats, Ints


def steps_of(name: str, layers: pd.Series, rows: pd.Series) -> Ints:
    """Each row's place among the times of the `layers`, or -1 if it has no time.

    Dates also match by their day, and match a year, if that tells the layers apart.
    """
    ours, theirs = (read_cells(spelled_out(each)) for each in (layers, rows))
    dated = [each.form == "date" for each in (ours, theirs)]
    own, wanted = ours.numbers, theirs.numbers
    if dated[0] != dated[1]:
        own, wanted = (
            as_dates(x).dt.year.to_numpy(float) if is_date else x
            for x, is_date in zip((own, wanted), dated, strict=True)
        )
    elif dated[0] and len(np.unique(np.floor(own))) == len(own):
        own, wanted = np.floor(own), np.floor(wanted)
    known = as_labels(layers).tolist()[:12]
    if not np.isfinite(own).all() or len(np.unique(own)) < len(own):
        raise ValueError(f"The covariate {name!r} needs one layer for each time, but has {known}.")
    steps = pd.Index(own).get_indexer(wanted)
    if (lacking := (steps < 0) & np.isfinite(wanted)).any():
        raise ValueError(
            f"The covariate {name!r} has no layer for the {rows.name} "
            f"{as_labels(rows[lacking])[0]}. Its times include {known}. Add that layer, or leave "
            "those rows out."
        )
    return steps


class Series(Layer):
    """Its points have a third column: the row's place among the `times`."""

    def __init__(self, times: pd.Series, layers: Sequence[Layer]) -> None:
        self.times, self._layers, first = times, layers, layers[0]
        self.crs, self.grid, self.rows = first.crs, first.grid, first.rows
        self._readers: Sequence[Layer | Interpolator] = layers
        if len({each.labels is None for each in layers}) > 1:
            raise ValueError("some of its layers hold words, and others numbers")
        if first.labels is not None:
            self.labels = first.labels.append([each.labels for each in layers]).unique()

    def at(self, plane: Floats, crs: str | None, nearest: bool) -> tuple[Floats, Bools]:
        values, outside = np.full(len(plane), np.nan), np.zeros(len(plane), bool)
        for step, rows in _by_step(plane):
            found, outside[rows] = self._readers[step].at(plane[rows, :2], crs, nearest)
            if self.labels is not None:
                places = np.r_[self.labels.get_indexer(self._layers[step].labels), np.nan]
                found = places[np.nan_to_num(found, nan=-1).astype(int)]
            values[rows] = found
        return values, outside

    def focal(self, sd: float) -> Layer:
        other = Series(self.times, self._layers)
        other._readers = [each.focal(sd) for each in self._layers]
        return other

    def corners(self, plane: Floats, crs: str | None) -> Floats | None:
        if self.labels is not None:
            return None
        found = np.repeat([self.at(plane, crs, False)[0], np.full(len(plane), 0.25)], 4, axis=0)
        for step, rows in _by_step(plane):
            if (own := self._layers[step].corners(plane[rows, :2], crs)) is not None:
                found[:, rows] = own
        return found


def _by_step(plane: Floats) -> Iterator[tuple[int, Bools]]:
    return ((int(step), plane[:, 2] == step) for step in np.unique(plane[:, 2]) if step >= 0)
