"""From the user's table to the fitting rows: which are left out, and what cannot be fitted."""

import numpy as np
import pandas as pd

from cnngp_jax._families.base import Sample
from cnngp_jax._inputs.columns.column_types import ColumnType, Role, first_release_type
from cnngp_jax._inputs.columns.schema import conform, decide_types, merge_roles, without_fill_values
from cnngp_jax._inputs.columns.table import column, first_rows
from cnngp_jax._inputs.exposure import exposure_columns, read_exposure, require_support
from cnngp_jax._inputs.formulas.design import (
    clean_covariates,
    covariate_roles,
    evaluate_response,
    learn_design,
    require_full_rank,
)
from cnngp_jax._inputs.formulas.terms import Side, notice_idle_powers, parse_formula, split_terms
from cnngp_jax._inputs.model import Model
from cnngp_jax._inputs.near_repeats import merged_points
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._inputs.places.further_axes import notice_pooled_axes
from cnngp_jax._inputs.places.space import Space
from cnngp_jax._inputs.row_terms import further_roles
from cnngp_jax._inputs.zeros import find_zeros
from cnngp_jax._types import Bools, Floats, Ints, notice


def observe(
    formula: str,
    table: pd.DataFrame,
    space: Space,
    model: Model,
    isotropic: bool = True,
    first_release: bool = False,
) -> tuple[Observations, Ints]:
    """Also returns the positions of the rows that are used."""
    left, right = parse_formula(formula)
    notice_idle_powers(formula)
    if not len(table):
        raise ValueError("The data have no rows.")
    if model.time is not None and column(table, model.time).name in space.coords:
        raise ValueError(f"{model.time!r} cannot be both the time and one of coords.")
    numeric = dict.fromkeys([*space.coords, *exposure_columns(model, table)], Role.NUMBER)
    kept = merge_roles(covariate_roles(right, table), further_roles(formula, model, table))
    predictors = merge_roles(kept, numeric)
    roles = merge_roles(covariate_roles(left, table), predictors)
    types = decide_types(table, roles)
    notice_pooled_axes(table, roles)
    if first_release:
        types |= {
            name: first_release_type(column(table, name), types[name]) for name in right.roles
        }
    table = conform(table, types)
    rows: Ints = np.arange(len(table))
    if not first_release:
        table, rows = _without_no_data(table, types, roles, set(predictors))
        if len(rows) < len(table):
            types |= decide_types(table, {n: roles[n] for n in types if types[n].has_levels})
    if model.hurdle:
        rows = rows[~find_zeros(left, model.family, table.iloc[rows])]
    responses = _responses(left, table.iloc[rows])
    observed = responses.notna().any(axis=1).to_numpy()
    if not observed.all() and not model.hurdle:
        lacking = " and ".join(responses)
        notice(f"{np.sum(~observed):,} of {len(table):,} rows lack {lacking} and are left out.")

    def of_rows(rows: Ints, responses: pd.DataFrame, place: tuple[Floats, float]) -> Observations:
        used = table.iloc[rows]
        exposure = read_exposure(model, used, strict=True)
        for name, values in responses.items():
            require_support(model.family, name, values.to_numpy(), exposure, used.index)
        covariates = clean_covariates(kept, used, types)
        design, matrix = learn_design(right, covariates, types, logical_sums=first_release)
        coordinates = space.read(used, strict=True)[0].to_numpy()
        responses = responses.reset_index(drop=True)
        return Observations(
            *(formula, model, space, coordinates, covariates, design, matrix, responses, exposure),
            *(*place, types, first_release),
        )

    rows, responses = rows[observed], responses[observed]
    points = space.points(*space.read(table.iloc[rows], strict=True))
    points, same_site = merged_points(
        points, responses.iloc[:, 0].to_numpy(), isotropic, not first_release
    )
    observations = of_rows(rows, responses, (points, same_site))
    if not first_release and (copied := _copies(observations, table.index[rows])).any():
        rows = rows[~copied]
        observations = of_rows(rows, responses[~copied], (points[~copied], same_site))
    _require_estimable(observations)
    return observations, rows


def _without_no_data(
    table: pd.DataFrame, types: dict[str, ColumnType], roles: dict[str, Role], predictors: set[str]
) -> tuple[pd.DataFrame, Ints]:
    """Also returns the rows that have no such code in any of the `predictors`."""
    # A class may well be numbered 255 or 999, but none is -9999.
    real = {
        name: (255, 999, 9999) if Role.FACTOR in roles[name] else ()
        for name, column_type in types.items()
    }
    table, found = without_fill_values(table, types, real, certain=True)
    lacking = np.zeros(len(table), dtype=bool)
    for name in predictors.intersection(found):
        lacking |= found[name]
    if lacking.all():
        raise ValueError(f"Every row has no data in one of {sorted(found)}.")
    if lacking.any():
        notice(f"{lacking.sum():,} of {len(table):,} rows are left out for that reason.")
    return table, np.flatnonzero(~lacking)


def _responses(left: Side, table: pd.DataFrame) -> pd.DataFrame:
    sides = split_terms(left)
    return pd.DataFrame({str(side.formula[0]): evaluate_response(side, table) for side in sides})


def _copies(observations: Observations, index: pd.Index) -> Bools:
    family, responses = observations.model.family, observations.responses.to_numpy()
    matrix, exposure = observations.matrix, observations.exposure
    levels, (visits, visit_index) = observations.terms.fitted.levels, observations.visits
    copied = family.copied_rows(
        visits[visit_index], np.column_stack([matrix, *exposure, levels]), responses
    )
    if copied.any():
        notice(
            f"{copied.sum():,} of {len(copied):,} rows are duplicates, exact copies of an earlier "
            f"row in place, covariates and response: {first_rows(index, copied)}. A copy is not a "
            "second measurement, so they are left out."
        )
    tied = np.zeros(len(copied), dtype=bool)
    for values in responses.T:
        rows = np.flatnonzero(np.isfinite(values) & ~copied)
        sample = Sample(values[rows], matrix[rows], exposure.at(rows))
        tied[rows] |= family.noiseless_repeats(visit_index[rows], sample)
    if tied.any():
        notice(
            f"The only repeats of a site have the very same response, in "
            f"{first_rows(index, tied)}. That would mean no noise, so they are left out."
        )
    return copied | tied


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
