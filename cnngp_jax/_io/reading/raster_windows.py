"""One band of a raster file, read a window at a time."""

import re
from pathlib import Path
from threading import Lock
from typing import TYPE_CHECKING, Any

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

_GLANCE = 512  # cells along a side


class FileCells:
    def __init__(self, raster: "DatasetReader", wanted: Wanted) -> None:
        """Unless a band is wanted, it is chosen by the covariate's name."""
        name, band, classes, missing = wanted
        require_real(raster, Path(raster.name).name)
        self._raster, self._band, self._lock = raster, _choose_band(raster, name, band), Lock()
        self._name, self._classes, self._missing = name, classes, missing
        self._codes = numeric_codes(declared(missing, name)).tolist()
        self.grid = Grid(tuple(map(float, raster.transform[:6])), raster.shape)
        self.crs: str | None = raster.crs.to_wkt() if raster.crs else None
        # A glance at the whole tells what is usual, so that a window's odd values stand out.
        self._range: list[float] = []
        stored, gaps = self._stored(out_shape=tuple(min(n, _GLANCE) for n in raster.shape))
        if not (classes or gaps.all()):
            self._range = [float(stored[~gaps].min()), float(stored[~gaps].max())]

    def read(self, window: Window) -> Weighted:
        stored, gaps = self._stored(window=window.ranges)
        scale, offset = self._raster.scales[self._band], self._raster.offsets[self._band]
        values = np.where(gaps, np.nan, stored.astype(np.float64)) * scale + offset
        gaps |= is_coded(values, numeric_codes(declared(self._missing, self._name)))
        return weighted(np.where(gaps, np.nan, values))

    def _stored(self, **part: Any) -> tuple[Floats | Ints, Bools]:
        with self._lock, careful_gdal():
            try:
                stored, gaps = read_band(self._raster, self._band, **part)
            except OSError as error:
                raise OSError(
                    f"Cannot read {self._raster.name}: {error.__cause__ or error}"
                ) from error
            gaps |= ~np.isfinite(stored) | is_coded(stored, self._codes)
            found = find_codes(stored[~gaps], self._range, self._classes)
            for code in found.settled(self._name, self._missing):
                notice(f"The raster of {self._name!r} has values of {code:.7g}, which are no data.")
                self._codes.append(code)
                gaps |= stored == code
        return stored, gaps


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
