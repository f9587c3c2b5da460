"""Simulation-based calibration of the default fit (Talts et al. 2018). It resumes if stopped.

    python benchmarks/calibration.py [--replicates 200]

Parameters are drawn from the prior, and data from the dense GP. The rank of each true value among
its posterior draws is then uniform, unless the sampler or an approximation is wrong.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from datasets import least_ess
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from scipy import stats
from scipy.spatial.distance import cdist

import cnngp_jax as cn
from cnngp_jax._gp.sites import close_spacing, diameter
from cnngp_jax._io.atomic import replacing

N, DRAWS, BINS = 400, 39, 10


def ranks(number: int) -> dict[str, float]:
    """Under the default priors, but with their scale v held at one, since it must not see y."""
    rng = np.random.default_rng(number)
    points, (u, noise, normal) = rng.random((N, 2)), rng.standard_normal((3, N))
    phi = np.exp(rng.uniform(*np.log([0.3 / diameter(points), 3 / close_spacing(points)])))
    sigma_sq, tau_sq = rng.exponential() ** 2, rng.standard_normal() ** 2
    w = np.linalg.cholesky(sigma_sq * np.exp(-phi * cdist(points, points))) @ normal
    # Under a flat prior the ranks of beta are the same whatever its true value is.
    table = pd.DataFrame(points, columns=["x", "y"]).assign(u=u, z=w + np.sqrt(tau_sq) * noise)
    priors = cn.Priors(sigma_sq=dist.Weibull(1.0, 0.5), tau_sq=dist.Gamma(0.5, 0.5))
    options = {"chains": 1, "min_ess": DRAWS, "max_draws": 5000, "seed": number, "progress": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = cn.fit("z ~ u", table, priors=priors, **options)
    posterior = fit.to_arviz()["posterior"]
    pairs = {
        "Intercept": (posterior["beta"][0, :, 0], 0),
        "u": (posterior["beta"][0, :, 1], 0),
        "sigma_sq": (posterior["sigma_sq"][0], sigma_sq),
        "tau_sq": (posterior["tau_sq"][0], tau_sq),
        "phi": (posterior["phi"][0], phi),
        "w at a site": (fit._record.posterior.w[0][0, :, 0], w[0]),
    }
    row = {
        name: int(
            np.sum(np.asarray(draws)[np.linspace(0, len(draws) - 1, DRAWS, dtype=int)] < true)
        )
        for name, (draws, true) in pairs.items()
    }
    low, high = fit.summary().loc["phi", ["lower", "upper"]]
    return row | {
        "phi in its interval": bool(low <= phi <= high),
        "clustered": fit.geometry.n_clusters < N - 15,
        "mixed": least_ess(fit) >= DRAWS,
        "noise-like": any("imitates noise" in str(warning.message) for warning in caught),
    }


def run(folder: Path, number: int) -> None:
    if not (path := folder / f"{number}.json").exists():
        with replacing(path) as scratch:
            scratch.write_text(json.dumps(ranks(number)))


def report(rows: pd.DataFrame, folder: Path) -> None:
    """The warning does not see the truth, so ranks must also be uniform where it is silent."""
    names = ("clustered", "mixed", "noise-like", "phi in its interval")
    flags = pd.DataFrame({name: rows.pop(name) for name in names})
    print(f"{len(rows)} replicates, of which {flags.sum().to_dict()}")
    groups = {"all": rows, "no warning of noise": rows[~flags["noise-like"]]}
    figure = Figure(figsize=(13, 4.5), layout="constrained")
    panels = figure.subplots(len(groups), rows.shape[1], sharex=True, sharey="row")
    for line, (group, some) in zip(panels, groups.items(), strict=True):
        line[0].set_ylabel(f"{group} ({len(some)})")
        for axes, (name, values) in zip(line, some.items(), strict=True):
            counts = np.bincount(values * BINS // (DRAWS + 1), minlength=BINS)
            axes.axhspan(*stats.binom(len(some), 1 / BINS).interval(0.99), color="0.85")
            axes.stairs(counts, np.linspace(0, DRAWS + 1, BINS + 1), linewidth=2)
            axes.set_title(name)
            p, inside = stats.chisquare(counts).pvalue, values.between(1, DRAWS - 1).mean()
            print(f"{group}, {name}: chi-square p = {p:.2f}, 95% covers {inside:.3f}")
    figure.supxlabel("rank of the true value")
    figure.savefig(folder / "ranks.png", dpi=75)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results/calibration")
    arguments = parser.parse_args()
    folder, numbers = arguments.out, range(arguments.replicates)
    folder.mkdir(parents=True, exist_ok=True)
    Parallel(arguments.jobs, verbose=1)(delayed(run)(folder, number) for number in numbers)
    report(pd.DataFrame([json.loads((folder / f"{k}.json").read_text()) for k in numbers]), folder)


if __name__ == "__main__":
    main()
