"""Rasters through rasterio: a whole file as a table, or one band a window at a time."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import same_name
from cnngp_jax._data.columns.no_data import declared, find_codes, is_coded, numeric_codes
from cnngp_jax._data.covariates.layers import Wanted
from cnngp_jax._data.covariates.rasters import Weighted, weighted
from cnngp_jax._data.places.frames import located
from cnngp_jax._data.places.grids import Grid, Window
from cnngp_jax._io.reading import limits
from cnngp_jax._io.reading.fill_values import stored_gaps
from cnngp_jax._runtime.types import Bools, Floats, Ints, import_extra, notice

if TYPE_CHECKING:
    from rasterio import DatasetReader

_WEB_DRIVERS = {
    *("WMS", "WMTS", "WCS", "HTTP", "OGCAPI", "STACIT", "STACTA", "PLMOSAIC", "EEDAI", "DAAS"),
}
_CACHE_BYTES = 2**27  # GDAL would keep blocks until they fill a twentieth of the memory.
_KEEP_CRS_BESIDE = ("AAIGrid", "EHdr", "SAGA")
if TYPE_CHECKING:
    from rasterio import DatasetReader

_GLANCE, _GLANCES = 64, 8  # cells along a side, and windows along the raster's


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


class FileCells:
    def __init__(self, raster: "DatasetReader", wanted: Wanted, crs: str | None) -> None:
        """The covariate's name may choose the band. `crs` serves if the file states none."""
        name, band, classes, missing, _ = wanted
        require_real(raster, Path(raster.name).name)
        self._raster, self._band, self._lock = raster, _choose_band(raster, name, band), Lock()
        self._name, self._classes, self._missing = name, classes, missing
        self._declared = numeric_codes(declared(missing, name))
        self._codes = self._declared.tolist()
        self._scale, self._offset = raster.scales[self._band], raster.offsets[self._band]
        self.grid = Grid(tuple(map(float, raster.transform[:6])), raster.shape)
        self.crs: str | None = raster.crs.to_wkt() if raster.crs else crs
        # Glances at the cells themselves, and not at overviews, which blur codes into values,
        # tell what is usual. The odd values of a window then stand out.
        self._range: list[float] = []
        starts = [
            np.unique(np.linspace(0, max(n - _GLANCE, 0), _GLANCES, dtype=int))
            for n in raster.shape
        ]
        windows = (Window(i, j, i + _GLANCE, j + _GLANCE) for i, j in product(*starts))
        seen = np.concatenate([self._band_in(w.within(raster.shape)).compressed() for w in windows])
        if (seen := seen[~self._coded(seen)]).size and not classes:
            self._range = [float(seen.min()), float(seen.max())]

    def read(self, window: Window) -> Weighted:
        stored = self._band_in(window)
        gaps = np.ma.getmaskarray(stored).copy()
        gaps[~gaps] = self._coded(stored.compressed())
        values = np.where(gaps, np.nan, stored.data.astype(np.float64)) * self._scale + self._offset
        return weighted(np.where(is_coded(values, self._declared), np.nan, values))

    def _band_in(self, window: Window) -> np.ma.MaskedArray:
        with self._lock, careful_gdal():
            try:
                stored, gaps = read_band(self._raster, self._band, window=window.ranges)
            except OSError as error:
                raise OSError(
                    f"Cannot read {self._raster.name}: {error.__cause__ or error}"
                ) from error
        return np.ma.array(stored, mask=gaps | ~np.isfinite(stored))

    def _coded(self, stored: Floats | Ints) -> Bools:
        with self._lock:
            coded = is_coded(stored, self._codes)
            found = find_codes(stored[~coded], self._range, self._classes)
            for code in found.settled(self._name, self._missing):
                notice(f"The raster of {self._name!r} has values of {code:.7g}, which are no data.")
                self._codes.append(code)
                coded |= stored == code
        return coded


def _choose_band(raster: "DatasetReader", name: str, band: str | None) -> int:
    names = [text or f"band_{k}" for k, text in enumerate(raster.descriptions, 1)]
    named = [k for k, text in enumerate(names) if same_name(text, band or name)]
    own = [k for k, role in enumerate(raster.colorinterp) if role.name != "alpha"]
    if number := re.fullmatch(r"(?:band_)?(\d+)", band or ""):
        named = named or [k for k in range(raster.count) if k + 1 == int(number[1])]
    if len(chosen := own if band is None and len(own) == 1 else named) == 1:
        return chosen[0]
    raise ValueError(
        f"it has the bands {names[:20]}; choose one by its name or number, as in "
        f"'{Path(raster.name).name}:1'"
    )
