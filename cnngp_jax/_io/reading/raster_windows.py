"""One band of a raster file, read a window at a time."""

import re
from pathlib import Path
from threading import Lock
from typing import TYPE_CHECKING

import numpy as np

from cnngp_jax._geometry.grids import Grid, Window
from cnngp_jax._inputs.columns.no_data import ABSURD, SURE_CODES, find_fill_values
from cnngp_jax._inputs.columns.table import same_name
from cnngp_jax._inputs.covariates.cells import Weighted, weighted
from cnngp_jax._io.reading.fill_values import is_coded
from cnngp_jax._io.reading.rasters import careful_gdal, read_band, require_real
from cnngp_jax._types import Floats, notice

if TYPE_CHECKING:
    from rasterio import DatasetReader

_GLANCE = 512  # cells along a side
# A glance may miss a few of these, and one of them would spoil every mean around it.
_ALWAYS_CODES = [code for code in SURE_CODES if code <= -9998 or code > 1e9]


class FileCells:
    def __init__(self, raster: "DatasetReader", name: str, band: str | None, classes: bool) -> None:
        """The band is chosen by `band`, or else by the covariate's `name`."""
        require_real(raster, Path(raster.name).name)
        self._raster, self._band, self._lock = raster, _choose_band(raster, name, band), Lock()
        self.grid = Grid(tuple(map(float, raster.transform[:6])), raster.shape)
        self.crs: str | None = raster.crs.to_wkt() if raster.crs else None
        with careful_gdal():
            stored, gaps = read_band(
                raster, self._band, out_shape=tuple(min(n, _GLANCE) for n in raster.shape)
            )
        packed = (raster.scales[self._band], raster.offsets[self._band]) != (1, 0)
        # A class may well be numbered 255.
        found = [c for c in find_fill_values(stored[~gaps], not packed) if c < 0 or not classes]
        for code in found:
            notice(f"The raster of {name!r} has values of {code:.7g}, taken to mean no data.")
        self._codes: Floats = np.array([*found, *_ALWAYS_CODES], float)

    def read(self, window: Window) -> Weighted:
        with self._lock, careful_gdal():
            try:
                stored, gaps = read_band(self._raster, self._band, window=window.ranges)
            except OSError as error:
                raise OSError(
                    f"Cannot read {self._raster.name}: {error.__cause__ or error}"
                ) from error
            scale, offset = self._raster.scales[self._band], self._raster.offsets[self._band]
        values = stored.astype(np.float64)
        gaps |= is_coded(stored, self._codes) | (np.abs(values) >= ABSURD)
        return weighted(np.where(gaps, np.nan, values) * scale + offset)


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
