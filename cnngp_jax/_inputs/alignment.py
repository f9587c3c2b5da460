"""Values that the user gives for the rows of a prediction."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._inputs.columns.column_types import ColumnType
from cnngp_jax._inputs.columns.schema import conform, without_fill_values
from cnngp_jax._inputs.columns.table import numbers
from cnngp_jax._types import Floats


def by_row(index: pd.Index, values: Any) -> pd.Series:
    """A Series or a DataArray is matched by its index, and anything else by position."""
    if isinstance(values, xr.DataArray) and set(values.dims) == set(index.names):
        values = values.transpose(*index.names).to_series()
    if isinstance(values, pd.Series):
        if values.index.equals(index):
            return values
        if not (values.index.is_unique and index.isin(values.index).all()):
            raise ValueError(
                "The Series' index does not match the predicted rows. "
                "Pass its .to_numpy() to match by position."
            )
        return values.loc[index]
    if np.ndim(values) == 0 or np.size(values) != len(index):
        raise ValueError(f"Expected {len(index):,} values, one a row, not {np.size(values):,}.")
    return pd.Series(np.ravel(values))


def for_every_time(values: Any, once: pd.Index | None, index: pd.Index) -> Any:
    """Where the rows `once` were repeated to make `index`, values for them are repeated too."""
    if once is None or np.ndim(values) == 0:
        return values
    if isinstance(values, xr.DataArray):
        for_all = index.names[0] in values.dims
    elif isinstance(values, pd.Series):
        for_all = values.index.nlevels == index.nlevels > once.nlevels
    else:
        for_all = np.size(values) == len(index)
    if for_all:
        return values
    own = by_row(once, values)
    return own.iloc[np.arange(len(index)) % max(len(once), 1)].set_axis(index)


def numbers_by_row(index: pd.Index, name: str, values: Any, real: tuple[float, ...] = ()) -> Floats:
    """With any no-data code blanked, but for values that are known to be `real`."""
    table, types = (
        pd.DataFrame({name: by_row(index, values).array}, index),
        {name: ColumnType("number")},
    )
    table = without_fill_values(table, types, {name: real}, certain=True)[0]
    return numbers(conform(table, types), name, strict=True)
