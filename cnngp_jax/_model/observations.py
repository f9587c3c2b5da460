"""The fitting rows, checked and in numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cnngp_jax._geometry.sites import distinct_sites, merge_near_repeats
from cnngp_jax._model.choices import Model
from cnngp_jax._model.design import (
    Design,
    clean_covariates,
    evaluate_response,
    learn_design,
    require_full_rank,
)
from cnngp_jax._model.families import Baseline, fit_baseline, read_exposure, require_counts
from cnngp_jax._model.space import Space
from cnngp_jax._model.terms import parse_formula, split_terms
from cnngp_jax._types import Array, notice


@dataclass(frozen=True)
class Observations:
    formula: str
    model: Model
    space: Space
    coordinates: Array  # as given
    covariates: pd.DataFrame  # the columns that the design was learned from
    design: Design
    matrix: Array
    responses: pd.DataFrame  # a column for each; NaN where a row has only the others
    exposure: Array  # trials, or the offset
    points: Array  # by row, near repeats merged
    same_site: float  # points this near each other are one site

    @property
    def labels(self) -> list[str]:
        """What is appended to the names of each spatial process's parameters."""
        if self.responses.shape[1] > 1:
            return [f"[{name}]" for name in self.responses]
        return ["", *(f"[{name}]" for name in self.model.varying)]

    @property
    def coefficient_names(self) -> list[str]:
        labels = self.labels[: self.responses.shape[1]]
        return [name + label for label in labels for name in self.design.names]

    @property
    def varying_columns(self) -> list[int]:
        return [self.design.names.index(name) for name in self.model.varying]

    def response_number(self, name: str | None) -> int:
        """Which response is meant, by its term or by its column."""
        names = list(self.responses)
        if name is None and len(names) == 1:
            return 0
        columns = [side.columns[0] for side in split_terms(parse_formula(self.formula)[0])]
        for candidates in (names, columns):
            if name is not None and name in candidates:
                return candidates.index(name)
        raise ValueError(f"response must be one of {names}, not {name!r}.")

    def table(self) -> pd.DataFrame:
        """The fitted rows, as `predict` takes them."""
        where = pd.DataFrame(self.coordinates, columns=list(self.space.coords))
        return self.covariates.reset_index(drop=True).assign(**where)

    def baseline(self, response: int) -> Baseline:
        values = self.responses.iloc[:, response].to_numpy()
        seen = np.isfinite(values)
        return fit_baseline(self.model.family, self.matrix[seen], values[seen], self.exposure[seen])


def observe(
    formula: str, table: pd.DataFrame, space: Space, model: Model, isotropic: bool = True
) -> tuple[Observations, Array]:
    """Also returns the positions of the rows that are used."""
    left, right = parse_formula(formula)
    if not len(table):
        raise ValueError("The data have no rows.")
    responses = pd.DataFrame(
        {str(side.formula[0]): evaluate_response(side, table) for side in split_terms(left)}
    )
    observed = responses.notna().any(axis=1).to_numpy()
    if not observed.all():
        lacking = " and ".join(responses)
        notice(f"{np.sum(~observed):,} of {len(table):,} rows lack {lacking} and are left out.")
    table, responses = table[observed], responses[observed].reset_index(drop=True)
    exposure = read_exposure(model, table, strict=True)
    require_counts(model.family, responses.iloc[:, 0], exposure, table.index)
    columns, crs = space.read(table, strict=True)
    points, same_site = _merged(space.points(columns, crs), isotropic)
    covariates = clean_covariates(right, table)
    design, matrix = learn_design(right, covariates)
    for name in model.varying:
        if name not in design.names or name == "Intercept":
            others = [other for other in design.names if other != "Intercept"]
            raise ValueError(f"varying must name coefficients among {others}, not {name!r}.")
    observations = Observations(
        formula,
        model,
        space,
        columns.to_numpy(),
        covariates,
        design,
        matrix,
        responses,
        exposure,
        points,
        same_site,
    )
    for number, (name, values) in enumerate(responses.items()):
        require_full_rank(matrix[values.notna()], design.names)
        if values.min() == values.max():
            raise ValueError(f"The response {name!r} is constant, so there is nothing to model.")
        if model.family == "gaussian" and observations.baseline(number).spread < 1e-26 * np.mean(
            values**2
        ):
            raise ValueError(
                f"The response {name!r} is an exact linear function of {design.names}."
            )
    return observations, np.flatnonzero(observed)


def _merged(points: Array, isotropic: bool) -> tuple[Array, float]:
    extent = np.ptp(points, axis=0)
    if not extent.any():
        raise ValueError("All rows have the same coordinates; a spatial model needs two sites.")
    units = np.ones(len(extent)) if isotropic else np.where(extent > 0, extent, extent.max())
    moved, tolerance = merge_near_repeats(points / units)
    site_index = distinct_sites(moved)[1]
    merged = points[np.unique(site_index, return_index=True)[1]][site_index]
    count, tolerance = np.sum((merged != points).any(axis=1)), float(tolerance * units.min())
    if count:
        notice(f"{count:,} rows lie within {tolerance:.2g} of another site and are merged with it.")
    return merged, tolerance
