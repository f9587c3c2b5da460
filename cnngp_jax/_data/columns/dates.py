"""Dates, however they are stored or spelled, as days since 1970-01-01."""

import datetime
import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cnngp_jax._runtime.types import Floats

_EPOCH = np.datetime64("1970-01-01", "us")
_DAY = np.timedelta64(1, "D")
_CLOCK = (
    r"(?:[ T]+(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?) ?(Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
)
_MONTH = r"(?i:(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?)"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_CLOCK}")
_NAMED_MONTH = re.compile(
    rf"(?:\d\d?[- /]?{_MONTH}[- /]?|{_MONTH} \d\d?,? )(?:\d\d){{1,2}}{_CLOCK}"
)
# With dashes or dots, a short year would take in plot numbers such as 1-2-10.
_YEAR_LAST = re.compile(rf"(?:(\d\d?)([-/.])(\d\d?)\2\d{{4}}|(\d\d?)/(\d\d?)/\d\d){_CLOCK}")


class AmbiguousDates(ValueError):
    """Nothing tells whether the day or the month comes first."""


def in_days(values: pd.Series) -> Floats:
    """Of a column whose type is a date or a duration."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if values.dtype.kind == "m":
        return pd.to_timedelta(values).to_numpy("timedelta64[us]") / _DAY
    instants = pd.to_datetime(values, utc=True).dt.tz_localize(None)
    return (instants.to_numpy("datetime64[us]") - _EPOCH) / _DAY


def as_dates(days: ArrayLike) -> pd.Series:
    """The inverse of `in_days`, to the millisecond."""
    steps = np.round(np.asarray(days, dtype=np.float64) * 86_400_000).astype("timedelta64[ms]")
    return pd.Series(_EPOCH + steps)


def is_date(cell: object) -> bool:
    if isinstance(cell, str):
        return any(form.fullmatch(cell) for form in (_YEAR_FIRST, _NAMED_MONTH, _YEAR_LAST))
    return isinstance(cell, datetime.date | np.datetime64) or hasattr(cell, "calendar")


def day_comes_first(cells: list[object]) -> bool | None:
    """In dates such as 03/04/2021. None if nothing tells, or there are none."""
    orders = _orders_shown(cells)
    return next(iter(orders)) if len(orders) == 1 else None


def _orders_shown(cells: list[object]) -> dict[bool, str]:
    """Whether the day comes first, with a date that shows it."""
    orders = {}
    for found in filter(None, (_YEAR_LAST.fullmatch(c) for c in cells if isinstance(c, str))):
        first, second = int(found[1] or found[4]), int(found[3] or found[5])
        if first > 12 or second > 12 or found[2] == ".":
            orders[second <= 12] = found[0]
    return orders


def cells_in_days(cells: list[object], day_first: bool | None = None) -> Floats:
    """Of cells for which `is_date` holds; NaN for one that no calendar has.

    `day_first` is the order that is already known, if any.
    """
    if day_first is None:
        day_first = day_comes_first(cells)
    elif other := _orders_shown(cells).get(not day_first):
        first = "day" if day_first else "month"
        raise ValueError(f"The fitted dates have the {first} first, but {other!r} cannot.")
    days = np.empty(len(cells))
    year_last = np.array([isinstance(c, str) and bool(_YEAR_LAST.fullmatch(c)) for c in cells])
    modelled = np.array([hasattr(cell, "calendar") for cell in cells])
    everything = pd.Series(cells, dtype=object)
    if year_last.any() and day_first is None:
        raise AmbiguousDates(everything[year_last].iloc[0])
    days[modelled] = [_model_date_in_days(cell) for cell in everything[modelled]]
    for chosen, order in ((year_last, bool(day_first)), (~year_last & ~modelled, False)):
        dates = pd.to_datetime(everything[chosen], errors="coerce", utc=True, format="ISO8601")
        if dates.isna().any():
            dates = pd.to_datetime(
                everything[chosen], errors="coerce", utc=True, format="mixed", dayfirst=order
            )
        short = ~everything[chosen].astype(str).str.contains(r"\d{4}")
        future = dates > pd.Timestamp.now("UTC") + pd.DateOffset(years=10)
        days[chosen] = in_days(
            dates.mask(short & future, dates - pd.DateOffset(years=100)) if short.any() else dates
        )
    return days


def _model_date_in_days(date: object) -> float:
    """A cftime date. A month longer than the real one is squeezed into it."""
    year, month, day, hour, minute, second = date.timetuple()[:6]  # type: ignore[attr-defined]
    start = np.datetime64(f"{year:04d}-{month:02d}")
    length = ((start + 1).astype("datetime64[D]") - start.astype("datetime64[D]")) / _DAY
    elapsed = day - 1 + (hour + minute / 60 + second / 3600) / 24
    own_length = date.daysinmonth  # type: ignore[attr-defined]
    return float((start - _EPOCH) / _DAY + elapsed * min(1, length / own_length))
