"""Do the default (anchored) and the exact NNGP give the same posterior?

    python benchmarks/agreement.py DATA_FOLDER [CASE:M ...]

By default the anchored draws are reweighted to the exact NNGP. The two posteriors then share their
Monte Carlo error, so small differences show. --direct runs independent exact chains instead; it is
slow, and stores each fit so that it can resume.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from datasets import load
from scipy.special import softmax

import cnngp_jax as cn
from cnngp_jax._gp.sharing import Sharing, factorize
from cnngp_jax._gp.whitening import whiten
from cnngp_jax._runtime.xla import host_jit

CASES = [f"{name}:{m}" for m in (10, 20) for name in ("sim_short", "sim_long", "clumped", "grid")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=[*CASES, "bcef:10"])
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results/agreement")
    parser.add_argument("--draws", type=int, default=1500)
    parser.add_argument("--direct", action="store_true")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_intermixed_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for case in arguments.cases:
        name, m = case.split(":")
        if not arguments.direct:
            fit = load(name, arguments.data).fit(neighbors=int(m), chains=2, n_jobs=arguments.jobs)
            print(case, reweighted(fit), flush=True)
            continue
        summaries = {}
        for seed, clustering in enumerate(("anchored", "exact")):
            path = arguments.out / f"{name}-{m}-{clustering}.csv"
            if not path.exists():
                fit = load(name, arguments.data).fit(
                    neighbors=int(m),
                    clustering=clustering,
                    chains=2,
                    warmup=250 if clustering == "exact" else 500,
                    draws=arguments.draws * (1 if clustering == "exact" else 2),
                    seed=seed,
                    n_jobs=arguments.jobs,
                )
                fit.summary().assign(**fit.clustering_cost(), **fit.timings).to_csv(path)
            summaries[clustering] = pd.read_csv(path, index_col=0)
        print(case, compare(**summaries), flush=True)


@host_jit
def log_density(
    sharing: Sharing, neighbors: np.ndarray, kernel: cn.kernels.Kernel, w: np.ndarray
) -> jax.Array:
    factors = factorize(sharing, kernel, differentiable=False)
    noise = whiten(neighbors, factors, w)
    return factors.log_determinant - noise @ noise / (2 * kernel.sigma_sq)


def reweighted(fit: cn.Fit) -> str:
    record = fit._record
    posterior, chosen = record.posterior, record.posterior.choose(1000)
    draws, log_ratios = posterior.values(chosen), np.zeros(len(chosen.chain))
    values = np.column_stack(list(draws.values()))
    for k, geometry in enumerate(record.geometries):
        # The same sites, order and neighbours, with every site its own cluster.
        graph, kernels = geometry._graph, record.kernels(draws, k)
        y, matrix, _ = record.observations.sample(0)
        w = posterior.w[k][chosen] if posterior.w else y - draws["beta"] @ matrix.T
        with jax.enable_x64(True):
            both = jax.device_put((cn.Exact()._share(graph)[0], geometry._sharing))
            for i, field in enumerate(w):
                given = graph.neighbors, kernels._draw(i), field[graph.site_of_slot].astype(float)
                log_ratios[i] += np.subtract(*(log_density(each, *given) for each in both))
    weights = softmax(log_ratios)

    def moments(weights: np.ndarray) -> pd.DataFrame:
        mean = weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        return pd.DataFrame({"mean": mean, "sd": sd}, fit.summary().index).drop(record.fixed)

    anchored = moments(np.full(len(w), 1 / len(w))).assign(**fit.clustering_cost())
    efficiency = 1 / (len(w) * weights @ weights)
    return f"{compare(anchored, moments(weights))}; {len(w)} weights, {efficiency:.1%} efficient"


def compare(anchored: pd.DataFrame, exact: pd.DataFrame) -> str:
    shift = (anchored["mean"] - exact["mean"]) / exact["sd"]
    ratio = anchored["sd"] / exact["sd"] - 1
    worst, widest, cost = shift.abs().idxmax(), ratio.abs().idxmax(), anchored.iloc[0]
    return (
        f"kappa {cost['n_clusters']:.0f} ({cost['share']:.2%}), KL {cost['kl_tails']:.2g}; "
        f"largest shift {shift[worst]:+.3f} sd ({worst}); "
        f"largest change of sd {ratio[widest]:+.1%} ({widest})"
    )


if __name__ == "__main__":
    main()
