"""Results by region, joined to their polygons in a GeoPackage."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from cnngp_jax._io.atomic import replacing

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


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
