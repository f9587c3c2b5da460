"""Axes such as time or depth, along which the same place recurs."""

from collections.abc import Collection, Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from cnngp_jax._geometry.grids import find_grid
from cnngp_jax._inputs.columns.table import column, has_column, same_name
from cnngp_jax._inputs.places.axis_names import meaning
from cnngp_jax._inputs.places.frames import HEIGHT, own_coordinates
from cnngp_jax._types import Ints


def declared_axes(table: pd.DataFrame) -> dict[Hashable, dict[str, str]]:
    """Those of the grid that the table came from, with their units."""
    return {name: attrs for name, attrs in table.attrs.get("axes", {}).items() if name in table}


def is_time(values: pd.Series) -> bool:
    return values.dtype.kind == "M" or meaning(values.name) == "time"


def telling_columns(
    table: pd.DataFrame, coords: Sequence[Hashable], modelled: Collection[str] = ()
) -> list[Hashable]:
    """In a plain table, the columns whose values are layers over the same places.

    They are times or depths by their names, or else among those `modelled`.
    """
    unique, found = table.loc[:, ~table.columns.duplicated()], list[Hashable]()
    for name, values in unique.items():
        used = any(same_name(str(name), each) for each in modelled)
        if name in coords or not (is_time(values) or used or meaning(name) == "height"):
            continue
        steps, labels = pd.factorize(values)
        if not 1 < len(labels) <= len(table) / 2:
            continue
        keys = unique[[*coords, *found]]
        places, pairs = (len(each.drop_duplicates()) for each in (keys, keys.assign(_step=steps)))
        # On an axis most places have most values. Unless it is a time, each has it once, whereas
        # the trees of a plot share heights and species.
        shared = pairs > max(places, places * len(labels) / 2)
        once = is_time(values) or pairs == len(table) or (not used and places < len(table) * 2 / 3)
        apart = places == len(table) and "grid" not in table.attrs and not found
        if (shared and once) or (apart and _overlap(unique[list(coords[:2])], steps)):
            found.append(name)
    return found


def _overlap(plane: pd.DataFrame, steps: Ints) -> bool:
    """Whether the largest layer is a grid in whose cells the others lie, though off its centres."""
    if plane.shape[1] < 2 or any(kind.kind not in "iuf" for kind in plane.dtypes):
        return False
    points, own = plane.to_numpy(float), steps == np.bincount(steps + 1)[1:].argmax()
    if (grid := find_grid(points[own])) is None:
        return False
    cells = np.unique(grid.cells(points[own]))
    filled = np.isin(cells + 1, cells).mean() > 0.5 and min(grid.shape) > 1
    return bool(filled and np.isin(grid.cells(points[~own]), cells).mean() > 0.5)


def require_used_axes(table: pd.DataFrame, used_columns: Iterable[str], own_coords: bool) -> None:
    """Stop at a grid's axis, or at heights among the `own_coords`, that the model leaves out."""
    used = [column(table, name) for name in used_columns if has_column(table, name)]
    place = [column(table, name).name for name in own_coordinates(table)]
    heights = own_coords and HEIGHT in table and table[HEIGHT].nunique() > 1
    if heights and all(each.name != HEIGHT for each in used):
        raise ValueError(
            f"The points have heights. Give coords={(*place, HEIGHT)} for distances in three "
            f"dimensions, or coords={tuple(place)} (--coords {' '.join(place)}) to ignore them."
        )
    for name in set(declared_axes(table)) - {HEIGHT}:
        steps, values = pd.factorize(table[name].to_numpy())
        recurs = not place or table.duplicated(place).any()
        if len(values) > 1 and recurs and not any(_follows(each, steps) for each in used):
            raise ValueError(
                f"The data have {len(values):,} values of {name!r}, which the model does not use. "
                f"Give time={name!r} (--time), or put it in the formula or in coords, or select "
                "one (--where). To pool them as repeated measurements, drop that column."
            )


def _follows(values: pd.Series, steps: Ints) -> bool:
    """Whether a column is the axis or is made from it, as the month is from the date."""
    return values.nunique() > 1 and values.groupby(steps).nunique().max() == 1
