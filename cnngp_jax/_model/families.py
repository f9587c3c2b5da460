"""What each family asks of the data, and its plain regression with no spatial term."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit

from cnngp_jax._model.choices import Model
from cnngp_jax._model.count_marginals import count_law
from cnngp_jax._model.design import evaluate_response
from cnngp_jax._model.table import first_rows, has_column, numbers, require_finite
from cnngp_jax._model.terms import Side, parse_formula
from cnngp_jax._types import Array, notice


class Baseline(NamedTuple):
    coefficients: Array
    root: Array  # of their covariance
    spread: float  # the residual variance, or the dispersion


def exposure_columns(model: Model, table: pd.DataFrame) -> list[str]:
    source = model.trials or model.offset
    if not isinstance(source, str):
        return []
    side = _expression(source, table)
    return side.columns if side else [source]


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
    """Maximum likelihood, by iteratively reweighted least squares for counts."""
    basis, triangle = np.linalg.qr(matrix)
    transform, p = np.linalg.inv(triangle), matrix.shape[1]
    coefficients = basis.T @ on_link_scale(family, response, exposure)
    if family == "gaussian":
        variance = float(np.sum((response - basis @ coefficients) ** 2) / (len(response) - p))
        return Baseline(transform @ coefficients, transform * np.sqrt(variance), variance)
    size = 1.0
    for _ in range(25):
        predictor = np.clip(basis @ coefficients, -30, 30)
        if family == "binomial":
            mean = exposure * expit(predictor)
            weights, score = mean * expit(-predictor), response - mean
        else:
            mean = np.exp(predictor + exposure)
            size = _dispersion(response, mean)
            weights, score = (values * size / (size + mean) for values in (mean, response - mean))
        # The ridge keeps the estimate finite where a covariate separates the outcomes.
        ridge = 1e-4 / len(response)
        information = basis.T * weights @ basis + ridge * np.eye(p)
        step = np.linalg.solve(information, basis.T @ score - ridge * coefficients)
        coefficients += step / max(1, np.abs(basis @ step).max() / 3)
        if step @ information @ step < 1e-8:
            break
    root = transform @ np.linalg.cholesky(np.linalg.inv(information))
    return Baseline(transform @ coefficients, root, size)


def _dispersion(counts: Array, mean: Array) -> float:
    def cost(log_size: float) -> float:
        return -count_law("logpmf", counts, np.log(mean), None, np.exp(log_size)).sum()

    return float(np.exp(minimize_scalar(cost, bounds=(-7, 9), options={"xatol": 1e-3}).x))
