"""Values that the user gives for the rows of a prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._inputs.columns.column_types import ColumnType
from cnngp_jax._inputs.columns.no_data import coded_rows
from cnngp_jax._inputs.columns.schema import conform
from cnngp_jax._inputs.columns.table import numbers
from cnngp_jax._types import Floats


def by_row(index: pd.Index, values: Any) -> pd.Series:
    """A Series or a DataArray is matched by its index, and anything else by position."""
    if isinstance(values, xr.DataArray) and set(values.dims) == set(index.names):
        values = values.transpose(*index.names).to_series()
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise ValueError(f"Expected one value a row, not the columns {list(values)[:10]}.")
        values = values.iloc[:, 0]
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
    shape, outer = np.squeeze(values).shape, index.get_level_values(0)
    if len(shape) > 1 and index.nlevels > 1 and outer.nunique() not in (1, shape[0]):
        raise ValueError(
            f"The first axis of the values must run along {outer.name!r}, which has "
            f"{outer.nunique():,} steps, but their shape is {shape}."
        )
    return pd.Series(np.ravel(values))


def for_every_time(values: Any, once: pd.Index | None, index: pd.Index) -> Any:
    """Where the rows `once` were repeated to make `index`, values for them are repeated too."""
    if once is None or np.ndim(values) == 0:
        return values
    if isinstance(values, xr.DataArray):
        for_all = index.names[0] in values.dims
    elif isinstance(values, pd.Series | pd.DataFrame):
        for_all = values.index.nlevels == index.nlevels > once.nlevels
    else:
        for_all = np.size(values) == len(index)
    if for_all:
        return values
    own = by_row(once, values)
    return own.iloc[np.arange(len(index)) % max(len(once), 1)].set_axis(index)


def numbers_by_row(
    index: pd.Index, name: str, values: Any, missing: Sequence[str], real: Sequence[float] = ()
) -> Floats:
    """With any no-data code blanked, but for values that are known to be `real`."""
    given = pd.Series(by_row(index, values).array, index, name=name)
    table = given.mask(coded_rows(given, missing, real)).to_frame()
    return numbers(conform(table, {name: ColumnType("number")}), name, strict=True)
