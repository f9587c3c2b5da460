"""The times of fitted rows and new ones. Dates count in days.

A model without `time` has a `Timeless` in the place of a `Timeline`, in which all rows share one
time. So callers need not ask which they have.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import (
    column,
    has_column,
    numbers,
    read_cells,
    spell,
    spelled_out,
)
from cnngp_jax._data.columns.column_types import ColumnType
from cnngp_jax._data.columns.dates import as_dates
from cnngp_jax._runtime.types import Floats, Ints

MAX_REPEATED_ROWS = 100_000_000
# In a message or a row of maps: times, and places at each.
_MOST_SHOWN, _MOST_PLACES = 12, 4000


@dataclass(frozen=True, eq=False)
class Timeline:
    name: str
    fitted: Floats  # by row
    dated: bool
    day_first: bool | None

    @classmethod
    def learn(
        cls, name: str | None, covariates: pd.DataFrame, types: Mapping[str, ColumnType]
    ) -> "Timeline":
        if name is None:
            return Timeless("", np.broadcast_to(0.0, len(covariates)), False, None)
        column_type = types[name]
        form = read_cells(covariates[name]).form
        fitted = numbers(covariates, name, strict=True)
        return cls(name, fitted, "date" in (column_type.kind, form), column_type.day_first)

    def required(self, user: str) -> "Timeline":
        """For a `user` that makes no sense without times."""
        return self

    def ignored(self, subject: str) -> "Timeline":
        """For a subject that is the same at all times."""
        return Timeless("", self.fitted, False, None, f"{subject} does not change with time.")

    def beside(self, points: Floats, times: Floats) -> Floats:
        """Visits: each place, and then its time."""
        return np.column_stack([points, times])

    def axes(self, times: Floats) -> list[tuple[Ints, pd.Index]]:
        """Along which totals are kept apart: each row's step or -1, and the steps' labels."""
        steps, distinct = pd.factorize(np.where(np.isinf(times), np.nan, times), sort=True)
        return [(steps, self.labels(distinct))]

    def places_to_show(self, fitted: pd.DataFrame, coords: Sequence[str]) -> pd.DataFrame:
        """Other places were visited at each time, so all are shown at all times."""
        return (
            fitted.drop(columns=self.name)
            .iloc[:: 1 + len(fitted) // _MOST_PLACES]
            .drop_duplicates(list(coords))
        )

    def times_to_show(self, table: pd.DataFrame | None) -> Any:
        """Some of the fitted ones, for rows that have none."""
        return (
            ()
            if table is not None and has_column(table, self.name)
            else self.labels(some_times(self.fitted))
        )

    def read(self, table: pd.DataFrame) -> Floats:
        """Of new rows; NaN where one has none."""
        if not has_column(table, self.name):
            raise ValueError(
                f"The fit changes with time, but the new rows have no column {self.name!r}. Add "
                "one, or give times=[...] (--time) to repeat the rows at each of them."
            )
        return self._numbers(column(table, self.name))

    def given(self, times: Any) -> Floats:
        """Those that the user lists."""
        cells = pd.Series([times] if np.ndim(times) == 0 else np.ravel(times), name=self.name)
        values = self._numbers(cells)
        if not len(values) or not np.isfinite(values).all():
            kind = "dates" if self.dated else "numbers"
            raise ValueError(f"The times must be one or more {kind}, not {cells.tolist()[:5]}.")
        return values

    def require_among(self, times: Any, known: Floats) -> None:
        for time in self.labels(np.setdiff1d(self.given(times), known)):
            raise ValueError(no_such_time(time, self.labels(some_times(known))))

    def labels(self, values: Floats) -> pd.Index:
        """As a user would write them."""
        if self.dated:
            return pd.Index(as_dates(values), name=self.name)
        whole = np.all((values % 1 == 0) & (np.abs(values) < 2**53))
        return pd.Index(values.astype(np.int64) if whole else values, name=self.name)

    def repeated(self, table: pd.DataFrame, times: Any) -> pd.DataFrame:
        """All the rows at the first time, then all at the next, under one more level of index.

        With no times, it is the very same table.
        """
        if times is None or (isinstance(times, tuple) and not times):
            return table
        labels = self.required("times").labels(pd.unique(self.given(times)))
        if (count := len(labels) * len(table)) > MAX_REPEATED_ROWS:
            raise ValueError(
                f"{len(labels):,} times of {len(table):,} rows make {count:,}; at most "
                f"{MAX_REPEATED_ROWS:,}. Predict a few times in each call."
            )
        name: Hashable = self.name
        if has_column(table, name):
            if column(table, name).nunique() > 1:
                raise ValueError(
                    f"The new rows have their own values of {name!r}. Leave times (--time) out, "
                    "or keep the rows of one time to repeat them."
                )
            name = column(table, name).name
        if name in table.index.names:
            table = table.droplevel(name) if table.index.nlevels > 1 else table.rename_axis(None)
        result = pd.concat([table] * len(labels), keys=labels, names=[name])
        result[name], result.attrs = labels.repeat(len(table)), table.attrs
        return result

    def _numbers(self, values: pd.Series) -> Floats:
        found, _, form = read_cells(spelled_out(values) if self.dated else values, self.day_first)
        if (form == "date") != self.dated and np.isfinite(found).any():
            raise ValueError(
                f"The fitted values of {self.name!r} are {'dates' if self.dated else 'numbers'}, "
                f"unlike {values[np.isfinite(found)].iloc[0]}."
            )
        return found


@dataclass(frozen=True, eq=False)
class Timeless(Timeline):
    complaint: str = ""

    def __bool__(self) -> bool:
        return False

    def required(self, user: str) -> Timeline:
        usual = f"{user} needs a fit that changes with time. Give time (--time) to fit."
        raise ValueError(self.complaint or usual)

    def ignored(self, subject: str) -> Timeline:
        return self

    def beside(self, points: Floats, times: Floats) -> Floats:
        return points

    def axes(self, times: Floats) -> list[tuple[Ints, pd.Index]]:
        return []

    def places_to_show(self, fitted: pd.DataFrame, coords: Sequence[str]) -> pd.DataFrame:
        return fitted

    def times_to_show(self, table: pd.DataFrame | None) -> Any:
        return ()

    def read(self, table: pd.DataFrame) -> Floats:
        return np.broadcast_to(0.0, len(table))


def no_such_time(time: object, known: pd.Index) -> str:
    shown = ", ".join(known.unique().sort_values()[:_MOST_SHOWN].astype(str))
    return f"No row to predict has the time {spell(time)}. Their times include {shown}."


def some_times(times: Floats) -> Floats:
    """The distinct ones, or a few of them from the first to the last."""
    steps = np.unique(times[np.isfinite(times)])
    return steps[np.linspace(0, len(steps) - 1, min(len(steps), _MOST_SHOWN)).round().astype(int)]
