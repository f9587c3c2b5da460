"""Spatial cross-validation, beside plain regression."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from cnngp_jax._model.fitting import fit
from cnngp_jax._model.folds import hexagonal_folds
from cnngp_jax._model.frames import as_table
from cnngp_jax._model.marginals import NormalMarginals
from cnngp_jax._model.observations import observe
from cnngp_jax._model.prediction import warn_if_beaten
from cnngp_jax._model.space import find_space
from cnngp_jax._types import Array, DataNotice, notice


class CrossValidation(NamedTuple):
    """Made by `cross_validate`.

    Attributes:
        scores: The rows `cNNGP` and `plain regression`, scored over all folds together.
        predictions: For each row with a response: its coordinates, `fold`, `observed`, `mean`,
            `sd`, `lower`, `upper`, `pit` (the predicted probability of a lower value), and
            `plain_mean` and `plain_sd` from plain regression.
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame

    @classmethod
    def _from_predictions(cls, rows: pd.DataFrame) -> "CrossValidation":
        if not {"fold", "observed", "pit", "plain_mean"} <= set(rows):
            raise ValueError("That table is not the output of cross-validation.")
        scores = {
            name: NormalMarginals(*rows[[f"{prefix}mean", f"{prefix}sd"]].to_numpy().T).scores(
                rows["observed"].to_numpy()
            )
            for name, prefix in (("cNNGP", ""), ("plain regression", "plain_"))
        }
        warn_if_beaten(*scores.values())
        return cls(pd.DataFrame(scores).T, rows)


def cross_validate(
    formula: str,
    data: Any,
    coords: Sequence[str] | str | None = None,
    *,
    folds: int = 5,
    hexagons: int = 20,
    **options: Any,
) -> CrossValidation:
    """Predict each fold of hexagons from a fit to the others.

    Args:
        folds: The number of folds.
        hexagons: How many span the longer side. Choose them as wide as the gaps to be filled.
        **options: Passed to `fit`.
    """
    table = as_table(data)
    space = find_space(table, coords, options.get("lonlat"), options.get("crs"))
    whole, rows = observe(formula, table, space)
    table, progress = table.iloc[rows], options.pop("progress", True)
    fold = hexagonal_folds(whole.points, space.lonlat, folds, hexagons, options.get("seed", 0))
    parts = []
    for number in tqdm(range(folds), desc="folds", disable=not progress):
        held = np.flatnonzero(_levels_seen(whole.covariates, whole.design.levels, fold == number))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataNotice)
            fitted = fit(formula, table[fold != number], coords, progress=False, **options)
            prediction = fitted.predict(table.iloc[held])
        observed, plain = whole.response[held], prediction._baseline().moments()
        part = prediction.to_frame().set_axis(held)
        part.insert(0, "observed", observed)
        part.insert(0, "fold", number + 1)
        part["pit"] = 1 - prediction._marginals.exceedance(observed)
        parts.append(part.assign(plain_mean=plain[0], plain_sd=plain[1]))
    scored = pd.concat(parts).sort_index()
    if len(scored) < len(table):
        notice(
            f"{len(table) - len(scored)} rows are not scored: no other fold has their factor level."
        )
    names = [f"{name}_" if name in scored else name for name in space.coords]
    scored = pd.DataFrame(whole.coordinates, columns=names).join(scored, how="inner")
    return CrossValidation._from_predictions(scored.set_axis(table.index[scored.index]))


def _levels_seen(covariates: pd.DataFrame, levels: dict[str, Any], held: Array) -> Array:
    scorable = held.copy()
    for name in (name for name, known in levels.items() if known is not None):
        scorable &= covariates[name].isin(covariates[name][~held].unique()).to_numpy()
    return scorable
