"""Each row's trials or offset, and the check of a response against its family."""

import numpy as np
import pandas as pd

from cnngp_jax._families import FAMILIES
from cnngp_jax._families.base import Family
from cnngp_jax._inputs.columns.table import first_rows, has_column, numbers
from cnngp_jax._inputs.formulas.design import covariate_roles, evaluate_response
from cnngp_jax._inputs.formulas.terms import Side, parse_formula
from cnngp_jax._inputs.model import Model
from cnngp_jax._types import Floats, notice


def exposure_columns(model: Model, table: pd.DataFrame) -> list[str]:
    if not isinstance(model.exposure, str):
        return []
    side = _expression(model.exposure, table)
    return list(covariate_roles(side, table)) if side else [model.exposure]


def read_exposure(model: Model, table: pd.DataFrame, strict: bool) -> Floats:
    """New rows may leave it out, for one trial or no offset."""
    source, kind = model.exposure, model.family.exposure
    neutral = np.full(len(table), kind.neutral)
    if not isinstance(source, str):
        return neutral if source is None else neutral * source
    names = exposure_columns(model, table)
    if not strict and not all(has_column(table, name) for name in names):
        notice(f"The new rows lack {source}, so the prediction is for one trial, or no offset.")
        return neutral
    raw, side = {name: numbers(table, name, strict) for name in names}, _expression(source, table)
    values = (
        evaluate_response(side, pd.DataFrame(raw, table.index), strict) if side else raw[source]
    )
    valid = kind.is_valid(values)
    if strict:
        if not valid.all():
            rows = first_rows(table.index, ~valid)
            raise ValueError(f"The {kind.argument} {source!r} {kind.complaint} {rows}.")
        kind.require_plausible(values, source)
    return np.where(valid, values, np.nan)


def require_support(
    family: Family, name: str, y: Floats, exposure: Floats, index: pd.Index
) -> None:
    """Gaps pass."""
    outside, wanted = family.outside_support(y, exposure)
    if (outside := outside & ~np.isnan(y)).any():
        raise ValueError(
            f"A {family.name} response must be {wanted}, but {name!r} is not in "
            f"{first_rows(index, outside)}. The families that allow all its values are "
            f"{', '.join(map(repr, _families_for(y[~np.isnan(y)])))}."
        )


def _families_for(y: Floats) -> list[str]:
    def allows(family: Family) -> bool:
        return not family.outside_support(y, np.full(len(y), family.exposure.neutral))[0].any()

    return [name for name in FAMILIES if allows(Family.named(name))]


def _expression(source: str, table: pd.DataFrame) -> Side | None:
    is_column = "(" not in source or has_column(table, source)
    return None if is_column else parse_formula(f"I({source}) ~ 1")[0]
