"""Tables of results as CSV, Parquet, netCDF or GeoTIFF, written a chunk at a time."""

import gzip
import json
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

import pandas as pd

from cnngp_jax._inputs.places.places import Places
from cnngp_jax._io.atomic import by_way_of_memory, replacing, require_writable
from cnngp_jax._io.saved.printout import is_saved_fit
from cnngp_jax._io.writing.chunks import SCALE, Output
from cnngp_jax._io.writing.geotiff import geotiff_layout, write_geotiff
from cnngp_jax._io.writing.netcdf import write_netcdf
from cnngp_jax._types import import_extra


def require_format(path: str | os.PathLike[str], places: Places | None, maps: bool = False) -> str:
    """Check a destination before the work is done. `maps` allows them before `places` are known."""
    require_writable(path)
    formats = [".csv", ".csv.gz", ".parquet"] + [".nc", ".tif", ".tiff"] * bool(maps or places)
    suffix = next((suffix for suffix in formats if str(path).lower().endswith(suffix)), None)
    if suffix is None:
        raise ValueError(f"Cannot write {path}: its name must end in one of {', '.join(formats)}.")
    if suffix == ".nc" and is_saved_fit(Path(path).expanduser()):
        raise ValueError(f"{path} is a saved fit. Write the map to another file.")
    if suffix.startswith(".tif") and places is not None:
        import_extra("rasterio", "gis")
        if geotiff_layout(places) is None:
            raise ValueError(
                f"Cannot write {path}: a GeoTIFF needs one row a cell of a regular grid in two "
                "coordinates, and these rows are not that. Write .csv, .parquet or .nc instead, "
                "or select one time if there are several."
            )
    return suffix


def write_output(path: str | os.PathLike[str], output: Output, inputs: Iterable[Path]) -> None:
    suffix = require_format(path, output.places)
    with replacing(path, inputs) as scratch:
        if suffix == ".nc":
            with by_way_of_memory(scratch) as image:
                write_netcdf(image, output)
        elif suffix.startswith(".tif"):
            write_geotiff(scratch, output)
        else:
            crs, coords = output.places.crs, list(map(output.name, output.places.east_north))
            # pandas puts the second entry back in the frame's attrs.
            attrs = json.dumps({"coords": coords, "crs": crs} if len(coords) == 2 else {})
            metadata = {"crs": crs, "PANDAS_ATTRS": attrs} if crs else {}
            metadata[SCALE] = output.scale
            _write_rows(scratch, suffix, output.chunks(), metadata)


def write_table(path: str | os.PathLike[str], table: pd.DataFrame) -> None:
    suffix = require_format(path, None)
    with replacing(path) as scratch:
        _write_rows(scratch, suffix, iter([table]), {})


def _write_rows(
    path: Path, suffix: str, chunks: Iterator[pd.DataFrame], metadata: dict[str, str]
) -> None:
    if suffix == ".parquet":
        import pyarrow
        from pyarrow import parquet

        tables = (pyarrow.Table.from_pandas(chunk, preserve_index=False) for chunk in chunks)
        first = next(tables)
        schema = first.schema.with_metadata(metadata)
        with parquet.ParquetWriter(path, schema) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)
        return
    opener: Callable[..., IO[str]] = gzip.open if suffix.endswith(".gz") else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        for number, chunk in enumerate(chunks):
            for name in chunk.select_dtypes(exclude="number"):
                chunk = chunk.assign(**{name: chunk[name].astype(object).map(_inert)})
            chunk.rename(columns=_inert).to_csv(file, header=number == 0, index=False)


def _inert(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if risky else cell
