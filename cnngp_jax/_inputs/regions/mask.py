"""The rows that polygons leave out of a prediction."""

from typing import Any

import numpy as np
import pandas as pd

from cnngp_jax._inputs.places.layout import find_filled_raster
from cnngp_jax._inputs.places.places import read_places
from cnngp_jax._inputs.places.space import Space
from cnngp_jax._inputs.regions.cell_shares import PolygonsOnGrid
from cnngp_jax._inputs.regions.membership import polygon_membership
from cnngp_jax._inputs.regions.polygons import read_polygons
from cnngp_jax._types import Bools


def outside(mask: Any, table: pd.DataFrame, space: Space) -> Bools:
    """A cell that a polygon only cuts is inside, so that a total over it misses nothing."""
    places, result = read_places(space, table), np.ones(len(table), bool)
    polygons = read_polygons(mask, places.crs)
    if raster := find_filled_raster(places):
        rows = PolygonsOnGrid(polygons, raster.grid, raster.crs).of_rows(raster.cells).rows
    else:
        rows = polygon_membership(polygons, places.plane, places.crs).rows
    result[rows] = False
    return result
