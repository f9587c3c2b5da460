"""The type of every column that a model uses."""

from collections import defaultdict
from collections.abc import Mapping

import pandas as pd

from cnngp_jax._inputs.columns.column_types import ColumnType, Role, decide_type
from cnngp_jax._inputs.columns.table import column, has_column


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
