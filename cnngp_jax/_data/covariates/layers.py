"""One covariate over the whole map, from a raster, a dense table or polygons."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cnngp_jax._data.columns.cells import column, has_column, read_cells
from cnngp_jax._data.columns.column_types import Role, conform, decide_types
from cnngp_jax._data.columns.no_data import coded_rows
from cnngp_jax._data.covariates.rasters import (
    ArrayCells,
    BinnedCells,
    Cells,
    Embedding,
    FocalMean,
    Interpolator,
)
from cnngp_jax._data.places.frames import own_coordinates
from cnngp_jax._data.places.grids import Grid, Window
from cnngp_jax._data.places.places import find_filled_raster, read_places
from cnngp_jax._data.places.space import Space
from cnngp_jax._data.regions.polygons import points_in_polygons, read_polygons
from cnngp_jax._runtime.types import Bools, Floats

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_BINS_AN_SD = 8


class Use(IntEnum):
    """A column that has several takes the last."""

    AS_IT_IS = 0
    TRANSFORMED = 1
    CLASSES = 2  # A value between two of its own would have no meaning.


class Wanted(NamedTuple):
    """What to read of a source."""

    name: str  # of the covariate
    band: str | None
    classes: bool
    missing: Sequence[str]
    time: str | None = None  # the model's


class SeveralValues(ValueError):
    """At one place, as a cube has."""


class Layer(ABC):
    crs: str | None
    grid: Grid | None = None
    labels: pd.Index | None = None  # of a covariate in words, whose values are places among them
    rows: pd.DataFrame | None = None  # the places of the table that it came from

    @abstractmethod
    def at(self, plane: Floats, crs: str | None, nearest: bool) -> tuple[Floats, Bools]:
        """NaN for no data. Also returns which points lie outside."""

    @abstractmethod
    def focal(self, sd: float) -> "Interpolator | Layer": ...

    def corners(self, plane: Floats, crs: str | None) -> Floats | None:
        """As `Interpolator.corners`, if any point takes its value from more than one cell."""
        return None


class RasterLayer(Layer):
    def __init__(self, cells: Cells, embed: Embedding) -> None:
        self.crs, self.grid = cells.crs, cells.grid
        self._plain, self._embed = Interpolator(cells), embed

    def at(self, plane: Floats, crs: str | None, nearest: bool) -> tuple[Floats, Bools]:
        return self._plain.at(plane, crs, nearest or self.labels is not None)

    def focal(self, sd: float) -> Interpolator:
        return FocalMean(self._plain.cells, sd, self._embed)

    def corners(self, plane: Floats, crs: str | None) -> Floats | None:
        found = self._plain.corners(plane, crs)
        return found if self.labels is None and np.any(found[4:] % 1 > 0) else None


class PointLayer(Layer):
    """A place takes the value of the nearest point, if that is within their usual spacing."""

    def __init__(self, plane: Floats, values: Floats, crs: str | None, embed: Embedding) -> None:
        self._plane, self._values, self.crs, self._embed = plane, values, crs, embed
        self._tree = KDTree(embed(plane, crs))

    @cached_property
    def _spacing(self) -> float:
        probes = self._tree.data[:: 1 + len(self._plane) // 5000]
        return float(np.median(self._tree.query(probes, [min(5, len(self._plane))])[0]))

    def at(self, plane: Floats, crs: str | None, nearest: bool) -> tuple[Floats, Bools]:
        points, found = self._embed(plane, crs), np.full(len(plane), len(self._values))
        placed = np.isfinite(points).all(axis=1)
        found[placed] = self._tree.query(points[placed], distance_upper_bound=2 * self._spacing)[1]
        return np.r_[self._values, np.nan][found], found == len(self._values)

    def focal(self, sd: float) -> Interpolator | Layer:
        known = np.isfinite(self._values)
        if sd < self._spacing / 4:  # The nearest point would have nearly all the weight.
            return self
        probe = Grid((1e-4, 0, self._plane[0, 0], 0, 1e-4, self._plane[0, 1]), (2, 2))
        corners = self._embed(probe.centers(Window(0, 0, 2, 2)), self.crs)
        scale = np.linalg.norm(corners[1:3] - corners[0], axis=1).max() / 1e-4
        size = float(f"{sd / scale / _BINS_AN_SD:.2g}")
        cells = BinnedCells.of(self._plane[known], self._values[known], self.crs, size)
        return FocalMean(cells, sd, self._embed)


class PolygonLayer(Layer):
    """A place takes the value of the polygon that holds it."""

    def __init__(self, features: "GeoDataFrame", wanted: Wanted, space: Space) -> None:
        features, self._name = features.reset_index(drop=True), wanted.name
        self._values, self.labels = _numbers(features, wanted, [features.geometry.name])
        self._polygons = read_polygons(features, space.known_crs)
        self.crs = self._polygons.crs

    def at(self, plane: Floats, crs: str | None, nearest: bool) -> tuple[Floats, Bools]:
        polygons, rows = points_in_polygons(self._polygons, plane, crs)
        own, values = self._values[polygons], np.full(len(plane), np.nan)
        values[rows[np.isfinite(own)]] = own[np.isfinite(own)]
        if (clashes := np.isfinite(own) & (values[rows] != own)).any():
            raise ValueError(
                f"Polygons of {self._name!r} with different values overlap, as at "
                f"{plane[rows[clashes][0]].tolist()}. Select one layer, or remove the overlap."
            )
        return values, np.bincount(rows, minlength=len(plane)) == 0

    def focal(self, sd: float) -> Layer:
        raise ValueError(f"focal needs a raster or a dense table, but {self._name!r} is polygons.")


def table_layer(table: pd.DataFrame, wanted: Wanted, space: Space) -> Layer:
    """`space` is the fit's, which names the coordinates unless the table has its own."""
    own = own_coordinates(table)
    located = Space(own, False, table.attrs.get("crs") or space.known_crs, True) if own else space
    places = read_places(located._replace(coords=located.coords[:2]), table)
    placed, embed = np.isfinite(places.plane).all(axis=1), space.ground_points
    taken = [*places.labels, *table.index.names, *table.attrs.get("riders", ())]
    values, labels = _numbers(table, wanted, taken)
    if not np.isfinite(values[placed]).any():
        raise ValueError("it has no values")
    distinct = pd.DataFrame(places.plane).assign(value=values)[placed].drop_duplicates()
    if distinct.duplicated([0, 1]).any():
        raise SeveralValues("it has several values at one place; select one time or layer")
    layer: Layer
    if raster := find_filled_raster(places):
        grid = raster.grid if raster.grid.rotated else raster.grid.north_up()
        image, cells = np.full(grid.shape, np.nan), raster._replace(grid=grid).cells
        image.flat[cells[cells >= 0]] = values[cells >= 0]
        layer = RasterLayer(ArrayCells(grid, raster.crs, image), embed)
    else:
        layer = PointLayer(places.plane[placed], values[placed], places.crs, embed)
    grid_columns = table.attrs.get("grid", {})
    kept = [*places.east_north, *grid_columns.get("dims", ()), *grid_columns.get("coords", ())]
    layer.labels, layer.rows = labels, table[[n for n in dict.fromkeys(kept) if n in table]]
    return layer


def _chosen(table: pd.DataFrame, name: str, band: str | None, taken: list[object]) -> pd.Series:
    others = [label for label in table if label not in taken]
    if has_column(table, band or name):
        return column(table, band or name)
    if band is None and len(others) == 1:
        return table[others[0]]
    if band and band.isdigit() and 1 <= int(band) <= len(others):
        return table[others[int(band) - 1]]
    raise ValueError(f"it has no column or band {band or name!r}, but {others[:20]}")


def _numbers(
    source: pd.DataFrame, wanted: Wanted, taken: list[object]
) -> tuple[Floats, pd.Index | None]:
    name, band, classes, missing, _ = wanted
    values = _chosen(source, name, band, taken).rename(name)
    table = values.mask(coded_rows(values, missing, classes=classes)).to_frame()
    types = decide_types(table, {name: Role.TERM})
    if types[name].has_levels:
        codes, labels = pd.factorize(table[name])
        return np.where(codes < 0, np.nan, codes), pd.Index(labels)
    return read_cells(conform(table, types)[name]).numbers, None
