"""The zeros of a response under a hurdle. They are set apart before any transform."""

import numpy as np
import pandas as pd

from cnngp_jax._families.base import Family
from cnngp_jax._inputs.columns.table import first_rows, numbers
from cnngp_jax._inputs.formulas.terms import Side, parse_formula, right_side
from cnngp_jax._types import Bools


def hurdle_column(left: Side, family: Family) -> str:
    """The one whose zeros they are. Its transform, if any, must be one that can be undone."""
    if len(left.formula) > 1:
        raise ValueError("Several responses with a hurdle are not supported; fit each by itself.")
    term = str(left.formula[0])
    if "(" in term and left.columns != [term] and family.back_transformed(term) is family:
        raise ValueError(f"With a hurdle, a {family.name} response must be a column, not {term}.")
    return left.columns[0]


def find_zeros(left: Side, family: Family, table: pd.DataFrame) -> Bools:
    name = hurdle_column(left, family)
    values = numbers(table, name, strict=True)
    if (values < 0).any():
        raise ValueError(
            f"With a hurdle {name!r} must be zero or above, unlike in "
            f"{first_rows(table.index, values < 0)}."
        )
    if not (values == 0).any():
        raise ValueError(f"{name!r} has no zeros, so there is no hurdle to model. Leave it out.")
    if not (values > 0).any():
        raise ValueError(f"{name!r} is zero in every row, so there is nothing to model.")
    return np.equal(values, 0)


def presence_formula(formula: str, hurdle: bool | str, family: Family) -> str:
    name = hurdle_column(parse_formula(formula)[0], family)
    return f"I(`{name}` > 0) ~ {right_side(hurdle if isinstance(hurdle, str) else formula)}"
