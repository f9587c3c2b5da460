"""The columns of the user's table, and what their cells say: as numbers, as dates or as labels."""

import difflib
import unicodedata
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.dates import AmbiguousDates, cells_in_days, in_days, is_date
from cnngp_jax._runtime.types import Bools, Floats, Ints

TRUE_FALSE = {"true": 1.0, "false": 0.0}
# A column keeps to one of these, or else its letters are classes.
_FLAGS = (TRUE_FALSE | {"t": 1.0, "f": 0.0}, {"yes": 1.0, "y": 1.0, "no": 0.0, "n": 0.0})
# A float holds every whole number of up to 15 digits.
CODE = r"0\d+|\d{16,}"
_PLURALS = {"number": "numbers", "flag": "yes or no", "date": "dates"}
DAYS = {r"\d{8}": "%Y%m%d"}
# These could well be other numbers, so a column must be known to hold times.
OTHER_DIGITS = {r"\d{7}": "%Y%j", r"\d{6}": "%Y%m"}
# These could be labels, as the season 2010-11 is, so a column must be wanted as numbers.
MONTHS = {
    r"\d{4}-\d\d?": "%Y-%m",
    r"\d{4}/\d\d?": "%Y/%m",
    r"\d\d?/\d{4}": "%m/%Y",
    r"[A-Za-z]{3} \d{4}": "%b %Y",
    r"[A-Za-z]{4,} \d{4}": "%B %Y",
}
_YEARS = (1800, 2100)
_SAMPLE = 200  # rows


class Cells(NamedTuple):
    numbers: Floats  # NaN for a gap or for text
    is_text: Bools
    form: str  # of most of the others: "number", "flag" or "date"


def read_cells(values: pd.Series, day_first: bool | None = None) -> Cells:
    """Yes and true are one, and a date is its days since 1970."""
    nowhere = np.zeros(len(values), dtype=bool)
    if values.dtype.kind in "Mm" or isinstance(values.dtype, pd.PeriodDtype):
        return Cells(in_days(values), nowhere, "number" if values.dtype.kind == "m" else "date")
    if pd.api.types.is_numeric_dtype(values):
        form = "flag" if pd.api.types.is_bool_dtype(values) else "number"
        return Cells(values.to_numpy(dtype=np.float64, na_value=np.nan), nowhere, form)
    codes, cells = distinct_cells(values)
    words = pd.Series([str(cell).lower() for cell in cells], dtype=object)
    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    numbers = pd.to_numeric(words, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    readings = [("number", numbers)]
    if np.isnan(numbers).any():
        truths = np.where(np.isin(numbers, (0, 1)), numbers, np.nan)
        for flags in _FLAGS:
            spelled = words.map(flags).to_numpy(np.float64)
            readings.append(("flag", np.where(np.isnan(spelled), truths, spelled)))
        readings.append(("date", _days(cells, np.isnan(numbers), values.name, day_first)))
    form, numbers = max(readings, key=lambda reading: counts @ ~np.isnan(reading[1]))
    numbers = np.append(numbers, np.nan)[codes]
    return Cells(numbers, np.isnan(numbers) & (codes >= 0), form)


def distinct_cells(values: pd.Series) -> tuple[Ints, list[object]]:
    """Each row's place among the distinct cells, or -1 for a gap. Blank text is a gap."""
    codes, uniques = pd.factorize(values)
    cells = [cell.strip() or None if isinstance(cell, str) else cell for cell in uniques]
    places, cells = pd.factorize(np.array([*cells, None], dtype=object))
    return places[codes], list(cells)


def as_labels(values: pd.Series) -> pd.Series:
    """Text, spelled alike whatever type the same value is stored in."""
    codes, cells = distinct_cells(values)
    return pd.Series(np.array([*map(spell, cells), None], dtype=object)[codes], dtype=object)


def spell(cell: object) -> str:
    if isinstance(cell, Real) and not isinstance(cell, int) and float(cell).is_integer():
        return str(int(cell))  # type: ignore[call-overload]
    return str(cell) if isinstance(cell, str) else str(cell).removesuffix(" 00:00:00")


def canonical(label: str) -> str:
    return unicodedata.normalize("NFKC", label).strip()


def are_codes(values: pd.Series) -> bool:
    """Whether a number would lose digits of these, as of 01001 or of an ID of 18 digits."""
    if pd.api.types.is_integer_dtype(values):
        return bool((values.abs() >= 10**15).any())
    if pd.api.types.is_numeric_dtype(values):
        return False
    return bool(values.astype(str).str.fullmatch(CODE).any())


def _days(cells: list[object], unread: Bools, name: object, day_first: bool | None) -> Floats:
    days = np.full(len(cells), np.nan)
    dated = [i for i in np.flatnonzero(unread) if is_date(cells[i])]
    if 2 * len(dated) >= unread.sum():
        try:
            days[dated] = cells_in_days([cells[i] for i in dated], day_first)
        except AmbiguousDates as example:
            raise AmbiguousDates(
                f"In column {name!r}, '{example}' could have the day or the month first. "
                "Write dates as 2021-03-04, or convert them with pandas.to_datetime. If they are "
                f"labels, write C({name})."
            ) from None
    return days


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


def short_dates(values: pd.Series, forms: dict[str, str]) -> pd.Series:
    """NaT where a cell has none of these forms."""
    labels = as_labels(values).fillna("")
    dates = pd.Series(pd.NaT, labels.index, "datetime64[us]")
    for pattern, form in forms.items():
        own = labels[labels.str.fullmatch(pattern)]
        found = pd.to_datetime(own, format=form, errors="coerce").dropna()
        dates[found.index] = found
    return dates.where(dates.dt.year.between(*_YEARS)).set_axis(values.index)


def share_of_dates(values: pd.Series, forms: dict[str, str]) -> float:
    sample = values.dropna().iloc[:: 1 + len(values) // _SAMPLE]
    return float(short_dates(sample, forms).notna().mean())


def spelled_out(values: pd.Series) -> pd.Series:
    """Of a column that is known to hold dates. Cells in no short form stay as they are."""
    forms = DAYS | OTHER_DIGITS | MONTHS
    if values.dtype.kind == "M" or not share_of_dates(values, forms) > 0:
        return values
    dates = short_dates(values, forms).rename(values.name)
    others = dates.isna() & values.notna()
    return dates.astype(object).mask(others, values.astype(object)) if others.any() else dates
