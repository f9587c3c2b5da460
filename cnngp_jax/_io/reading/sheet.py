"""A rectangle of text cells, and what a single cell may say."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cnngp_jax._types import Bools, Ints

Cell = TypeVar("Cell", bound=np.generic)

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
_TEXT = pa.large_string()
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


def matches(cells: pa.Array, pattern: str) -> Bools:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def among(cells: pa.Array, words: Sequence[str] | set[str]) -> Bools:
    return pc.is_in(cells, pa.array(list(words), cells.type)).to_numpy(zero_copy_only=False)


def bounds_of(cells: pa.Array) -> Ints:
    """Where in their buffer each cell starts and the last one ends."""
    return np.frombuffer(cells.buffers()[1], np.int64)[cells.offset :][: len(cells) + 1]


def letters_of(cells: pa.Array) -> Ints:
    """A view of all the cells' text as signed bytes, so that those outside ASCII are negative."""
    bounds = bounds_of(cells)
    return np.frombuffer(cells.buffers()[2] or b"", np.int8)[bounds[0] : bounds[-1]]


def raw_bytes(cells: pa.Array) -> tuple[bytes, Ints]:
    """All the cells' text, and their bounds in it."""
    bounds = bounds_of(cells)
    return letters_of(cells).tobytes(), bounds - bounds[0] if bounds[0] else bounds


def columns_at_once(rows: int) -> int:
    return max(1, _CELLS_AT_ONCE // max(1, rows))


@dataclass(frozen=True)
class Sheet:
    """Columns end to end, so that a wide table costs no more than a long one.

    Each of `parts` holds whole columns.
    """

    parts: pa.ChunkedArray
    lines: Ints
    width: int

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[str]], lines: Sequence[int], width: int) -> "Sheet":
        cells = pa.array(chain.from_iterable(rows), pa.large_string(), size=len(rows) * width)
        order = np.arange(len(cells)).reshape(-1, width).T.ravel()
        return cls(pa.chunked_array([cells.take(order)]), np.array(lines, np.int64), width)

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def cells(self) -> pa.Array:
        return _joined(self.parts)

    def mapped(self, change: Callable[[pa.Array], pa.Array]) -> "Sheet":
        return replace(self, parts=pa.chunked_array(map(change, self.parts.chunks), _TEXT))

    def by_column(self, values: NDArray[Cell]) -> NDArray[Cell]:
        """One value a cell, in the shape (columns, rows)."""
        return values.reshape(self.width, len(self))

    def where(self, test: Callable[[pa.Array], Bools]) -> Bools:
        """By column, the cells that pass."""
        return self.by_column(np.concatenate([np.zeros(0, bool), *map(test, self.parts.chunks)]))

    def filled(self) -> Bools:
        return self.where(lambda cells: (ends := bounds_of(cells))[1:] > ends[:-1])

    def column(self, position: int) -> pa.Array:
        return _joined(self.parts.slice(position * len(self), len(self)))

    def row(self, position: int) -> list[str]:
        return self.rows(np.array([position])).cells.to_numpy(zero_copy_only=False).tolist()

    def rows(self, positions: Ints) -> "Sheet":
        """The rows at these increasing positions."""
        if len(positions) == len(self):
            return self

        def chosen(cells: pa.Array) -> pa.Array:
            if len(cells) == len(self) and len(positions) == np.ptp(positions) + 1:
                return cells.slice(positions[0], len(positions))
            return cells.take((np.arange(0, len(cells), len(self))[:, None] + positions).ravel())

        parts = self.mapped(chosen).parts if len(positions) else self.parts[:0]
        return Sheet(parts, self.lines[positions], self.width)

    def top(self, count: int) -> "Sheet":
        return self.rows(np.arange(min(count, len(self))))

    def columns(self, positions: Ints) -> "Sheet":
        """The columns at these increasing positions, of which there is at least one."""
        runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
        cuts = [self.parts.slice(run[0] * len(self), len(run) * len(self)) for run in runs]
        parts = [part for cut in cuts for part in cut.chunks if len(part)]
        return Sheet(pa.chunked_array(parts, _TEXT), self.lines, len(positions))

    def blocks(self, positions: Ints) -> Iterator[tuple[Ints, "Sheet"]]:
        """Those columns in groups of a handy size."""
        step = columns_at_once(len(self))
        for start in range(0, len(positions), step):
            yield positions[start : start + step], self.columns(positions[start : start + step])


def _joined(parts: pa.ChunkedArray) -> pa.Array:
    return parts.chunk(0) if parts.num_chunks == 1 else parts.combine_chunks()
