"""The type of every column that a model uses, and the no-data codes in them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from cnngp_jax._model.cell_values import read_cells
from cnngp_jax._model.column_types import ColumnType, Role, decide_type
from cnngp_jax._model.no_data import find_fill_values
from cnngp_jax._model.table import column, first_rows, has_column
from cnngp_jax._types import Array, notice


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
    table: pd.DataFrame, known: Mapping[str, Iterable[float]]
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """Blank the no-data codes in some columns. Also returns the rows of each column that had any.

    `known` holds values of each column that are real, such as the ends of its fitted range.
    """
    table, found = table.copy(deep=False), {}
    for name, real in known.items():
        values, real = column(table, name), np.array(list(real), dtype=np.float64)
        numbers = read_cells(values).numbers
        codes = [code for code in find_fill_values(np.r_[numbers, real]) if code not in real]
        if codes:
            found[name] = np.isin(numbers, codes)
            table[values.name] = values.mask(found[name])
            notice(
                f"Column {name!r} has {found[name].sum():,} values of "
                f"{' or '.join(f'{code:.7g}' for code in codes)}, far from all its others, in "
                f"{first_rows(table.index, found[name])}. That is taken to mean no data."
            )
    return table, found
