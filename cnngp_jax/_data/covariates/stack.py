"""The columns that a model takes from its covariates' layers."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import column, first_rows, has_column, numbers, same_name
from cnngp_jax._data.covariates.layers import Layer, Use
from cnngp_jax._data.covariates.rasters import Interpolator
from cnngp_jax._data.covariates.series import Series, steps_of
from cnngp_jax._data.formulas.corners import corner_names
from cnngp_jax._data.formulas.expressions import focal_parts
from cnngp_jax._data.places.space import Space
from cnngp_jax._runtime.types import Bools, Floats, notice


class Gaps(dict[str, Bools]):
    """The rows that have no value, by the words for why."""

    def rows(self, count: int) -> Bools:
        return np.any([np.zeros(count, bool), *self.values()], axis=0)

    def without(self, masked: Bools) -> "Gaps":
        return Gaps({why: rows & ~masked for why, rows in self.items() if np.any(rows & ~masked)})

    def notice(self, index: pd.Index, outcome: str) -> None:
        for reason, rows in self.items():
            notice(
                f"{rows.sum():,} of {len(index):,} rows {reason}: {first_rows(index, rows)}. "
                f"{outcome}"
            )


class Covariates:
    def __init__(
        self, layers: Mapping[str, Layer], used: Mapping[str, Use], space: Space, time: str | None
    ) -> None:
        self.layers, self._space, self._time = layers, space, time
        # By column: its layer's name, what reads it, and for which use.
        self._readers: dict[str, tuple[str, Layer | Interpolator, Use]] = {}
        for name, use in used.items():
            source, sd = focal_parts(name) or (name, None)
            for own in [own for own in layers if same_name(own, source)][:1]:
                if sd and layers[own].labels is not None:
                    raise ValueError(f"{name} needs numbers, but {own!r} holds words.")
                reader = layers[own].focal(sd) if sd else layers[own]
                self._readers[name] = (own, reader, use)
        self.unused = [n for n in layers if all(n != each[0] for each in self._readers.values())]

    @property
    def change(self) -> bool:
        return any(isinstance(each, Series) for each in self.layers.values())

    @property
    def first(self) -> Layer:
        return next(iter(self.layers.values()))

    def added_to(self, table: pd.DataFrame, stencil: bool = False) -> tuple[pd.DataFrame, Gaps]:
        """With `stencil`, the first layer's no-data counts whatever use the model makes of it."""
        coords, crs = self._space.read(table, strict=False)
        plane, crs = coords.to_numpy()[:, self._space.east_north], crs or self._space.known_crs
        table, gaps, placed = table.copy(deep=False), Gaps(), np.isfinite(plane).all(axis=1)
        readers, first = dict(self._readers), next(iter(self.layers))
        if stencil and all(reader is not self.first for _, reader, _ in readers.values()):
            readers[""] = (first, self.first, Use.CLASSES)
        for name, (source, reader, use) in readers.items():
            points = plane
            if isinstance(reader, Series):
                points = np.c_[plane, steps_of(source, reader.times, self._times(table))]
            values, outside = reader.at(points, crs, use == Use.CLASSES)
            lacking = {"outside": outside, "on no-data of": np.isnan(values) & ~outside}
            for where, rows in lacking.items():
                if (rows := rows & placed).any():
                    reason = f"lie {where} the covariate {source!r}"
                    gaps[reason] = rows | gaps.get(reason, False)
            if not name:
                continue
            if has_column(table, name):
                _notice_replaced(table, name, values, self.layers[source].labels is None)
                table = table.drop(columns=column(table, name).name)
            if (labels := self.layers[source].labels) is None:
                table[name] = values
            else:
                codes = np.nan_to_num(values, nan=-1).astype(int)
                table[name] = labels.array.take(codes, allow_fill=True)
            transformed = use == Use.TRANSFORMED and reader is (layer := self.layers[source])
            if transformed and (corners := layer.corners(points, crs)) is not None:
                table[corner_names(name)] = corners.T
        return table, gaps

    def _times(self, table: pd.DataFrame) -> pd.Series:
        if not has_column(table, self._time):
            raise ValueError(
                f"A covariate changes with time, but the rows have no column {self._time!r}. Add "
                "one, or give times=[...] (--time) to repeat the rows at each of them."
            )
        return column(table, self._time)


def require_focal_means(names: Iterable[str], table: pd.DataFrame) -> None:
    """Taken among the rows at hand, a mean would differ between the fitted ones and new ones."""
    for name in names:
        if (parts := focal_parts(name)) and not has_column(table, name):
            raise ValueError(
                f"{name} needs {parts[0]!r} all around each row. Give its raster or a dense table, "
                f"as in covariates={{{parts[0]!r}: ...}} (--covariate {parts[0]}=FILE)."
            )


def _notice_replaced(table: pd.DataFrame, name: str, values: Floats, numeric: bool) -> None:
    known = np.isfinite(values)
    if numeric and not np.allclose(numbers(table, name, False)[known], values[known]):
        notice(f"The data have a column {name!r} too. The values of covariates take its place.")
