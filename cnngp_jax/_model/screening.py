"""From the user's table to the fitting rows: which are left out, and what cannot be fitted."""

import numpy as np
import pandas as pd
from scipy import stats

from cnngp_jax._geometry.sites import distinct_sites, merge_near_repeats
from cnngp_jax._model.choices import Model
from cnngp_jax._model.column_types import ColumnType, Role, first_release_type
from cnngp_jax._model.copies import copied_counts, copied_measurements, noiseless_repeats
from cnngp_jax._model.design import (
    clean_covariates,
    covariate_roles,
    evaluate_response,
    learn_design,
    require_full_rank,
)
from cnngp_jax._model.families import exposure_columns, read_exposure, require_counts
from cnngp_jax._model.further_axes import notice_pooled_axes
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.schema import conform, decide_types, merge_roles, without_fill_values
from cnngp_jax._model.space import Space
from cnngp_jax._model.table import column, first_rows
from cnngp_jax._model.terms import Side, notice_idle_powers, parse_formula, split_terms
from cnngp_jax._types import Array, notice


def observe(
    formula: str,
    table: pd.DataFrame,
    space: Space,
    model: Model,
    isotropic: bool = True,
    first_release: bool = False,
) -> tuple[Observations, Array]:
    """Also returns the positions of the rows that are used."""
    left, right = parse_formula(formula)
    notice_idle_powers(formula)
    if not len(table):
        raise ValueError("The data have no rows.")
    numeric = dict.fromkeys([*space.coords, *exposure_columns(model, table)], Role.NUMBER)
    predictors = merge_roles(covariate_roles(right, table), numeric)
    roles = merge_roles(covariate_roles(left, table), predictors)
    types = decide_types(table, roles)
    notice_pooled_axes(table, roles)
    if first_release:
        types |= {
            name: first_release_type(column(table, name), types[name]) for name in right.roles
        }
    table, rows = conform(table, types), np.arange(len(table))
    if not first_release:
        table, rows = _without_no_data(table, types, roles, set(predictors))
        if len(rows) < len(table):
            types |= decide_types(table, {n: roles[n] for n in types if types[n].has_levels})
    responses = _responses(left, table.iloc[rows])
    observed = responses.notna().any(axis=1).to_numpy()
    if not observed.all():
        lacking = " and ".join(responses)
        notice(f"{np.sum(~observed):,} of {len(table):,} rows lack {lacking} and are left out.")

    def of_rows(rows: Array, responses: pd.DataFrame, place: tuple[Array, float]) -> Observations:
        used = table.iloc[rows]
        exposure = read_exposure(model, used, strict=True)
        require_counts(model.family, responses.iloc[:, 0], exposure, used.index)
        covariates = clean_covariates(right, used, types)
        design, matrix = learn_design(right, covariates, types, logical_sums=first_release)
        coordinates = space.read(used, strict=True)[0].to_numpy()
        responses = responses.reset_index(drop=True)
        return Observations(
            *(formula, model, space, coordinates, covariates, design, matrix, responses, exposure),
            *(*place, types, first_release),
        )

    rows, responses = rows[observed], responses[observed]
    points = space.points(*space.read(table.iloc[rows], strict=True))
    points, same_site = _merged(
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
) -> tuple[pd.DataFrame, Array]:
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


def _merged(points: Array, response: Array, isotropic: bool, revisits: bool) -> tuple[Array, float]:
    extent = np.ptp(points, axis=0)
    if not extent.any():
        raise ValueError("All rows have the same coordinates; a spatial model needs two sites.")
    units = np.ones(len(extent)) if isotropic else np.where(extent > 0, extent, extent.max())
    moved, tolerance = merge_near_repeats(points / units, revisits)
    site_index = distinct_sites(moved)[1]
    if revisits and _has_pattern_within(site_index, points / units, response):
        return _merged(points, response, isotropic, revisits=False)
    merged = points[np.unique(site_index, return_index=True)[1]][site_index]
    count, tolerance = np.sum((merged != points).any(axis=1)), float(tolerance * units.min())
    if count:
        notice(f"{count:,} rows lie within {tolerance:.2g} of another site and are merged with it.")
    return merged, tolerance


def _has_pattern_within(group: Array, points: Array, response: Array) -> bool:
    """Whether rows of a group differ more the farther apart they are, as in a nested design."""
    rows = np.flatnonzero(np.isfinite(response))
    rows = rows[np.argsort(group[rows], kind="stable")][:20_000]
    first, second = np.hstack([[rows[:-lag], rows[lag:]] for lag in range(1, 8)])
    distances = np.linalg.norm(points[first] - points[second], axis=1)
    pairs = (group[first] == group[second]) & (distances > 0)
    changes = np.abs(response[first] - response[second])[pairs]
    if pairs.sum() < 20 or not np.ptp(changes) or not np.ptp(distances[pairs]):
        return False
    return bool(stats.spearmanr(distances[pairs], changes).statistic > 4 / np.sqrt(pairs.sum()))


def _copies(observations: Observations, index: pd.Index) -> Array:
    matrix, responses = observations.matrix, observations.responses.to_numpy()
    gaussian = observations.model.family == "gaussian"
    find = copied_measurements if gaussian else copied_counts
    copied = find(observations.points, np.column_stack([matrix, observations.exposure]), responses)
    if copied.any():
        notice(
            f"{copied.sum():,} of {len(copied):,} rows are duplicates, exact copies of an earlier "
            f"row in place, covariates and response: {first_rows(index, copied)}. A copy is not a "
            "second measurement, so they are left out."
        )
    site_index, tied = distinct_sites(observations.points)[1], np.zeros(len(copied), dtype=bool)
    for values in responses.T if gaussian else ():
        rows = np.flatnonzero(np.isfinite(values) & ~copied)
        tied[rows] |= noiseless_repeats(site_index[rows], matrix[rows], values[rows])
    if tied.any():
        notice(
            f"The only repeats of a site have the very same response, in "
            f"{first_rows(index, tied)}. That would mean no noise, so they are left out."
        )
    return copied | tied


def _require_estimable(observations: Observations) -> None:
    model, matrix, names = observations.model, observations.matrix, observations.design.names
    for name in model.varying:
        if name not in names or name == "Intercept":
            others = [other for other in names if other != "Intercept"]
            raise ValueError(f"varying must name coefficients among {others}, not {name!r}.")
    for number, (name, values) in enumerate(observations.responses.items()):
        seen = values.notna().to_numpy()
        require_full_rank(matrix[seen], names)
        if values.min() == values.max():
            raise ValueError(f"The response {name!r} is constant, so there is nothing to model.")
        if model.family == "binomial" and np.array_equal(values, observations.exposure):
            raise ValueError(f"Every trial of {name!r} succeeded, so there is nothing to model.")
        if model.family != "gaussian":
            continue
        if observations.baseline(number).spread < 1e-26 * np.mean(values**2):
            raise ValueError(f"The response {name!r} is an exact linear function of {names}.")
