"""Posterior summaries and convergence checks, through whichever ArviZ is installed."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._approximation.anchored import Anchored
from cnngp_jax._approximation.geometry import Clustering
from cnngp_jax._approximation.host import host_correlation
from cnngp_jax._geometry.graph import Graph
from cnngp_jax._imports import import_quietly
from cnngp_jax._types import Array, caution
from cnngp_jax.kernels import Kernel

MAX_R_HAT = 1.05
MIN_ESS = 200
# Calibrated by benchmarks/approximation.py; see docs/anchoring.md.
MAX_DIVERGENCE = 0.1
MIN_CORRELATION = 0.15

NUMBER_FORMATS: dict[str, Any] = {
    "float_format": "{:.4g}".format,
    "formatters": {
        "ess_bulk": "{:.0f}".format,
        "ess_tail": "{:.0f}".format,
        "r_hat": "{:.3f}".format,
    },
}


def import_arviz() -> Any:
    """Late, because the import is slow."""
    return import_quietly("arviz")


def as_arviz(groups: dict[str, xr.Dataset]) -> Any:
    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def summarize(names: list[str], draws: Array) -> pd.DataFrame:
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
        arviz, draws = import_arviz(), draws[..., moving]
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


def least_ess(draws: Array) -> float:
    """Bulk or tail, over the parameters that move; zero if the chains are too short to tell."""
    table = summarize([str(number) for number in range(draws.shape[-1])], draws)
    return float(np.nan_to_num(table[["ess_bulk", "ess_tail"]].min().min()))


def _dataset(draws: Array) -> xr.Dataset:
    return xr.Dataset({"x": (("chain", "draw", "parameter"), draws)})


def warn_if_unconverged(summary: pd.DataFrame, draws: int, smooth: bool) -> None:
    """`summary` holds the sampled parameters only."""
    ess = summary[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
    problems = []
    if summary["r_hat"].max() > MAX_R_HAT:
        problems.append(
            f"The chains disagree on {summary['r_hat'].idxmax()} (R-hat "
            f"{summary['r_hat'].max():.2f}, above {MAX_R_HAT}). Run again with "
            "a longer warmup and more draws; if they still do, the data may not "
            "identify it, and a tighter prior helps."
        )
    if ess.min() < MIN_ESS:
        factor = min(20, 2 * MIN_ESS / max(ess.min(), 1))
        enough = max(1000, 100 * int(np.ceil(draws * factor / 100)))
        problems.append(
            f"{ess.idxmin()} has only {ess.min():.0f} effective draws, fewer than {MIN_ESS}, so "
            f"its interval is rough. Extend the fit to draws={enough}, or give min_ess."
        )
    if problems and smooth:
        problems.append(
            "Under a smooth kernel w mixes slowly; a rougher one avoids that, as does "
            "method='response' where it applies."
        )
    if problems:
        caution(" ".join(problems))


def warn_if_inexact(clustering: Clustering, divergence: float) -> None:
    if divergence <= MAX_DIVERGENCE:
        return
    if not isinstance(clustering, Anchored):
        remedy = "Use clustering='anchored', which removes that bias"
    elif clustering.n_clusters or clustering.tolerance > MAX_DIVERGENCE:
        remedy = "Raise n_clusters, or use the default tolerance"
    else:
        remedy = "Use a longer warmup, so that the anchor can move to the posterior"
    caution(
        f"Clustering moved the model {divergence:.3g} nats from the exact NNGP, more than "
        f"{MAX_DIVERGENCE}, so the estimates may be biased. {remedy}, "
        "or use clustering='exact'."
    )


def warn_if_noise_like(graph: Graph, kernel: Kernel, label: str) -> None:
    """Chains in this mode agree with each other, so R-hat cannot tell that there is another."""
    slots = graph.sequence[1 :: 1 + len(graph.sequence) // 1000]
    lags = graph.points[slots] - graph.points[graph.neighbors[slots, 0]]
    if (correlation := host_correlation(kernel, lags).mean()) < MIN_CORRELATION:
        caution(
            f"w{label} only imitates noise: neighbouring sites correlate {correlation:.2f} on "
            "average. A very long range may fit as well, and the fit does not find it from here, "
            "so do not trust phi or the split of the variance. Give phi a prior that rules one out."
        )


def warn_of_failures(statistics: dict[str, Array]) -> None:
    diverged, failed = (
        statistics.get(name, np.zeros(1)) for name in ("diverging", "failed_factorization")
    )
    if diverged.mean() > 0.01:
        caution(
            f"{diverged.sum():,} of {diverged.size:,} NUTS transitions diverged, so part of the "
            "posterior may be missed. Use a longer warmup, or tighter priors on tau_sq and phi."
        )
    if failed.mean() > 0.01:
        caution(
            f"{failed.sum():,} of {failed.size:,} proposals were rejected because a covariance "
            "could not be factored, so the posterior is cut off there. Use a rougher kernel, "
            "fewer neighbors, or a prior that keeps phi away from zero."
        )
