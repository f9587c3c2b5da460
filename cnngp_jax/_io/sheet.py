"""A rectangle of text cells, and what a single cell may say."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnngp_jax._types import Array

ALWAYS_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null"}
# These could be labels, so they count as missing only among numbers.
MISSING_NUMBER = ALWAYS_MISSING | {
    *("none", "nil", "missing", "unknown", "nd", "n.d.", "n.a.", "no data", "nodata", "\\n"),
    *("-", "--", "---", "\u2013", "\u2014", ".", "?", "#na", "#nv", "#null!"),
}
GAP = "[ '\u00a0\u2009\u202f\u2019]"
EITHER_WAY = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_CELLS_AT_ONCE = 250_000


def _number_pattern(decimal: str) -> str:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{GAP})\d{{3}})+)"
    return rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"


NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
ANY_NUMBER = "|".join(NUMBER.values())
_ANY_NUMBER = re.compile(ANY_NUMBER)


def is_number(cell: str) -> bool:
    return bool(_ANY_NUMBER.fullmatch(cell.strip()))


def matches(cells: pa.Array, pattern: str) -> Array:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def among(cells: pa.Array, words: Sequence[str] | set[str]) -> Array:
    return pc.is_in(cells, pa.array(list(words), cells.type)).to_numpy(zero_copy_only=False)


def raw_bytes(cells: pa.Array) -> tuple[bytes, Array]:
    """All the cells' text, and where in it each cell starts and the last one ends."""
    _, offsets, text = cells.buffers()
    bounds = np.frombuffer(offsets, np.int64)[cells.offset : cells.offset + len(cells) + 1]
    return text[bounds[0] : bounds[-1]].to_pybytes(), bounds - bounds[0]


@dataclass(frozen=True)
class Sheet:
    """All columns end to end in one array, so that a wide table costs no more than a long one."""

    cells: pa.Array
    lines: Array
    width: int

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[str]], lines: Sequence[int], width: int) -> "Sheet":
        cells = pa.array(chain.from_iterable(rows), pa.large_string(), size=len(rows) * width)
        order = np.arange(len(cells)).reshape(-1, width).T.ravel()
        return cls(cells.take(order), np.array(lines, np.int64), width)

    def __len__(self) -> int:
        return len(self.lines)

    def with_cells(self, cells: pa.Array) -> "Sheet":
        return Sheet(cells, self.lines, self.width)

    def by_column(self, values: Array) -> Array:
        """One value a cell, in the shape (columns, rows)."""
        return values.reshape(self.width, len(self))

    def filled(self) -> Array:
        return self.by_column(pc.binary_length(self.cells).to_numpy() > 0)

    def column(self, position: int) -> pa.Array:
        return self.cells.slice(position * len(self), len(self))

    def row(self, position: int) -> list[str]:
        return self.rows(np.array([position])).cells.to_numpy(zero_copy_only=False).tolist()

    def rows(self, positions: Array) -> "Sheet":
        """The rows at these increasing positions."""
        if len(positions) == len(self):
            return self
        chosen = (np.arange(self.width)[:, None] * len(self) + positions).ravel()
        return Sheet(self.cells.take(chosen), self.lines[positions], self.width)

    def top(self, count: int) -> "Sheet":
        return self.rows(np.arange(min(count, len(self))))

    def columns(self, positions: Array) -> "Sheet":
        """The columns at these increasing positions, of which there is at least one."""
        runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
        parts = [self.cells.slice(run[0] * len(self), len(run) * len(self)) for run in runs]
        cells = pa.concat_arrays(parts) if len(parts) > 1 else parts[0]
        return Sheet(cells, self.lines, len(positions))

    def blocks(self, positions: Array) -> Iterator[tuple[Array, "Sheet"]]:
        """Those columns in groups of a handy size."""
        step = max(1, _CELLS_AT_ONCE // max(1, len(self)))
        for start in range(0, len(positions), step):
            yield positions[start : start + step], self.columns(positions[start : start + step])
