"""From the user's table to the fitting rows: which are left out, and what cannot be fitted."""

import ast
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from cnngp_jax._families.base import Family
from cnngp_jax._inputs.columns.column_types import ColumnType, Role, first_release_type
from cnngp_jax._inputs.columns.schema import conform, decide_types, merge_roles
from cnngp_jax._inputs.columns.short_dates import DAYS, MONTHS, OTHER_DIGITS, share_of_dates
from cnngp_jax._inputs.columns.table import column
from cnngp_jax._inputs.exposure import (
    exposure_columns,
    families_for,
    read_exposure,
    require_support,
)
from cnngp_jax._inputs.formulas.design import (
    clean_covariates,
    covariate_roles,
    evaluate_response,
    learn_design,
    require_full_rank,
)
from cnngp_jax._inputs.formulas.expressions import column_name
from cnngp_jax._inputs.formulas.scales import own_scale
from cnngp_jax._inputs.formulas.terms import Side, parse_formula, split_terms
from cnngp_jax._inputs.model import Model
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._inputs.places.axis_names import meaning
from cnngp_jax._inputs.places.space import Space
from cnngp_jax._inputs.row_terms import further_roles
from cnngp_jax._inputs.zeros import find_zeros
from cnngp_jax._types import Floats, Ints, notice

# From this share of a response, zeros pull a normal law below zero, or inflate that of a logarithm.
_PILE, _LONE_PILE = 0.05, 0.01


def observe(
    formula: str,
    table: pd.DataFrame,
    space: Space,
    model: Model,
    merge: Callable[[Floats], tuple[Floats, float]],
    began: int,
) -> tuple[Observations, Ints]:
    """Also returns the positions of the rows that are used.

    Args:
        merge: Gives the sites of points, and how near each other the points of one site are.
        began: The checkpoint format under which the run began, whose reading of rows it keeps.
    """
    left, right = parse_formula(formula)
    if model.time is not None and column(table, model.time).name in space.coords:
        raise ValueError(f"{model.time!r} cannot be both the time and one of coords.")
    numeric = dict.fromkeys([*space.coords, *exposure_columns(model, table)], Role.NUMBER)
    kept = merge_roles(covariate_roles(right, table), further_roles(formula, model, table))
    types = decide_types(table, merge_roles(covariate_roles(left, table), kept, numeric))
    if began == 1:
        types |= {
            name: first_release_type(column(table, name), types[name]) for name in right.roles
        }
    if began > 2:
        roles = merge_roles(kept, dict.fromkeys(space.coords[2:], Role.NUMBER))
        types |= dict.fromkeys(_short_dates(table, roles, right, model.time), ColumnType("date"))
    table, rows = conform(table, types), np.arange(len(table))
    if model.hurdle:
        rows = rows[~find_zeros(left, model.family, table)]
    responses = _responses(left, table.iloc[rows])
    observed = responses.notna().any(axis=1).to_numpy()
    if not observed.all() and not model.hurdle:
        lacking = " and ".join(responses)
        notice(f"{np.sum(~observed):,} of {len(table):,} rows lack {lacking} and are left out.")
    rows, responses = rows[observed], responses[observed].reset_index(drop=True)
    used = table.iloc[rows]
    coordinates, crs = space.read(used, strict=True)
    place = merge(space.points(coordinates, crs))
    exposure = read_exposure(model, used, strict=True)
    for name, values in responses.items():
        require_support(model.family, name, values.to_numpy(), exposure, used.index)
    covariates = clean_covariates(kept, used, types)
    design, matrix = learn_design(right, covariates, types, logical_sums=began == 1)
    observations = Observations(
        *(formula, model, space, coordinates.to_numpy(), covariates, design, matrix, responses),
        *(exposure, *place, types, began == 1),
    )
    _require_estimable(observations)
    return observations, rows


def _short_dates(
    table: pd.DataFrame, roles: dict[str, Role], side: Side, time: str | None
) -> Iterator[str]:
    """The columns that are dates such as 20211231, unless the formula works on their digits."""
    nodes = [node for factor in side.factors.values() for node in ast.walk(factor)]
    uses = Counter(column_name(node) for node in nodes if isinstance(node, ast.Name))
    digits = Counter[str]()
    for node in nodes:
        match node:
            case (
                ast.BinOp(left=ast.Name() as own, op=ast.FloorDiv() | ast.Mod())
                | ast.Compare(
                    left=ast.Name() as own, comparators=[ast.Constant(value=int()) | ast.List()]
                )
            ):
                digits[column_name(own)] += 1
    for name, role in roles.items():
        values, known = column(table, name), name == time or meaning(name) == "time"
        forms = DAYS | (OTHER_DIGITS if known else {}) | (MONTHS if Role.NUMBER in role else {})
        labels = role == Role.FACTOR or (role == Role.TERM and values.dtype == "category")
        if labels or not share_of_dates(values, forms) > (0.5 if known else 0.99):
            continue
        if digits[name] and (uses[name] > digits[name] or name == time):
            raise ValueError(
                f"Column {name!r} holds dates such as {values.dropna().iloc[0]}, but the formula "
                "also takes them for numbers. Compare them with text such as '2021-03-04', and "
                "give the year or the month a column of its own."
            )
        if not digits[name]:
            yield name


def _responses(left: Side, table: pd.DataFrame) -> pd.DataFrame:
    sides = split_terms(left)
    return pd.DataFrame({str(side.formula[0]): evaluate_response(side, table) for side in sides})


def require_no_pile_of_zeros(observations: Observations) -> None:
    """For a family that the user did not choose. A root bears zeros well."""
    for number, term in enumerate(observations.responses):
        y = observations.sample(number).y
        try:
            name, transform = own_scale(observations.response_side(number))
        except ValueError:
            continue
        if transform and not transform.base:
            continue
        y = np.round(transform.inverse(y), 12) if transform else y
        if y.min() != 0:
            continue
        zeros, *others = np.unique(y, return_counts=True)[1]
        if zeros > 2 and zeros / len(y) >= (_LONE_PILE if zeros > max(others) else _PILE):
            fitting = [each for each in families_for(y) if Family.named(each).link]
            plain = f"family={' or '.join(map(repr, fitting))}; or " * bool(fitting)
            alone = observations.responses.shape[1] == 1 and name in observations.types
            raise ValueError(
                f"{name!r} is never negative, and is zero in {zeros / len(y):.0%} of the rows, "
                f"which a normal law of {term} cannot describe. Give {plain}hurdle=True (--hurdle) "
                f"with family='gamma', or with log({name}) or sqrt({name}) as the response. "
                + "A hurdle needs it as one column, and as the only response. " * (not alone)
                + "To fit it as it is, give family='gaussian'."
            )


def _require_estimable(observations: Observations) -> None:
    model, names = observations.model, observations.design.names
    observations.terms.require_estimable(model)
    if observations.timeline and not np.ptp(observations.timeline.fitted):
        raise ValueError(f"{model.time!r} has only one value, so nothing can change with time.")
    for name in model.varying:
        if name not in names or name == "Intercept":
            others = [other for other in names if other != "Intercept"]
            raise ValueError(f"varying must name coefficients among {others}, not {name!r}.")
    for number, name in enumerate(observations.responses):
        sample = observations.sample(number)
        require_full_rank(sample.matrix, names)
        if sample.y.min() == sample.y.max():
            raise ValueError(f"The response {name!r} is constant, so there is nothing to model.")
        model.family.require_estimable(name, sample, names)
