"""Each row's trials, offset and known error, and the check of a response against its family."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import first_rows, has_column, numbers, require_finite
from cnngp_jax._data.formulas.corners import corners_in
from cnngp_jax._data.formulas.design import covariate_roles, evaluate_response
from cnngp_jax._data.formulas.parsing import Side, parse_formula
from cnngp_jax._model.families import FAMILIES
from cnngp_jax._model.families.base import Known, Likelihood
from cnngp_jax._model.model import Model
from cnngp_jax._runtime.types import Floats, notice


def known_columns(model: Model, table: pd.DataFrame) -> list[str]:
    return [*_columns(model.trials, table), *_columns(model.offset, table), *model.family.columns]


def read_known(model: Model, names: Sequence[str], table: pd.DataFrame, strict: bool) -> Known:
    """With the family's columns of those `names`.

    New rows may lack the whole offset, for one unit. An unusable row has a NaN offset.
    """
    columns = {name: numbers(table, name, strict) for name in names}
    for name, values in columns.items() if strict else ():
        require_finite(values, table.index, f"Column {name!r}")
    trials, offset = _read(model.trials, 1, table, strict), _read(model.offset, 0, table, strict)
    with np.errstate(invalid="ignore"):
        whole, finite = (trials >= 1) & (trials % 1 == 0), np.isfinite(offset)
    if strict:
        for valid, complaint in (
            (whole, f"The trials {model.trials!r} must be whole numbers from 1, unlike in"),
            (finite, f"The offset {model.offset!r} is missing or infinite in"),
        ):
            if not valid.all():
                raise ValueError(f"{complaint} {first_rows(table.index, ~valid)}.")
        if not model.family.additive and np.ptp(offset) > 50:
            raise ValueError(
                f"The offset {model.offset!r} runs from {offset.min():.4g} to {offset.max():.4g}, "
                f"which is no logarithm. For an area or an effort, write "
                f"offset='log({model.offset})'."
            )
    usable = np.all([whole, finite, *map(np.isfinite, columns.values())], axis=0)
    trials, offset = np.where(usable, [trials, offset], np.nan)
    columns |= {"trials": trials} if model.family.has_trials else {}
    if model.noise_sd and has_column(table, model.noise_sd):
        columns["known_variance"] = np.nan_to_num(_known_variance(model.noise_sd, table), posinf=0)
    elif model.noise_sd and not strict:
        notice(f"The new rows lack {model.noise_sd}, so the prediction has no known error.")
    return Known(offset, columns)


def _read(source: str | int | None, neutral: int, table: pd.DataFrame, strict: bool) -> Floats:
    if not isinstance(source, str):
        return np.full(len(table), float(source or neutral))
    names = _columns(source, table)
    if not strict and (absent := [name for name in names if not has_column(table, name)]):
        if neutral:
            raise ValueError(
                f"The new rows lack the trials, {absent[0]!r}. Add that column, or give their "
                "number, as in trials=1 (--trials 1), or predict the chance with target='signal'."
            )
        if absent != names:
            raise ValueError(
                f"The new rows have part of the offset {source}, but lack {absent[0]!r}. Add it, "
                "or leave out all of the offset's columns to predict for one unit."
            )
        notice(f"The new rows lack {source}, so the prediction is for one unit, with no offset.")
        return np.zeros(len(table))
    raw, side = {name: numbers(table, name, strict) for name in names}, _expression(source, table)
    columns = pd.DataFrame(raw | corners_in(table, names), table.index)
    return evaluate_response(side, columns, strict) if side else raw[source]


def _columns(source: str | int | None, table: pd.DataFrame) -> list[str]:
    if not isinstance(source, str):
        return []
    side = _expression(source, table)
    return list(covariate_roles(side, table)) if side else [source]


def require_support(
    family: Likelihood, name: str, y: Floats, known: Known, index: pd.Index
) -> None:
    """Gaps pass."""
    if (outside := family.support.excludes(y, known.columns) & ~np.isnan(y)).any():
        raise ValueError(
            f"A {family.name} response must be {family.support.wording}, but {name!r} is not in "
            f"{first_rows(index, outside)}. The families that allow all its values are "
            f"{', '.join(map(repr, families_for(y[~np.isnan(y)])))}."
        )


def families_for(y: Floats) -> list[str]:
    """But for those that only the user can know to be meant."""
    names = (name for name in FAMILIES if name not in ("ordinal", "beta_binomial"))
    return [name for name in names if not Likelihood.named(name).support.excludes(y, {}).any()]


def _expression(source: str, table: pd.DataFrame) -> Side | None:
    is_column = "(" not in source or has_column(table, source)
    return None if is_column else parse_formula(f"I({source}) ~ 1")[0]


def _known_variance(name: str, table: pd.DataFrame) -> Floats:
    sd = numbers(table, name, strict=False)
    if (sd < 0).any():
        raise ValueError(f"noise_sd {name!r} is negative in {first_rows(table.index, sd < 0)}.")
    return sd.astype(float) ** 2
