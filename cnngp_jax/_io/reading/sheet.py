"""A rectangle of text cells under its header, and what a single cell may say."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnngp_jax._runtime.types import Bools, Ints

ALWAYS_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null"}
# These could be labels, so they count as missing only among numbers.
MISSING_NUMBER = ALWAYS_MISSING | {
    *("none", "nil", "missing", "unknown", "nd", "n.d.", "n.a.", "no data", "nodata", "\\n"),
    *("-", "--", "---", "\u2013", "\u2014", ".", "?", "#na", "#nv", "#null!"),
    *("#div/0!", "#value!", "#ref!", "#name?", "#num!"),
}
GAP = "[ '\u00a0\u2009\u202f\u2019]"
ODD_NEGATIVE = r"\(\d[\d.,]*\)|\d[\d.,]*-"
EITHER_WAY = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
# The minus sign, and the full-width forms that East Asian keyboards type.
WIDE_FORMS = {0x2212: "-"} | {ord(plain) + 0xFEE0: plain for plain in "0123456789+-.,"}
WIDE_FORM = f"[{''.join(map(chr, WIDE_FORMS))}]"
HEADER_SEARCH_ROWS = 200


def _number_pattern(decimal: str) -> str:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{GAP})\d{{3}})+)"
    return rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"


NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
_ANY_NUMBER = re.compile("|".join(NUMBER.values()))


def is_number(cell: str) -> bool:
    return bool(_ANY_NUMBER.fullmatch(cell.strip().translate(WIDE_FORMS)))


class Sheet(NamedTuple):
    names: list[str]
    columns: list[pa.ChunkedArray]
    lines: Ints  # of the rows, in the file
    # The columns whose numbers the file stores as text, and whether it stores others as numbers.
    texts: frozenset[int] = frozenset()
    has_numbers: bool = True
    # How the file spells a decimal mark and a null, in the columns that the parser made floats.
    mark: str = "."
    gap: str = ""

    @classmethod
    def of_rows(cls, header: list[str], rows: Sequence[list[str]], lines: Sequence[int]) -> "Sheet":
        cells = zip(*rows, strict=True) if rows else [()] * len(header)
        columns = [pa.chunked_array([pa.array(each, pa.string())]) for each in cells]
        return cls(header, columns, np.array(lines, int))

    def row(self, position: int) -> list[str]:
        cells = (column[position].as_py() for column in self.columns)
        return [self.gap if cell is None else str(cell).strip() for cell in cells]

    def are_empty(self, column: pa.ChunkedArray) -> Bools:
        if column.type == pa.string():
            return np.asarray(pc.equal(pc.utf8_trim_whitespace(column), ""))
        return np.asarray(column.is_null()) & (not self.gap)

    def at(self, rows: slice | Ints) -> "Sheet":
        columns = [
            each[rows] if isinstance(rows, slice) else each.take(rows) for each in self.columns
        ]
        return self._replace(columns=columns, lines=self.lines[rows])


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
