"""The one place that decides what a column is. The fit records it, and new rows are read by it."""

from contextlib import suppress
from enum import Flag, auto
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._inputs.columns.cell_values import (
    TRUE_FALSE,
    are_codes,
    as_labels,
    canonical,
    distinct_cells,
    read_cells,
    spell,
)
from cnngp_jax._inputs.columns.dates import AmbiguousDates, as_dates, day_comes_first
from cnngp_jax._inputs.columns.short_dates import spelled_out

Kind = Literal["number", "boolean", "yes/no", "date", "label", "categorical"]


class Role(Flag):
    """How a model uses a column."""

    NUMBER = auto()  # in arithmetic, or as a response, coordinate, trials or offset
    TERM = auto()  # by itself, so that its type decides
    FACTOR = auto()  # in C()
    MATCHED = auto()  # compared with quoted text


class ColumnType(NamedTuple):
    kind: Kind
    day_first: bool | None = None  # of dates such as 03/04/2021

    @property
    def has_levels(self) -> bool:
        return self.kind in ("yes/no", "label", "categorical")

    def conform(self, values: pd.Series) -> pd.Series:
        """New values of this column, in a form that any subset of them is read alike."""
        if self.has_levels:
            return values
        values = spelled_out(values) if self.kind == "date" else values
        cells = read_cells(values, self.day_first)
        if (cells.form == "date") != (self.kind == "date") and np.isfinite(cells.numbers).any():
            raise ValueError(
                f"Column {values.name!r} should hold a {self.kind} for this fit, but it holds a "
                f"{cells.form} such as {values[np.isfinite(cells.numbers)].iloc[0]}."
            )
        if self.day_first is None:
            return values
        dates = as_dates(cells.numbers).set_axis(values.index)
        return dates.astype(object).mask(cells.is_text, values) if cells.is_text.any() else dates


def decide_type(values: pd.Series, role: Role) -> ColumnType:
    """Where a few cells of text stand among numbers or dates, those are errors and not labels."""
    numeric, named = role == Role.NUMBER, bool(role & (Role.FACTOR | Role.MATCHED))
    if not numeric and isinstance(values.dtype, pd.CategoricalDtype):
        return ColumnType("categorical")
    try:
        numbers, is_text, form = read_cells(values)
    except AmbiguousDates:
        if role & (Role.NUMBER | Role.TERM):
            raise
        return ColumnType("label")
    # One class among others may be called N or T.
    allowed = 0 if named or form == "flag" else np.isfinite(numbers).sum()
    if not numeric and is_text.sum() > allowed:
        return ColumnType("label")
    if form == "date":
        return ColumnType("date", day_comes_first(distinct_cells(values)[1]))
    if form == "flag":
        words = {str(cell).lower() for cell in distinct_cells(values)[1]}
        return ColumnType("boolean" if numeric or words & set(TRUE_FALSE) else "yes/no")
    if not numeric and (are_codes(values) or _spelling_matters(values, named)):
        return ColumnType("label")
    if named and np.any(np.abs(numbers) > 2**53):
        raise ValueError(
            f"Column {values.name!r} holds IDs as floating-point numbers, which have lost their "
            "last digits. Read it as text."
        )
    return ColumnType("number")


def as_factor(values: pd.Series, column_type: ColumnType) -> pd.Categorical:
    """For a type that has levels. They are sorted, unless a categorical gives their order."""
    labels = as_labels(values)
    if column_type.kind == "yes/no":
        labels = labels.groupby(read_cells(values).numbers).transform("min")
    if column_type.kind == "label":
        # An accent can be stored in two ways, and a letter in two widths.
        spellings = labels.value_counts().index[::-1]
        labels = labels.map(canonical, na_action="ignore").map({canonical(s): s for s in spellings})
    present = set(labels.dropna())
    if column_type.kind == "categorical":
        order = dict.fromkeys(as_labels(values.cat.categories.to_series()))
        return pd.Categorical(labels, [label for label in order if label in present])
    return pd.Categorical(labels, sorted(present))


def _spelling_matters(values: pd.Series, named: bool) -> bool:
    """Whether text that reads as numbers is labels, as the stands 12.1 and 12.10 are."""
    if pd.api.types.is_numeric_dtype(values):
        return False
    spellings = {}
    for cell in distinct_cells(values)[1]:
        with suppress(ValueError):
            if isinstance(cell, str):
                spellings[cell.removesuffix(".0")] = spell(float(cell))
    if named:
        return any(text != usual for text, usual in spellings.items())
    # Measurements typed with more or fewer zeros seldom repeat, and labels do.
    merged = len(set(spellings.values())) < len(spellings)
    return merged and 2 * len(spellings) <= values.count()


def first_release_type(values: pd.Series, present: ColumnType) -> ColumnType:
    """Under fit format 1, dates and spelled truths were labels."""
    spelled = present.kind == "boolean" and not pd.api.types.is_numeric_dtype(values)
    return ColumnType("label") if spelled or present.kind == "date" else present
