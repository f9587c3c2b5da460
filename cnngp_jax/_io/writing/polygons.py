"""Results by region, joined to their polygons in a GeoPackage."""

import os
from typing import TYPE_CHECKING

import pandas as pd

from cnngp_jax._io.atomic import replacing

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


def is_geopackage(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith(".gpkg")


def write_polygons(
    path: str | os.PathLike[str], polygons: "GeoDataFrame", table: pd.DataFrame
) -> None:
    """A feature for each row of the table, whose first level of index is the polygons' own."""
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
        features.join(results).to_file(scratch, driver="GPKG", layer="totals", engine="pyogrio")
