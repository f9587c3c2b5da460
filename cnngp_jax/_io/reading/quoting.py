"""Cells that a file marks as text although they look like numbers."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnngp_jax._io.reading.sheet import ANY_NUMBER, GAP, Sheet, letters_of, matches
from cnngp_jax._types import Bools

# CSV parsers forget which cells were quoted, so such cells are made to start with this.
TEXT_MARK = "\x01"
_LOST_AS_NUMBER = r"\+.*|-?0\d.*|-?[.,]\d+|.*[.,](?:\d+0)?|.*\d[eE].*"
_GROUPED = rf".*(?:[.,].*[.,]|{GAP}).*|-?[1-9]\d{{0,2}},\d{{3}}"
_LONGEST_NUMBER, _BYTES_AT_ONCE = 40, 2**18
_SAMPLE_ROWS, _SAMPLE_COLUMNS = 2_000, 50


def with_doubled_quotes(content: bytes, separator: str) -> bytes:
    """R's write.table puts a backslash before a quotation mark, where CSV doubles it."""
    if b"\\" not in content:
        return content
    mark = re.escape(separator.encode())
    cell = rb'(?:"(?:[^"]|"")*+"|[^"%b]*+)' % mark
    row = re.compile(rb"%b(?:%b%b)*" % (cell, mark, cell))
    for line in re.finditer(rb'(?m)^.*\\".*', content):
        if not row.fullmatch(line[0]) and row.fullmatch(line[0].replace(b'\\"', b'""')):
            return content.replace(b'\\"', b'""')
    return content


def mark_quoted_numbers(body: bytes, separator: str) -> bytes:
    """A number that holds the separator has to be quoted, so its quotes say nothing."""
    letters = np.frombuffer(body, np.uint8)
    pieces = ((i, letters[i : i + _BYTES_AT_ONCE]) for i in range(0, len(body), _BYTES_AT_ONCE))
    quotes = np.concatenate([i + np.flatnonzero(piece == ord('"')) for i, piece in pieces])
    opens = np.isin(letters[quotes[:-1] + 1], list(b"+-.0123456789"), kind="table")
    starts, ends = quotes[:-1][opens] + 1, quotes[1:][opens]
    short = (ends - starts <= _LONGEST_NUMBER) & ((letters[starts - 2] != ord('"')) | (starts < 2))
    starts, ends = starts[short], ends[short]
    if not len(starts):
        return body
    # A view whose every other cell is what stands between two quotation marks.
    bounds = np.column_stack([starts, ends]).astype(np.int64).ravel()
    spans = pa.LargeStringArray.from_buffers(len(bounds) - 1, *map(pa.py_buffer, (bounds, body)))
    cells = spans.take(np.arange(0, len(spans), 2))
    # Mere digits, as of row names, lose nothing as numbers unless they are codes anyway.
    others = cells.filter(pc.invert(pc.ascii_is_decimal(cells))).unique()
    if not matches(others, ANY_NUMBER).any():
        return body
    starts = starts[matches(cells, ANY_NUMBER) & ~np.array(pc.match_substring(cells, separator))]
    return np.insert(letters, starts, ord(TEXT_MARK)).tobytes()


def has_bare_number(sample: bytes, separator: str) -> bool:
    """Whether any number is outside quotation marks, so that those mean text."""
    mark = re.escape(separator.encode())
    bare = b"q".join(sample.split(b'"')[::2])
    return bool(re.search(rb"(?m)(?:^|%b) *-?[.,]?\d[\d.,eE+-]* *(?:$|%b)" % (mark, mark), bare))


def without_marks(sheet: Sheet) -> tuple[Sheet, Bools]:
    """The plain sheet, and which of its cells were marked, by column."""

    def is_marked(cells: pa.Array) -> Bools:
        if not holds_mark(cells):
            return np.zeros(len(cells), bool)
        return pc.starts_with(cells, TEXT_MARK).to_numpy(zero_copy_only=False)

    def plain(cells: pa.Array) -> pa.Array:
        return pc.replace_substring(cells, TEXT_MARK, "") if holds_mark(cells) else cells

    def holds_mark(cells: pa.Array) -> bool:
        return bool(np.any(letters_of(cells) == ord(TEXT_MARK)))

    return sheet.mapped(plain), sheet.where(is_marked)


def find_labels(sheet: Sheet, marked: Bools) -> Bools:
    """Which columns are marked as text throughout, and would not survive as numbers."""
    labels = np.zeros(sheet.width, bool)
    for positions, block in sheet.blocks(np.flatnonzero(marked.any(axis=1))):
        numbers = block.by_column(matches(block.cells, ANY_NUMBER))
        mixed = (numbers & ~marked[positions]).any(axis=1)
        lost = block.by_column(matches(block.cells, _LOST_AS_NUMBER)) & numbers
        point_zero = np.logical_or(*(pc.ends_with(block.cells, end) for end in (".0", ",0")))
        if point_zero.any():
            whole = block.by_column(matches(block.cells, r"-?\d+")).any(axis=1, keepdims=True)
            lost |= block.by_column(point_zero) & whole
        if lost.any():  # Thousands marks show that quantities are meant.
            grouped = block.by_column(matches(block.cells, _GROUPED)) & numbers
            lost &= ~grouped.any(axis=1, keepdims=True)
        labels[positions] = lost.any(axis=1) & ~mixed
        for position in positions[mixed & (lost & marked[positions]).any(axis=1)]:
            labels[position] = _has_twins(sheet.column(position))
    return labels


def labels_among_text(sheet: Sheet) -> Bools:
    """Where everything is quoted, only two spellings of one number give labels away."""
    labels = np.zeros(sheet.width, bool)
    for position in range(min(sheet.width, _SAMPLE_COLUMNS)):
        cells = sheet.column(position)[:_SAMPLE_ROWS]
        labels[position] = matches(cells, rf"{ANY_NUMBER}|(?:NA)?").all() and _has_twins(cells)
    return labels


def _has_twins(cells: pa.Array) -> bool:
    """Cells that differ only in closing zeros, as 12.1 and 12.10 do. Text keeps both readings."""
    short = pc.utf8_rtrim(cells.filter(matches(cells, r"\d+\.\d*[1-9]0+")), "0")
    return bool(len(short.filter(pc.is_in(short, cells))))
