"""The user's regions as sets of predicted rows, one for each time if the rows have times."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._inputs.alignment import by_row
from cnngp_jax._inputs.new_rows import NewRows
from cnngp_jax._inputs.places.layout import Raster, find_filled_raster
from cnngp_jax._inputs.places.places import Places
from cnngp_jax._inputs.regions.cell_shares import PolygonsOnGrid, cell_hectares
from cnngp_jax._inputs.regions.coverage import covered_shares
from cnngp_jax._inputs.regions.membership import (
    Membership,
    by_time,
    caution_if_summed_over_axes,
    label_membership,
    polygon_membership,
)
from cnngp_jax._inputs.regions.polygons import Polygons, read_polygons
from cnngp_jax._inputs.times import Timeline, no_such_time
from cnngp_jax._types import Bools, Floats, Ints


def is_polygons(given: object) -> bool:
    return type(given).__module__.startswith("geopandas")


def hectares(places: Places) -> Floats:
    """Of each row's cell."""
    raster = _require_raster(places)
    return cell_hectares(raster.grid, raster.crs, np.maximum(raster.cells, 0))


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
    steps: Ints  # each row's time among those predicted; -1 if it has none

    @classmethod
    def read(cls, given: Any, rows: NewRows, timeline: Timeline | None, cut: bool) -> "Regions":
        """`given` is polygons, a label for each row, or None for one region.

        If `cut`, a cell on a boundary counts by its share, and not by where its centre lies.
        """
        places, polygons, steps = rows.places, None, np.zeros(len(rows.index), int)
        if is_polygons(given):
            polygons = read_polygons(given, places.crs)
            if cut:
                raster = _require_raster(places)
                membership = PolygonsOnGrid(polygons, raster.grid, raster.crs).of_rows(raster.cells)
            else:
                membership = polygon_membership(polygons, places.plane, places.crs)
        elif given is None:
            membership = Membership(pd.Index(["all"], name="region"), steps, np.arange(len(steps)))
        else:
            membership = label_membership(by_row(rows.index, given))
        index = membership.names
        if timeline and rows.times is not None:
            steps, times = pd.factorize(
                np.where(np.isinf(rows.times), np.nan, rows.times), sort=True
            )
            membership = by_time(membership, steps, timeline.labels(times), polygons is not None)
            index = membership.names.get_level_values(-1) if given is None else membership.names
        caution_if_summed_over_axes(membership, places)
        return cls(membership, index, places, polygons, steps)

    def covered(self, predicted: Bools) -> Floats:
        """Times that have the same places share one measurement."""
        if self.polygons is None:
            return np.full(len(self.index), np.nan)
        shares, known = [], dict[bytes, Floats]()
        for step in range(self.steps.max() + 1):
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
