"""Excel and OpenDocument workbooks, through calamine."""

import datetime
import re
import zipfile
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import python_calamine as calamine

from cnngp_jax._io.reading import limits
from cnngp_jax._io.reading.margins import tidy
from cnngp_jax._io.reading.sheet import (
    EITHER_WAY,
    HEADER_SEARCH_ROWS,
    Sheet,
    find_header,
    is_number,
)
from cnngp_jax._runtime.types import notice

Rows: TypeAlias = dict[int, Sequence[object]]  # those that are not empty, by line
_EITHER_WAY = re.compile(EITHER_WAY)
_VALUED_CELL = rb'<c r="([A-Z]{%d,3})(\d+)"[^>]*(?<!/)>(?!</c>)'


def read_workbook(
    path: Path, layer: str | None, decimal: str | None, missing: Sequence[str]
) -> pd.DataFrame:
    _require_size(path)
    try:
        with path.open("rb") as file, calamine.load_workbook(file) as book:
            rows = _largest({name: _rows(book, name) for name in _chosen(book, layer)})
    except calamine.CalamineError as error:
        raise ValueError(f"it is damaged, has a password, or is no workbook ({error})") from None
    cells = [[_spelled(value, decimal) for value in row] for row in rows.values()]
    start = find_header(cells[:HEADER_SEARCH_ROWS]) + 1
    sheet = Sheet.of_rows(cells[start - 1], cells[start:], list(rows)[start:])
    columns = list(zip(*list(rows.values())[start:], strict=True))
    stored = {i for i, own in enumerate(columns) if {int, float} & set(map(type, own))}
    texts = {
        i for i, own in enumerate(columns) if any(type(v) is str and is_number(v) for v in own)
    }
    # A column that has both kinds was typed with slips, and only twins show that it holds labels.
    sheet = sheet._replace(texts=frozenset(texts), has_numbers=bool(stored) and not texts & stored)
    return tidy(sheet, decimal, ".", missing)


def _require_size(path: Path) -> None:
    """calamine makes room for every cell up to the farthest value, and aborts if it cannot."""
    if not zipfile.is_zipfile(path):
        return  # The old format holds at most 256 columns.
    with zipfile.ZipFile(path) as archive:
        limits.require_text_size(sum(member.file_size for member in archive.infolist()))
        for name in filter(re.compile(r"xl/worksheets/[^/]+xml").fullmatch, archive.namelist()):
            # With columns of one letter, no sheet can pass the limit.
            if re.search(_VALUED_CELL % 2, content := archive.read(name)):
                width = height = 0
                for found in re.finditer(_VALUED_CELL % 1, content):
                    column = reduce(lambda number, letter: 26 * number + letter - 64, found[1], 0)
                    width, height = max(width, column), max(height, int(found[2]))
                remedy = "clear stray cells far from the table, or convert it to Parquet"
                limits.require_at_most(width * height, limits.MAX_SHEET_CELLS, "cells", remedy)


def _chosen(book: calamine.CalamineWorkbook, layer: str | None) -> list[str]:
    if layer and layer not in book.sheet_names:
        names = book.sheet_names
        raise ValueError(f"it has no sheet {layer!r}; choose one of {names} with layer (--layer)")
    shown = (calamine.SheetTypeEnum.WorkSheet, calamine.SheetVisibleEnum.Visible)
    visible = [each.name for each in book.sheets_metadata if (each.typ, each.visible) == shown]
    return [layer] if layer else visible


def _rows(book: calamine.CalamineWorkbook, name: str) -> Rows:
    rows = book.get_sheet_by_name(name, load_merged_cells=False).to_python(skip_empty_area=False)
    return {line: row for line, row in enumerate(rows, 1) if row.count("") < len(row)}


def _largest(sheets: dict[str, Rows]) -> Rows:
    sizes = {name: len(rows) * len(rows[min(rows)]) for name, rows in sheets.items() if rows}
    if not sizes:
        raise ValueError("it is empty")
    name = max(sizes, key=sizes.__getitem__)
    # A sheet of notes or of codes does not share two names with the data, as coordinates are.
    names = {own: _names(sheets[own]) for own in sizes}
    if len(alike := [own for own in sizes if len(names[own] & names[name]) > 1]) > 1:
        raise ValueError(f"the sheets {alike} have like columns; choose one with layer (--layer)")
    if len(sizes) > 1:
        notice(
            f"Reading {name!r}, the largest of the sheets {list(sizes)}; layer (--layer) chooses."
        )
    return sheets[name]


def _names(rows: Rows) -> set[str]:
    """The cells of the first of the fullest rows at the top."""
    fullest = min(list(rows.values())[:HEADER_SEARCH_ROWS], key=lambda row: row.count(""))
    return {str(cell).casefold() for cell in fullest} - {""}


def _spelled(value: object, decimal: str | None) -> str:
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
        # With a fourth decimal, a stored number cannot be taken for one with a thousands mark.
        return (text + "0" * bool(_EITHER_WAY.fullmatch(text))).replace(".", decimal or ".")
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)
