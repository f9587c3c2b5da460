"""The one place that decides what a column is. The fit records it, and new rows are read by it.

A value is found among a factor's levels although a file may have stored it in another type.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from enum import Flag, auto
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import (
    TRUE_FALSE,
    are_codes,
    as_labels,
    canonical,
    column,
    distinct_cells,
    has_column,
    read_cells,
    spell,
    spelled_out,
)
from cnngp_jax._data.columns.dates import AmbiguousDates, as_dates, day_comes_first
from cnngp_jax._runtime.types import Bools, Floats, Ints

Kind = Literal["number", "boolean", "yes/no", "date", "label", "categorical"]
GAP, UNSEEN = -1, -2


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


def merge_roles(*roles: Mapping[str, Role]) -> dict[str, Role]:
    merged = defaultdict[str, Role](lambda: Role(0))
    for name, role in (pair for each in roles for pair in each.items()):
        merged[name] |= role
    return dict(merged)


def decide_types(table: pd.DataFrame, roles: Mapping[str, Role]) -> dict[str, ColumnType]:
    return {name: decide_type(column(table, name), role) for name, role in roles.items()}


def conform(table: pd.DataFrame, types: Mapping[str, ColumnType]) -> pd.DataFrame:
    """New rows, read as the fitted ones were. Columns that they lack are passed over."""
    table = table.copy(deep=False)
    for name, column_type in types.items():
        if name in table.columns or (has_column(table, name) and column_type.kind == "date"):
            values = column(table, name)
            table[values.name] = column_type.conform(values)
    return table


def find_levels(values: pd.Series, levels: list[str]) -> Ints:
    """Each row's place among the `levels`, or `GAP`, or `UNSEEN`.

    Text must be spelled as its level is, so 12.10 is not 12.1. A stored number has lost its
    spelling, and a date or a yes has many: those find the one level that has their value.
    """
    codes, cells = distinct_cells(values)
    spelled = {level.strip(): place for place, level in enumerate(levels)}
    spelled = {canonical(level): place for level, place in spelled.items()} | spelled
    words = [word if (word := spell(cell)) in spelled else canonical(word) for cell in cells]
    places = np.array([spelled.get(word, UNSEEN) for word in words], dtype=np.int64)
    stored = np.array([not isinstance(cell, str) for cell in cells], dtype=bool)
    if stored.any() or (places == UNSEEN).any():
        with suppress(AmbiguousDates):
            ours, theirs = (read_cells(pd.Series(each, dtype=object)) for each in (levels, cells))
            for i, cell in enumerate(cells):
                plain = "number" == ours.form == theirs.form and not _is_whole(cell)
                if stored[i] or (places[i] == UNSEEN and not plain):
                    places[i] = _by_value(ours.numbers, theirs.numbers[i], places[i])
    return np.append(places, GAP)[codes]


def find_value(values: pd.Series, typed: str) -> Bools:
    """The rows that hold what a user typed. A day finds all its hours."""
    column_type = decide_type(values, Role.MATCHED)
    if column_type.has_levels:
        factor = as_factor(values, column_type)
        place = find_levels(pd.Series([typed]), list(factor.categories))[0]
        return (factor.codes == place) & (place >= 0)
    numbers = read_cells(values).numbers
    wanted = read_cells(pd.Series([typed], name=values.name), column_type.day_first).numbers[0]
    if column_type.kind == "date" and ":" not in typed:
        return np.floor(numbers) == wanted
    return (numbers == wanted) | (numbers == np.float32(wanted)) & (values.dtype == np.float32)


def _is_whole(cell: object) -> bool:
    """As a whole number is written where its column has gaps."""
    return bool(re.fullmatch(r"-?\d+\.0", str(cell)))


def _by_value(levels: Floats, value: float, spelled: int) -> int:
    if abs(value) >= 1e15:
        return spelled
    (same,) = np.nonzero(levels == value)
    return int(same[0]) if len(same) == 1 else UNSEEN if len(same) else spelled
