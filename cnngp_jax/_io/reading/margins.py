"""From a sheet as people type and export it to named and typed columns.

Rows around the data that are none are left out: units above, and totals and notes below.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from cnngp_jax._io.reading.columns import typed_columns
from cnngp_jax._io.reading.sheet import ALWAYS_MISSING, Sheet, is_number
from cnngp_jax._runtime.types import Floats, notice

_TOTAL = re.compile(
    r"(?:(?:grand|overall|column) |sub-?)?(?:total(?:s|e|es|t)?|totaal|totaux|sum(?:s|me|ma|a)?"
    r"|som(?:me|ma|a)?|gesamt\w*|insgesamt|yhteensä|итого|всего|合计|合計|means?|averages?|avg"
    r"|mittel(?:wert)?|moyenne|promedio)(?:[ :.(].*)?",
    re.IGNORECASE,
)
# These are also ordinary names, so the numbers and a second summary must bear them out.
_STATISTIC = re.compile(
    r"(?:all|overall|median|min(?:imum)?|max(?:imum)?|sd|st(?:d|andard)?\.? ?dev\w*|std|count|n)"
    r"[ :.]*",
    re.IGNORECASE,
)
_NOTE = re.compile(r"^[#*]|^\W+$|: |(?:\S+ ){4}")
_MOST_SUMMARIES, _COLUMNS_CHECKED, _LEAST_FOR_A_SUM = 8, 12, 5


def without_margins(sheet: Sheet) -> Sheet:
    """Without empty rows, closing notes and a row of units."""
    empty = np.arange(len(sheet.lines))
    for column in sheet.columns:
        if len(empty):
            cells = column if len(empty) == len(column) else column.take(empty)
            empty = empty[sheet.are_empty(cells)]
    sheet = sheet.at(np.delete(np.arange(len(sheet.lines)), empty)) if len(empty) else sheet
    return _without_units(_without_notes(sheet))


def _without_notes(sheet: Sheet) -> Sheet:
    """They are closing rows of one cell of text, in the first column."""
    end = count = len(sheet.lines)
    while end and len(sheet.names) > 1:
        note, *rest = sheet.row(end - 1)
        if any(rest) or is_number(note):
            break
        end -= 1
    # Among names of plots, a lone cell may be a plot that was not measured.
    while 0 < end < count and not is_number(sheet.row(0)[0]) and not _starts_notes(sheet, end):
        end += 1
    if end in (0, count):
        return sheet
    notice(f"Line {sheet.lines[end]} on is a note ({sheet.row(end)[0]!r}), and is skipped.")
    return sheet.at(slice(end))


def _starts_notes(sheet: Sheet, row: int) -> bool:
    name, note = sheet.row(row - 1)[0], sheet.row(row)[0]
    apart = sheet.lines[row] > sheet.lines[row - 1] + 1
    unlike_a_name = _NOTE.search(note) and not _NOTE.search(name)
    return bool(apart or unlike_a_name or _TOTAL.fullmatch(name) or _TOTAL.fullmatch(note))


def _without_units(sheet: Sheet) -> Sheet:
    """They are a first row that has no number, and text over two or more columns of numbers."""
    if len(sheet.lines) < 3 or any(map(is_number, sheet.row(0))):
        return sheet
    units = [
        first
        for first, *rest in zip(*map(sheet.row, range(3)), strict=True)
        if first.lower() not in ALWAYS_MISSING and all(map(is_number, rest))
    ]
    if len(units) < 2:
        return sheet
    notice(f"Line {sheet.lines[0]} seems to hold units ({units[0]!r}), and is skipped.")
    return sheet.at(slice(1, None))


def count_summaries(sheet: Sheet, table: pd.DataFrame) -> int:
    """Closing rows such as Total and Mean, but no plot that merely has such a name."""
    labels: list[tuple[int, str]] = []  # from the last row up, each with its column
    while len(labels) < min(_MOST_SUMMARIES, len(table) - 2):
        if not (label := _label(sheet.row(-1 - len(labels)), table)):
            break
        labels.append(label)
    for count in range(len(labels), 0, -1):
        closing = [(table.iloc[-1 - k], *labels[k]) for k in reversed(range(count))]
        # A lone Max or N is more likely a plot.
        named = count > 1 or _TOTAL.fullmatch(labels[0][1])
        if named and all(_is_summary(table[:-count], *each) for each in closing):
            for row, _, word in closing:
                notice(f"Line {row.name} is a summary ({word!r}), and is skipped.")
            return count
    if len(table) > _LEAST_FOR_A_SUM and _holds_sums(table[:-1], table.iloc[-1]):
        notice(f"Line {table.index[-1]} holds the sums of the columns, and is skipped.")
        return 1
    if labels and _TOTAL.fullmatch(labels[0][1]):
        notice(
            f"Line {table.index[-1]} is named {labels[0][1]!r}, but its numbers do not sum up the "
            "rows above, so it is kept. Delete it if it is no plot."
        )
    return 0


def require_no_subtotals(sheet: Sheet, table: pd.DataFrame) -> None:
    """The first would be a row named as a total that holds a sum of the rows above it."""
    for i, names in table.iloc[:, :_COLUMNS_CHECKED].select_dtypes(exclude="number").items():
        # A glance at all its bytes at once spares most files the search of each cell.
        chunks = (bytes(each.buffers()[2] or b"") for each in sheet.columns[i].chunks)
        if not any(b"total" in each.lower() for each in chunks):
            continue
        named = names.str.contains("total", case=False, na=False).to_numpy()
        for row in map(int, np.flatnonzero(named)[:1]):
            for value, above in _numbers(table[:row], table.iloc[row]):
                if value > above.max() and _is_one_of(value, [above.sum()], above.size):
                    raise ValueError(f"line {table.index[row]} is a subtotal; delete such rows")


def _label(row: list[str], table: pd.DataFrame) -> tuple[int, str] | None:
    """Its word for a summary, unless other rows have it too, as a class such as "average"."""
    for i in [*range(len(row))[:_COLUMNS_CHECKED], len(row) - 1]:
        if _TOTAL.fullmatch(row[i]) or _STATISTIC.fullmatch(row[i]):
            return (i, row[i]) if (table[i] == row[i]).sum() == 1 else None
    return None


def _is_summary(body: pd.DataFrame, row: pd.Series, column: int, word: str) -> bool:
    agree, constant = list[bool](), list[bool]()
    for value, above in _numbers(body, row):
        statistics = [above.sum(), above.mean()]
        if _STATISTIC.fullmatch(word):
            statistics += [np.median(above), above.min(), above.max(), above.size]
            statistics += [above.std(), above.std(ddof=min(1, above.size - 1))]
        # A real plot can well have a constant value.
        (agree if np.ptp(above) else constant).append(_is_one_of(value, statistics, above.size))
    if not _TOTAL.fullmatch(word):
        return len(agree) > 1 and all(agree + constant)
    # With such a name, a row need only be unlike a plot, which has coordinates and a value.
    lacking, count = _lacking(body, row), sum(agree)
    among_numbers = all(is_number(str(cell)) for cell in body[column][:_COLUMNS_CHECKED])
    bare = lacking > 1 and len(agree) < 3
    return 2 * count > len(agree) or count > 1 or among_numbers or bare or bool(lacking and count)


def _holds_sums(body: pd.DataFrame, row: pd.Series) -> bool:
    """Whatever its name: all its numbers are sums of enough terms for that to be no chance."""
    sums = 0
    for value, above in _numbers(body, row):
        if not _is_one_of(value, [above.sum()], above.size):
            return False
        sums += bool(np.count_nonzero(above) >= _LEAST_FOR_A_SUM and abs(value) > abs(above).max())
    return sums > 1 or (sums == 1 and _lacking(body, row) > 1)


def _lacking(body: pd.DataFrame, row: pd.Series) -> int:
    """How many of its cells are empty in columns that are otherwise full."""
    return int(body.loc[:, row.isna()].notna().all().sum())


def _numbers(body: pd.DataFrame, row: pd.Series) -> Iterator[tuple[float, Floats]]:
    """The row's first numbers, each with those above it."""
    for i, value in pd.to_numeric(row, errors="coerce").dropna()[:_COLUMNS_CHECKED].items():
        above = pd.to_numeric(body[i], errors="coerce").to_numpy(float)
        if (above := above[np.isfinite(above)]).size:
            yield float(value), above


def _is_one_of(value: float, statistics: list[float], terms: int) -> bool:
    """To the digits shown, and allowing for the rounding of the terms."""
    decimals = len(np.format_float_positional(value).partition(".")[2])
    slack = 0.5 * 10.0**-decimals * (np.sqrt(terms) if decimals else 1) + 1e-6 * abs(value)
    return any(abs(each - value) <= slack for each in statistics)


def tidy(
    sheet: Sheet, decimal: str | None, usual_decimal: str | None, missing: Sequence[str]
) -> pd.DataFrame:
    """`usual_decimal` settles what nothing else does."""
    given = [" ".join(name.replace("\ufeff", "").split()) for name in sheet.names]
    names = [name or f"column_{i + 1}" for i, name in enumerate(given)]
    sheet = without_margins(sheet._replace(names=names))
    table = typed_columns(sheet, decimal, usual_decimal, missing)
    if count := count_summaries(sheet, table):  # Their words may have stood among numbers.
        table = typed_columns(sheet.at(slice(-count)), decimal, usual_decimal, missing)
    require_no_subtotals(sheet, table)
    empty = [i for i, name in enumerate(given) if not name and table[i].isna().all()]
    return table.drop(columns=empty).rename(columns=names.__getitem__)
