"""Posterior summaries, with the rank-normalised diagnostics of Vehtari et al. (2021).

They equal ArviZ's, as a test checks. Importing it would add over a second to every fit.
"""

from collections.abc import Callable
from typing import TypedDict

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cnngp_jax._runtime.types import Floats


class _Formats(TypedDict):
    float_format: Callable[[float], str]
    formatters: dict[str, Callable[[float], str]]


NUMBER_FORMATS: _Formats = {
    "float_format": "{:.4g}".format,
    "formatters": {
        "ess_bulk": "{:.0f}".format,
        "ess_tail": "{:.0f}".format,
        "r_hat": "{:.3f}".format,
    },
}


def summarize(names: list[str], draws: Floats) -> pd.DataFrame:
    """`draws` has shape (chains, draws, parameters)."""
    flat = draws.reshape(-1, len(names))
    lower, upper = np.quantile(flat, [0.025, 0.975], axis=0)
    table = pd.DataFrame(
        {"mean": flat.mean(axis=0), "sd": flat.std(axis=0), "lower": lower, "upper": upper},
        index=names,
    )
    table[["ess_bulk", "ess_tail", "r_hat"]] = np.nan
    moving = np.ptp(flat, axis=0) > 1e-14 * np.abs(flat[0])
    table.loc[~moving, "sd"] = 0.0
    if draws.shape[1] >= 8 and moving.any():
        own, half = draws[..., moving], draws.shape[1] // 2
        own = (own - own.mean(axis=(0, 1))) / own.std(axis=(0, 1))
        halves = _split(own)
        tails = (
            _size(_split(1.0 * (own <= end))) for end in np.quantile(own, [0.05, 0.95], axis=(0, 1))
        )
        table.loc[moving, "ess_bulk"] = _size(_ranked(halves))
        table.loc[moving, "ess_tail"] = np.minimum(*tails)
        # A lone chain's halves count as two chains.
        halves = halves if len(own) > 1 else _split(np.stack([own[0, :half], own[0, -half:]]))
        folded = np.abs(halves - np.median(halves, axis=(0, 1)))
        table.loc[moving, "r_hat"] = np.fmax(_r_hat(_ranked(halves)), _r_hat(_ranked(folded)))
    return table


def worst_convergence(draws: Floats) -> tuple[float, float]:
    """The least ESS, bulk or tail, and the largest R-hat. Zeros if the chains are too short."""
    table = summarize([str(number) for number in range(draws.shape[-1])], draws)
    worst = table[["ess_bulk", "ess_tail"]].min().min(), table["r_hat"].max()
    return float(np.nan_to_num(worst[0])), float(np.nan_to_num(worst[1]))


def _split(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _ranked(draws: Floats) -> Floats:
    """The normal scores of the ranks over all chains."""
    ranks = pd.DataFrame(draws.reshape(-1, draws.shape[-1])).rank().to_numpy()
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    """Within the chains, and over all of them."""
    return draws.var(axis=1, ddof=1).mean(axis=0), draws.var(axis=1).mean(axis=0) + draws.mean(
        axis=1
    ).var(axis=0, ddof=1)


def _r_hat(draws: Floats) -> Floats:
    within, total = _variances(draws)
    with np.errstate(divide="ignore", invalid="ignore"):  # Of chains that have not moved.
        return np.sqrt(total / within)


def _size(draws: Floats) -> Floats:
    """The autocorrelations are summed in pairs, while those stay positive and fall (Geyer 1992)."""
    (chains, count, _), (within, total) = draws.shape, _variances(draws)
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * count, axis=1)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :count].mean(axis=0) / count
    correlations = 1 - (within - covariances) / np.where(total > 0, total, 1)
    correlations[0] = 1
    even, odd = (correlations[start : 2 * max((count - 1) // 2, 1) : 2] for start in (0, 1))
    pairs, columns = even + odd, np.arange(len(total))
    last = np.minimum(np.cumprod(pairs > 0, axis=0).sum(axis=0), len(pairs) - 1)
    summed = np.sum(np.minimum.accumulate(pairs) * (np.arange(len(pairs))[:, None] < last), axis=0)
    rest = even[last, columns]
    time = 2 * summed - 1 + np.where(pairs[last, columns] >= 0, rest, np.maximum(rest, 0))
    return chains * count / np.where(total > 0, np.maximum(time, 1 / np.log10(chains * count)), 1)
