"""Warnings that a fit may mislead."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._gp.anchored import Anchored
from cnngp_jax._gp.geometry import Clustering
from cnngp_jax._gp.graph import Graph
from cnngp_jax._gp.host import host_correlation
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._infer.record import Fitted
from cnngp_jax._runtime.types import Array, caution

MAX_R_HAT = 1.05
MIN_ESS = 200
# Calibrated by benchmarks/approximation.py; see docs/benchmarks.md.
MAX_DIVERGENCE = 0.1
MIN_CORRELATION = 0.15
# Of an approximate posterior, in its sds. Beyond it, a 95% interval may cover under 90%.
MAX_ERROR = 0.6
CHAIN_REMEDY = "Run the chain, with method='latent'."
# A check of the model's form fails only past both so many standard errors and a gap that matters.
ERRORS = 3.3


class Check(NamedTuple):
    name: str
    figure: float
    passed: bool
    finding: str
    remedy: str


def warn_if_unreliable(fitted: Fitted) -> None:
    for part in fitted.parts.values():
        warn_if_inexact(part.geometries[0].clustering, max(part.divergences))
    if any((part.error or 0) > MAX_ERROR for part in fitted.parts.values()):
        caution(f"The posterior is far from normal, so its approximation is rough. {CHAIN_REMEDY}")
    warn_of_odd_patterns(fitted)
    # Independent draws come with no statistics of a sampler.
    if (posterior := fitted.first.posterior).statistics:
        warn_if_unconverged(sampled_summary(fitted), posterior.beta.shape[1])


def warn_of_odd_patterns(fitted: Fitted) -> None:
    """The doubts that the table of checks does not have."""
    for suffix, part in fitted.parts.items():
        posterior = part.posterior
        values = posterior.values(posterior.choose(200))
        for k, covariance in enumerate(part.priors.covariances):
            if any("phi" in name for name in covariance.sampled):
                kernel = part.kernels(values, k)._median()
                warn_if_noise_like(part.geometries[k]._graph, kernel, covariance.label + suffix)
        warn_of_failures(posterior.statistics)


def sampled_summary(fitted: Fitted) -> pd.DataFrame:
    fixed = [name + suffix for suffix, part in fitted.parts.items() for name in part.fixed]
    return fitted.summary.drop(index=fixed)


def warn_if_unconverged(summary: pd.DataFrame, draws: int) -> None:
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
    if problems:
        caution(" ".join(problems))


def warn_if_inexact(clustering: Clustering, divergence: float) -> None:
    if divergence <= MAX_DIVERGENCE:
        return
    caution(
        f"Clustering moved the model {divergence:.3g} nats from the exact NNGP, more than "
        f"{MAX_DIVERGENCE}, so the estimates may be biased. {clustering_remedy(clustering)}"
    )


def clustering_remedy(clustering: Clustering) -> str:
    if not isinstance(clustering, Anchored):
        remedy = "Use clustering='anchored', which removes that bias"
    elif clustering.n_clusters or clustering.tolerance > MAX_DIVERGENCE:
        remedy = "Raise n_clusters, or use the default tolerance"
    else:
        remedy = "Use a longer warmup, so that the anchor can move to the posterior"
    return f"{remedy}, or use clustering='exact'."


def warn_if_noise_like(graph: Graph, kernel: Kernel, label: str) -> None:
    slots = graph.sequence[1 :: 1 + len(graph.sequence) // 1000]
    lags = graph.points[slots] - graph.points[graph.neighbors[slots, 0]]
    if (correlation := host_correlation(kernel, lags).mean()) < MIN_CORRELATION:
        caution(
            f"w{label} only imitates noise: neighbouring sites correlate {correlation:.2f} on "
            "average. The data show little spatial pattern, so phi and the split of the variance "
            "between w and the noise rest on their priors."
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
