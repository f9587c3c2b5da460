"""Rasters, through rasterio."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cnngp_jax._inputs.places.frames import located
from cnngp_jax._io.reading import limits
from cnngp_jax._io.reading.fill_values import stored_gaps
from cnngp_jax._types import Bools, Floats, Ints, import_extra, notice

if TYPE_CHECKING:
    from rasterio import DatasetReader

_WEB_DRIVERS = {
    *("WMS", "WMTS", "WCS", "HTTP", "OGCAPI", "STACIT", "STACTA", "PLMOSAIC", "EEDAI", "DAAS"),
}
_CACHE_BYTES = 2**27  # GDAL would keep blocks until they fill a twentieth of the memory.
_KEEP_CRS_BESIDE = ("AAIGrid", "EHdr", "SAGA")


@contextmanager
def careful_gdal(**more: object) -> Iterator[Any]:
    # No name is allowed, so that a mosaic within a mosaic cannot reach the network either.
    settings = {"CPL_VSIL_CURL_ALLOWED_FILENAME": "none", "GDAL_CACHEMAX": _CACHE_BYTES}
    with import_extra("rasterio", "gis").Env(**settings, **more) as gdal:
        yield gdal


@contextmanager
def _quietly() -> Iterator[None]:
    errors = import_extra("rasterio", "gis").errors
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", errors.NotGeoreferencedWarning)
        warnings.simplefilter("ignore", errors.NodataShadowWarning)
        yield


def open_raster(path: Path) -> "DatasetReader | None":
    """None if GDAL knows no such raster format."""
    rasterio = import_extra("rasterio", "gis")
    with careful_gdal() as gdal, _quietly():
        refused = _WEB_DRIVERS if _is_bare_xyz(path) else {*_WEB_DRIVERS, "XYZ"}
        drivers = [name for name in gdal.drivers() if name not in refused]
        try:
            return rasterio.DatasetReader(path.absolute(), driver=drivers)
        except rasterio.RasterioIOError as error:
            if re.search("not recognized as|Is a directory", str(error)):
                return None
            raise


def read_raster(path: Path, layer: str | None, missing: Sequence[str]) -> pd.DataFrame | None:
    """A row per cell: `x`, `y`, and each band under its description, else `band_1` and so on."""
    if (raster := open_raster(path)) is None:
        return None
    rasterio = import_extra("rasterio", "gis")
    with careful_gdal(), _quietly(), raster:
        part = _choose_part(raster, layer)
        try:
            if part is None:
                return _table(raster, path.name, missing)
            with rasterio.open(part) as chosen:
                return _table(chosen, path.name, missing)
        except rasterio.RasterioIOError as error:
            raise ValueError(str(error.__cause__ or error)) from error


def read_band(raster: "DatasetReader", band: int, **part: Any) -> tuple[Floats | Ints, Bools]:
    """The values as stored, and those that are declared to be no data. Bands count from 0."""
    read = raster.read(band + 1, masked=True, **part)
    gaps = np.ma.getmaskarray(read)
    if (no_data := raster.nodatavals[band]) is not None:
        gaps = gaps | (read.data == no_data)  # A mask takes the place of this value in GDAL.
    alphas = [i for i, role in enumerate(raster.colorinterp) if role.name == "alpha"]
    # GDAL heeds an alpha band only in grey and colour pictures. A no-data value overrides it, and
    # so does a mask, since GDAL calls any fourth band of bytes alpha.
    if alphas and band not in alphas and raster.mask_flag_enums[band][0].name == "all_valid":
        gaps = gaps | (raster.read(alphas[0] + 1, **part) == 0)
    return read.data, gaps


def require_real(raster: "DatasetReader", file_name: str) -> None:
    """Real in its numbers, and with a notice if it has no real place."""
    if any(dtype.startswith("complex") for dtype in raster.dtypes):
        raise ValueError("it holds complex numbers; convert them to amplitudes")
    _point_out_lost_place(raster, file_name)


def _is_bare_xyz(path: Path) -> bool:
    """GDAL would take any table of numbers on a grid for this, and drop its other columns."""
    if path.suffix.lower() != ".xyz":
        return False
    with path.open("rb") as file:
        return bool(re.fullmatch(rb"[ \t]*(?:-?\d[\d.eE+-]*[\s,;]+){3}", file.readline(200)))


def _choose_part(raster: "DatasetReader", layer: str | None) -> str | None:
    tags = raster.tags(ns="SUBDATASETS")
    parts = [name for key, name in tags.items() if key.endswith("_NAME")]
    named = {part.rpartition(":")[2].strip('"/'): part for part in parts}
    if layer in named:
        return named[layer]
    if raster.count and not (layer and named):
        return None
    if len(parts) == 1 and not layer:
        return parts[0]
    raise ValueError(f"it has the rasters {list(named)[:20]}; choose one with layer (--layer)")


def _table(raster: "DatasetReader", file_name: str, missing: Sequence[str]) -> pd.DataFrame:
    size = raster.width * raster.height * raster.count
    limits.require_at_most(size, limits.MAX_RASTER_VALUES, "values", "crop or coarsen it")
    require_real(raster, file_name)
    row, column = np.arange(raster.height)[:, None] + 0.5, np.arange(raster.width) + 0.5
    a, b, c, d, e, f = transform = tuple(map(float, raster.transform[:6]))
    columns = {"x": (a * column + b * row + c).ravel(), "y": (d * column + e * row + f).ravel()}
    for band, description in enumerate(raster.descriptions):
        name = re.sub(r"\s+", " ", description or "").strip()
        name = name if name and name not in columns else f"band_{band + 1}"
        stored, declared = read_band(raster, band)
        stored, declared = stored.ravel(), declared.ravel()
        scale, offset = raster.scales[band], raster.offsets[band]
        gaps = stored_gaps(name, stored, declared, missing, (scale, offset) != (1, 0))
        columns[name] = np.where(gaps, np.nan, stored.astype(np.float64)) * scale + offset
    table = pd.DataFrame(columns, copy=False)
    table.attrs["grid"] = {"transform": transform, "shape": (raster.height, raster.width)}
    if _lost_prj(raster):
        table.attrs["lost_prj"] = True
    return located(table, ("x", "y"), raster.crs.to_wkt() if raster.crs else None)


def _point_out_lost_place(raster: "DatasetReader", file_name: str) -> None:
    if raster.transform.is_identity:
        tied = raster.gcps[0] or raster.rpcs or raster.tags(ns="GEOLOCATION")
        remedy = (
            "Warp it to a grid (gdalwarp)"
            if tied
            else "Georeference it, or restore its world file,"
        )
        notice(
            f"{file_name} has no georeferenced grid, so x and y are cell numbers and not "
            f"coordinates. {remedy} before you use it with other data."
        )
    elif _lost_prj(raster):
        point_out_lost_prj(file_name)


def _lost_prj(raster: "DatasetReader") -> bool:
    return not raster.crs and raster.driver in _KEEP_CRS_BESIDE


def point_out_lost_prj(file_name: str) -> None:
    notice(
        f"{file_name} has no .prj file beside it, so its CRS is unknown and its coordinates are "
        "taken as they stand. Restore that file if they are degrees or differ from your other data."
    )
