"""Axes such as time or depth, along which the same place recurs."""

from collections.abc import Hashable, Iterable, Sequence

import pandas as pd

from cnngp_jax._inputs.columns.table import column, has_column
from cnngp_jax._inputs.places.axis_names import meaning
from cnngp_jax._inputs.places.frames import own_coordinates
from cnngp_jax._types import Ints, notice


def declared_axes(table: pd.DataFrame) -> dict[Hashable, dict[str, str]]:
    """Those of the grid that the table came from, with their units."""
    return {name: attrs for name, attrs in table.attrs.get("axes", {}).items() if name in table}


def telling_columns(table: pd.DataFrame, coords: Sequence[Hashable]) -> list[Hashable]:
    """In a plain table, the columns of times or depths that tell apart rows at the same place."""
    unique = table.loc[:, ~table.columns.duplicated()]
    candidates = [
        name
        for name, dtype in unique.dtypes.items()
        if name not in coords and (dtype.kind == "M" or meaning(name) in ("time", "height"))
    ]
    if not candidates:
        return []
    repeats, found = unique.duplicated(list(coords)).sum(), list[Hashable]()
    places = len(table) - repeats
    # A few repeats are chance; and on an axis, unlike in trees' heights, most places share a value.
    for name in candidates if repeats >= len(table) / 3 else ():
        shared = len(unique.drop_duplicates([*coords, name])) > places * unique[name].nunique() / 2
        if shared and (left := unique.duplicated([*coords, *found, name]).sum()) < repeats:
            repeats, found = left, [*found, name]
    return found


def notice_pooled_axes(table: pd.DataFrame, used_columns: Iterable[str]) -> None:
    """Say so if a grid has an axis that neither the formula nor the coordinates use."""
    axes = declared_axes(table)
    if not axes:
        return
    used = [column(table, name) for name in used_columns if has_column(table, name)]
    place = [column(table, name).name for name in own_coordinates(table)]
    for name in axes:
        steps, values = pd.factorize(table[name].to_numpy())
        recurs = not place or table.duplicated(place).any()
        if len(values) > 1 and recurs and not any(_follows(each, steps) for each in used):
            notice(
                f"The data have {len(values):,} values of {name!r}, which the model does not use, "
                "so they are pooled as repeated measurements of one surface. Select one, or put "
                f"{name!r} in the formula, in coords or in time."
            )


def _follows(values: pd.Series, steps: Ints) -> bool:
    """Whether a column is the axis or is made from it, as the month is from the date."""
    return values.nunique() > 1 and values.groupby(steps).nunique().max() == 1
