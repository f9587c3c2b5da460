"""Columns of the user's table, checked."""

import difflib
import unicodedata
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from cnngp_jax._inputs.columns.cell_values import read_cells
from cnngp_jax._types import Bools, Floats

_PLURALS = {"number": "numbers", "flag": "yes or no", "date": "dates"}


def column(table: pd.DataFrame, name: Hashable) -> pd.Series:
    """The column of that name or, failing one, of that name but for letter case and spaces."""
    matches = [i for i, label in enumerate(table.columns) if label == name]
    matches = matches or [i for i, label in enumerate(table.columns) if _fold(label) == _fold(name)]
    if len(matches) == 1:
        return table.iloc[:, matches[0]]
    if matches:
        raise ValueError(f"The data have {len(matches)} columns named {name!r}.")
    labels = [str(label) for label in table.columns]
    close = difflib.get_close_matches(str(name), labels, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {labels[:20]}."
    raise ValueError(f"The data have no column {name!r}. {hint}")


def has_column(table: pd.DataFrame, name: Hashable) -> bool:
    return _fold(name) in map(_fold, table.columns)


def same_name(name: str, other: str) -> bool:
    return _fold(name) == _fold(other)


def _fold(name: object) -> str:
    return "_".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def first_rows(index: pd.Index, flagged: Bools) -> str:
    """Name some flagged rows by their labels."""
    labels = index[np.asarray(flagged)]
    more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
    noun = "line" if index.name == "line" else "row"
    return f"{noun}{'s' * (len(labels) > 1)} {', '.join(map(str, labels[:5].tolist()))}{more}"


def numbers(table: pd.DataFrame, name: str, strict: bool) -> Floats:
    """A column as numbers. If `strict`, text in it is an error; otherwise it becomes NaN."""
    values = column(table, name)
    parsed, is_text, form = read_cells(values)
    if strict and is_text.any():
        raise ValueError(
            f"Column {name!r} should hold {_PLURALS[form]}, but has text such as "
            f"{values[is_text].iloc[0]!r} in {first_rows(table.index, is_text)}."
        )
    return parsed


def require_finite(values: Floats, index: pd.Index, what: str) -> None:
    bad = ~np.isfinite(values)
    if bad.any():
        raise ValueError(
            f"{what} is missing or infinite in {first_rows(index, bad)}. Fill or drop them."
        )


def coordinates(table: pd.DataFrame, names: Sequence[str], strict: bool) -> Floats:
    """Shape (rows, dimensions). If `strict`, every value must be a finite number."""
    points = np.column_stack([numbers(table, name, strict) for name in names])
    for name, values in zip(names, points.T, strict=True):
        if strict:
            require_finite(values, table.index, f"Coordinate {name!r}")
    return points
