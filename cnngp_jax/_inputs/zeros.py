"""The zeros of a response under a hurdle. They are set apart before any transform."""

import numpy as np
import pandas as pd

from cnngp_jax._families.base import Family
from cnngp_jax._inputs.columns.table import first_rows, numbers
from cnngp_jax._inputs.formulas.scales import own_scale
from cnngp_jax._inputs.formulas.terms import Side, parse_formula, right_side
from cnngp_jax._types import Bools


def hurdle_column(left: Side, family: Family) -> str:
    """The one whose zeros they are. Its transform, if any, must be one that can be undone."""
    if len(left.formula) > 1:
        raise ValueError("Several responses with a hurdle are not supported; fit each by itself.")
    name, transform = own_scale(left)
    if transform:
        family.back_transformed(transform)
    if left.columns != [name]:
        raise ValueError(f"With a hurdle, the response must be of one column, not {name}.")
    return name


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
