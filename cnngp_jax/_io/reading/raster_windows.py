"""One band of a raster file, read a window at a time."""

import re
from itertools import product
from pathlib import Path
from threading import Lock
from typing import TYPE_CHECKING

import numpy as np

from cnngp_jax._geometry.grids import Grid, Window
from cnngp_jax._inputs.columns.no_data import declared, find_codes, is_coded, numeric_codes
from cnngp_jax._inputs.columns.table import same_name
from cnngp_jax._inputs.covariates.cells import Weighted, weighted
from cnngp_jax._inputs.covariates.layers import Wanted
from cnngp_jax._io.reading.rasters import careful_gdal, read_band, require_real
from cnngp_jax._types import Bools, Floats, Ints, notice

if TYPE_CHECKING:
    from rasterio import DatasetReader

_GLANCE, _GLANCES = 64, 8  # cells along a side, and windows along the raster's


class FileCells:
    def __init__(self, raster: "DatasetReader", wanted: Wanted, crs: str | None) -> None:
        """The covariate's name may choose the band. `crs` serves if the file states none."""
        name, band, classes, missing = wanted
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
