"""From a formula and a table to matrices, for the fitting rows and for new ones."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import basis_spline, stateful_transform

from cnngp_jax._model.table import (
    are_codes,
    column,
    first_rows,
    numbers,
    parse_numbers,
    require_finite,
)
from cnngp_jax._model.terms import FUNCTIONS, Side
from cnngp_jax._types import Array

MAX_COEFFICIENTS = 200


@dataclass(frozen=True)
class Design:
    """The covariates' side of a formula, with the levels, centres and knots that it learned."""

    spec: Any
    levels: dict[str, list[Any] | None]  # by column; None for a continuous one
    names: list[str]

    def matrix(self, table: pd.DataFrame) -> Array:
        """The design for new rows; NaN in a row that lacks a covariate."""
        cleaned = {name: self._conform(table, name) for name in self.levels}
        frame = pd.DataFrame(cleaned, index=pd.RangeIndex(len(table)))
        complete = frame.notna().all(axis=1).to_numpy()
        result = np.full((len(table), len(self.names)), np.nan)
        if complete.any():
            result[complete] = _evaluate(self.spec, frame[complete])
        return result

    def _conform(self, table: pd.DataFrame, name: str) -> Any:
        levels = self.levels[name]
        if levels is not None and isinstance(levels[0], str):
            values = _as_labels(column(table, name))
        else:
            values = pd.Series(numbers(table, name, strict=False)).replace(
                [np.inf, -np.inf], np.nan
            )
        if levels is None:
            return values
        unseen = (values.notna() & ~values.isin(levels)).to_numpy()
        if unseen.any():
            raise ValueError(
                f"Column {name!r} has the level {_label(values[unseen].iloc[0])!r} in "
                f"{first_rows(table.index, unseen)}, which the fit has not seen. "
                f"It knows {levels[:20]}."
            )
        return pd.Categorical(values, levels) if isinstance(levels[0], str) else values


def clean_covariates(side: Side, table: pd.DataFrame) -> pd.DataFrame:
    """The columns that `side` uses, each as finite numbers or as a categorical of text."""
    cleaned = {}
    for name in side.columns:
        values = column(table, name)
        parsed, is_text = parse_numbers(values)
        categorical = isinstance(values.dtype, pd.CategoricalDtype)
        textual = is_text.sum() > (0 if name in side.labelled else values.count() / 2)
        if categorical or textual or are_codes(values):
            require_finite(np.where(values.isna(), np.nan, 0), table.index, f"Column {name!r}")
            labels = _as_labels(values)
            present = set(labels)
            order = map(_label, values.cat.categories) if categorical else sorted(present)
            cleaned[name] = pd.Categorical(labels, [label for label in order if label in present])
        else:
            require_finite(numbers(table, name, strict=True), table.index, f"Column {name!r}")
            whole = name in side.labelled and np.all(parsed % 1 == 0)
            cleaned[name] = parsed.astype(np.int64) if whole else parsed
    return pd.DataFrame(cleaned, index=table.index)


def learn_design(side: Side, cleaned: pd.DataFrame) -> tuple[Design, Array]:
    """Fit the transforms to the output of `clean_covariates`. Also returns its matrix."""
    levels: dict[str, list[Any] | None] = dict.fromkeys(side.columns)
    for name in side.columns:
        values = cleaned[name]
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels[name] = values.cat.categories.tolist()
        elif name in side.labelled:
            levels[name] = np.unique(values).tolist()
        if len(levels[name] or ()) > MAX_COEFFICIENTS:
            raise ValueError(
                f"Column {name!r} is read as a factor with {values.nunique():,} levels, such as "
                f"{values.iloc[0]!r}; a model can have at most {MAX_COEFFICIENTS} coefficients."
            )
    matrix = _evaluate(side.formula, cleaned[side.columns])
    names = list(matrix.model_spec.column_names)
    if len(names) > MAX_COEFFICIENTS:
        raise ValueError(
            f"The formula has {len(names):,} coefficients; at most {MAX_COEFFICIENTS}."
        )
    values = np.asarray(matrix, dtype=np.float64)
    for name, term in zip(names, values.T, strict=True):
        require_finite(term, cleaned.index, f"The term {name!r}")
    return Design(matrix.model_spec, levels, names), values


def evaluate_response(side: Side, table: pd.DataFrame, strict: bool = True) -> Array:
    """One term, NaN where a column of it is missing. If `strict`, it must be finite elsewhere."""
    name, result = str(side.formula[0]), np.full(len(table), np.nan)
    if not side.columns:
        raise ValueError("The formula's left side must name a column.")
    raw = pd.DataFrame({column: numbers(table, column, strict) for column in side.columns})
    observed = raw.notna().all(axis=1).to_numpy()
    if observed.any():
        values = np.asarray(_evaluate(side.formula, raw[observed]), dtype=np.float64)
        if values.shape[1] != 1:
            raise ValueError(f"{name!r} must be one numeric column.")
        result[observed] = values[:, 0]
    if strict:
        if not observed.any():
            raise ValueError(f"{name!r} is missing in every row.")
        require_finite(result[observed], table.index[observed], repr(name))
    return result


def require_full_rank(matrix: Array, names: list[str]) -> None:
    if len(matrix) <= len(names):
        raise ValueError(
            f"{len(matrix)} rows with a response are too few for the coefficients {names}."
        )
    norms = np.linalg.norm(matrix, axis=0)
    triangle: Array = np.linalg.qr(matrix / np.where(norms > 0, norms, 1), mode="r")
    for last in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-10)[:1]:
        combination = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        others = [names[i] for i in np.flatnonzero(np.abs(combination) > 1e-7)]
        relation = f"is a linear combination of {others}" if others else "is zero in every row"
        raise ValueError(f"The covariates are collinear: {names[last]!r} {relation}. Drop one.")


def _label(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _as_labels(values: pd.Series) -> pd.Series:
    return values.astype(object).map(_label, na_action="ignore").reset_index(drop=True)


@stateful_transform
def _spline(values: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's `bs` refuses new values outside the fitted range; hold them at its ends."""
    return basis_spline(values, *arguments, _state=_state, **{"extrapolation": "clip"} | options)


def _evaluate(formula: Any, frame: pd.DataFrame) -> Any:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # formulaic would encode an unseen level as the baseline, and drop rows with NaN.
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return formula.get_model_matrix(
                frame.reset_index(drop=True),
                context=FUNCTIONS | {"bs": _spline},
                na_action="ignore",
                output="numpy",
            )
        except (FormulaicError, DataMismatchWarning, LookupError, TypeError) as error:
            raise ValueError(f"Cannot evaluate the formula: {error}") from None
