"""The rows to predict at: a table, or the cells of the first of `covariates`, less any `mask`."""

import os
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.no_data import spellings, without_codes
from cnngp_jax._data.covariates.layers import Use
from cnngp_jax._data.covariates.stack import Covariates, require_focal_means
from cnngp_jax._data.places.frames import as_table, cell_table
from cnngp_jax._data.places.grids import Grid
from cnngp_jax._data.places.places import find_raster, read_places
from cnngp_jax._data.regions.cell_shares import PolygonsOnGrid
from cnngp_jax._data.regions.coverage import outside
from cnngp_jax._data.regions.polygons import read_polygons
from cnngp_jax._io.reading.covariate_sources import open_covariates
from cnngp_jax._io.reading.gis import read_polygon_file
from cnngp_jax._model.observations import used_columns
from cnngp_jax._options import PredictOptions
from cnngp_jax._parts.settling import has_covariates, own_columns
from cnngp_jax._parts.single import Single
from cnngp_jax._predict.kriging import BLOCK_SIZE
from cnngp_jax._predict.new_rows import SKIPPED
from cnngp_jax._predict.regions import is_polygons
from cnngp_jax._predict.sheet import Sheet
from cnngp_jax._predict.stream import Settings
from cnngp_jax._predict.windows import Canvas
from cnngp_jax._runtime.types import silenced

MAX_CELLS_HELD = 20_000_000
_ON_CENTER, _SPARSEST = 1e-4, 4  # of a cell's side; cells a row
_ROWS_A_SITE = 25  # With fewer, most cells lie beside data and share no weights.


def screened(fitted: Single, options: PredictOptions) -> pd.DataFrame:
    """The new rows, with their codes for no data blanked."""
    table, known, used = as_table(options.data), dict[str, list[float]](), dict[str, Use]()
    for observations in (part.observations for part in fitted.parts.values()):
        table = observations.conform(table)
        used |= used_columns(observations.model)
        for name, values in observations.known_values().items():
            known[name] = known.get(name, []) + values
    classes = own_columns(dict.fromkeys(known, Use.AS_IT_IS) | used, options)
    return without_codes(table, classes, spellings(options.missing), known)[0]


class Repeated(NamedTuple):
    table: pd.DataFrame
    once: pd.Index | None  # of the rows, if they have been repeated at several times


def new_rows(fitted: Single, options: PredictOptions) -> Repeated | Canvas:
    """The rows to predict at, or a grid too large for that."""
    observations, mask = fitted.first.observations, _polygons(options.mask)
    space, used, covariates = observations.space, used_columns(observations.model), None
    if has_covariates(options):
        missing, time = spellings(options.missing), observations.model.time
        covariates = open_covariates(options.covariates, used, space, missing, time)
    if options.data is not None:
        table = screened(fitted, options)
    elif covariates is None:
        raise ValueError(
            "Give the rows to predict at, or covariates, whose first raster is mapped."
        )
    elif canvas := _canvas(fitted, covariates, mask, options.draws):
        return canvas
    else:
        table = _first_rows(covariates)
    masked = np.zeros(len(table), bool) if mask is None else outside(mask, table, space)
    once, repeated = table.index, partial(observations.timeline.repeated, times=options.times)
    if covariates is not None:
        table = repeated(table) if covariates.change else table
        table, gaps = covariates.added_to(table, stencil=options.data is None)
        gaps.without(masked := np.resize(masked, len(table))).notice(
            table.index, "They are left empty."
        )
        masked |= gaps.rows(len(table))
    if fitted.needs_covariates(options.target):
        require_focal_means(used, table)
    table = table.assign(**{SKIPPED: masked}) if masked.any() else table
    table = table if covariates and covariates.change else repeated(table)
    return Repeated(table, None if table.index.equals(once) else once)


def sheet_of_rows(fitted: Single, table: pd.DataFrame, settings: Settings) -> Sheet | None:
    """The grid, if the rows are so many of its cells that the lattice is the faster way."""
    observations, space = fitted.first.observations, fitted.first.observations.space
    many = len(table) > max(2 * BLOCK_SIZE, _ROWS_A_SITE * len(observations.sites))
    if not many or observations.timeline or len(space.coords) != 2:
        return None
    with silenced():
        places = read_places(space, observations.conform(table))
    raster = find_raster(places) if settings.joint else None
    if raster is None or list(raster.plane) != places.east_north:
        return None
    off_center = np.nanmax(np.abs(np.mod(raster.grid.offsets(places.plane), 1) - 0.5))
    if off_center > _ON_CENTER or np.prod(raster.grid.shape) > _SPARSEST * len(table):
        return None
    return _sheet(fitted, raster.grid, places.crs, settings.n_draws)


def _sheet(fitted: Single, grid: Grid, crs: str | None, draws: int) -> Sheet:
    fields = sum(len(part.geometries) for part in fitted.parts.values())
    return Sheet.of(
        grid, partial(fitted.first.observations.space.ground_points, crs=crs), fields * draws
    )


def _canvas(fitted: Single, covariates: Covariates, mask: Any, draws: int) -> Canvas | None:
    observations, (grid, crs) = (
        fitted.first.observations,
        (covariates.first.grid, covariates.first.crs),
    )
    space = observations.space
    if grid is None or np.prod(grid.shape) <= BLOCK_SIZE or observations.timeline:
        return None
    if len(space.coords) > 2:
        raise ValueError(f"A raster has no {space.coords[2]!r}. Give the rows to predict at.")
    own = crs or space.known_crs
    on_grid = None if mask is None else PolygonsOnGrid(read_polygons(mask, own), grid, own)
    return Canvas(_sheet(fitted, grid, crs, draws), crs, own, covariates, on_grid)


def _first_rows(covariates: Covariates) -> pd.DataFrame:
    layer = covariates.first
    if layer.rows is not None:
        rows = layer.rows.copy(deep=False)
        rows.attrs["chosen"] = True
        return rows
    if layer.grid is None:
        raise ValueError("Polygons have no cells to map. Put a raster first, or give the rows.")
    if (count := np.prod(layer.grid.shape)) > MAX_CELLS_HELD:
        raise ValueError(
            f"The first raster has {count:,} cells, and a fit with time maps at most "
            f"{MAX_CELLS_HELD:,}. Put a coarser raster first."
        )
    return cell_table(layer.grid, layer.grid.whole, layer.crs)


def _polygons(mask: Any) -> Any:
    if isinstance(mask, str | os.PathLike):
        return read_polygon_file(Path(mask), None)
    if mask is not None and not is_polygons(mask):
        raise TypeError(f"mask must be polygons or a file of them, not {type(mask).__name__}.")
    return mask
