"""Results as a GeoTIFF."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cnngp_jax._geometry.grids import Grid
from cnngp_jax._inputs.places.layout import Cube, Raster, find_raster, raster_cube, stacked
from cnngp_jax._inputs.places.places import Places
from cnngp_jax._io.reading.rasters import careful_gdal
from cnngp_jax._io.writing.chunks import Output
from cnngp_jax._types import caution, import_extra

if TYPE_CHECKING:
    from rasterio.io import DatasetWriter

_MAX_LAYERS = 1000
_TILE = 256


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
    # GDAL would put a CRS that the format cannot hold in a second file, under the scratch name.
    with (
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
        if halvings := ((max(grid.shape) - 1) // _TILE).bit_length():
            factors = [2 << k for k in range(halvings)]
            file.build_overviews(factors, rasterio.enums.Resampling.average)
    if crs and not _has_crs(path):
        caution(
            "A GeoTIFF cannot hold the CRS of these data, so the map has none. "
            "Write .nc to keep it."
        )


def is_geotiff(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith((".tif", ".tiff"))


def _has_crs(path: Path) -> bool:
    with import_extra("rasterio", "gis").open(path) as file:
        return bool(file.crs)
