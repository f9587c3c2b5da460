"""From the lines under a header to a sheet: quickly if they are regular, else with care."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from cnngp_jax._io.reading.sheet import Sheet, columns_at_once
from cnngp_jax._types import Ints

_ROWS_AT_ONCE, _BYTES_AT_ONCE = 100_000, 2**18


def rows_of(
    content: bytes, separator: str, first_line: int = 1, strict: bool = True
) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its line number."""
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", "replace")
    stripped = (line.replace("\t", " ").strip() for line in lines) if separator == " " else lines
    reader = csv.reader(stripped, delimiter=separator, skipinitialspace=True)
    start = 0
    for row in reader:
        if (
            strict
            and reader.line_num > start + 1
            and any(c.count("\n") > 50 or c.endswith("\n") for c in row)
        ):
            line = first_line + start
            raise ValueError(f"line {line} opens a quotation mark that is never closed")
        if len(row) > 1 or (row and row[0].strip()):
            yield first_line + start, row
        start = reader.line_num


def split_carefully(body: bytes, separator: str, first_line: int, header: list[str]) -> Sheet:
    width, rows = len(header), rows_of(body, separator, first_line)
    # A separator that closes the header alone opens no column.
    needed = max(i for i, name in enumerate(header) if name.strip()) + 1
    parts = [Sheet.of_rows([], [], width)]
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        fitted = [_fit_row(line, row, needed, width) for line, row in batch]
        parts.append(Sheet.of_rows(fitted, [line for line, _ in batch], width))
    if len(parts) <= 2:
        return parts[-1]
    columns = [pa.concat_arrays([part.column(i) for part in parts]) for i in range(width)]
    return Sheet(pa.chunked_array(columns), np.concatenate([part.lines for part in parts]), width)


def _fit_row(line: int, row: list[str], needed: int, width: int) -> list[str]:
    if len(row) == width:
        return row
    filled = sum(bool(cell.strip()) for cell in row)
    if (len(row) < needed and filled > 1) or any(cell.strip() for cell in row[width:]):
        raise ValueError(f"line {line} has {len(row)} cells where the header has {needed}")
    return (row + [""] * width)[:width]


def split_quickly(body: bytes, separator: str, first_line: int, width: int) -> Sheet | None:
    """None unless each line is empty, a closing note, or one whole row."""
    if not separator.isascii() or body.startswith("\ufeff".encode()):
        return None
    mark = separator.encode()
    if separator == " ":
        body = _single_spaced(body)
    elif b'"' in body and b" " in body and _has_space_before_quote(body, mark):
        return None  # Arrow would take such a quotation mark for text.
    notes = body.find(b"\n", body.rfind(mark) + 1) + 1
    if width > 1 and notes and body[notes:].strip():
        body = body[:notes] + re.sub(rb".+", lambda n: n[0] + mark * (width - 1), body[notes:])
    names = [str(i) for i in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(
                column_names=names, use_threads=False, block_size=min(2**30, 2**20 + width * 2**13)
            ),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=b'"' in body),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    lines = _filled_lines(body, table.num_rows)
    if len(lines) != table.num_rows or not len(lines):
        return None
    columns, parts, step = table.columns, [], columns_at_once(len(lines))
    del table
    while columns:
        parts.append(pa.concat_arrays([part for one in columns[:step] for part in one.chunks]))
        del columns[:step]  # The next part can use their memory.
    sheet = Sheet(pa.chunked_array(parts), first_line + lines, width)
    # A quotation mark left open on the last row swallows no other row, so the count misses it.
    return None if b'"' in body and any("\n" in c for c in sheet.row(len(sheet) - 1)) else sheet


def _has_space_before_quote(body: bytes, mark: bytes) -> bool:
    """Whether that may be so at the start of a cell."""
    letters = np.frombuffer(body, np.uint8)
    for start in range(0, len(body), _BYTES_AT_ONCE):
        piece = letters[start : start + _BYTES_AT_ONCE + 1]
        if np.any((piece[:-1] == ord(" ")) & (piece[1:] == ord('"'))):
            return bool(re.search(rb' "(?<![^ \n%b] ")' % re.escape(mark), body))
    return False


def _filled_lines(body: bytes, expected: int) -> Ints:
    """The positions of the lines that are not empty."""
    letters = np.frombuffer(body, np.uint8)
    pieces = np.array_split(letters, 1 + len(body) // _BYTES_AT_ONCE)
    breaks = sum(np.count_nonzero(piece == ord("\n")) for piece in pieces)
    if breaks + (not body.endswith(b"\n")) == expected:
        return np.arange(expected)
    ends = np.flatnonzero(letters == ord("\n"))
    return np.flatnonzero(np.diff(ends, prepend=-1, append=len(body)) > 1)


def _single_spaced(body: bytes) -> bytes:
    """Without the padding of aligned columns; empty where that could alter quoted text."""
    if b'"' in body:
        letters = np.frombuffer(body, np.uint8)
        blank = letters <= ord(" ")
        twice = np.flatnonzero(blank[:-1] & blank[1:])
        padded = bool(np.any((letters[twice] == ord(" ")) | (letters[twice + 1] == ord(" "))))
        padded = padded or b"\t" in body or body.startswith(b" ") or body.endswith(b" ")
        return b"" if padded else body
    body = body.replace(b"\t", b" ")
    while b"  " in body:
        body = body.replace(b"  ", b" ")
    return body.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")
