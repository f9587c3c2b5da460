"""The values of `covariates`, opened as layers."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cnngp_jax._inputs.columns.table import same_name
from cnngp_jax._inputs.covariates.layers import Layer, RasterLayer, table_layer
from cnngp_jax._inputs.covariates.stack import Covariates
from cnngp_jax._inputs.places.frames import as_table
from cnngp_jax._inputs.places.space import Space
from cnngp_jax._io.reading.formats import format_of
from cnngp_jax._io.reading.gis import open_if_raster
from cnngp_jax._io.reading.origins import split_band
from cnngp_jax._io.reading.raster_windows import FileCells
from cnngp_jax._io.reading.tables import read_file


def open_covariates(
    given: Mapping[str, Any] | None, used: Mapping[str, bool], space: Space
) -> Covariates:
    if len(space.coords) < 2:
        raise ValueError("covariates need two coordinates, east and north.")
    layers = {}
    for name, source in (given or {}).items():
        classes = any(same_name(name, other) for other in used if used[other])
        try:
            layers[name] = _open(name, *split_band(source), classes, space)
        except (ValueError, TypeError, RuntimeError, OSError) as error:
            kind = type(error) if type(error) in (TypeError, FileNotFoundError) else ValueError
            reason = str(error.__cause__ or error if isinstance(error, OSError) else error)
            raise kind(f"Cannot use the covariate {name!r}: {reason.rstrip('.')}.") from error
    return Covariates(layers, used, space)


def _open(name: str, source: Any, band: str | None, classes: bool, space: Space) -> Layer:
    if not isinstance(source, Path):
        return table_layer(as_table(source), name, band, space)
    if not source.exists():
        raise FileNotFoundError(f"there is no file {source}")
    kind = format_of(source)
    if kind == "gdal" and (raster := open_if_raster(source)):
        return RasterLayer(FileCells(raster, name, band, classes), space.ground_points)
    layer = band if kind == "netcdf" else None
    return table_layer(read_file(source, None, None, (), layer), name, band, space)
