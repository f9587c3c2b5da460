"""Parquet, Feather and vector files, and the choice between a vector file and a raster."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cnngp_jax._data.places.frames import as_table
from cnngp_jax._io.reading import limits
from cnngp_jax._io.reading.formats import identified
from cnngp_jax._io.reading.rasters import open_raster, point_out_lost_prj, read_raster
from cnngp_jax._runtime.types import import_extra, notice

_GEOMETRY_BYTES = 200
if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from rasterio import DatasetReader

LAYER_OPTION = "layer (--layer)"
_FEATURE_BYTES = 300
_REMOTE = (
    rb"<(?:GDAL_WMS|GDAL_WMTS|WCS_GDAL|OGRWFSDataSource|(?:\w+:)?W[FM]T?S_Capabilities)"
    rb"|<(?:SourceFilename|SourceDataset|SrcDataSource)[^>]*>[^<]*"
    rb"(?:(?:https?|ftp|s3|gs)://|/vsi(?:curl|s3|gs|az|adls|oss|swift|webhdfs))"
    rb'|"gdal_streamed_alg"'
)


def read_arrow(path: Path, kind: str) -> pd.DataFrame:
    """A GeoDataFrame if the file has geometry. `kind` is "parquet" or "feather"."""
    from pyarrow import dataset

    described = dataset.dataset(path, format=kind)
    has_geometry = b"geo" in (described.schema.metadata or {})
    rows = described.count_rows()
    # Arrow's copy of a row and pandas' exist at once.
    row_bytes = 2 * sum(map(_bytes_of, described.schema.types)) + has_geometry * _GEOMETRY_BYTES
    limits.require_memory(rows * row_bytes, f"{rows:,} rows", "keep fewer rows or columns")
    library = import_extra("geopandas", "gis") if has_geometry else pd
    return library.read_parquet(path) if kind == "parquet" else library.read_feather(path)


def _bytes_of(kind: pa.DataType) -> float:
    try:
        return kind.bit_width / 8
    except ValueError:  # Text and lists take at least an offset.
        return 4


class NoGeometries(ValueError):
    """A file may be sound, but holds no features."""


def read_features(path: Path, layer: str | None, option: str = LAYER_OPTION) -> "GeoDataFrame":
    """A GeoDataFrame. `option` is how the user names a layer."""
    with identified(Path(path), layer, option) as (path, kind, layer):
        features = None
        if kind in ("parquet", "feather"):
            features = read_arrow(path, kind)
        elif kind in ("gdal", "unknown"):
            _require_local(path)
            layers = _layers(path)
            features = _read_layer(path, layers, layer, option) if layers else None
    if not isinstance(features, import_extra("geopandas", "gis").GeoDataFrame):
        raise NoGeometries("it holds no geometries; give a vector file, such as a GeoPackage")
    return features


def read_polygon_file(path: Path, layer: str | None) -> "GeoDataFrame":
    if not (path := path.expanduser()).exists():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        return read_features(path, layer, "--polygon-layer")
    except (RuntimeError, ValueError) as error:
        raise ValueError(f"Cannot read {path}: {error}") from None


def read_with_gdal(path: Path, layer: str | None, missing: Sequence[str]) -> pd.DataFrame | None:
    """None if GDAL does not know the format."""
    _require_local(path)
    layers = _layers(path)
    # A GeoPackage may hold rasters as well as layers, or beside mere tables.
    if not (layer in layers if layer else any(layers.values())):
        raster = read_raster(path, layer, missing)
        if raster is not None or not layers:
            return raster
    return as_table(_read_layer(path, layers, layer, LAYER_OPTION))


def open_if_raster(path: Path) -> "DatasetReader | None":
    """None for a vector file, or one of several rasters."""
    _require_local(path)
    raster = None if any(_layers(path).values()) else open_raster(path)
    return raster if raster and raster.count else None


def _require_local(path: Path) -> None:
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(2**22)
        if start.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in b"<{" and re.search(_REMOTE, start):
            raise ValueError("it points to data on a server; download those, and read the copy")


def _layers(path: Path) -> dict[str, bool]:
    """Whether each layer has geometry. There are none if this is no vector file."""
    pyogrio = import_extra("pyogrio", "gis")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Any that matter come again when a layer is read.
            found = pyogrio.list_layers(path.absolute())
    except pyogrio.errors.DataSourceError as error:
        if ".shx" in str(error):
            raise ValueError("a shapefile needs its .shx and .dbf files beside it") from error
        if re.search("not recognized as|Is a directory", str(error)):
            return {}
        raise
    return {name: geometry is not None for name, geometry in found}


@contextmanager
def _whatever_the_ending() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*non conformant file extension")
        yield


@_whatever_the_ending()
def _read_layer(
    path: Path, layers: dict[str, bool], layer: str | None, option: str
) -> pd.DataFrame:
    geopandas, pyogrio = import_extra("geopandas", "gis"), import_extra("pyogrio", "gis")
    path = path.absolute()
    # GDAL would write a schema beside a GML file, or fetch the one that it names.
    is_gml = path.suffix.lower() in (".gml", ".xml")
    options = {"WRITE_GFS": "NO", "DOWNLOAD_SCHEMA": "NO"} if is_gml else {}

    def described(name: str) -> dict[str, Any]:
        return pyogrio.read_info(path, layer=name, force_feature_count=True, **options)

    if path.is_file() and path.suffix.lower() in (".geojson", ".json", ".kml", ".gpx", ".gml"):
        limits.require_memory(path.stat().st_size, "features", "keep only those that you need")
    names = [name for name in layers if layers[name]] or list(layers)
    if layer is None and len(names) > 1:
        names = [name for name in names if described(name)["features"]] or names
        # A GPX file lists each line once whole, and once as its points.
        names = [
            name
            for name in names
            if f"{name.removesuffix('s')}_points" not in names or path.suffix.lower() != ".gpx"
        ]
    if layer not in layers and (layer is not None or len(names) != 1):
        raise ValueError(f"it has the layers {names}; choose one with {option}")
    layer = layer or names[0]
    about = described(layer)
    count, size = about["features"], _FEATURE_BYTES + 8 * len(about["fields"])
    limits.require_memory(count * size, f"{count:,} features", "keep only those that you need")
    features = geopandas.read_file(path, layer=layer, engine="pyogrio", **options)
    return _with_true_crs(features, about["driver"], path.name) if layers[layer] else features


def _with_true_crs(features: "GeoDataFrame", driver: str, file_name: str) -> "GeoDataFrame":
    if features.crs is None:
        if driver == "ESRI Shapefile":
            point_out_lost_prj(file_name)
            features.attrs["lost_prj"] = True
        return features
    # GeoJSON without a CRS counts as degrees, whatever its numbers are.
    assumed = "JSON" in driver and features.crs.is_geographic and len(features)
    if assumed and np.any(np.abs(features.total_bounds) > [360, 90.001, 360, 90.001]):
        notice(
            f"{file_name} should be in degrees, but its coordinates are too large, so its CRS "
            "is unknown and they are taken as they stand. Save it with its CRS to be sure."
        )
        return features.set_crs(None, allow_override=True)
    return features
