"""The user's regions and weights for the predicted rows, once for each time if they have times."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._data.columns.cells import numbers
from cnngp_jax._data.columns.column_types import ColumnType, conform
from cnngp_jax._data.columns.no_data import coded_rows
from cnngp_jax._data.places.frames import is_time
from cnngp_jax._data.places.places import Places, Raster, find_filled_raster
from cnngp_jax._data.regions.areas import cell_hectares, relative_areas, unit_hectares
from cnngp_jax._data.regions.cell_shares import PolygonsOnGrid
from cnngp_jax._data.regions.coverage import covered_shares
from cnngp_jax._data.regions.polygons import (
    Membership,
    Polygons,
    by_step,
    label_membership,
    polygon_membership,
    read_polygons,
)
from cnngp_jax._data.times import no_such_time
from cnngp_jax._predict.new_rows import NewRows
from cnngp_jax._runtime.types import Bools, Floats, Ints


def by_row(index: pd.Index, values: Any) -> pd.Series:
    """A Series or a DataArray is matched by its index, and anything else by position."""
    if isinstance(values, xr.DataArray) and set(values.dims) == set(index.names):
        values = values.transpose(*index.names).to_series()
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise ValueError(f"Expected one value a row, not the columns {list(values)[:10]}.")
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        if values.index.equals(index):
            return values
        if not (values.index.is_unique and index.isin(values.index).all()):
            raise ValueError(
                "The Series' index does not match the predicted rows. "
                "Pass its .to_numpy() to match by position."
            )
        return values.loc[index]
    if np.ndim(values) == 0 or np.size(values) != len(index):
        raise ValueError(f"Expected {len(index):,} values, one a row, not {np.size(values):,}.")
    shape, outer = np.squeeze(values).shape, index.get_level_values(0)
    if len(shape) > 1 and index.nlevels > 1 and outer.nunique() not in (1, shape[0]):
        raise ValueError(
            f"The first axis of the values must run along {outer.name!r}, which has "
            f"{outer.nunique():,} steps, but their shape is {shape}."
        )
    return pd.Series(np.ravel(values))


def for_every_time(values: Any, once: pd.Index | None, index: pd.Index) -> Any:
    """Where the rows `once` were repeated to make `index`, values for them are repeated too."""
    if once is None or np.ndim(values) == 0:
        return values
    if isinstance(values, xr.DataArray):
        for_all = index.names[0] in values.dims
    elif isinstance(values, pd.Series | pd.DataFrame):
        for_all = values.index.nlevels == index.nlevels > once.nlevels
    else:
        for_all = np.size(values) == len(index)
    if for_all:
        return values
    own = by_row(once, values)
    return own.iloc[np.arange(len(index)) % max(len(once), 1)].set_axis(index)


def numbers_by_row(
    index: pd.Index, name: str, values: Any, missing: Sequence[str], real: Sequence[float] = ()
) -> Floats:
    """With any no-data code blanked, but for values that are known to be `real`."""
    given = pd.Series(by_row(index, values).array, index, name=name)
    table = given.mask(coded_rows(given, missing, real)).to_frame()
    return numbers(conform(table, {name: ColumnType("number")}), name, strict=True)


def is_polygons(given: object) -> bool:
    return type(given).__module__.startswith("geopandas")


def cell_sizes(places: Places, in_hectares: bool) -> Floats | None:
    """Of each row's cell or polygon: its true area, or else a measure in proportion."""
    if places.areas is not None:
        known = in_hectares or places.crs
        return places.areas * (unit_hectares(places.plane, places.crs) if known else 1)
    raster = _require_raster(places) if in_hectares else find_filled_raster(places)
    measure = cell_hectares if in_hectares else relative_areas
    return raster and measure(raster.grid, raster.crs, np.maximum(raster.cells, 0))


def _require_raster(places: Places) -> Raster:
    if (raster := find_filled_raster(places)) is None:
        raise ValueError(
            "weights='area' needs the cells of a regular grid, and these rows are not that. Give "
            "each row's area as a number instead."
        )
    return raster


class Regions(NamedTuple):
    membership: Membership
    index: pd.Index  # of a summary
    places: Places
    polygons: Polygons | None
    steps: Ints  # each row's time and depth among those predicted; -1 if it has none

    @classmethod
    def read(cls, given: Any, rows: NewRows, cut: bool) -> "Regions":
        """`given` is polygons, a label for each row, or None for one region.

        If `cut`, a cell on a boundary counts by its share, and not by where its centre lies.
        """
        places, polygons, steps = rows.places, None, np.zeros(len(rows.index), int)
        if is_polygons(given):
            polygons = read_polygons(given, places.crs)
            if cut and places.areas is None:
                raster = _require_raster(places)
                membership = PolygonsOnGrid(polygons, raster.grid, raster.crs).of_rows(raster.cells)
            else:
                membership = polygon_membership(polygons, places.plane, places.crs)
        elif given is None:
            membership = Membership(pd.Index(["all"], name="region"), steps, np.arange(len(steps)))
        else:
            membership = label_membership(by_row(rows.index, given))
        axes = rows.timeline.axes(rows.times)
        for own, labels in [*_recurring(membership, places, axes), *axes]:
            membership = by_step(membership, own, labels, polygons is not None)
            steps = np.where((steps < 0) | (own < 0), -1, steps * len(labels) + own)
        names = membership.names
        index = names.droplevel(0) if given is None and names.nlevels > 1 else names
        return cls(membership, index, places, polygons, steps)

    def covered(self, predicted: Bools) -> Floats:
        """Times that have the same places share one measurement."""
        if self.polygons is None:
            return np.full(len(self.index), np.nan)
        shares, known = [], dict[bytes, Floats]()
        for step in range(len(self.index) // len(self.polygons.names)):
            own = predicted & (self.steps == step)
            if (key := self.places.plane[own].tobytes()) not in known:
                known[key] = covered_shares(self.polygons, self.places, own)
            shares.append(known[key])
        return np.transpose(shares).ravel()

    def pairs(self, start: object, end: object) -> tuple[pd.Index, Ints, Ints]:
        """The regions that have both times, and their numbers at each."""
        names, found = self.membership.names, []
        times = names.get_level_values(-1)
        for time in (start, end):
            if not (numbers := np.flatnonzero(times == time)).size:
                raise ValueError(no_such_time(time, times))
            found.append(numbers)
        earlier, later = (names[numbers].droplevel(-1) for numbers in found)
        both = earlier.isin(later)
        return earlier[both], found[0][both], found[1][later.isin(earlier)]

    def at_same_places(self, first: Ints, second: Ints, predicted: Bools) -> Membership:
        """Of each pair of those regions, only the places that are predicted in both."""
        names, regions, rows, shares = self.membership
        pair = np.full(len(names), -1)
        pair[first] = pair[second] = np.arange(len(first))
        raster = find_filled_raster(self.places)
        where = raster.cells[:, None] if raster else self.places.plane
        keys = pd.DataFrame(np.column_stack([where, self.places.coords.iloc[:, 2:]])[rows])
        keys = keys.assign(pair=pair[regions])[predicted[rows] & (pair[regions] >= 0)]
        # Rows at one place, such as trees, pair off in their order.
        keys["turn"] = keys.groupby([*keys, regions[keys.index]]).cumcount()
        lone = keys.index[~keys.duplicated(keep=False) & (first[0] != second[0])]
        kept = np.isin(np.arange(len(rows)), lone, invert=True)
        return Membership(
            names, regions[kept], rows[kept], None if shares is None else shares[kept]
        )


def _recurring(
    membership: Membership, places: Places, known: list[tuple[Ints, pd.Index]]
) -> Iterator[tuple[Ints, pd.Index]]:
    """The axes beside those `known` along which a region holds the same place again.

    A depth among the model's coordinates tells places apart, and a time does not.
    """
    further = [(name, places.labels[name]) for name in places.further]
    axes = {name: own for name, own in further if name not in places.coords or is_time(own)}
    apart = places.coords.drop(columns=list(axes), errors="ignore").to_numpy()[membership.rows]
    groups = [membership.regions, *(own[membership.rows] for own, _ in known)]
    for name, values in axes.items():
        own, labels = pd.factorize(values, sort=True)
        keys = [*groups, *apart.T] if name in places.coords else groups
        if _count(*keys, own[membership.rows]) > _count(*keys):
            groups.append(own[membership.rows])
            yield own, pd.Index(labels, name=name)
    rest = places.coords.to_numpy()[membership.rows]
    placed = np.isfinite(rest).all(axis=1)
    distinct = _count(*(each[placed] for each in (*groups, *rest.T)))
    if distinct < 0.75 * placed.sum() and find_filled_raster(places):
        raise ValueError(
            "A region holds the same cells several times, and no column of times or depths tells "
            "them apart. Predict one layer at a time (--where), or give labels that name both the "
            "region and the layer."
        )


def _count(*columns: Floats | Ints) -> int:
    """Of distinct rows."""
    return len(pd.DataFrame(dict(enumerate(columns))).drop_duplicates())
