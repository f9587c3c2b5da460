"""Find values among a factor's levels, although a file may have stored them in another type."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from cnngp_jax._inputs.columns.cell_values import canonical, distinct_cells, read_cells, spell
from cnngp_jax._inputs.columns.column_types import Role, as_factor, decide_type
from cnngp_jax._inputs.columns.dates import AmbiguousDates
from cnngp_jax._types import Bools, Floats, Ints

GAP, UNSEEN = -1, -2


def find_levels(values: pd.Series, levels: list[str]) -> Ints:
    """Each row's place among the `levels`, or `GAP`, or `UNSEEN`.

    Text must be spelled as its level is, so 12.10 is not 12.1. A stored number has lost its
    spelling, and a date or a yes has many: those find the one level that has their value.
    """
    codes, cells = distinct_cells(values)
    spelled = {level.strip(): place for place, level in enumerate(levels)}
    spelled = {canonical(level): place for level, place in spelled.items()} | spelled
    words = [word if (word := spell(cell)) in spelled else canonical(word) for cell in cells]
    places = np.array([spelled.get(word, UNSEEN) for word in words], dtype=np.int64)
    stored = np.array([not isinstance(cell, str) for cell in cells], dtype=bool)
    if stored.any() or (places == UNSEEN).any():
        with suppress(AmbiguousDates):
            ours, theirs = (read_cells(pd.Series(each, dtype=object)) for each in (levels, cells))
            for i, cell in enumerate(cells):
                plain = "number" == ours.form == theirs.form and not _is_whole(cell)
                if stored[i] or (places[i] == UNSEEN and not plain):
                    places[i] = _by_value(ours.numbers, theirs.numbers[i], places[i])
    return np.append(places, GAP)[codes]


def find_value(values: pd.Series, typed: str) -> Bools:
    """The rows that hold what a user typed. A day finds all its hours."""
    column_type = decide_type(values, Role.MATCHED)
    if column_type.has_levels:
        factor = as_factor(values, column_type)
        place = find_levels(pd.Series([typed]), list(factor.categories))[0]
        return (factor.codes == place) & (place >= 0)
    numbers = read_cells(values).numbers
    wanted = read_cells(pd.Series([typed], name=values.name), column_type.day_first).numbers[0]
    if column_type.kind == "date" and ":" not in typed:
        return np.floor(numbers) == wanted
    return (numbers == wanted) | (numbers == np.float32(wanted)) & (values.dtype == np.float32)


def _is_whole(cell: object) -> bool:
    """As a whole number is written where its column has gaps."""
    return bool(re.fullmatch(r"-?\d+\.0", str(cell)))


def _by_value(levels: Floats, value: float, spelled: int) -> int:
    if abs(value) >= 1e15:
        return spelled
    (same,) = np.nonzero(levels == value)
    return int(same[0]) if len(same) == 1 else UNSEEN if len(same) else spelled
