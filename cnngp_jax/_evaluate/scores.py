"""Scores of predictions against held-out values."""

import numpy as np
import pandas as pd

from cnngp_jax._model.families.marginals import ALPHA, Marginals, central_columns
from cnngp_jax._model.families.observed import levels_in, log_chances
from cnngp_jax._model.families.support import Support
from cnngp_jax._runtime.types import Floats, caution

TREND_REMEDIES = "Add the covariates' means over wider areas, as in focal(ndvi, 90)."


def row_scores(marginals: Marginals, observed: Floats) -> pd.DataFrame:
    return pd.DataFrame(central_columns(marginals) | marginals.losses(observed), copy=False)


def limited_scores(
    marginals: Marginals, support: Support, observed: Floats, side: Floats
) -> pd.DataFrame:
    """A value beyond a limit has no error, but it has a chance."""
    losses = -log_chances(marginals, support, observed, observed, side)
    pit = levels_in(marginals, support, observed, side)
    return pd.DataFrame(central_columns(marginals) | {"log_loss": losses, "pit": pit})


def mean_scores(observed: Floats, rows: pd.DataFrame) -> pd.Series:
    """The scores of Gneiting and Raftery (2007), from those of the rows."""
    if "crps" not in rows:
        inside = np.abs(2 * rows["pit"] - 1) <= 1 - ALPHA
        return pd.Series({"log_loss": rows["log_loss"].mean(), "coverage": inside.mean()})
    error, width = observed - rows["mean"], rows["upper"] - rows["lower"]
    outside = np.maximum(rows["lower"] - observed, 0) + np.maximum(observed - rows["upper"], 0)
    scores = {
        "mae": np.mean(np.abs(error)),
        "rmse": np.sqrt(np.mean(error**2)),
        "crps": rows["crps"].mean(),
        "interval_score": np.mean(width + 2 / ALPHA * outside),
        "coverage": np.mean(outside == 0),
        "width": width.mean(),
    }
    return pd.Series(
        scores | {name: rows[name].mean() for name in ("log_loss", "brier") if name in rows}
    )


def score(marginals: Marginals, observed: Floats) -> pd.Series:
    """Over the rows that have both an observed value and a prediction."""
    usable = np.isfinite(observed) & np.isfinite(marginals.location)
    if not usable.any():
        raise ValueError("No row has both an observed value and a prediction.")
    if not usable.all():
        marginals, observed = marginals.at(usable), observed[usable]
    return mean_scores(observed, row_scores(marginals, observed))


def side_by_side(scores: pd.Series, baseline: pd.Series) -> pd.DataFrame:
    return pd.DataFrame({"spatial model": scores, "plain regression": baseline}).T


def is_beaten(scores: pd.Series, baseline: pd.Series) -> bool:
    return "crps" in scores and bool(scores["crps"] > 1.01 * baseline["crps"])


def warn_if_beaten(scores: pd.Series, baseline: pd.Series) -> None:
    if is_beaten(scores, baseline):
        caution(
            f"Plain regression predicts these rows better (CRPS {baseline['crps']:.3g} against "
            f"{scores['crps']:.3g}). The spatial model helps only within its range of the data. "
            + TREND_REMEDIES
        )
