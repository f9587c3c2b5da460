"""From a formula and a table to matrices, for the fitting rows and for new ones."""

from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError

from cnngp_jax._data.columns.cells import (
    as_labels,
    column,
    first_rows,
    has_column,
    numbers,
    require_finite,
    spell,
)
from cnngp_jax._data.columns.column_types import (
    GAP,
    UNSEEN,
    ColumnType,
    Role,
    as_factor,
    find_levels,
)
from cnngp_jax._data.columns.dates import as_dates
from cnngp_jax._data.formulas.arithmetic import Evaluator, Learned
from cnngp_jax._data.formulas.corners import corners_in
from cnngp_jax._data.formulas.functions import CONSTANTS
from cnngp_jax._data.formulas.parsing import Side
from cnngp_jax._runtime.types import EXTRAPOLATE, Bools, Floats, Ints, caution, notice

MAX_COEFFICIENTS = 200
Levels: TypeAlias = list[str] | list[float]


@dataclass(frozen=True)
class Design:
    """The covariates' side of a formula, with the levels, centres and knots that it learned."""

    spec: ModelSpec
    side: Side
    names: list[str]
    levels: dict[str, Levels | None]  # by column; None for a continuous one
    ranges: dict[str, tuple[float, float]]  # of the continuous ones
    learned: Learned
    dates: frozenset[str]
    kept: Ints | None = None  # of the formula's columns, if not all

    def without_aliased(self, matrix: Floats) -> tuple["Design", Floats]:
        """Less the columns that the earlier ones determine in those rows."""
        kept = np.arange(len(self.names))
        while (aliased := _aliased(matrix[:, kept])[0]).size:
            kept = np.delete(kept, aliased[0])
        if len(kept) == len(self.names):
            return self, matrix
        return replace(self, names=[self.names[j] for j in kept], kept=kept), matrix[:, kept]

    def matrix(
        self, table: pd.DataFrame, wanted: Bools | bool = True, unseen: str = "error"
    ) -> Floats:
        """The design for new rows; NaN in a row that lacks a covariate, or is not `wanted`."""
        columns = {name: self._read(table, name) for name in self.levels}
        complete = np.broadcast_to(wanted, len(table)).copy()
        for name, values in columns.items():
            complete &= np.isfinite(values) if self.levels[name] is None else values != GAP
        for name in (name for name, levels in self.levels.items() if levels is not None):
            new = complete & (columns[name] == UNSEEN)
            if new.any():
                self._report_unseen(table, name, new, unseen)
            complete &= ~new
        result = np.full((len(table), len(self.names)), np.nan)
        if complete.any():
            frame = pd.DataFrame(
                {name: self._as_fitted(name, values[complete]) for name, values in columns.items()}
                | {name: each[complete] for name, each in corners_in(table, columns).items()},
                index=pd.RangeIndex(complete.sum()),
            )
            for name in self.ranges:
                self._warn_if_far(name, frame[name].to_numpy(), table.index[complete])
            evaluator = Evaluator(frame, self.learned, self.dates)
            found = _evaluate(self.spec, self.side, evaluator)[1]
            result[complete] = found if self.kept is None else found[:, self.kept]
        return result

    def _read(self, table: pd.DataFrame, name: str) -> Floats | Ints:
        """Numbers, or places among the levels."""
        levels = self.levels[name]
        return numbers(table, name, False) if levels is None else places_among(table, name, levels)

    def _as_fitted(self, name: str, values: Floats | Ints) -> Floats | Ints | pd.Categorical:
        levels = self.levels[name]
        if levels is None:
            return values
        text = isinstance(levels[0], str)
        places = cast(Ints, values)
        return pd.Categorical.from_codes(places, levels) if text else np.array(levels)[places]

    def _report_unseen(self, table: pd.DataFrame, name: str, new: Bools, unseen: str) -> None:
        values, known = column(table, name)[new], (self.levels[name] or [])[:20]
        if name in self.dates:
            values, known = as_dates(numbers(table, name, False)[new]), as_labels(as_dates(known))
        found = as_labels(values).unique()
        others = f" and {len(found) - 1} more" if len(found) > 1 else ""
        problem = (
            f"Column {name!r} has the level {found[0]!r}{others} in "
            f"{first_rows(table.index, new)}, which the fit has not seen."
        )
        if unseen == "error":
            raise ValueError(
                f"{problem} It knows {list(known)}. To leave those rows empty, "
                "give unseen='missing' (--unseen missing)."
            )
        notice(f"{problem} Those rows are left empty.")

    def _warn_if_far(self, name: str, values: Floats, index: pd.Index) -> None:
        beyond = self._beyond(name, values)
        if (far := beyond > 1).any():
            ends = np.array([*self.ranges[name], values[beyond.argmax()]])
            shown = as_labels(as_dates(ends)) if name in self.dates else [f"{e:.4g}" for e in ends]
            caution(
                f"Column {name!r} lies far outside its fitted range, {shown[0]} to {shown[1]}, in "
                f"{far.sum():,} of {len(values):,} rows ({first_rows(index, far)}), reaching "
                f"{shown[2]}. The prediction there is an extrapolation."
            )

    def require_like_fitted(self, name: str, values: Floats) -> None:
        """Other units put nearly all rows outside the fitted range, or some absurdly far."""
        beyond = self._beyond(name, values := values[np.isfinite(values)])
        if np.any(beyond > 100) or (len(values) >= 20 and np.mean(beyond > 0.1) > 0.9):
            low, high = self.ranges[name]
            raise ValueError(
                f"Column {name!r} runs from {values.min():.4g} to {values.max():.4g}, far outside "
                f"its fitted range of {low:.4g} to {high:.4g}. Check its units and its no-data "
                f"value (missing). {EXTRAPOLATE}"
            )

    def _beyond(self, name: str, values: Floats) -> Floats:
        """In widths of the fitted range."""
        low, high = self.ranges[name]
        return np.maximum(low - values, values - high) / ((high - low) or 1)


def levels_of(cleaned: pd.Series) -> Levels:
    """Of a column from `clean_covariates`."""
    if isinstance(cleaned.dtype, pd.CategoricalDtype):
        return cast(Levels, cleaned.cat.categories.tolist())
    return cast(Levels, np.unique(cleaned).tolist())


def places_among(table: pd.DataFrame, name: str, levels: Levels) -> Ints:
    """Of each row's value among the `levels`; or `GAP`, or `UNSEEN`."""
    if isinstance(levels[0], str):
        return find_levels(column(table, name), cast(list[str], levels))
    values = numbers(table, name, strict=False)
    # A raster may hold in single precision what the plots had in double.
    single = np.array_equal(values, values.astype(np.float32), equal_nan=True)
    known = pd.Index(np.array(levels, np.float32 if single else np.float64), dtype=np.float64)
    places = (known if known.is_unique else pd.Index(levels, dtype=np.float64)).get_indexer(values)
    return np.where(places >= 0, places, np.where(np.isfinite(values), UNSEEN, GAP))


def covariate_roles(side: Side, table: pd.DataFrame) -> dict[str, Role]:
    """`pi` is the constant, unless the table has such a column."""
    return {
        name: role
        for name, role in side.roles.items()
        if name not in CONSTANTS or has_column(table, name)
    }


def clean_covariates(
    roles: dict[str, Role], table: pd.DataFrame, types: dict[str, ColumnType]
) -> pd.DataFrame:
    """Those columns, each as finite numbers or as a categorical of text."""
    cleaned = {}
    for name, role in roles.items():
        if types[name].has_levels:
            cleaned[name] = as_factor(column(table, name), types[name])
            values = np.where(cleaned[name].isna(), np.nan, 0)
            if types[name].kind == "label":
                _require_clear_levels(name, cleaned[name], role)
        else:
            values = numbers(table, name, strict=True)
            whole = Role.FACTOR in role and np.all(np.isfinite(values)) and np.all(values % 1 == 0)
            cleaned[name] = values.astype(np.int64) if whole else values
        require_finite(values, table.index, f"Column {name!r}")
    return pd.DataFrame(cleaned | corners_in(table, roles), index=table.index)


def _require_clear_levels(name: str, factor: pd.Categorical, role: Role) -> None:
    levels = factor.categories
    if role == Role.TERM and max(10, len(factor) / 3) < len(levels) <= MAX_COEFFICIENTS:
        raise ValueError(
            f"Column {name!r} is text such as {levels[0]!r}, with {len(levels)} different values "
            f"in {len(factor):,} rows. If it is a measurement or a date, convert it. For a factor "
            f"write C({name})."
        )
    folded = levels.str.casefold().str.rstrip(".")
    if len(alike := levels[folded.duplicated(keep=False) & (folded.str.len() > 2)]):
        raise ValueError(
            f"Column {name!r} has the levels {alike[:4].tolist()}, which differ only in capitals "
            "or a full stop. If they are one, spell them alike. If not, rename them, or make the "
            "column a pandas categorical."
        )


def learn_design(
    side: Side, cleaned: pd.DataFrame, types: dict[str, ColumnType]
) -> tuple[Design, Floats]:
    """Fit the transforms to the output of `clean_covariates`. Also returns its matrix."""
    corners = corners_in(cleaned, side.roles)
    cleaned = cleaned[[name for name in side.roles if name in cleaned]]
    levels: dict[str, Levels | None] = dict.fromkeys(cleaned)
    ranges, learned = {}, Learned()
    for name, values in cleaned.items():
        if isinstance(values.dtype, pd.CategoricalDtype) or Role.FACTOR in side.roles[name]:
            levels[name] = levels_of(values)
        else:
            ranges[name] = (float(values.min()), float(values.max()))
        if side.roles[name] != Role.MATCHED and len(levels[name] or ()) > MAX_COEFFICIENTS:
            raise ValueError(
                f"Column {name!r} is read as a factor with {values.nunique():,} levels, such as "
                f"{spell(values.iloc[0])!r}; a model can have at most {MAX_COEFFICIENTS} "
                f"coefficients. For random intercepts, write (1 | {name})."
            )
    dates = frozenset(name for name in cleaned if types[name].kind == "date")
    columns = cleaned.reset_index(drop=True).assign(**corners)
    evaluator = Evaluator(columns, learned, dates)
    spec, matrix = _evaluate(side.formula, side, evaluator)
    names = list(spec.column_names)
    if len(names) > MAX_COEFFICIENTS:
        raise ValueError(
            f"The formula has {len(names):,} coefficients; at most {MAX_COEFFICIENTS}."
        )
    require_finite(np.where(evaluator.undefined, np.nan, 0), cleaned.index, "A compared value")
    for name, term in zip(names, matrix.T, strict=True):
        require_finite(term, cleaned.index, f"The term {name!r}")
    return Design(spec, side, names, levels, ranges, learned, dates), matrix


def evaluate_response(side: Side, table: pd.DataFrame, strict: bool = True) -> Floats:
    """One term, NaN where a column of it is missing. If `strict`, it must be finite elsewhere."""
    name, result = str(side.formula[0]), np.full(len(table), np.nan)
    if not side.columns:
        raise ValueError("The formula's left side must name a column.")
    raw = pd.DataFrame(
        {
            each: pd.Categorical(as_labels(column(table, each)))
            if Role.MATCHED in role
            else numbers(table, each, strict)
            for each, role in covariate_roles(side, table).items()
        }
    )
    observed = raw.notna().all(axis=1).to_numpy()
    raw = raw.assign(**corners_in(table, raw))
    if observed.any():
        evaluator = Evaluator(raw[observed].reset_index(drop=True), {})
        values = _evaluate(side.formula, side, evaluator)[1]
        if values.shape[1] != 1:
            raise ValueError(f"{name!r} must be one numeric column.")
        result[observed] = values[:, 0]
    if strict:
        if not observed.any():
            raise ValueError(f"{name!r} is missing in every row.")
        require_finite(result[observed], table.index[observed], repr(name))
    return result


def require_full_rank(matrix: Floats, names: list[str]) -> None:
    if len(matrix) <= len(names):
        raise ValueError(
            f"{len(matrix)} rows with a response are too few for the coefficients {names}."
        )
    aliased, triangle = _aliased(matrix)
    for last in aliased[:1]:
        combination = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        others = [names[i] for i in np.flatnonzero(np.abs(combination) > 1e-7)]
        relation = f"is a linear combination of {others}" if others else "is zero in every row"
        raise ValueError(f"The covariates are collinear: {names[last]!r} {relation}. Drop one.")


def _aliased(matrix: Floats) -> tuple[Ints, Floats]:
    """The first is a combination of the earlier columns. Also R, of columns of length one."""
    norms = np.linalg.norm(matrix, axis=0)
    triangle = cast(Floats, np.linalg.qr(matrix / np.where(norms > 0, norms, 1), mode="r"))
    return np.flatnonzero(np.abs(np.diag(triangle)) < 1e-10), triangle


def _evaluate(
    terms: SimpleFormula | ModelSpec, side: Side, evaluator: Evaluator
) -> tuple[ModelSpec, Floats]:
    """`terms` is the side's formula, or the specification that an earlier call returned."""
    factors, rows = {}, pd.DataFrame(index=pd.RangeIndex(len(evaluator.undefined)))
    with np.errstate(all="ignore"):
        for name, node in side.factors.items():
            try:
                factors[name] = evaluator.factor(node)
            except (LookupError, TypeError, ValueError) as error:
                reason = str(error).split("<lambda>() ")[-1].rstrip(".")
                raise ValueError(f"Cannot evaluate the formula term {name!r}: {reason}.") from None
        try:
            matrix = terms.get_model_matrix(
                rows, context=factors, na_action="ignore", output="numpy"
            )
        except (FormulaicError, LookupError, TypeError) as error:
            raise ValueError(f"Cannot evaluate the formula: {error}") from None
    values = np.asarray(matrix, dtype=np.float64).reshape(len(rows), -1)
    return matrix.model_spec, np.where(evaluator.undefined[:, None], np.nan, values)
