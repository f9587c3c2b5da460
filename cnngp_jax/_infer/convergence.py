"""Posterior summaries, through whichever ArviZ is installed."""

from collections.abc import Callable
from typing import TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._runtime.machine import import_quietly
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
        arviz, draws = import_quietly("arviz"), draws[..., moving]
        # ArviZ takes a tiny range for a constant, and wants two chains for R-hat.
        draws = (draws - draws.mean(axis=(0, 1))) / draws.std(axis=(0, 1))
        half = draws.shape[1] // 2
        chains = draws if len(draws) > 1 else np.stack([draws[0, :half], draws[0, -half:]])
        bulk = arviz.ess(_dataset(draws), method="bulk")
        tail = arviz.ess(_dataset(draws), method="tail", prob=(0.05, 0.95))
        table.loc[moving, "ess_bulk"] = bulk["x"].to_numpy()
        table.loc[moving, "ess_tail"] = tail["x"].to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):  # Of a chain that has not moved.
            table.loc[moving, "r_hat"] = arviz.rhat(_dataset(chains))["x"].to_numpy()
    return table


def worst_convergence(draws: Floats) -> tuple[float, float]:
    """The least ESS, bulk or tail, and the largest R-hat. Zeros if the chains are too short."""
    table = summarize([str(number) for number in range(draws.shape[-1])], draws)
    worst = table[["ess_bulk", "ess_tail"]].min().min(), table["r_hat"].max()
    return float(np.nan_to_num(worst[0])), float(np.nan_to_num(worst[1]))


def _dataset(draws: Floats) -> xr.Dataset:
    return xr.Dataset({"x": (("chain", "draw", "parameter"), draws)})
