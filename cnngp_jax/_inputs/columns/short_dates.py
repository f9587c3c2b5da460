"""Dates that could be taken for numbers or labels, such as 20211231 and 2019-11."""

import pandas as pd

from cnngp_jax._inputs.columns.cell_values import as_labels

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
