"""GeoPackage and GeoTIFF input."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cnngp_jax._model.frames import located
from cnngp_jax._types import import_extra

MAX_RASTER_VALUES = 100_000_000


def read_features(path: Path, layer: str | None, option: str = "layer (--layer)") -> Any:
    geopandas = import_extra("geopandas", "gis")
    if layer is None:
        layers = geopandas.list_layers(path).dropna(subset="geometry_type")["name"].tolist()
        if len(layers) != 1:
            raise ValueError(f"it has the layers {layers}; choose one with {option}")
        layer = layers[0]
    return geopandas.read_file(path, layer=layer)


def read_raster(path: Path) -> pd.DataFrame:
    """A row per cell: `x`, `y`, and each band under its description, else `band_1` and so on."""
    with import_extra("rasterio", "gis").open(path, driver="GTiff") as raster:
        if raster.width * raster.height * raster.count > MAX_RASTER_VALUES:
            raise ValueError(f"it has over {MAX_RASTER_VALUES:,} values; crop or coarsen it")
        row, column = np.indices(raster.shape).reshape(2, -1) + 0.5
        a, b, c, d, e, f = raster.transform[:6]
        columns = {"x": a * column + b * row + c, "y": d * column + e * row + f}
        for band, description in enumerate(raster.descriptions):
            name = re.sub(r"\s+", " ", description or "").strip()
            values = raster.read(band + 1, masked=True).astype(np.float64).filled(np.nan).ravel()
            name = name if name and name not in columns else f"band_{band + 1}"
            columns[name] = values * raster.scales[band] + raster.offsets[band]
        crs = raster.crs.to_wkt() if raster.crs else None
    return located(pd.DataFrame(columns), ("x", "y"), crs)
