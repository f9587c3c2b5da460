"""Tables of results as CSV, Parquet, netCDF or GeoTIFF, written a chunk at a time."""

import gzip
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import numpy as np
import pandas as pd

from cnngp_jax._io.atomic import replacing, require_writable
from cnngp_jax._io.grids import Grid, find_grid
from cnngp_jax._types import Array, import_extra

_ROWS_AT_ONCE = 100_000


class Output(NamedTuple):
    coords: pd.DataFrame  # a row for each row of the output
    crs: str | None
    values: Callable[[Array], pd.DataFrame]  # the result columns at some rows

    def chunks(self) -> Iterator[pd.DataFrame]:
        for start in range(0, max(1, len(self.coords)), _ROWS_AT_ONCE):
            rows = np.arange(start, min(start + _ROWS_AT_ONCE, len(self.coords)))
            values, coords = self.values(rows), self.coords.iloc[rows]
            coords = coords.rename(columns=lambda c, taken=values: f"{c}_" if c in taken else c)
            yield pd.concat([part.reset_index(drop=True) for part in (coords, values)], axis=1)


def require_format(path: str | os.PathLike[str], coords: pd.DataFrame | None) -> str:
    """Check a destination before the work is done. Maps need `coords`."""
    require_writable(path)
    formats = [".csv", ".csv.gz", ".parquet"] + ([] if coords is None else [".nc", ".tif", ".tiff"])
    suffix = next((suffix for suffix in formats if str(path).lower().endswith(suffix)), None)
    if suffix is None:
        raise ValueError(f"Cannot write {path}: its name must end in one of {', '.join(formats)}.")
    if suffix.startswith(".tif") and coords is not None:
        import_extra("rasterio", "gis")
        if find_grid(coords.to_numpy()) is None:
            raise ValueError(
                f"Cannot write {path}: a GeoTIFF needs one row a cell of a regular grid in two "
                "coordinates, and these rows are not that. Write .csv, .parquet or .nc instead."
            )
    return suffix


def write_output(path: str | os.PathLike[str], output: Output) -> None:
    suffix = require_format(path, output.coords)
    with replacing(path) as scratch:
        if suffix == ".nc":
            _write_netcdf(scratch, output)
        elif suffix.startswith(".tif"):
            _write_geotiff(scratch, output)
        else:
            _write_rows(scratch, suffix, output.chunks(), output.crs)


def write_table(path: str | os.PathLike[str], table: pd.DataFrame) -> None:
    suffix = require_format(path, None)
    with replacing(path) as scratch:
        _write_rows(scratch, suffix, iter([table]), None)


def _write_rows(path: Path, suffix: str, chunks: Iterator[pd.DataFrame], crs: str | None) -> None:
    if suffix == ".parquet":
        import pyarrow
        from pyarrow import parquet

        tables = (pyarrow.Table.from_pandas(chunk, preserve_index=False) for chunk in chunks)
        first = next(tables)
        schema = first.schema.with_metadata({"crs": crs} if crs else {})
        with parquet.ParquetWriter(path, schema) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)
        return
    opener: Callable[..., Any] = gzip.open if suffix.endswith(".gz") else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        for number, chunk in enumerate(chunks):
            for name in chunk.select_dtypes(exclude="number"):
                chunk = chunk.assign(**{name: chunk[name].astype(object).map(_inert)})
            chunk.rename(columns=_inert).to_csv(file, header=number == 0, index=False)


def _inert(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if risky else cell


def _strips(grid: Grid, output: Output) -> Iterator[tuple[int, Array]]:
    """The first row of each strip of the grid, and its values of shape (columns, rows, width)."""
    height = max(1, _ROWS_AT_ONCE // len(grid.x))
    order = np.argsort(grid.row, kind="stable")
    order = order[grid.row[order] >= 0]
    sorted_rows = grid.row[order]
    for top in range(0, len(grid.y), height):
        rows = order[slice(*np.searchsorted(sorted_rows, [top, top + height]))]
        values = output.values(rows).to_numpy().T
        strip = np.full((len(values), min(height, len(grid.y) - top), len(grid.x)), np.nan)
        strip[:, grid.row[rows] - top, grid.column[rows]] = values
        yield top, strip


def _write_geotiff(path: Path, output: Output) -> None:
    rasterio, grid = import_extra("rasterio", "gis"), find_grid(output.coords.to_numpy())
    assert grid is not None
    names, (dx, dy) = output.values(np.arange(0)).columns, grid.steps
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=len(grid.x),
        height=len(grid.y),
        count=len(names),
        dtype="float32",
        nodata=np.nan,
        crs=output.crs,
        transform=rasterio.Affine(dx, 0, grid.x[0] - dx / 2, 0, -dy, grid.y[0] + dy / 2),
        compress="deflate",
        bigtiff="if_safer",
    ) as raster:
        raster.descriptions = tuple(names)
        for top, strip in _strips(grid, output):
            raster.write(
                strip.astype(np.float32), window=((top, top + strip.shape[1]), (0, len(grid.x)))
            )


def _write_netcdf(path: Path, output: Output) -> None:
    """On its grid if the rows form one, else along a dimension `row`."""
    grid = find_grid(output.coords.to_numpy())
    with h5netcdf.File(path, "w") as file:

        def create(name: str, dimensions: tuple[str, ...]) -> Any:
            return file.create_variable(
                str(name).replace("/", "_"), dimensions, float, fillvalue=np.nan
            )

        if grid is None:
            file.dimensions = {"row": len(output.coords)}
            variables: list[Any] = []
            start = 0
            for chunk in output.chunks():
                variables = variables or [create(name, ("row",)) for name in chunk]
                for variable, name in zip(variables, chunk, strict=True):
                    variable[start : start + len(chunk)] = chunk[name].to_numpy()
                start += len(chunk)
        else:
            x, y = (str(name).replace("/", "_") for name in next(output.chunks()).columns[:2])
            file.dimensions = {y: len(grid.y), x: len(grid.x)}
            create(x, (x,))[:], create(y, (y,))[:] = grid.x, grid.y
            variables = [create(name, (y, x)) for name in output.values(np.arange(0))]
            for top, strip in _strips(grid, output):
                for variable, values in zip(variables, strip, strict=True):
                    variable[top : top + len(values)] = values
        if output.crs:
            file.create_variable("spatial_ref", (), np.int32).attrs["crs_wkt"] = output.crs
            for variable in variables:
                variable.attrs["grid_mapping"] = "spatial_ref"
