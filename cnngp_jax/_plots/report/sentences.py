"""What the checks, the scores and the range mean, in plain words."""

import numpy as np
import pandas as pd

from cnngp_jax._evaluate.effects import Reach
from cnngp_jax._evaluate.scores import TREND_REMEDIES, is_beaten

# By the start of a check's name: what it means to pass, and to fail.
_MEANINGS = {
    "effective draws": (
        "The computation ran long enough.",
        "The computation did not run long enough, so the intervals are rough.",
    ),
    "approximation": (
        "The quick approximation suits these data.",
        "The quick approximation is rough on these data, and so are the intervals.",
    ),
    "agreement of chains": (
        "Separate runs of the computation agree.",
        "Separate runs of the computation disagree, so the numbers could change in another run.",
    ),
    "clustering": (
        "The shortcut that makes the model fast leaves its answer as it is.",
        "The shortcut that makes the model fast may have changed its answer.",
    ),
    "coverage by roughness": (
        "The intervals are about right in both the even and the varied parts of the map.",
        "The intervals are too wide in some parts of the map, or too narrow in others.",
    ),
    "coverage by fitted value": (
        "The intervals are about right for both low and high values.",
        "The intervals are too wide or too narrow, depending on how high the value is.",
    ),
    "share of zeros": (
        "The model expects about as many zeros as there are.",
        "The model expects the wrong number of zeros.",
    ),
    "negative predictions": (
        "It hardly ever predicts a value below zero.",
        "It predicts values below zero, which the data never have.",
    ),
    "back-transformed mean": (
        "The predictions are right on average, as totals need.",
        "The predictions are off on average, and so are the totals.",
    ),
    "dispersion": (
        "The values scatter about as much as the model expects.",
        "The values scatter more or less than the model expects, so its intervals are off.",
    ),
    "tails": (
        "Extreme values are about as rare as the model expects.",
        "Extreme values are more common than the model expects.",
    ),
    "shape": (
        "The model follows the data along each covariate.",
        "The model misses a pattern along a covariate.",
    ),
    "pile at a limit": (
        "No values pile up at a limit, such as one of detection.",
        "Many values lie at one limit, which the model takes for measurements.",
    ),
}


def rounded(value: float, digits: int = 3) -> str:
    """To so many digits, and with no exponent where one would be hard to read."""
    if not np.isfinite(value):
        return ""
    short = float(f"{value:.{digits}g}")
    return f"{short:,.0f}" if 10 ** (digits - 1) <= abs(short) < 1e15 else f"{short:g}"


def meaning(name: str, check: pd.Series) -> str:
    own, bracket, rest = name.partition("[")
    text = _MEANINGS[own][not check["passed"]]
    text = f"For {rest[:-1]}: {text}" if bracket else text
    return text if check["passed"] else f"{text} {check['finding']} {check['remedy']}"


def verdict(checks: pd.DataFrame, scores: pd.DataFrame | None) -> tuple[str, bool]:
    """Also says whether all is well."""
    failed = int(np.sum(~checks["passed"]))
    text = f"The fit passes all {len(checks)} of its checks."
    if failed:
        text = f"The fit fails {failed} of its {len(checks)} checks, so use the map with care."
    if scores is None:
        return f"{text} It has not been tested on places that were held out.", not failed
    doubts = [
        *["plain regression predicted better"] * _is_beaten(scores),
        *["the intervals were too narrow"] * bool(scores["coverage"].iloc[0] < 0.9),
    ]
    found = " and ".join(doubts) or "the intervals held up"
    return f"{text} On data that were held out, {found}.", not (failed or doubts)


def held_out(scores: pd.DataFrame, scale: str) -> str:
    name, words = ("rmse", "typical error (RMSE)") if "rmse" in scores else ("log_loss", "log loss")
    (ours, plain), coverage = scores[name], scores["coverage"].iloc[0]
    text = (
        f"In cross-validation, parts of the data were hidden and predicted from the rest. The "
        f"{words} in {scale} was {rounded(ours)}, against {rounded(plain)} for plain "
        f"regression. The 95% intervals held {coverage:.0%} of the hidden values."
    )
    return f"{text} {TREND_REMEDIES}" if _is_beaten(scores) else text


def _is_beaten(scores: pd.DataFrame) -> bool:
    return is_beaten(scores.iloc[0], scores.iloc[1])


def reach(found: Reach, subject: str | None, unit: str | None) -> str:
    scale, unit = (1000, "km") if unit == "m" and found.median >= 2000 else (1, unit)
    lower, median, upper = (rounded(each / scale, 2) for each in found[1:4])
    text = (
        f"{subject or 'Places'} resemble each other up to about {median} "
        f"{unit or 'units of the coordinates'} apart (95% interval {lower} to {upper})."
    )
    if found.median > found.extent:
        return f"{text} That is more than the data span, so it is poorly known."
    return text
