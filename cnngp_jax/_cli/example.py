"""A made-up forest: plots in degrees, two rasters on different grids, and counties."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from cnngp_jax._data.places.crs import WGS84, reproject
from cnngp_jax._data.places.grids import Grid
from cnngp_jax._io.atomic import replacing
from cnngp_jax._io.writing.geotiff import tiled_geotiff
from cnngp_jax._io.writing.outputs import write_table
from cnngp_jax._runtime.types import Floats, import_extra

FILES = ("plots.csv", "ndvi.tif", "dem.tif", "counties.gpkg")
CRS = "EPSG:32610"
_WEST, _NORTH, _PLOTS = 580_000.0, 5_180_000.0, 400
GRID = Grid((100, 0, _WEST, 0, -100, _NORTH), (120, 160))
_DEM_GRID = Grid((0.002, 0, -121.98, 0, -0.002, 46.79), (75, 135))


def elevation(plane: Floats) -> Floats:
    x, y = (plane - [_WEST, _NORTH]).T / 1000
    return 900 + 350 * np.sin(x / 3) * np.cos(y / 4) + 15 * x


def forest() -> tuple[Floats, Floats]:
    """The NDVI and the true biomass in Mg/ha, on `GRID`. A lake has neither."""
    rng, plane = np.random.default_rng(0), GRID.centers(GRID.whole)

    def pattern(*scales: float) -> Floats:
        parts = (gaussian_filter(rng.standard_normal(GRID.shape), scale) for scale in scales)
        return np.sum([part / part.std() for part in parts], axis=0) / np.sqrt(len(scales))

    rows, columns = np.indices(GRID.shape)
    ndvi = 0.6 + 0.25 * np.tanh(pattern(1.5, 6) / 2)
    ndvi[np.hypot(rows - 80, (columns - 50) / 2) < 6] = np.nan
    trend = 110 + 320 * ndvi - 0.06 * elevation(plane).reshape(GRID.shape)
    return ndvi, trend + 30 * pattern(3, 10)


def write_example(folder: Path) -> None:
    geopandas, shapely = (import_extra(name, "gis") for name in ("geopandas", "shapely"))
    for name in (name for name in FILES if (folder / name).exists()):
        raise FileExistsError(f"{folder / name} exists already. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    (ndvi, biomass), rng = forest(), np.random.default_rng(1)
    heights = elevation(reproject(_DEM_GRID.centers(_DEM_GRID.whole), WGS84, CRS))
    rasters = {"ndvi": (GRID, CRS, ndvi), "dem": (_DEM_GRID, WGS84, heights)}
    for name, (grid, crs, values) in rasters.items():
        with replacing(folder / f"{name}.tif") as to, tiled_geotiff(to, grid, crs, [name]) as file:
            file.write(values.reshape(1, *grid.shape).astype(np.float32))
    cells = rng.choice(np.flatnonzero(np.isfinite(ndvi)), _PLOTS, replace=False)
    places = GRID.centers(GRID.whole)[cells] + rng.uniform(-10, 10, (_PLOTS, 2))
    plots = pd.DataFrame(reproject(places, CRS, WGS84).round(6), columns=["lon", "lat"])
    plots["agb"] = rng.normal(biomass.flat[cells], 15).round(1)
    write_table(folder / "plots.csv", plots)
    outlines = {
        "Alder": [(0.5, 0.5), (7.2, 0.4), (8.6, 6.3), (0.4, 5.1)],
        "Birch": [(0.4, 5.1), (8.6, 6.3), (7.7, 11.6), (0.6, 11.4)],
        "Cedar": [(7.2, 0.4), (15.5, 0.7), (15.3, 11.5), (7.7, 11.6), (8.6, 6.3)],
    }
    shapes = [np.multiply(km, [1000, -1000]) + GRID.position(0, 0) for km in outlines.values()]
    counties = {"name": list(outlines), "geometry": list(map(shapely.Polygon, shapes))}
    with replacing(folder / "counties.gpkg") as to:
        geopandas.GeoDataFrame(counties, crs=CRS).to_file(to)
