"""The values of `covariates`, opened as layers."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._data.columns.cells import same_name
from cnngp_jax._data.covariates.layers import (
    Layer,
    PolygonLayer,
    RasterLayer,
    SeveralValues,
    Use,
    Wanted,
    table_layer,
)
from cnngp_jax._data.covariates.series import Series
from cnngp_jax._data.covariates.stack import Covariates
from cnngp_jax._data.places.frames import as_table, is_time
from cnngp_jax._data.places.space import Space
from cnngp_jax._io.reading.formats import format_of
from cnngp_jax._io.reading.gis import NoGeometries, open_if_raster, read_features
from cnngp_jax._io.reading.origins import split_band
from cnngp_jax._io.reading.rasters import FileCells
from cnngp_jax._io.reading.tables import read_file
from cnngp_jax._predict.regions import is_polygons


def open_covariates(
    given: Mapping[str, Any] | None,
    used: Mapping[str, Use],
    space: Space,
    missing: Sequence[str],
    time: str | None = None,
) -> Covariates:
    if len(space.coords) < 2:
        raise ValueError("covariates need two coordinates, east and north.")
    layers = {}
    for name, source in (given or {}).items():
        classes = any(same_name(name, other) for other in used if used[other] == Use.CLASSES)
        try:
            layers[name] = _open(source, Wanted(name, None, classes, missing, time), space)
        except (ValueError, TypeError, RuntimeError, OSError) as error:
            kind = type(error) if type(error) in (TypeError, FileNotFoundError) else ValueError
            reason = str(error.__cause__ or error if isinstance(error, OSError) else error)
            raise kind(f"Cannot use the covariate {name!r}: {reason.rstrip('.')}.") from error
    return Covariates(layers, used, space, time)


def _open(source: Any, wanted: Wanted, space: Space) -> Layer:
    if isinstance(source, dict):
        return _series(source, wanted, space)
    source, band = split_band(source)
    wanted = wanted._replace(band=band or wanted.band)
    if isinstance(source, Path):
        if not source.exists():
            raise FileNotFoundError(f"there is no file {source}")
        kind = format_of(source)
        if kind == "gdal" and (raster := open_if_raster(source)):
            return RasterLayer(FileCells(raster, wanted, space.known_crs), space.ground_points)
        source = _read(source, wanted.band if kind == "netcdf" else None, wanted)
    if is_polygons(source) and not source.geom_type.dropna().eq("Point").all():
        return PolygonLayer(source, wanted, space)
    if isinstance(source, xr.DataArray) and wanted.band and source.ndim > 2:
        source, wanted = _band_of(source, wanted.band), wanted._replace(band=None)
    try:
        return table_layer(table := as_table(source), wanted, space)
    except SeveralValues:
        named = [name for name in table if same_name(str(name), wanted.time or "")]
        axes = named or [n for n, own in table.items() if is_time(own) and own.nunique() > 1]
        if len(axes) != 1 or table[axes[0]].nunique() < 2:
            raise
    return _series(dict(_times_of(table, axes[0])), wanted, space)


def _series(sources: dict[Any, Any], wanted: Wanted, space: Space) -> Layer:
    if wanted.time is None or not sources:
        raise ValueError(
            "it needs a layer for each time, and a fit with time (--time). Otherwise select one "
            "time, so that it has not several values at one place"
        )
    return Series(
        pd.Series(list(sources)), [_open(each, wanted, space) for each in sources.values()]
    )


def _times_of(cube: pd.DataFrame, axis: Hashable) -> Iterator[tuple[Any, pd.DataFrame]]:
    attrs = cube.attrs | {
        "axes": {n: a for n, a in cube.attrs.get("axes", {}).items() if n != axis}
    }
    for time, rows in cube.groupby(cube[axis].to_numpy()):
        rows = rows.drop(columns=axis)
        rows = rows.droplevel(axis) if axis in rows.index.names else rows
        rows.attrs = attrs
        yield time, rows


def _band_of(stack: xr.DataArray, band: str) -> xr.DataArray:
    """Of rioxarray's stack, by its number or its description."""
    names = [str(name) for name in np.ravel(stack.attrs.get("long_name", []))]
    for steps in (names, list(map(str, stack[stack.dims[0]].to_numpy()))):
        if band in steps and len(steps) == len(stack):
            return stack[steps.index(band)]
    raise ValueError(f"it has no band {band!r} along {stack.dims[0]!r}")


def _read(path: Path, layer: str | None, wanted: Wanted) -> Any:
    """Features keep their shapes."""
    with suppress(NoGeometries, ImportError):
        return read_features(path, layer)
    return read_file(path, None, None, wanted.missing, layer)
