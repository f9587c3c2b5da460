"""From a sheet of text cells, as people type and export them, to named and typed columns."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cnngp_jax._model.table import are_codes
from cnngp_jax._types import notice

HEADER_SEARCH_ROWS = 200

_ALWAYS_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null"}
# These could be labels, so they count as missing only among numbers.
_MISSING_NUMBER = _ALWAYS_MISSING | {
    *("none", "nil", "missing", "unknown", "nd", "n.d.", "n.a.", "no data", "nodata", "\\n"),
    *("-", "--", "---", "\u2013", "\u2014", ".", "?", "#na", "#nv", "#null!"),
}
_SENTINELS = (-999, -9999, -99999, -32768)
_GAP = "[ '\u00a0\u2009\u202f\u2019]"
_EITHER_WAY = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"


def _number_pattern(decimal: str) -> str:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{_GAP})\d{{3}})+)"
    return rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}


def is_number(cell: str) -> bool:
    return any(re.fullmatch(pattern, cell.strip()) for pattern in _NUMBER.values())


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """The position of the header among the first rows, below any titles."""
    filled = [[i for i, cell in enumerate(row) if cell.strip()] for row in rows]
    if not any(filled):
        raise ValueError("it is empty")
    # An unnamed first column, as of row names, does not count against a header.
    widths = [len(cells) + (cells[:1] == [1]) for cells in filled]
    usual = np.median([width for width in widths if width][-20:])
    header = next(
        i
        for i, width in enumerate(widths)
        if width >= usual and not (rows[i][0].startswith("# ") and width != usual)
    )
    if all(is_number(rows[header][i]) for i in filled[header]):
        raise ValueError("its first row holds numbers; it needs a header row of column names")
    return header


def tidy(
    header: Sequence[str],
    cells: pd.DataFrame,
    decimal: str | None,
    usual_decimal: str | None,
    missing: Sequence[str],
) -> pd.DataFrame:
    """`cells` holds strings, indexed by line. `usual_decimal` settles what nothing else does."""
    names = [" ".join(name.replace("\ufeff", "").split()) for name in header]
    cells = cells.apply(lambda values: values.str.strip())
    filled = cells != ""
    cells = cells[filled.any(axis=1)]
    cells = _without_footer(cells, filled.sum(axis=1)[cells.index])
    cells = _without_units(cells)
    kept = [i for i, name in enumerate(names) if name or filled.iloc[:, i].any()]
    columns = [_Column(names[i] or f"column_{i + 1}", cells.iloc[:, i], missing) for i in kept]
    marks = set().union(*(column.marks for column in columns))
    of_file = next(iter(marks)) if len(marks) == 1 else None
    typed = [column.typed(decimal, of_file, usual_decimal) for column in columns]
    return pd.concat(typed, axis=1)


def _without_footer(cells: pd.DataFrame, filled: pd.Series) -> pd.DataFrame:
    """Drop closing notes: rows of one cell of text, under a first column of numbers."""
    end = len(cells)
    while end and cells.shape[1] > 1 and filled.iloc[end - 1] == 1:
        note = cells.iloc[end - 1, 0]
        if not note or is_number(note) or not is_number(cells.iloc[0, 0]):
            break
        end -= 1
    if end < len(cells):
        notice(f"Line {cells.index[end]} on is a note ({cells.iloc[end, 0]!r}), and is skipped.")
    return cells.iloc[:end]


def _without_units(cells: pd.DataFrame) -> pd.DataFrame:
    """Drop a first row that has no number, and text over two or more columns of numbers."""
    if len(cells) < 3 or any(map(is_number, cells.iloc[0])):
        return cells
    units = [
        first
        for first, *rest in cells[:3].to_numpy().T
        if first.lower() not in _ALWAYS_MISSING and all(map(is_number, rest))
    ]
    if len(units) < 2:
        return cells
    notice(f"Line {cells.index[0]} seems to hold units ({units[0]!r}), and is skipped.")
    return cells[1:]


class _Column:
    def __init__(self, name: str, cells: pd.Series, missing: Sequence[str]) -> None:
        self.name, self.cells = name, cells.mask(cells.isin(list(missing)), "")
        present = self.cells[~self.cells.str.lower().isin(_MISSING_NUMBER)]
        self.present = present.str.replace("\u2212", "-")
        self.reads = {mark: self.present.str.fullmatch(_NUMBER[mark]) for mark in ".,"}
        readable = (self.reads["."] | self.reads[","]).sum()
        self.numeric = 2 * readable > len(present) or not len(present)
        self.marks = {
            mark
            for mark, other in (".,", ",.")
            if self.numeric and (self.reads[mark] & ~self.reads[other]).any()
        }

    def typed(self, decimal: str | None, of_file: str | None, usual: str | None) -> pd.Series:
        if not self.numeric or are_codes(self.present):
            absent = self.cells.str.lower().isin(_ALWAYS_MISSING)
            labels = self.cells.mask(absent).rename(self.name)
            flags = labels.dropna().str.lower()
            if flags.isin(["true", "false"]).all():
                return (flags == "true").astype(float).reindex(labels.index)
            return labels
        mark = decimal or self._decimal(of_file, usual)
        plain = self.present.str.replace(_GAP + ("|," if mark == "." else r"|\."), "", regex=True)
        plain = plain.str.replace(",", ".").where(self.reads[mark], self.present)
        infinite = self.present.str.fullmatch(r"(?i)[+-]?inf(?:inity)?")
        if not (self.reads[mark] | infinite).all():
            # Left as text, so that using the column names the cells that are not numbers.
            unread = ~self.reads[mark] & self.reads["," if mark == "." else "."]
            if unread.any():
                raise self._unclear(unread, f"does not have the decimal mark {mark!r}")
            return plain.reindex(self.cells.index).rename(self.name)
        numbers = pd.Series(plain.to_numpy(dtype=object).astype(float), plain.index)
        numbers = numbers.reindex(self.cells.index)
        if plain.str.fullmatch(r"[+-]?\d{1,15}").all() and numbers.notna().all():
            numbers = numbers.astype(np.int64)
        return numbers.rename(self.name)

    def _decimal(self, of_file: str | None, usual: str | None) -> str:
        if self.marks:
            return max(sorted(self.marks), key=lambda mark: self.reads[mark].sum())
        either_way = self.present.str.fullmatch(_EITHER_WAY)
        if of_file or not either_way.any():
            return of_file or "."
        if usual and self.present[either_way].str.contains(usual, regex=False).all():
            return usual
        raise self._unclear(either_way, "could have a decimal mark or a thousands mark")

    def _unclear(self, flagged: pd.Series, problem: str) -> ValueError:
        line = flagged.idxmax()
        return ValueError(
            f"{self.present[line]!r} in column {self.name!r}, line {line}, {problem}. "
            "Correct it, or say which the file uses with decimal (--decimal)"
        )


def mask_missing_numbers(table: pd.DataFrame, missing: Sequence[str]) -> pd.DataFrame:
    """Blank the numbers that stand for missing, and point out those that look as if they do."""
    codes = pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna().to_numpy()
    for position, (name, numbers) in enumerate(list(table.items())):
        if not pd.api.types.is_numeric_dtype(numbers) or pd.api.types.is_bool_dtype(numbers):
            continue
        if (coded := numbers.isin(codes)).any():
            numbers = numbers.mask(coded)
            table.isetitem(position, numbers)
        lowest = numbers.astype(float).min()
        if lowest in _SENTINELS and not numbers.between(lowest, lowest / 2, "right").any():
            notice(
                f"Column {name!r} has {(numbers == lowest).sum():,} values of {lowest:.0f}. "
                f"If that means missing, say so with missing (--missing={lowest:.0f})."
            )
    return table
