"""Spatial cross-validation, beside plain regression."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from cnngp_jax._model.fitting import fit, make_request
from cnngp_jax._model.folds import hexagonal_folds
from cnngp_jax._model.frames import as_table
from cnngp_jax._model.marginals import mean_scores, row_scores
from cnngp_jax._model.prediction import warn_if_beaten
from cnngp_jax._model.schedule import Sampling
from cnngp_jax._types import Array, DataNotice, notice


class CrossValidation(NamedTuple):
    """Made by `cross_validate`.

    Attributes:
        scores: The rows `cNNGP` and `plain regression`, scored over all folds together.
        predictions: For each row with a response: its coordinates, `fold`, `observed`, `mean`,
            `sd`, `lower`, `upper`, its own `crps` (and for counts `log_loss`, `brier`), `pit` (the
            predicted probability of a lower value), and plain regression's `plain_mean` and so on.
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame

    @classmethod
    def _from_predictions(cls, rows: pd.DataFrame) -> "CrossValidation":
        if not {"fold", "observed", "pit", "crps", "plain_crps"} <= set(rows):
            raise ValueError("That table is not the output of cross-validation.")
        scores = {
            name: mean_scores(
                rows["observed"],
                rows.filter(regex=f"^{prefix}").rename(
                    columns=lambda c, p=prefix: c.removeprefix(p)
                ),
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
    response: str | None = None,
    **options: Any,
) -> CrossValidation:
    """Predict each fold of hexagons from a fit to the others.

    Args:
        folds: The number of folds.
        hexagons: How many span the longer side. Choose them as wide as the gaps to be filled.
        response: Which one to score, of several. All are held out together.
        **options: Passed to `fit`.
    """
    table = as_table(data)
    progress = options.pop("progress", True)
    described = {name: value for name, value in options.items() if name not in Sampling._fields}
    request = make_request(formula, table, coords, **described)[0]
    whole, table = request.observations, table.iloc[request.rows]
    space, truth = whole.space, whole.responses.iloc[:, whole.response_number(response)].to_numpy()
    fold = hexagonal_folds(whole.points, space.lonlat, folds, hexagons, options.get("seed", 0))
    parts = []
    for number in tqdm(range(folds), desc="folds", disable=not progress):
        held = _levels_seen(whole.covariates, whole.design.levels, fold == number)
        held = np.flatnonzero(held & np.isfinite(truth))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataNotice)
            fitted = fit(formula, table[fold != number], coords, progress=False, **options)
            prediction = fitted.predict(table.iloc[held], response=response)
        observed, ours = truth[held], prediction._marginals
        part = pd.DataFrame({"fold": number + 1, "observed": observed}).join(
            row_scores(ours, observed)
        )
        part["pit"] = ours.pit(observed)
        parts.append(
            part.join(row_scores(prediction._baseline(), observed).add_prefix("plain_")).set_axis(
                held
            )
        )
    scored = pd.concat(parts).sort_index()
    if skipped := np.isfinite(truth).sum() - len(scored):
        notice(f"{skipped} rows are not scored: no other fold has their factor level.")
    names = [f"{name}_" if name in scored else name for name in space.coords]
    scored = pd.DataFrame(whole.coordinates, columns=names).join(scored, how="inner")
    return CrossValidation._from_predictions(scored.set_axis(table.index[scored.index]))


def _levels_seen(covariates: pd.DataFrame, levels: dict[str, Any], held: Array) -> Array:
    scorable = held.copy()
    for name in (name for name, known in levels.items() if known is not None):
        scorable &= covariates[name].isin(covariates[name][~held].unique()).to_numpy()
    return scorable
