"""Excel and OpenDocument workbooks."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from cnngp_jax._io.reading import limits
from cnngp_jax._io.reading.cells import HEADER_SEARCH_ROWS, find_header, tidy
from cnngp_jax._io.reading.quoting import TEXT_MARK
from cnngp_jax._io.reading.sheet import EITHER_WAY, Sheet, is_number
from cnngp_jax._types import import_extra, notice

if TYPE_CHECKING:
    from openpyxl.cell.read_only import EmptyCell, ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_Rows = dict[int, list[str]]
_EITHER_WAY = re.compile(EITHER_WAY)


def read_excel(
    path: Path, sheet: str | None, decimal: str | None, missing: Sequence[str]
) -> pd.DataFrame:
    import openpyxl

    def rows_of(page: "ReadOnlyWorksheet") -> _Rows:
        page.reset_dimensions()  # The declared ones often count cells that are merely formatted.
        return _collect([_spelled(cell, decimal) for cell in row] for row in page.rows)

    _require_size(path)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            shown = [each for each in book.worksheets if sheet or each.sheet_state == "visible"]
            names = _chosen([page.title for page in shown], sheet)
            rows = _largest({name: rows_of(book[name]) for name in names})
    has_numbers = any(is_number(cell) for row in rows.values() for cell in row)
    return _table(rows, decimal, missing, has_numbers)


def read_open_document(
    path: Path, sheet: str | None, decimal: str | None, missing: Sequence[str]
) -> pd.DataFrame:
    pyogrio = import_extra("pyogrio", "gis")

    def rows_of(name: str) -> _Rows:
        options = {"HEADERS": "DISABLE", "FIELD_TYPES": "STRING"}
        cells = pyogrio.read_dataframe(path, layer=name, read_geometry=False, **options)
        return _collect(cells.fillna("").to_numpy().tolist())

    _require_size(path)
    names = _chosen(pyogrio.list_layers(path)[:, 0].tolist(), sheet)
    return _table(_largest({name: rows_of(name) for name in names}), decimal, missing, None)


def _require_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        limits.require_text_size(sum(member.file_size for member in archive.infolist()))


def _chosen(names: list[str], sheet: str | None) -> list[str]:
    if sheet and sheet not in names:
        raise ValueError(f"it has no sheet {sheet!r}; choose one of {names} with layer (--layer)")
    return [sheet] if sheet else names


def _collect(rows: Iterable[list[str]]) -> _Rows:
    """The rows that are not empty, by line, without their closing empty cells."""
    found, width = {}, 0
    for line, row in enumerate(rows, start=1):
        while row and not row[-1]:
            row.pop()
        if row:
            found[line], width = row, max(width, len(row))
            remedy = "clear stray cells far from the table, or convert it to Parquet"
            limits.require_at_most(
                len(found) * width, limits.MAX_SHEET_CELLS, "cells or more", remedy
            )
    return found


def _largest(sheets: dict[str, _Rows]) -> _Rows:
    sizes = {
        name: max(rows) * max(map(len, rows.values())) for name, rows in sheets.items() if rows
    }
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


def _names(rows: _Rows) -> set[str]:
    """The cells of the first of the widest rows at the top."""
    return {cell.casefold() for cell in max(list(rows.values())[:HEADER_SEARCH_ROWS], key=len)}


def _spelled(cell: "ReadOnlyCell | EmptyCell", decimal: str | None) -> str:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "e":
        return "#N/A"
    if isinstance(value, str):
        return TEXT_MARK + value if is_number(value) else value
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
        # With a fourth decimal, a stored number cannot be taken for one with a thousands mark.
        return (text + "0" * bool(_EITHER_WAY.fullmatch(text))).replace(".", decimal or ".")
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def _table(
    rows: _Rows, decimal: str | None, missing: Sequence[str], marks_text: bool | None
) -> pd.DataFrame:
    width = max(map(len, rows.values()))
    lines, cells = list(rows), [row + [""] * (width - len(row)) for row in rows.values()]
    top = [[cell.removeprefix(TEXT_MARK) for cell in row] for row in cells[:HEADER_SEARCH_ROWS]]
    position = find_header(top)
    if not marks_text:
        cells = [[cell.removeprefix(TEXT_MARK) for cell in row] for row in cells]
    sheet = Sheet.of_rows(cells[position + 1 :], lines[position + 1 :], width)
    return tidy(top[position], sheet, decimal, ".", missing, marks_text)
