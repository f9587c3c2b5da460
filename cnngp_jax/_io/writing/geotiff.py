"""Results as a GeoTIFF."""

from itertools import product
from pathlib import Path

import numpy as np

from cnngp_jax._inputs.places.layout import Cube, Raster, find_raster, raster_cube, stacked
from cnngp_jax._inputs.places.places import Places
from cnngp_jax._io.writing.chunks import Output
from cnngp_jax._types import caution, import_extra

_MAX_LAYERS = 1000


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
    rasterio, layout = import_extra("rasterio", "gis"), geotiff_layout(output.places)
    assert layout is not None
    (raster, cube), count = layout, len(output.columns)
    steps = [[f" {name}={step}" for step in axis] for name, axis in list(cube.axes.items())[:-2]]
    bands = [name + "".join(layer) for layer in product(*steps) for name in output.columns]
    height, width = raster.grid.shape
    # GDAL would put a CRS that the format cannot hold in a second file, under the scratch name.
    with (
        rasterio.Env(GDAL_PAM_ENABLED=False),
        rasterio.open(
            path,
            "w",
            driver="GTiff",
            width=width,
            height=height,
            count=len(bands),
            dtype="float32",
            nodata=np.nan,
            crs=raster.crs,
            transform=rasterio.Affine(*raster.grid.transform),
            compress="deflate",
            interleave="band" if steps else "pixel",
            bigtiff="if_safer",
        ) as file,
    ):
        file.descriptions = tuple(bands)
        lone = output.places.labels[[n for n in output.places.further if n not in cube.axes]]
        file.update_tags(**{f"axis_{name}": str(step.iloc[0]) for name, step in lone.items()})
        for layer, top, strip in output.strips(cube):
            indexes = list(range(layer * count + 1, (layer + 1) * count + 1))
            window = ((top, top + strip.shape[1]), (0, width))
            file.write(strip.astype(np.float32), indexes, window=window)
    if raster.crs and not _has_crs(path):
        caution(
            "A GeoTIFF cannot hold the CRS of these data, so the map has none. "
            "Write .nc to keep it."
        )


def _has_crs(path: Path) -> bool:
    with import_extra("rasterio", "gis").open(path) as file:
        return bool(file.crs)
