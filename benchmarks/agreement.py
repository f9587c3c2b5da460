"""Do the default (anchored) and the exact NNGP give the same posterior?

    python benchmarks/agreement.py DATA_FOLDER [CASE:M ...]

By default the anchored draws are reweighted to the exact NNGP. The two posteriors then share their
Monte Carlo error, so small differences show. --direct runs independent exact chains instead; it is
slow, and stores each fit so that it can resume.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from datasets import load
from scipy.special import softmax

import cnngp_jax as cn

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


def reweighted(fit: cn.Fit) -> str:
    draws = fit.to_arviz(log_likelihood=True)["posterior"]
    names = [name for name in fit.summary().index if name in draws]
    values = np.dstack([draws["beta"], *(draws[name] for name in names)])
    values, w = (np.concatenate(np.asarray(each)) for each in (values, draws["w"]))
    # The same sites, order and neighbours, with every site its own cluster.
    sharing, clustering = cn.Exact()._share(fit.geometry._graph)
    exact = replace(fit.geometry, clustering=clustering, _sharing=sharing)
    log_ratios = []
    with jax.enable_x64(True):
        geometries = jax.device_put((exact, fit.geometry))
        for row, field in zip(values, w.astype(float), strict=True):
            kernel = fit._record.priors.covariances[0].kernel._with(
                dict(zip(names, row[-len(names) :], strict=True))
            )
            log_ratios.append(
                np.subtract(*(cn.CNNGP(g, kernel).log_prob(field) for g in geometries))
            )
    weights = softmax(np.array(log_ratios))

    def moments(weights: np.ndarray) -> pd.DataFrame:
        mean = weights @ values
        return pd.DataFrame(
            {"mean": mean, "sd": np.sqrt(weights @ (values - mean) ** 2)}, fit.summary().index
        )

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
