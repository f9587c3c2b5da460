"""`covariates` and `mask`, turned into the tables that fitting and prediction take."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cnngp_jax._fitting.record import FitRecord
from cnngp_jax._fitting.windows import Canvas
from cnngp_jax._geometry.grids import Grid
from cnngp_jax._inputs.columns.no_data import spellings, without_codes
from cnngp_jax._inputs.columns.table import same_name
from cnngp_jax._inputs.covariates.stack import Covariates, require_focal_means
from cnngp_jax._inputs.covariates.usage import Use, used_columns
from cnngp_jax._inputs.model import Model
from cnngp_jax._inputs.new_rows import SKIPPED
from cnngp_jax._inputs.places.crs import crs_name
from cnngp_jax._inputs.places.frames import as_table, cell_table
from cnngp_jax._inputs.places.layout import find_raster
from cnngp_jax._inputs.places.places import read_places
from cnngp_jax._inputs.places.space import find_space
from cnngp_jax._inputs.regions.cell_shares import PolygonsOnGrid
from cnngp_jax._inputs.regions.mask import outside
from cnngp_jax._inputs.regions.polygons import read_polygons
from cnngp_jax._inputs.regions.regions import is_polygons
from cnngp_jax._io.reading.covariate_sources import open_covariates
from cnngp_jax._io.reading.gis import read_polygon_file
from cnngp_jax._options import ModelOptions, PredictOptions
from cnngp_jax._prediction.plan import BLOCK_SIZE
from cnngp_jax._prediction.sheet import Sheet
from cnngp_jax._prediction.stream import Settings
from cnngp_jax._types import notice, silenced

Options = TypeVar("Options", bound=ModelOptions)
MAX_CELLS_HELD = 20_000_000
_ON_CENTER, _SPARSEST = 1e-4, 4  # of a cell's side; cells a row
_ROWS_A_SITE = 25  # With fewer, most cells lie beside data and share no weights.


def with_covariates(options: Options, model: Model) -> Options:
    """The same options, with the covariates as columns of the rows that have them all."""
    table, missing = options.data, spellings(options.missing)
    used, crs = used_columns(options.formula, model), options.crs
    if _has_covariates(options):
        with silenced():  # The fit will say it.
            space = find_space(table, options.coords, options.lonlat, crs)
        covariates = open_covariates(options.covariates, used, space, missing)
        stated = [layer.crs for layer in covariates.layers.values() if layer.crs]
        if stated and not space.known_crs:
            notice(
                f"The rows have no CRS, so they are taken to be in the covariates', "
                f"{crs_name(stated[0])!r}. If they are not, give crs (--crs)."
            )
            with silenced():
                space = find_space(table, options.coords, options.lonlat, crs := stated[0])
                covariates = open_covariates(options.covariates, used, space, missing)
        if covariates.unused:
            notice(f"The model does not use the covariates {covariates.unused}.")
        table, gaps = covariates.added_to(table)
        if (lacking := gaps.rows(len(table))).all() and len(table):
            raise ValueError(
                f"No row has every covariate: they {', or '.join(gaps)}. Check coords and crs; "
                "for degrees give crs='EPSG:4326'."
            )
        gaps.notice(table.index, "They are left out.")
        table = table[~lacking]
    require_focal_means(used, table)
    return replace(options, data=table, crs=crs, covariates=None)


def own_columns(used: Mapping[str, Use], options: ModelOptions | PredictOptions) -> dict[str, bool]:
    """Those that no covariate replaces, and whether each holds classes."""
    given = list(options.covariates or ()) if _has_covariates(options) else []
    own = (name for name in used if not any(same_name(name, each) for each in given))
    return {name: used[name] == Use.CLASSES for name in own}


def screened(record: FitRecord, options: PredictOptions) -> pd.DataFrame:
    """The new rows, with their codes for no data blanked."""
    table, known, used = as_table(options.data), dict[str, list[float]](), dict[str, Use]()
    for observations in (part.observations for part in record.parts.values()):
        table = observations.conform(table)
        used |= used_columns(observations.formula, observations.model)
        for name, values in observations.known_values().items():
            known[name] = known.get(name, []) + values
    classes = own_columns(dict.fromkeys(known, Use.AS_IT_IS) | used, options)
    return without_codes(table, classes, spellings(options.missing), known)[0]


def new_rows(record: FitRecord, options: PredictOptions) -> pd.DataFrame | Canvas:
    """The rows to predict at, or a grid too large for that."""
    observations, mask = record.observations, _polygons(options.mask)
    space, used = observations.space, used_columns(observations.formula, observations.model)
    if options.data is None and not _has_covariates(options):
        raise ValueError(
            "Give the rows to predict at, or covariates, whose first raster is mapped."
        )
    table, skipped = None if options.data is None else screened(record, options), None
    if _has_covariates(options):
        covariates = open_covariates(options.covariates, used, space, spellings(options.missing))
        given = table is not None
        if table is None and (canvas := _canvas(record, covariates, mask, options.draws)):
            return canvas
        table = _first_rows(covariates) if table is None else table
        table, gaps = covariates.added_to(table, stencil=not given)
        skipped = gaps.rows(len(table))
    assert table is not None
    masked = np.zeros(len(table), bool) if mask is None else outside(mask, table, space)
    if skipped is not None:
        gaps.without(masked).notice(table.index, "They are left empty.")
        masked |= skipped
    if options.target in ("y", "signal", "presence", "positive"):
        require_focal_means(used, table)
    return table.assign(**{SKIPPED: masked}) if masked.any() else table


def sheet_of_rows(record: FitRecord, table: pd.DataFrame, settings: Settings) -> Sheet | None:
    """The grid, if the rows are so many of its cells that the lattice is the faster way."""
    observations, space = record.observations, record.observations.space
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
    return _sheet(record, raster.grid, places.crs, settings.n_draws)


def _sheet(record: FitRecord, grid: Grid, crs: str | None, draws: int) -> Sheet:
    fields = sum(len(part.geometries) for part in record.parts.values())
    return Sheet.of(grid, partial(record.observations.space.ground_points, crs=crs), fields * draws)


def _canvas(record: FitRecord, covariates: Covariates, mask: Any, draws: int) -> Canvas | None:
    observations, (grid, crs) = record.observations, (covariates.first.grid, covariates.first.crs)
    space = observations.space
    if grid is None or np.prod(grid.shape) <= BLOCK_SIZE or observations.timeline:
        return None
    if len(space.coords) > 2:
        raise ValueError(f"A raster has no {space.coords[2]!r}. Give the rows to predict at.")
    own = crs or space.known_crs
    on_grid = None if mask is None else PolygonsOnGrid(read_polygons(mask, own), grid, own)
    return Canvas(_sheet(record, grid, crs, draws), crs, own, covariates, on_grid)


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


def _has_covariates(options: ModelOptions | PredictOptions) -> bool:
    given = options.covariates
    if not isinstance(given, Mapping | None) or not all(isinstance(n, str) for n in given or ()):
        raise TypeError("covariates must map names to rasters, as in {'ndvi': 'ndvi.tif'}.")
    return bool(given)


def _polygons(mask: Any) -> Any:
    if isinstance(mask, str | os.PathLike):
        return read_polygon_file(Path(mask), None)
    if mask is not None and not is_polygons(mask):
        raise TypeError(f"mask must be polygons or a file of them, not {type(mask).__name__}.")
    return mask
