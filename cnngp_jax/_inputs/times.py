"""The times of fitted rows and new ones. Dates count in days."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._inputs.columns.cell_values import read_cells, spell
from cnngp_jax._inputs.columns.column_types import ColumnType
from cnngp_jax._inputs.columns.dates import as_dates
from cnngp_jax._inputs.columns.short_dates import spelled_out
from cnngp_jax._inputs.columns.table import column, has_column, numbers
from cnngp_jax._types import Floats

MAX_REPEATED_ROWS = 100_000_000
_MOST_SHOWN = 12


class Timeline(NamedTuple):
    name: str
    fitted: Floats  # by row
    dated: bool
    day_first: bool | None

    @classmethod
    def learn(cls, name: str, covariates: pd.DataFrame, column_type: ColumnType) -> "Timeline":
        form = read_cells(covariates[name]).form
        fitted = numbers(covariates, name, strict=True)
        return cls(name, fitted, "date" in (column_type.kind, form), column_type.day_first)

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
        """All the rows at the first time, then all at the next, under one more level of index."""
        labels = self.labels(pd.unique(self.given(times)))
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


def at_times(timeline: Timeline | None, table: pd.DataFrame, times: Any) -> pd.DataFrame:
    """The very same table, unless there are `times` to repeat it at."""
    if times is None or (isinstance(times, tuple) and not times):
        return table
    return require_timeline(timeline, "times").repeated(table, times)


def no_such_time(time: object, known: pd.Index) -> str:
    shown = ", ".join(known.unique().sort_values()[:_MOST_SHOWN].astype(str))
    return f"No row to predict has the time {spell(time)}. Their times include {shown}."


def some_times(times: Floats) -> Floats:
    """The distinct ones, or a few of them from the first to the last."""
    steps = np.unique(times[np.isfinite(times)])
    return steps[np.linspace(0, len(steps) - 1, min(len(steps), _MOST_SHOWN)).round().astype(int)]


def require_timeline(timeline: Timeline | None, user: str) -> Timeline:
    if timeline is None:
        raise ValueError(f"{user} needs a fit that changes with time. Give time (--time) to fit.")
    return timeline
