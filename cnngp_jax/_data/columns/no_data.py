"""Numbers that stand for "no data": those that the user declares, and those that nothing does.

An undeclared code is blanked only if no measurement could be it. Any other stops the work.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import (
    are_codes,
    as_labels,
    column,
    first_rows,
    has_column,
    read_cells,
    same_name,
    spell,
)
from cnngp_jax._data.columns.dates import AmbiguousDates
from cnngp_jax._runtime.types import Bools, Floats, Ints, notice

# Made-up numbers, and the limits of types.
_ODD_CODES = (
    *(-999, -999.9, -999.99, -7777, -8888, -9998, -9999, -9999.9, -9999.99, -99999, -999999),
    *(-9999999, -1e10, -32768, -32767, -(2**31), 1 - 2**31, 32767, 65535, 2**31 - 1, 2**32 - 1),
)
# The largest of some skewed values might be one of these.
_ORDINARY_CODES = (
    *(-99, -99.9, -99.99, -127, -128, -888, -3000, 253, 254, 255, 888, 999, 999.9, 999.99, 7777),
    *(8888, 9998, 9999, 9999.9, 9999.99, 99999, 999999, 32766, 65534),
)
USUAL_CODES = (*_ODD_CODES, *_ORDINARY_CODES)
# netCDF's defaults and the ends of the floating-point types all lie beyond this.
ABSURD = 0.999e20
# What spreadsheets and databases put in an empty cell for a date.
_BLANK_DATES = ("0001-01-01", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "9999-12-31")


def spellings(missing: Any) -> list[str]:
    """The argument `missing` as text, in which `tcc=255` is a code of one column."""
    if isinstance(missing, Mapping):
        return [f"{name}={c}" for name, own in missing.items() for c in spellings(own) or ["none"]]
    codes = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    return [spell(code) for code in codes if code is not None]


def declared(missing: Sequence[str], name: object) -> list[str]:
    """The spellings that apply to a column."""
    pairs = (text.rpartition("=") for text in missing)
    return [code for own, _, code in pairs if not own or same_name(own, str(name))]


def is_settled(missing: Sequence[str], name: object) -> bool:
    """A column that `missing` names has no usual codes but those that it gives."""
    return any(same_name(text.rpartition("=")[0], str(name)) for text in missing)


def numeric_codes(texts: Sequence[str]) -> Floats:
    points = pd.Series([text.replace(",", ".") for text in texts], dtype=object)
    return pd.to_numeric(points, errors="coerce").dropna().to_numpy(np.float64)


def is_coded(values: Floats | Ints, codes: Iterable[float]) -> Bools:
    found = np.isin(values, codes := list(codes))
    for code in codes if values.dtype.kind == "f" else ():
        # A code stored as float32 is rounded, and its limit is typed to a few digits.
        if abs(code) >= ABSURD:
            found |= np.abs(values / np.float64(code) - 1) < 2e-3
        elif values.dtype != np.float64 or code % 1:
            found |= values == np.float32(code)
    return found


class Codes(NamedTuple):
    sure: list[float]  # no measurement could be one
    doubtful: list[float]

    def settled(self, name: object, missing: Sequence[str]) -> list[float]:
        """The sure ones, if none is in doubt."""
        if is_settled(missing, name):
            return [code for code in self.sure if abs(code) >= ABSURD]
        for code in map("{:.7g}".format, self.doubtful):
            raise ValueError(
                f"{name!r} has the value {code}, far from its others, which may be a code for no "
                f"data. If it is, give missing={{{name!r}: {code}}} (--missing {name}={code}). If "
                f"it is a measurement, give missing={{{name!r}: []}} (--missing {name}=none). "
                "fit, predict and read_table each take that argument."
            )
        return self.sure


def find_codes(values: Floats | Ints, real: Sequence[float] = (), classes: bool = False) -> Codes:
    """The usual ones at either end of `values`. Those within the range of `real` are none."""
    rest, found = values[np.isfinite(values)], Codes([], [])
    if classes:  # A class may well be numbered 255, but none is -9999.
        odd = np.unique(rest[(rest < 0) & (is_coded(rest, _ODD_CODES) | (rest <= -ABSURD))])
        return Codes(np.setdiff1d(odd, real).tolist(), [])
    for end_of in (np.min, np.max):
        while rest.size:
            end = float(end_of(rest))
            known = len(real) and min(real) <= end <= max(real)
            if known or (sure := _is_sure(end, rest, real)) is None:
                break
            (found.sure if sure else found.doubtful).append(end)
            rest = rest[rest != end]
    return found


def _is_sure(value: float, values: Floats | Ints, real: Sequence[float]) -> bool | None:
    """None if nothing sets it apart from the measurements."""
    if abs(value) >= ABSURD:  # unless the column is one of huge numbers
        return True if np.unique(values[np.abs(values) >= 1e15]).size <= 3 else None
    if not is_coded(np.array([value]), USUAL_CODES)[0]:
        return None
    odd = bool(is_coded(np.array([value]), _ODD_CODES)[0])
    # A column may have a second code beside this one, or at its other end.
    others = values[np.abs(values.astype(np.float64)) < ABSURD].astype(np.float64)
    if not (others := np.r_[others[~is_coded(others, USUAL_CODES)], real]).size:
        return odd or None
    gap, spread, wrong_sign = (
        np.abs(others - value).min(),
        np.ptp(others),
        value < 0 <= others.min(),
    )
    # Depths of a few hundred metres could reach -999 but not -9999, and a biomass neither.
    if odd and (wrong_sign or (gap > 9000 and gap > 10 * spread)):
        return True
    if not (odd or spread or abs(value) > 1000):  # A mask may be 0 and 255.
        return None
    # Skewed values may well end in a lone large one, but hardly in several that are equal.
    alone = gap > abs(value) / 4 and (value < 0 or odd or gap > spread)
    apart = alone or (gap > abs(value) / 10 and np.sum(values == value) > 1)
    return False if wrong_sign or apart else None


def _blank_dates(days: Floats, real: Sequence[float]) -> list[float]:
    """Those that lie more than ten years, and more than the others' span, from all others."""
    blanks = np.array(_BLANK_DATES, "datetime64[D]").astype(np.float64)
    others = np.r_[days[np.isfinite(days) & ~np.isin(days, blanks)], real]
    reach = max(3650, np.ptp(others)) if others.size else 0
    present = blanks[np.isin(blanks, days)].tolist()
    return [day for day in present if np.all(np.abs(others - day) > reach)]


def coded_rows(
    values: pd.Series, missing: Sequence[str], real: Sequence[float] = (), classes: bool = False
) -> Bools:
    """The rows of a column that hold a code. `real` are values that are known to be none."""
    texts, found = declared(missing, values.name), np.zeros(len(values), bool)
    if texts and not pd.api.types.is_numeric_dtype(values):
        found |= as_labels(values).isin(texts).to_numpy()
    with suppress(AmbiguousDates):  # They are no numbers, and so no codes.
        numbers, is_text, form = read_cells(values)
        if form == "flag" and is_text.any():
            numbers = pd.to_numeric(as_labels(values), errors="coerce").to_numpy(np.float64)
        if form == "date":
            codes = _blank_dates(numbers, real)
        else:
            found |= is_coded(numbers, numeric_codes(texts))
            classes = classes or values.dtype == "category" or 2 * is_text.sum() > len(values)
            suspects = find_codes(numbers[~found], real, classes)
            if suspects.doubtful and are_codes(values):
                suspects = suspects._replace(doubtful=[])
            codes = suspects.settled(values.name, missing)
        if (rows := np.isin(numbers, codes)).any():
            shown = " or ".join(as_labels(values[rows]).unique()[:3])
            notice(
                f"Column {values.name!r} has {rows.sum():,} values of {shown}, which cannot be "
                f"measurements, in {first_rows(values.index, rows)}. That is taken to mean no data."
            )
        found |= rows
    return found


def without_codes(
    table: pd.DataFrame,
    classes: Mapping[str, bool],
    missing: Sequence[str],
    real: Mapping[str, Sequence[float]] | None = None,
) -> tuple[pd.DataFrame, dict[str, Bools]]:
    """Blank them in those of the columns `classes` that it has. Also returns their rows."""
    table, found = table.copy(deep=False), {}
    for name in (name for name in classes if has_column(table, name)):
        values = column(table, name)
        found[name] = coded_rows(values, missing, (real or {}).get(name, ()), classes[name])
        if found[name].any():
            table[values.name] = values.mask(found[name])
    return table, found
