"""From a sheet of text cells, as people type and export them, to named and typed columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cnngp_jax._io.reading.columns import Column
from cnngp_jax._io.reading.margins import data_rows
from cnngp_jax._io.reading.plain_columns import PlainColumns, as_labels
from cnngp_jax._io.reading.quoting import find_labels, labels_among_text, without_marks
from cnngp_jax._io.reading.sheet import Sheet, is_number, letters_of
from cnngp_jax._types import Bools, Ints

HEADER_SEARCH_ROWS = 200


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


def tidy(
    header: Sequence[str],
    sheet: Sheet,
    decimal: str | None,
    usual_decimal: str | None,
    missing: Sequence[str],
    marks_text: bool | None,
) -> pd.DataFrame:
    """`usual_decimal` settles what nothing else does.

    `marks_text` is true if cells of text carry `TEXT_MARK`, false if the file stores everything
    as text, and None if it marks nothing.
    """
    given = [" ".join(name.replace("\ufeff", "").split()) for name in header]
    names = [name or f"column_{i + 1}" for i, name in enumerate(given)]
    sheet, marked = without_marks(sheet) if marks_text else (sheet, None)
    sheet = sheet.mapped(_trimmed)
    filled = sheet.filled()
    kept = np.flatnonzero(filled.any(axis=1) | np.array([bool(name) for name in given]))
    rows = data_rows(sheet, filled)
    sheet, names = sheet.rows(rows).columns(kept), [names[i] for i in kept]
    labels = np.zeros(sheet.width, bool)
    if marked is not None:
        labels = find_labels(sheet, marked[kept][:, rows])
    elif marks_text is not None:
        labels = labels_among_text(sheet)
    table = _typed(sheet, names, labels, decimal, usual_decimal, missing)
    table.index, table.columns = pd.Index(sheet.lines, name="line"), pd.Index(names)
    return table


def _trimmed(cells: pa.Array) -> pa.Array:
    may_be_padded = letters_of(cells).min(initial=ord("a")) <= ord(" ")
    return pc.utf8_trim_whitespace(cells) if may_be_padded else cells


def _typed(
    sheet: Sheet,
    names: Sequence[str],
    labels: Bools,
    decimal: str | None,
    usual: str | None,
    missing: Sequence[str],
) -> pd.DataFrame:
    def careful(positions: Ints) -> dict[int, Column]:
        index = pd.Index(sheet.lines)
        cells = {i: sheet.column(i).to_pandas().set_axis(index) for i in positions}
        return {i: Column(names[i], values, missing) for i, values in cells.items()}

    plain = PlainColumns(sheet, np.flatnonzero(~labels), decimal, missing)
    columns = careful(plain.left)
    marks = plain.marks.union(*(column.marks for column in columns.values()))
    unopposed = not marks and usual == plain.mark and not any(c.numeric for c in columns.values())
    if not (decimal or marks == {plain.mark} or unopposed):
        columns |= careful(plain.give_up_unsettled())
        marks = marks.union(*(column.marks for column in columns.values()))
    of_file = next(iter(marks)) if len(marks) == 1 else None
    parts = plain.frames + [
        as_labels(block, positions, missing)
        for positions, block in sheet.blocks(np.flatnonzero(labels))
    ]
    typed = {i: columns[i].typed(decimal, of_file, usual).array for i in sorted(columns)}
    parts += [pd.DataFrame(typed)] if typed else []
    return pd.concat(parts, axis=1).sort_index(axis=1)
