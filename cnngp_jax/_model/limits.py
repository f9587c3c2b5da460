"""What is marked on each observed value: whether it is only a limit, and its weight."""

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import column, first_rows, has_column, numbers, read_cells
from cnngp_jax._data.formulas.design import evaluate_response
from cnngp_jax._data.formulas.parsing import Side, split_terms
from cnngp_jax._model.families.support import SIDE, WEIGHT
from cnngp_jax._model.model import Model
from cnngp_jax._runtime.types import Bools, Floats

_SIGNS = {"<": -1, "<=": -1, "≤": -1, ">": 1, ">=": 1, "≥": 1}


def with_limits_apart(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """A response's `<0.01` becomes 0.01, and its sign a column. Of counts, `<5` is at most 4."""
    table = table.copy(deep=False)
    for name in (name for name in model.sides[0].columns if has_column(table, name)):
        if pd.api.types.is_numeric_dtype(values := column(table, name)):
            continue
        signs, rest = values.astype("string").str.extract(r"^\s*([<>]=?|[≤≥])(.*)").to_numpy().T
        limits = read_cells(pd.Series(rest, dtype=object).fillna("")).numbers
        if (marked := np.isfinite(limits)).any():
            signs = pd.Series(signs).where(marked)
            side = signs.map(_SIGNS).fillna(0).to_numpy(float)
            limits += side * signs.isin(["<", ">"]).to_numpy() * model.family.support.whole
            table[values.name] = values.astype(object).mask(marked, limits)
            table[_sides_of(name)] = side
    return table


def read_marks(model: Model, table: pd.DataFrame, responses: pd.DataFrame) -> dict[str, Floats]:
    """Each of the shape of the `responses`."""
    sides = np.column_stack([_sides(model, each, table) for each in split_terms(model.sides[0])])
    sides *= responses.notna().to_numpy()
    for name, side in zip(responses, sides.T, strict=True):
        if np.all((side != 0) | responses[name].isna()):
            raise ValueError(
                f"Every value of {name!r} is a limit. Model whether it is passed, with "
                "family='binomial'."
            )
    if model.hurdle and np.any(sides < 0):
        raise ValueError(
            "With a hurdle, a value below a limit could be zero or not. Leave hurdle out: "
            "family='tweedie' and the families of counts allow both."
        )
    marks = {SIDE: sides} if sides.any() else {}
    if model.weights:
        weights = numbers(table, model.weights, strict=True)
        if (wrong := ~(np.isfinite(weights) & (weights > 0))).any():
            raise ValueError(
                f"The weights {model.weights!r} must be above zero, unlike in "
                f"{first_rows(table.index, wrong)}. Leave out rows that are not to count."
            )
        marks[WEIGHT] = weights[:, None] + 0 * sides
    return marks


def _sides_of(name: str) -> str:
    return f"(side of {name})"


def _sides(model: Model, left: Side, table: pd.DataFrame) -> Floats:
    """A flag is of the response's first column. A falling transform turns the side."""
    total = np.zeros(len(table))
    for name in left.columns:
        side = table[_sides_of(name)].to_numpy() if _sides_of(name) in table else 0 * total
        flags = [(-1, model.below), (1, model.above)] * (name == left.columns[0])
        for sign, flag in ((sign, _flags(table, flag)) for sign, flag in flags if flag):
            if (both := flag & (side == -sign)).any():
                where = first_rows(table.index, both)
                raise ValueError(f"{name!r} is both below and above a limit in {where}.")
            side = np.where(flag, sign, side)
        if side.any():
            values, own = numbers(table, name, strict=True), column(table, name).name
            here, beyond = (
                evaluate_response(left, table.assign(**{own: each}), strict=False)
                for each in (values, values + 1e-6 * np.abs(values) + 1e-100)
            )
            total += np.where(beyond < here, -side, side)
    return np.sign(total)


def _flags(table: pd.DataFrame, name: str) -> Bools:
    """An empty cell is no limit."""
    values = np.nan_to_num(numbers(table, name, strict=True))
    if (wrong := ~np.isin(values, (0, 1))).any():
        raise ValueError(
            f"Column {name!r} must be true where the value is a limit, and otherwise false, unlike "
            f"in {first_rows(table.index, wrong)}. The limit itself goes in the response."
        )
    return values == 1
