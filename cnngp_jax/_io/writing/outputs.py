"""Results as CSV, Parquet, netCDF or GeoTIFF, or joined to their polygons in a GeoPackage."""

import gzip
import json
import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import IO, TYPE_CHECKING

import pandas as pd

from cnngp_jax._data.places.places import Places
from cnngp_jax._io.atomic import by_way_of_memory, replacing, require_writable
from cnngp_jax._io.printout import is_saved_fit
from cnngp_jax._io.writing.chunks import SCALE, Output
from cnngp_jax._io.writing.geotiff import geotiff_layout, write_geotiff
from cnngp_jax._io.writing.netcdf import write_netcdf
from cnngp_jax._runtime.types import import_extra

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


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


def is_geopackage(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith(".gpkg")


def write_polygons(
    path: str | os.PathLike[str], polygons: "GeoDataFrame", table: pd.DataFrame, layer: str
) -> None:
    """A feature for each row of the table, whose first level of index is the polygons' own.

    The file's other layers stay.
    """
    if not polygons.index.is_unique:
        label = polygons.index.name
        polygons = polygons.set_geometry(polygons.make_valid()).rename_axis(None)
        polygons = polygons.dissolve(polygons.index.to_numpy(), dropna=False).rename_axis(label)
    features = polygons.loc[table.index.get_level_values(0)].reset_index(drop=True)
    results = table.reset_index(allow_duplicates=True).iloc[:, 1:]
    # A GeoPackage tells no capitals in names, and keeps `fid` for itself.
    taken = {"fid", *(str(name).casefold() for name in results)}
    features = features.rename(
        columns=lambda name: f"{name}_" if name.casefold() in taken else name
    )
    with replacing(path) as scratch:
        try:
            _copy_layers(Path(path).expanduser().resolve(), scratch)
            # GDAL would add an index as the file closes, and say nothing if that failed.
            features.join(results).to_file(
                scratch, driver="GPKG", layer=layer, engine="pyogrio", spatial_index=False
            )
        except (RuntimeError, sqlite3.Error) as error:
            raise OSError(f"Cannot write {path}: {error}. Nothing was changed.") from error


def _copy_layers(old: Path, new: Path) -> None:
    """SQLite's own copy, which has the changes that are still in a journal."""
    if not old.exists() or not old.stat().st_size:
        return
    with closing(sqlite3.connect(old)) as source, closing(sqlite3.connect(new)) as copy:
        source.execute("SELECT count(*) FROM gpkg_contents")  # A backup would wait for any lock.
        source.backup(copy)
    # The last connection to close removes the journal. It would corrupt a file put in its place.
    if any(old.with_name(old.name + end).exists() for end in ("-wal", "-shm")):
        raise RuntimeError("another program has it open, so close it there first")
