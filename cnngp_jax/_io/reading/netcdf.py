"""netCDF and HDF5, decoded by the CF conventions."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._data.places.cf import grid_mappings
from cnngp_jax._data.places.frames import as_table
from cnngp_jax._io.reading import limits
from cnngp_jax._io.reading.fill_values import stored_gaps
from cnngp_jax._runtime.types import Bools, Floats

if TYPE_CHECKING:
    import h5py

_CHOOSE = "choose one with layer (--layer)"


def read_netcdf(path: Path, layer: str | None, missing: Sequence[str]) -> pd.DataFrame:
    """`layer` names a variable, a group, or a variable as group/name."""
    with warnings.catch_warnings():
        # These tell how fill values and calendars are decoded, which is as it should be.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        group, name = _choose(path, layer)
        with _open(path, group) as stored:
            stored = _only(stored, name) if name else stored
            _require_size(stored)
            grid = _decoded(stored.load(), missing)
    try:
        return as_table(grid)
    except ValueError as error:
        names = [str(key) for key, values in grid.data_vars.items() if values.ndim]
        if len(names) < 2:
            raise
        raise ValueError(f"{error} Of the variables {names[:20]}, {_CHOOSE}") from None


def _is_classic(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(3) == b"CDF"


def _open(path: Path, group: str) -> xr.Dataset:
    """Nothing is loaded yet, not even the axes."""
    options: dict[str, Any] = {"engine": "h5netcdf", "group": group or None, "phony_dims": "sort"}
    options = {"engine": "scipy"} if _is_classic(path) else options
    return xr.open_dataset(path, decode_cf=False, create_default_indexes=False, **options)


def _choose(path: Path, layer: str | None) -> tuple[str, str | None]:
    """The group, and any single variable in it."""
    if _is_classic(path):
        return "", layer
    import h5py

    arrays: list[str] = []
    with h5py.File(path) as file:
        file.visititems(lambda name, item: arrays.append(name) if _holds_values(item) else None)
    groups = sorted({name.rpartition("/")[0] for name in arrays}) or [""]
    if layer and layer.strip("/") in groups:
        return layer.strip("/"), None
    if layer and "/" in layer:
        return layer.strip("/").rpartition("/")[::2]
    if groups[0] and len(groups) > 1:
        raise ValueError(f"it has the groups {groups[:20]}; {_CHOOSE}")
    return groups[0], layer


def _holds_values(item: "h5py.Dataset | h5py.Group") -> bool:
    return bool(getattr(item, "shape", None)) and not item.is_scale


def _only(grid: xr.Dataset, name: str) -> xr.Dataset:
    """The variable with its coordinates and its CRS."""
    if name not in grid.variables:
        raise ValueError(f"it has no variable {name!r}; of {list(grid.data_vars)[:20]}, {_CHOOSE}")
    wanted = [name, *str(grid[name].attrs.get("coordinates", "")).split(), *grid_mappings(grid)]
    return grid[[key for key, values in grid.variables.items() if key in wanted or not values.ndim]]


def _require_size(grid: xr.Dataset) -> None:
    remedy = "crop or coarsen it, or choose one variable with layer (--layer)"
    cells = max((math.prod(values.shape) for values in grid.variables.values()), default=0)
    limits.require_at_most(cells, limits.MAX_GRID_CELLS, "cells", remedy)
    row_bytes = sum(values.dtype.itemsize for values in grid.variables.values() if values.ndim)
    limits.require_memory(cells * row_bytes, f"{cells:,} cells", remedy)


def _decoded(stored: xr.Dataset, missing: Sequence[str]) -> xr.Dataset:
    grid = xr.decode_cf(stored, decode_times=False, decode_timedelta=False).load()
    variables = {}
    for name, values in grid.variables.items():
        if values.ndim and values.dtype.kind in "iuf" and name not in grid.dims:
            gaps = _gaps(str(name), stored.variables[name], values.to_numpy(), missing)
            if gaps.any():
                values = values.copy(data=np.where(gaps, np.nan, values.to_numpy()))
        variables[name] = _with_times(values)
    coords = {name: variables.pop(name) for name in grid.coords}
    return xr.Dataset(variables, coords, grid.attrs)


def _gaps(name: str, variable: xr.Variable, decoded: Floats, missing: Sequence[str]) -> Bools:
    attrs, stored = variable.attrs, variable.to_numpy()
    unsigned = stored.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    stored = stored.astype(f"u{stored.itemsize}") if unsigned else stored
    packed = np.any(attrs.get("scale_factor", 1) != 1) or np.any(attrs.get("add_offset", 0) != 0)
    gaps = np.isnan(decoded)
    valid = np.ravel(attrs.get("valid_range", []))
    low, high = valid if len(valid) == 2 else (attrs.get("valid_min"), attrs.get("valid_max"))
    for limit, beyond in ((low, np.less), (high, np.greater)):
        limit = np.asarray(limit)
        if limit.dtype.kind not in "iuf":
            continue
        if unsigned and limit.dtype.kind == "i" and limit < 0:
            limit = limit.astype(stored.dtype)
        # By CF a limit is in stored units, but a float over packed integers is in real ones.
        real = packed and limit.dtype.kind == "f" and stored.dtype.kind != "f"
        values = decoded if real else stored
        gaps |= beyond(values, limit.astype(values.dtype) if values.dtype.kind == "f" else limit)
    # xarray misses a float32 variable's code if that is given as float64, or as text.
    declared = [str(code) for code in np.ravel(attrs.get("missing_value", []))]
    return stored_gaps(name, stored, gaps, [*missing, *declared], bool(packed))


def _with_times(values: xr.Variable) -> xr.Variable:
    """Times in units that no calendar defines, such as months, stay numbers."""
    try:
        alone = xr.Dataset({"values": values.to_base_variable()})
        return (
            xr.decode_cf(
                alone, mask_and_scale=False, concat_characters=False, decode_timedelta=False
            )
            .load()
            .variables["values"]
        )
    except (ValueError, OverflowError):
        return values
