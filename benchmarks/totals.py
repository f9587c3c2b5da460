"""How often 95% intervals cover regional totals and parameters, on uneven and on patchy data.

python benchmarks/totals.py [MODEL ...] [--replicates 100]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import cnngp_jax as cn

FITTED, NEW, STANDS = 400, 200, 40
MODELS = {
    "uneven": ("z ~ u + (1 | stand)", {"noise": "~ v", "noise_sd": "se", "nonstationary": True}),
    "hurdle": ("log(mass) ~ u + (1 | stand)", {"noise": "~ v", "hurdle": "~ v"}),
}
TRUTH = {"u": 0.5, "noise[v]": 0.8, "sigma_sq[1|stand]": 0.25}


def replicate(sites: pd.DataFrame, root: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """The sds of z rise sevenfold from west to east. A tenth of the new rows are of new stands."""
    n, present = len(sites), np.zeros(len(sites), bool)
    u, v, errors, misreading = rng.standard_normal((4, n))
    stand = np.r_[np.arange(FITTED) % STANDS, rng.integers(0, 1.1 * STANDS, NEW)]
    # With as many presences each time, all replicates share one compilation.
    while (
        present[:FITTED].sum() != 0.6 * FITTED
        or len(set(stand[:FITTED][present[:FITTED]])) < STANDS
    ):
        present = rng.random(n) < expit(0.5 + v + root @ rng.standard_normal(n))
    trend = 1 + 0.5 * u + rng.normal(0, 0.5, 2 * STANDS)[stand]
    rest = 0.7 * root @ rng.standard_normal(n) + 0.4 * np.exp(0.4 * v) * errors
    z = trend + np.exp(2 * sites["x"] - 1) * rest + sites["se"] * misreading
    return sites.assign(u=u, v=v, stand=stand, z=z, mass=present * np.exp(trend + rest))


def show_coverage(name: str, replicates: int) -> None:
    rng, (formula, options), covered = np.random.default_rng(0), MODELS[name], []
    sites = pd.DataFrame(rng.random((FITTED + NEW, 3)) * [1, 1, 0.3], columns=["x", "y", "se"])
    root = np.linalg.cholesky(np.exp(-6 * cdist(sites[["x", "y"]], sites[["x", "y"]])))
    settings = {"neighbors": 8, "chains": 1, "warmup": 200, "draws": 400, "progress": False}
    for seed in range(replicates):
        table = replicate(sites, root, rng)
        fit, new = cn.fit(formula, table[:FITTED], seed=seed, **options, **settings), table[FITTED:]
        regions = pd.cut(new["x"], 3, labels=["west", "middle", "east"]).astype(str)
        totals = fit.predict(new, unseen="new", progress=False).aggregate(regions)
        truth = new["z" if name == "uneven" else "mass"].groupby(regions).sum()[totals.index]
        rows = fit.summary().loc[list(TRUTH)]
        covered.append(
            dict(truth.between(totals["total_lower"], totals["total_upper"]))
            | dict(pd.Series(TRUTH).between(rows["lower"], rows["upper"]))
        )
        if len(covered) % 20 == 0:
            print(name, len(covered), pd.DataFrame(covered).mean().round(3).to_dict(), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--replicates", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.models:
        show_coverage(name, arguments.replicates)


if __name__ == "__main__":
    main()
