"""Rows around the data that are none: units above, and totals and notes below."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnngp_jax._io.reading.sheet import (
    ALWAYS_MISSING,
    GAP,
    NUMBER,
    Sheet,
    among,
    is_number,
    matches,
)
from cnngp_jax._types import Bools, Floats, Ints, notice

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
_THOUSANDS = {".": GAP + "|,", ",": GAP + r"|\."}
_MOST_SUMMARIES, _COLUMNS_CHECKED, _LEAST_FOR_A_SUM = 8, 12, 5


def data_rows(sheet: Sheet, filled: Bools) -> Ints:
    """The positions of the rows of data. `filled` tells by column which cells are not empty."""
    rows: Ints = np.flatnonzero(filled.any(axis=0))
    rows = _without_footer(sheet, rows, filled)
    return _without_summaries(sheet, _without_units(sheet, rows), filled)


def _without_footer(sheet: Sheet, rows: Ints, filled: Bools) -> Ints:
    """Drop closing notes: rows of one cell of text, in the first column."""
    first, end = sheet.column(0), len(rows)
    while end and sheet.width > 1 and filled[:, rows[end - 1]].sum() == 1:
        note = first[rows[end - 1]].as_py()
        if not note or is_number(note):
            break
        end -= 1
    if end in (0, len(rows)):
        return rows
    # Among names of plots, a lone cell may be a plot that was not measured.
    if not is_number(first[rows[0]].as_py()):
        while end < len(rows) and not _starts_notes(sheet, rows[end - 1], rows[end]):
            end += 1
        if end == len(rows):
            return rows
    note = first[rows[end]].as_py()
    notice(f"Line {sheet.lines[rows[end]]} on is a note ({note!r}), and is skipped.")
    return rows[:end]


def _starts_notes(sheet: Sheet, above: int, row: int) -> bool:
    name, note = (sheet.column(0)[position].as_py() for position in (above, row))
    apart = sheet.lines[row] > sheet.lines[above] + 1
    unlike_a_name = _NOTE.search(note) and not _NOTE.search(name)
    return bool(apart or unlike_a_name or _TOTAL.fullmatch(name) or _TOTAL.fullmatch(note))


def _without_units(sheet: Sheet, rows: Ints) -> Ints:
    """Drop a first row that has no number, and text over two or more columns of numbers."""
    if len(rows) < 3 or any(map(is_number, sheet.row(rows[0]))):
        return rows
    units = [
        first
        for first, *rest in zip(*map(sheet.row, rows[:3]), strict=True)
        if first.lower() not in ALWAYS_MISSING and all(map(is_number, rest))
    ]
    if len(units) < 2:
        return rows
    notice(f"Line {sheet.lines[rows[0]]} seems to hold units ({units[0]!r}), and is skipped.")
    return rows[1:]


def _without_summaries(sheet: Sheet, rows: Ints, filled: Bools) -> Ints:
    """Drop closing rows such as Total and Mean, but no plot that merely has such a name."""
    named = 0
    while named < min(_MOST_SUMMARIES, len(rows) - 2) and _label(sheet.row(rows[-1 - named])):
        named += 1
    for count in range(named, 0, -1):
        body, closing = rows[:-count], rows[-count:]
        alone = count == 1 and not _own_total_label(sheet, body, closing[0])
        if not alone and all(_is_summary(sheet, body, row, filled) for row in closing):
            for row in closing:
                label = _label(sheet.row(row))
                notice(f"Line {sheet.lines[row]} is a summary ({label!r}), and is skipped.")
            return body
    if len(rows) > _LEAST_FOR_A_SUM and _holds_sums(sheet, rows[:-1], rows[-1], filled):
        notice(f"Line {sheet.lines[rows[-1]]} holds the sums of the columns, and is skipped.")
        return rows[:-1]
    if named and (label := _own_total_label(sheet, rows[:-1], rows[-1])):
        notice(
            f"Line {sheet.lines[rows[-1]]} is named {label!r}, but its numbers do not sum up the "
            "rows above, so it is kept. Delete it if it is no plot."
        )
    return rows


def _label(row: list[str]) -> str | None:
    names = row[:_COLUMNS_CHECKED] + row[-1:]
    return next((c for c in names if _TOTAL.fullmatch(c) or _STATISTIC.fullmatch(c)), None)


def _own_total_label(sheet: Sheet, body: Ints, row: int) -> str | None:
    """The row's word for a total, unless rows above have it too, as a class such as "average"."""
    cells = sheet.row(row)
    label = _label(cells)
    if not label or not _TOTAL.fullmatch(label):
        return None
    above = sheet.column(cells.index(label)).take(body)
    return None if among(above, [label]).any() else label


def _is_summary(sheet: Sheet, body: Ints, row: int, filled: Bools) -> bool:
    cells = sheet.row(row)
    label = _label(cells) or ""
    above = sheet.column(cells.index(label)).take(body)
    if among(above, [label]).any():
        return False  # It is a class, such as "average".
    agree: list[bool] = []
    chance: list[bool] = []
    for cell, column in _numbers_in(sheet, row):
        found = _values(column.take(body), cell)
        if found.size:
            # A real plot can well have the least, the greatest or a constant value.
            statistics = [found.sum(), found.mean()]
            if _STATISTIC.fullmatch(label):
                statistics += [np.median(found), found.min(), found.max(), found.size]
                statistics += [found.std(), found.std(ddof=min(1, found.size - 1))]
            (agree if np.ptp(found) else chance).append(_is_one_of(cell, statistics, found.size))
    if not _TOTAL.fullmatch(label):
        return len(agree) > 1 and all(agree + chance)
    if 2 * sum(agree) > len(agree):
        return True
    # With such a name, a row need only be unlike a plot in some other way.
    lacking = _lacking(filled, body, row)
    among_numbers = all(map(is_number, above[:_COLUMNS_CHECKED].to_pylist()))
    bare = lacking > 1 and len(agree) < 3  # A plot has two coordinates and a value.
    return bool(among_numbers or bare or (lacking and any(agree)) or sum(agree) > 1)


def _holds_sums(sheet: Sheet, body: Ints, row: int, filled: Bools) -> bool:
    """Whatever its name: all its numbers are sums of enough terms for that to be no chance."""
    numbers = list(_numbers_in(sheet, row))
    # The first rows show cheaply that an ordinary row stands out in no column.
    firsts = ((cell, _values(column.take(body[:100]), cell)) for cell, column in numbers)
    if not any(abs(_value(cell)) > 2 * np.abs(first).max(initial=0) for cell, first in firsts):
        return False
    sums = 0
    for cell, column in numbers:
        found = _values(column.take(body), cell)
        if not _is_one_of(cell, [found.sum()], found.size):
            return False
        if np.count_nonzero(found) >= _LEAST_FOR_A_SUM and abs(_value(cell)) > abs(found).max():
            sums += 1
    return sums > 1 or (sums == 1 and _lacking(filled, body, row) > 1)


def _lacking(filled: Bools, body: Ints, row: int) -> int:
    """How many of its cells are empty in columns that are otherwise full."""
    return int((filled[:, body].all(axis=1) & ~filled[:, row]).sum())


def _numbers_in(sheet: Sheet, row: int) -> Iterator[tuple[str, pa.Array]]:
    """The row's first numbers, each with its whole column."""
    cells = enumerate(sheet.row(row))
    found = ((c, sheet.column(i)) for i, c in cells if is_number(c))
    return islice(found, _COLUMNS_CHECKED)


def _values(cells: pa.Array, like: str) -> Floats:
    """The numbers among the cells, with the decimal mark that most of them, and `like`, allow."""
    sample = pa.array([like, *cells[:100].to_pylist()])
    mark = max(".,", key=lambda mark: matches(sample, NUMBER[mark]).sum())
    if mark == ".":
        with suppress(pa.ArrowInvalid):
            plain = cells.filter(~among(cells, ["", "NA"])).cast(pa.float64()).to_numpy()
            return plain[np.isfinite(plain)]
    cells = cells.filter(matches(cells, NUMBER[mark]))
    cells = pc.replace_substring_regex(cells, _THOUSANDS[mark], "")
    return pc.replace_substring(cells, ",", ".").cast(pa.float64()).to_numpy()


def _spellings(cell: str) -> list[str]:
    """The number with a decimal point, for each mark that it may have been written with."""
    marks = [mark for mark in ".," if re.fullmatch(NUMBER[mark], cell)]
    plain = [re.sub(_THOUSANDS[mark], "", cell) for mark in marks]
    return [text.replace(",", ".") for text in plain]


def _value(cell: str) -> float:
    return float(_spellings(cell)[0])


def _is_one_of(cell: str, statistics: list[float], terms: int) -> bool:
    """To the digits shown, and allowing for the rounding of the terms."""
    for text in _spellings(cell):
        decimals = len(text.partition(".")[2])
        slack = 0.5 * 10.0**-decimals * (np.sqrt(terms) if decimals else 1)
        with np.errstate(invalid="ignore"):
            if np.any(
                np.abs(np.array(statistics) - float(text)) <= slack + 1e-6 * abs(float(text))
            ):
                return True
    return False
