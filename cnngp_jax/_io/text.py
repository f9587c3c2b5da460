"""Delimited text files: compression, encoding, separator."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import pandas as pd

from cnngp_jax._io.cells import HEADER_SEARCH_ROWS, find_header, tidy
from cnngp_jax._types import notice

MAX_TEXT_BYTES = 2**30
_ROWS_AT_ONCE = 100_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(
    path: Path, encoding: str | None, decimal: str | None, missing: Sequence[str]
) -> pd.DataFrame:
    text = _decode(_read_bytes(path), encoding, path.name).lstrip("\ufeff").rstrip("\x1a")
    declared = re.match(r'"?sep=(.)"?[\r\n]+', text, re.IGNORECASE)
    separator = declared[1] if declared else _find_separator(text[:200_000])
    rows = islice(_rows(text, separator), 1 if declared else 0, None)
    top = list(islice(rows, HEADER_SEARCH_ROWS))
    position = find_header([row for _, row in top])
    header, batch = top[position][1], top[position + 1 :]
    parts: list[pd.DataFrame] = []
    # A separator that closes the header alone opens no column.
    needed = max(i for i, name in enumerate(header) if name.strip()) + 1
    while batch or not parts:
        fitted = [_fit_row(line, row, needed, len(header)) for line, row in batch]
        index = pd.Index([line for line, _ in batch], name="line")
        parts.append(pd.DataFrame(fitted, index, range(len(header)), dtype=str))
        batch = list(islice(rows, _ROWS_AT_ONCE))
    return tidy(header, pd.concat(parts), decimal, None if separator == ";" else ".", missing)


def _read_bytes(path: Path) -> bytes:
    too_large = ValueError("it holds over 1 GiB of text; convert it to Parquet")
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise too_large
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_TEXT_BYTES + 1)
        if len(content) > MAX_TEXT_BYTES:
            raise too_large
    return content


def _decode(content: bytes, encoding: str | None, name: str) -> str:
    encoding = next((found for mark, found in _MARKS if content.startswith(mark)), encoding)
    start = content[:2000]
    if encoding is None and b"\0" in start:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) < len(start) / 4:
            raise ValueError("it has NUL bytes, so it is damaged or not a text file")
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    if encoding is not None:
        return content.decode(encoding)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        # Western text seldom has a run of letters outside ASCII; most other scripts always do.
        if re.search(
            "[\udc80-\udcff]{4}|[\udc81-\udc84].[\udc81-\udc84]",
            content.decode("utf-8", "surrogateescape"),
        ):
            raise ValueError(
                f"line {line} is neither UTF-8 nor Western European text. Give its encoding "
                "(--encoding), such as cp1251, gbk, cp932 or cp949"
            ) from None
        notice(
            f"{name} is not UTF-8 (line {line}), so such bytes are read as Windows-1252. "
            "If names or labels look wrong, give its encoding (--encoding)."
        )
        # Bytes that Windows-1252 lacks stay distinct, so that no two labels merge.
        return re.sub(
            "[\udc80-\udcff]",
            lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "backslashreplace"),
            content.decode("utf-8", "surrogateescape"),
        )


def _rows(text: str, separator: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its line number."""
    lines = io.StringIO(text, newline=None)
    stripped = (line.replace("\t", " ").strip() for line in lines) if separator == " " else lines
    reader = csv.reader(stripped, delimiter=separator, skipinitialspace=True)
    start = 1
    for row in reader:
        if (
            strict
            and reader.line_num > start
            and any(c.count("\n") > 50 or c.endswith("\n") for c in row)
        ):
            raise ValueError(f"line {start} opens a quotation mark that is never closed")
        if len(row) > 1 or (row and row[0].strip()):
            yield start, row
        start = reader.line_num + 1


def _find_separator(start: str) -> str:
    """The one that splits most rows alike. Commas come late, as they may be decimal marks."""

    def agreement(separator: str) -> float:
        rows = islice(_rows(start[:100_000], separator, strict=False), HEADER_SEARCH_ROWS)
        widths = [len(row) for _, row in rows][-50:]
        width, count = Counter(widths[::-1]).most_common(1)[0] if widths else (1, 0)
        return count / len(widths) if width > 1 else 0.0

    scores = {separator: agreement(separator) for separator in "\t;|,"}
    best = next(mark for mark, score in scores.items() if score >= 0.9 * max(scores.values()))
    return best if scores[best] else " " if agreement(" ") > 0.9 else ","


def _fit_row(line: int, row: list[str], needed: int, width: int) -> list[str]:
    if len(row) == width:
        return row
    filled = sum(bool(cell.strip()) for cell in row)
    if (len(row) < needed and filled > 1) or any(cell.strip() for cell in row[width:]):
        raise ValueError(f"line {line} has {len(row)} cells where the header has {needed}")
    return (row + [""] * width)[:width]
