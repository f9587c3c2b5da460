"""The fitting rows, checked and in numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cnngp_jax._geometry.sites import distinct_sites, merge_near_repeats
from cnngp_jax._model.design import (
    Design,
    clean_covariates,
    evaluate_response,
    learn_design,
    require_full_rank,
)
from cnngp_jax._model.space import Space
from cnngp_jax._model.terms import parse_formula
from cnngp_jax._types import Array, notice


@dataclass(frozen=True)
class Observations:
    formula: str
    space: Space
    coordinates: Array  # as given
    covariates: pd.DataFrame  # the columns that the design was learned from
    design: Design
    matrix: Array
    response_name: str
    response: Array
    points: Array  # by row, near repeats merged
    same_site: float  # points this near each other are one site

    def table(self) -> pd.DataFrame:
        """The fitted rows, as `predict` takes them."""
        where = pd.DataFrame(self.coordinates, columns=list(self.space.coords))
        return self.covariates.reset_index(drop=True).assign(**where)

    def least_squares(self) -> tuple[Array, Array, float]:
        """The coefficients, a root of their covariance, and the residual variance."""
        orthonormal, triangle = np.linalg.qr(self.matrix)
        projection, inverse = orthonormal.T @ self.response, np.linalg.inv(triangle)
        residual = self.response - orthonormal @ projection
        variance = float(residual @ residual / (len(residual) - len(projection)))
        return inverse @ projection, inverse * np.sqrt(variance), variance


def observe(formula: str, table: pd.DataFrame, space: Space) -> tuple[Observations, Array]:
    """Also returns the positions of the rows that are used."""
    left, right = parse_formula(formula)
    if not len(table):
        raise ValueError("The data have no rows.")
    responses = evaluate_response(left, table)
    name, observed = responses.columns[0], responses.iloc[:, 0].notna().to_numpy()
    if not observed.all():
        notice(f"{np.sum(~observed):,} of {len(table):,} rows lack {name} and are left out.")
    table, response = table[observed], responses.to_numpy()[observed, 0]
    columns, crs = space.read(table, strict=True)
    points, same_site = _merged(space.points(columns, crs))
    covariates = clean_covariates(right, table)
    design, matrix = learn_design(right, covariates)
    require_full_rank(matrix, design.names)
    if np.ptp(response) == 0:
        raise ValueError(f"The response {name!r} is constant, so there is nothing to model.")
    observations = Observations(
        formula,
        space,
        columns.to_numpy(),
        covariates,
        design,
        matrix,
        name,
        response,
        points,
        same_site,
    )
    if observations.least_squares()[2] < 1e-26 * np.mean(response**2):
        raise ValueError(f"The response {name!r} is an exact linear function of {design.names}.")
    return observations, np.flatnonzero(observed)


def _merged(points: Array) -> tuple[Array, float]:
    merged, tolerance = merge_near_repeats(points)
    if len(distinct_sites(merged)[0]) < 2:
        raise ValueError("All rows have the same coordinates; a spatial model needs two sites.")
    moved = np.sum((merged != points).any(axis=1))
    if moved:
        notice(f"{moved:,} rows lie within {tolerance:.2g} of another site and are merged with it.")
    return merged, tolerance
