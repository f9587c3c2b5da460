"""What the cells of a column say: as numbers, and as labels."""

import unicodedata
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._inputs.columns.dates import AmbiguousDates, cells_in_days, in_days, is_date
from cnngp_jax._types import Bools, Floats, Ints

TRUE_FALSE = {"true": 1.0, "false": 0.0}
# A column keeps to one of these, or else its letters are classes.
_FLAGS = (TRUE_FALSE | {"t": 1.0, "f": 0.0}, {"yes": 1.0, "y": 1.0, "no": 0.0, "n": 0.0})
# A float holds every whole number of up to 15 digits.
CODE = r"0\d+|\d{16,}"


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
