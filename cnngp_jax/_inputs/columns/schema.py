"""The type of every column that a model uses, and the no-data codes in them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from cnngp_jax._inputs.columns.cell_values import as_labels, distinct_cells, read_cells
from cnngp_jax._inputs.columns.column_types import ColumnType, Role, decide_type
from cnngp_jax._inputs.columns.no_data import SURE_CODES, find_blank_dates, find_fill_values
from cnngp_jax._inputs.columns.table import column, first_rows, has_column
from cnngp_jax._types import Bools, Floats, notice


def merge_roles(*roles: Mapping[str, Role]) -> dict[str, Role]:
    merged = defaultdict[str, Role](lambda: Role(0))
    for name, role in (pair for each in roles for pair in each.items()):
        merged[name] |= role
    return dict(merged)


def decide_types(table: pd.DataFrame, roles: Mapping[str, Role]) -> dict[str, ColumnType]:
    return {name: decide_type(column(table, name), role) for name, role in roles.items()}


def conform(table: pd.DataFrame, types: Mapping[str, ColumnType]) -> pd.DataFrame:
    """New rows, read as the fitted ones were. Columns that they lack are passed over."""
    table = table.copy(deep=False)
    for name, column_type in types.items():
        if name in table.columns or (has_column(table, name) and column_type.kind == "date"):
            values = column(table, name)
            table[values.name] = column_type.conform(values)
    return table


def without_fill_values(
    table: pd.DataFrame,
    types: Mapping[str, ColumnType],
    known: Mapping[str, Iterable[float]],
    certain: bool = False,
) -> tuple[pd.DataFrame, dict[str, Bools]]:
    """Blank the no-data codes in some columns. Also returns the rows of each column that had any.

    Args:
        known: For each column, values that are real, such as the ends of its fitted range.
        certain: Only warn of codes that could still be measurements.
    """
    table, found = table.copy(deep=False), {}
    for name, given in known.items():
        values, real = column(table, name), np.array(list(given), dtype=np.float64)
        numbers, codes, doubtful = _find_codes(values, types[name], real, certain)
        for some, blank in ((codes, True), (doubtful, False)):
            if not (rows := np.isin(numbers, np.setdiff1d(some, real))).any():
                continue
            start = (
                f"Column {name!r} has {rows.sum():,} values of "
                f"{' or '.join(as_labels(values[rows]).unique()[:3])}, far from all its others, in "
                f"{first_rows(table.index, rows)}."
            )
            if blank:
                found[name], table[values.name] = rows, values.mask(rows)
                notice(f"{start} That is taken to mean no data.")
            else:
                notice(f"{start} If that means no data, blank it, or give missing (--missing).")
    return table, found


def _find_codes(
    values: pd.Series, column_type: ColumnType, real: Floats, certain: bool
) -> tuple[Floats, list[float], list[float]]:
    """The column as numbers, its codes, and those that are in doubt."""
    if column_type.has_levels or column_type.kind == "boolean":
        places, cells = distinct_cells(values)
        spelled = pd.to_numeric(pd.Series([*map(str, cells), None]), errors="coerce")
        return spelled.to_numpy(np.float64)[places], [c for c in SURE_CODES if c < 0], []
    numbers = read_cells(values).numbers
    both = np.r_[numbers, real]
    if column_type.kind == "date":
        return numbers, find_blank_dates(both), []
    codes = find_fill_values(both, certain)
    return numbers, codes, [code for code in find_fill_values(both) if code not in codes]
