"""Delimited text. Libraries decode and split it; this finds the separator and the header."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from charset_normalizer import from_bytes
from pyarrow import csv as arrow_csv

from cnngp_jax._io.reading.columns import Floating
from cnngp_jax._io.reading.formats import read_text_bytes
from cnngp_jax._io.reading.margins import tidy
from cnngp_jax._io.reading.sheet import (
    ALWAYS_MISSING,
    HEADER_SEARCH_ROWS,
    Sheet,
    find_header,
    is_number,
)
from cnngp_jax._runtime.types import notice

_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_32", "utf_16_le", "utf_16_be"]
# Western words hardly have such a run, and those of other scripts nearly always do. The library's
# own measure of disorder is turned off, as it refuses headers such as "µg/m³,°C".
_OTHER_SCRIPT = re.compile(r"[^\0-\x7f]{4}")
# A sample has at least so many characters, and so many lines however long they are.
_SAMPLE, _SAMPLE_LINES = 50_000, 12
_MOST_LINES_A_CELL = 50


def read_text(
    path: Path, encoding: str | None, decimal: str | None, missing: Sequence[str]
) -> pd.DataFrame:
    content = read_text_bytes(path)
    text = content.decode(encoding) if encoding else _decoded(content, path.name)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    declared = re.match(r'(?i)"?sep=(.)"?\n', text)
    separator = declared[1] if declared else _find_separator(_sample(text))
    if "\\" in text:  # R's write.table puts a backslash before a quotation mark within a cell.
        closing = re.escape(separator.strip(" "))
        text = re.sub(rf'\\"(?![{closing}\n]|$)', '""', text)
    sample = _sample(text)
    top = list(islice(_rows(sample, separator), bool(declared), HEADER_SEARCH_ROWS))
    rows = [row for _, row in top]
    short = _find_short_header(rows)
    position = find_header(rows) if short is None else short
    header = rows[position] if short is None else ["", *rows[position]]
    first_line = top[position + 1][0] if position + 1 < len(top) else text.count("\n") + 2
    start = _start_of_line(text, first_line)
    del content
    below = rows[position + 1 :]
    texts, has_numbers = _quoting(below, sample, separator)
    floats = Floating.among(below, texts | ({0} if short is not None else set()), decimal, missing)
    sheet = _split_quickly(text, separator, first_line, header, floats)
    sheet = sheet or _split(text[start:], separator, first_line, header)
    if short is not None and not text.startswith('"', start):
        _check_row_names(sheet)
    del text
    sheet = sheet._replace(texts=texts, has_numbers=has_numbers)
    return tidy(sheet, decimal, None if separator == ";" else ".", missing)


def _decoded(content: bytes, name: str) -> str:
    matches = from_bytes(content, cp_isolation=_ENCODINGS, threshold=np.inf)
    # Almost any bytes pass for UTF-16 or for Windows-1252, but only the right one gives a table.
    texts = (each for each in matches if _is_table(str(each)))
    match = min(texts, key=lambda each: _ENCODINGS.index(each.encoding), default=None)
    if match is None or (match.encoding == "cp1252" and _OTHER_SCRIPT.search(str(match))):
        raise ValueError(
            "it is not a text file, or it is neither Unicode nor Western European. Give its "
            "encoding (--encoding), such as cp1252, cp1251, gbk, cp932 or cp949"
        )
    if match.encoding == "cp1252":
        notice(
            f"{name} is not UTF-8, so it is read as Windows-1252. If names or labels look wrong, "
            "give its encoding (--encoding)."
        )
    return str(match)


def _is_table(text: str) -> bool:
    return "\0" not in text and ("\n" in text or "\r" in text or text.isascii())


def _start_of_line(text: str, line: int) -> int:
    start = 0
    for _ in range(line - 1):
        start = text.find("\n", start) + 1 or len(text)
    return start


def _sample(text: str) -> str:
    end = text.find("\n", max(_SAMPLE, _start_of_line(text, _SAMPLE_LINES)))
    return text if end < 0 else text[:end]


def _rows(text: str, separator: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its line number."""
    lines = io.StringIO(text)
    stripped = (line.replace("\t", " ").strip() for line in lines) if separator == " " else lines
    reader, start = csv.reader(stripped, delimiter=separator, skipinitialspace=True), 0
    for row in reader:
        if len(row) > 1 or (row and row[0].strip()):
            yield first_line + start, row
        start = reader.line_num


def _find_separator(sample: str) -> str:
    """The one that splits most rows alike. Commas come late, as they may be decimal marks.

    `csv.Sniffer` fails on titles, closing notes, apostrophes and aligned columns.
    """
    if re.match(r'"[^"\n]*"(?: "[^"\n]*")+\n', sample):
        return " "

    def agreement(separator: str) -> float:
        widths = [1]
        with suppress(csv.Error):  # A long line, as one cell, is too much for the parser.
            rows = islice(_rows(sample, separator), HEADER_SEARCH_ROWS)
            widths = [len(row) for _, row in rows][-50:] or widths
        width, count = Counter(widths[::-1]).most_common(1)[0]
        over_row_names = width > 2 and widths[0] == width - 1
        return (count + over_row_names) / len(widths) if width > 1 else 0.0

    scores = {separator: agreement(separator) for separator in "\t;|,"}
    best = next(mark for mark, score in scores.items() if score >= 0.9 * max(scores.values()))
    return best if scores[best] else " " if agreement(" ") > 0.9 else ","


def _split(body: str, separator: str, first_line: int, header: list[str]) -> Sheet:
    """A row of one cell may be a note. Any other must match the header."""
    # A separator that closes the header alone opens no column.
    width, needed = len(header), max(i for i, name in enumerate(header) if name.strip()) + 1
    rows, lines = [], []
    for line, row in _rows(body, separator, first_line):
        if "\n" in "".join(row) and any(
            cell.count("\n") > _MOST_LINES_A_CELL or cell.endswith("\n") for cell in row
        ):
            raise ValueError(f"line {line} opens a quotation mark that is never closed")
        if len(row) != width:
            filled = [i for i, cell in enumerate(row) if cell.strip()]
            if (len(row) < needed and len(filled) > 1) or max(filled, default=0) >= width:
                raise ValueError(f"line {line} has {len(row)} cells where the header has {needed}")
            row = (row + [""] * width)[:width]
        rows.append(row)
        lines.append(line)
    return Sheet.of_rows(header, rows, lines)


def _split_quickly(
    text: str, separator: str, first_line: int, header: list[str], floats: Floating
) -> Sheet | None:
    """None unless each line is one whole row, in which no space comes before a quotation mark."""
    start = _start_of_line(text, first_line)
    if separator == " ":
        padded = text.endswith(" ") or any(
            text.find(each, start) >= 0 for each in ("  ", "\t", "\n ", " \n")
        )
    else:
        spaced = re.compile(rf'"(?<=[\n {re.escape(separator)}] ")')
        padded = '"' in text and bool(spaced.search(text, start))
    if padded or text.startswith(" ", start) or not separator.isascii():
        return None
    names = list(map(str, range(len(header))))
    content = pa.py_buffer(text.encode()).slice(len(text[:start].encode()))
    size = min(2**30, 2**22 * len(names))
    reading = arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=size)
    parsing = arrow_csv.ParseOptions(
        delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
    )
    for numeric in (floats.columns, ())[: 1 + bool(floats.columns)]:
        kinds = {name: pa.float64() if int(name) in numeric else pa.string() for name in names}
        converting = arrow_csv.ConvertOptions(
            check_utf8=False,
            column_types=kinds,
            null_values=[floats.gap],
            decimal_point=floats.mark,
        )
        with suppress(pa.ArrowInvalid):
            table = arrow_csv.read_csv(pa.BufferReader(content), reading, parsing, converting)
            count = np.count_nonzero(np.frombuffer(content, np.uint8)[:-1] == ord("\n")) + 1
            sheet = Sheet(header, table.columns, first_line + np.arange(count))
            sheet = sheet._replace(mark=floats.mark, gap=floats.gap)
            # A quotation mark left open on the last row swallows no other row.
            closed = len(table) == count and "\n" not in str(table.columns[-1][-1].as_py())
            return sheet if closed else None
    return None


def _quoting(rows: list[list[str]], sample: str, separator: str) -> tuple[frozenset[int], bool]:
    """The columns whose numbers are all quoted, and whether others are bare.

    Parsers forget which cells were quoted. One that holds the separator has to be.
    """
    quoted = set(filter(is_number, set(re.findall(r'"([^"\n]*)"', sample))))
    quoted = {cell for cell in quoted if separator not in cell}
    numbers = {
        (i, cell in quoted)
        for row in (rows if quoted else ())
        for i, cell in enumerate(row)
        if separator not in cell and is_number(cell)
    }
    bare = {i for i, is_quoted in numbers if not is_quoted}
    return frozenset(i for i, _ in numbers) - bare, bool(bare)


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
    names, width = sheet.columns[0].to_pandas().str.strip(), len(sheet.names)
    problem = f"line {sheet.lines[0]} has {width} cells where the header has {width - 1}"
    if not (names := names[names != ""]).is_unique:
        raise ValueError(problem)
    if names[:100].tolist() != [str(i + 1) for i in range(min(100, len(names)))]:
        notice(f"As {problem}, the first cell of each row is taken for its name, as R writes it.")
