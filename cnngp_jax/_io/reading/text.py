"""Delimited text files: the separator, the header and R's row names."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow.compute as pc

from cnngp_jax._io.reading.archives import read_text_bytes
from cnngp_jax._io.reading.cells import HEADER_SEARCH_ROWS, find_header, tidy
from cnngp_jax._io.reading.decoding import as_utf8
from cnngp_jax._io.reading.quoting import (
    TEXT_MARK,
    has_bare_number,
    mark_quoted_numbers,
    with_doubled_quotes,
)
from cnngp_jax._io.reading.sheet import ALWAYS_MISSING, Sheet, is_number
from cnngp_jax._io.reading.splitting import rows_of, split_carefully, split_quickly
from cnngp_jax._types import notice

_SAMPLE_BYTES, _SAMPLE_CELLS = 50_000, 5_000


def read_text(
    path: Path, encoding: str | None, decimal: str | None, missing: Sequence[str]
) -> pd.DataFrame:
    content = as_utf8(read_text_bytes(path), encoding, path.name)
    declared = re.match(r'"?sep=(.)"?\n', content[:20].decode(errors="ignore"), re.IGNORECASE)
    separator = declared[1] if declared else _find_separator(content)
    content = with_doubled_quotes(content, separator)
    top = _top_rows(content, separator)[1 if declared else 0 :]
    rows = [row for _, row in top]
    short = _find_short_header(rows)
    position = find_header(rows) if short is None else short
    header = rows[position] if short is None else ["", *rows[position]]
    if position + 1 < len(top):
        first_line = top[position + 1][0]
        body = content[_start_of_line(content, first_line) :]
    else:
        first_line, body = 1, b""
    del content
    marks_text: bool | None = None
    if b'"' in body and has_bare_number(_sample(body), separator):
        body = mark_quoted_numbers(body, separator)
        marks_text = TEXT_MARK.encode() in body or None
    elif b'"' in body:
        marks_text = False
    sheet = split_quickly(body, separator, first_line, len(header))
    if sheet is None:
        sheet = split_carefully(body, separator, first_line, header)
    if short is not None and not body.startswith(b'"'):
        _check_row_names(sheet)
    del body
    usual = None if separator == ";" else "."
    return tidy(header, sheet, decimal, usual, missing, marks_text)


def _start_of_line(content: bytes, line: int) -> int:
    start = 0
    for _ in range(line - 1):
        start = content.find(b"\n", start) + 1 or len(content)
    return start


def _sample(content: bytes) -> bytes:
    """The first lines, whole, and more than two however long they are."""
    end = content.find(b"\n", max(_SAMPLE_BYTES, _start_of_line(content, 3)))
    return content if end < 0 else content[:end]


def _top_rows(content: bytes, separator: str) -> list[tuple[int, list[str]]]:
    """Enough rows to tell the header from titles."""
    top, cells, full = [], 0, 0
    for line, row in islice(rows_of(content, separator), HEADER_SEARCH_ROWS):
        top.append((line, row))
        cells += len(row)
        full += len(row) - row.count("") > max(10, len(row) / 2)
        # In a wide table a few rows will do, once they outnumber the titles.
        if cells > _SAMPLE_CELLS and full > max(3, 2 * (len(top) - full)):
            break
    return top


def _find_separator(content: bytes) -> str:
    """The one that splits most rows alike. Commas come late, as they may be decimal marks."""
    sample = _sample(content)
    if re.match(rb'"[^"\n]*"(?: "[^"\n]*")+\n', sample):
        return " "

    def agreement(separator: str) -> float:
        if separator.encode() not in sample:
            return 0.0
        try:
            rows = islice(rows_of(sample, separator, strict=False), HEADER_SEARCH_ROWS)
            widths = [len(row) for _, row in rows][-50:]
        except csv.Error:  # A long line, as one cell, is too much for the parser.
            return 0.0
        width, count = Counter(widths[::-1]).most_common(1)[0] if widths else (1, 0)
        over_row_names = width > 2 and widths[0] == width - 1
        return (count + over_row_names) / len(widths) if width > 1 else 0.0

    scores = {separator: agreement(separator) for separator in "\t;|,"}
    best = next(mark for mark, score in scores.items() if score >= 0.9 * max(scores.values()))
    return best if scores[best] else " " if agreement(" ") > 0.9 else ","


def _find_short_header(rows: Sequence[Sequence[str]]) -> int | None:
    """The position of a header that has no cell over the row names, as R writes it."""
    width = len(rows[-1]) if rows else 0
    position = max((i for i, row in enumerate(rows) if len(row) != width), default=None)
    if position is None or width < 3 or len(rows[position]) != width - 1:
        return None
    header, below = rows[position], rows[position + 1 :]
    if any(len(row) >= width - 1 for row in rows[:position]) or not any(r[-1] for r in below):
        return None
    if not all(map(str.strip, header)) or all(map(is_number, header)):
        return None
    # Under a mere title comes the real header, which has words where later rows have numbers.
    first, last = below[0], below[-1]
    words = (not is_number(cell) and cell.lower() not in ALWAYS_MISSING for cell in first)
    if any(word and is_number(cell) for word, cell in zip(words, last, strict=True)):
        return None
    return position if first[0] and any(map(is_number, first)) else None


def _check_row_names(sheet: Sheet) -> None:
    """Without quotes, the extra cell may as well be a decimal comma or a forgotten name."""
    names, line = pc.utf8_trim_whitespace(sheet.column(0)), sheet.lines[0]
    problem = f"line {line} has {sheet.width} cells where the header has {sheet.width - 1}"
    if pc.count_distinct(names).as_py() < len(names):
        raise ValueError(problem)
    if names[:100].to_pylist() != [str(i + 1) for i in range(min(100, len(names)))]:
        notice(f"As {problem}, the first cell of each row is taken for its name, as R writes it.")
