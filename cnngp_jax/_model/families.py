"""What each family asks of the data, and its plain regression with no spatial term."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit, logsumexp

from cnngp_jax._model.choices import Model
from cnngp_jax._model.count_integrals import Odds
from cnngp_jax._model.design import covariate_roles, evaluate_response
from cnngp_jax._model.separation import Separation, find_separation
from cnngp_jax._model.table import first_rows, has_column, numbers, require_finite
from cnngp_jax._model.terms import Side, parse_formula
from cnngp_jax._types import Array, notice

# A linear predictor as uncertain as this may have no estimate at all.
_SUSPECT_SD = 5.0


class Baseline(NamedTuple):
    coefficients: Array
    root: Array  # of their covariance
    spread: float  # the residual variance, or the dispersion
    separation: Separation | None = None


def exposure_columns(model: Model, table: pd.DataFrame) -> list[str]:
    source = model.trials or model.offset
    if not isinstance(source, str):
        return []
    side = _expression(source, table)
    return list(covariate_roles(side, table)) if side else [source]


def _expression(source: str, table: pd.DataFrame) -> Side | None:
    is_column = "(" not in source or has_column(table, source)
    return None if is_column else parse_formula(f"I({source}) ~ 1")[0]


def read_exposure(model: Model, table: pd.DataFrame, strict: bool) -> Array:
    """Each row's trials or offset. New rows may leave it out, for one trial or no offset."""
    source = model.trials if model.family == "binomial" else model.offset
    neutral = np.full(len(table), float(model.family == "binomial"))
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
    if model.family == "binomial":
        bad = ~((values >= 1) & (values % 1 == 0))
        if strict and bad.any():
            raise ValueError(
                f"The trials {source!r} must be whole numbers from 1, unlike in "
                f"{first_rows(table.index, bad)}."
            )
        return np.where(bad, np.nan, values)
    if strict:
        require_finite(values, table.index, f"The offset {source!r}")
        if np.ptp(values) > 50:
            raise ValueError(
                f"The offset {source!r} runs from {values.min():.4g} to {values.max():.4g}, which "
                f"is no logarithm. For an area or an effort, write offset='log({source})'."
            )
    return values


def require_counts(family: str, response: pd.Series, exposure: Array, index: pd.Index) -> None:
    if family == "gaussian":
        return
    most = exposure if family == "binomial" else np.inf
    bad = ((response < 0) | (response > most) | (response % 1 != 0)).to_numpy()
    if bad.any():
        limit = "from 0 to its trials (by default 1)" if family == "binomial" else "from 0"
        raise ValueError(
            f"A {family} response must be a whole number {limit}, but "
            f"{response.name!r} is not in {first_rows(index, bad)}."
        )


def on_link_scale(family: str, response: Array, exposure: Array) -> Array:
    """A rough value of the linear predictor from each row alone."""
    if family == "binomial":
        return logit((response + 0.25) / (exposure + 0.5))
    return np.log(response + 0.5) - exposure if family == "negative_binomial" else response


def fit_baseline(family: str, matrix: Array, response: Array, exposure: Array) -> Baseline:
    """Maximum likelihood or, where the covariates separate counts, the mode under a weak prior."""
    if family == "gaussian":
        basis, triangle = np.linalg.qr(matrix)
        transform, coefficients = np.linalg.inv(triangle), basis.T @ response
        errors = response - basis @ coefficients
        variance = float(errors @ errors / (len(response) - len(coefficients)))
        return Baseline(transform @ coefficients, transform * np.sqrt(variance), variance)
    plain = _fit_counts(family, matrix, response, exposure, None)
    if np.sum((matrix @ plain.root) ** 2, axis=1).max() < _SUSPECT_SD**2:
        return plain
    if family == "binomial":
        direction = 1 * (response == exposure) - (response == 0)
        average = logit(response.sum() / exposure.sum())
    else:
        direction, average = -1 * (response == 0), np.log(response.sum()) - logsumexp(exposure)
    separation = find_separation(matrix, direction, average)
    return _fit_counts(family, matrix, response, exposure, separation) if separation else plain


def _fit_counts(
    family: str, matrix: Array, response: Array, exposure: Array, separation: Separation | None
) -> Baseline:
    """By iteratively reweighted least squares."""
    basis, triangle = np.linalg.qr(matrix)
    transform, size = np.linalg.inv(triangle), 1.0
    coefficients = basis.T @ on_link_scale(family, response, exposure)
    # The ridge keeps the estimate finite until any separation is known.
    precision, shift = 1e-4 / len(response) * np.eye(len(triangle)), 0.0
    if separation:
        precision += transform.T @ separation.precision @ transform
        shift = separation.mean @ separation.precision @ transform
    for _ in range(25):
        predictor = np.clip(basis @ coefficients, -30, 30)
        if family == "binomial":
            mean = exposure * expit(predictor)
            weights, score = mean * expit(-predictor), response - mean
        else:
            mean = np.exp(predictor + exposure)
            size = _dispersion(response, mean)
            weights, score = (values * size / (size + mean) for values in (mean, response - mean))
        information = basis.T * weights @ basis + precision
        step = np.linalg.solve(information, basis.T @ score + shift - precision @ coefficients)
        coefficients += step / max(1, np.abs(basis @ step).max() / 3)
        if step @ information @ step < 1e-8:
            break
    root = transform @ np.linalg.cholesky(np.linalg.inv(information))
    return Baseline(transform @ coefficients, root, size, separation)


def _dispersion(counts: Array, mean: Array) -> float:
    def cost(log_size: float) -> float:
        return -Odds.of(counts, None, np.exp(log_size)).log_pmf(np.log(mean)).sum()

    bounds = (-7, max(9, np.log(100 * counts.max())))
    return float(np.exp(minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-3}).x))
