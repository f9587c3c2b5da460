"""Results as a GeoTIFF."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cnngp_jax._data.places.grids import Grid
from cnngp_jax._data.places.places import Cube, Places, Raster, find_raster, raster_cube, stacked
from cnngp_jax._io.reading.rasters import careful_gdal
from cnngp_jax._io.writing.chunks import SCALE, Output
from cnngp_jax._runtime.types import import_extra

if TYPE_CHECKING:
    from rasterio.io import DatasetWriter

_MAX_LAYERS = 1000
_TILE = 256
_HEADER_BYTES = 4096


def geotiff_layout(places: Places) -> tuple[Raster, Cube] | None:
    raster = find_raster(places)
    if raster is None:
        return None
    # GDAL shows an xarray grid north up whichever way it is stored, so its map is written so.
    if places.source and "dims" in places.source.description and not raster.grid.rotated:
        raster = raster._replace(grid=raster.grid.north_up())
    varying = [name for name in places.further if places.labels[name].nunique() > 1]
    if not set(varying) <= set(places.axes):
        return None
    cube = stacked(raster_cube(raster, exact=False), places.labels[varying])
    return (raster, cube) if cube and np.prod(cube.shape[:-2]) <= _MAX_LAYERS else None


def write_geotiff(path: Path, output: Output) -> None:
    """A band for each column, and again for each step along any further axes."""
    layout = geotiff_layout(output.places)
    assert layout is not None
    (raster, cube), count = layout, len(output.columns)
    steps = [[f" {name}={step}" for step in axis] for name, axis in list(cube.axes.items())[:-2]]
    bands = [name + "".join(layer) for layer in product(*steps) for name in output.columns]
    with tiled_geotiff(path, raster.grid, raster.crs, bands) as file:
        file.update_tags(**{SCALE: output.scale})
        lone = output.places.labels[[n for n in output.places.further if n not in cube.axes]]
        file.update_tags(**{f"axis_{name}": str(step.iloc[0]) for name, step in lone.items()})
        for layer, top, strip in output.strips(cube):
            indexes = list(range(layer * count + 1, (layer + 1) * count + 1))
            window = ((top, top + strip.shape[1]), (0, raster.grid.shape[1]))
            file.write(strip.astype(np.float32), indexes, window=window)


@contextmanager
def tiled_geotiff(
    path: Path, grid: Grid, crs: str | None, bands: list[str]
) -> Iterator["DatasetWriter"]:
    """Open for writing. Overviews are added at the end, until one tile holds the whole map."""
    rasterio, (height, width) = import_extra("rasterio", "gis"), grid.shape
    _require_crs_held(crs)
    # Measurements hardly compress, and the overviews add a third.
    _require_space(path, height * width * len(bands) * 4 * 4 // 3 + _HEADER_BYTES)
    factors = [2 << k for k in range(((max(grid.shape) - 1) // _TILE).bit_length())]
    with (
        _checked(path, len(factors)),
        careful_gdal(GDAL_PAM_ENABLED=False),
        rasterio.open(
            path,
            "w",
            driver="GTiff",
            width=width,
            height=height,
            count=len(bands),
            dtype="float32",
            nodata=np.nan,
            crs=crs,
            transform=rasterio.Affine(*grid.transform),
            tiled=True,
            blockxsize=_TILE,
            blockysize=_TILE,
            compress="deflate",
            predictor=3,
            zlevel=1,
            interleave="band",
            bigtiff="if_safer",
        ) as file,
    ):
        file.descriptions = tuple(bands)
        yield file
        if factors:
            file.build_overviews(factors, rasterio.enums.Resampling.average)


def is_geotiff(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith((".tif", ".tiff"))


def _require_crs_held(crs: str | None) -> None:
    rasterio = import_extra("rasterio", "gis")
    layout = {"width": 1, "height": 1, "count": 1, "dtype": "uint8", "crs": crs}
    with careful_gdal(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as trial:
        trial.open(driver="GTiff", transform=rasterio.Affine.scale(2), **layout).close()
        with trial.open() as file:
            if crs and not file.crs:
                raise ValueError("A GeoTIFF cannot hold the CRS of these data. Write .nc instead.")


def _require_space(path: Path, size: int) -> None:
    """So that a map is refused before it is computed."""
    if size > shutil.disk_usage(path.parent).free:
        raise OSError(errno.ENOSPC, "")
    with path.open("wb") as file:
        file.truncate(size)  # There may be a limit on the size of one file.
    path.unlink()


@contextmanager
def _checked(path: Path, overviews: int) -> Iterator[None]:
    """rasterio only logs a write that fails as the file closes, so every tile is read back."""
    rasterio = import_extra("rasterio", "gis")
    try:
        yield
        for level in ({}, *({"overview_level": k} for k in range(overviews))):
            with careful_gdal(), rasterio.open(path, **level) as file:
                for band, (place, window) in product(file.indexes, file.block_windows(1)):
                    file.block_size(band, *place)  # A tile that is absent would read as no data.
                    file.read(band, window=window)
    except (rasterio.errors.RasterioError, rasterio._err.CPLE_BaseError) as error:
        with path.open("ab") as file:
            file.write(bytes(2**20))  # GDAL does not tell the cause, but this fails with it.
        raise OSError(errno.EIO, "") from error
