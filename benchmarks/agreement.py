"""Do the default (anchored) and the exact NNGP give the same posterior?

    python benchmarks/agreement.py DATA_FOLDER [CASE:M ...]

Each fit is stored as it ends, so the command resumes where it stopped.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from datasets import load

CASES = [f"{name}:{m}" for m in (10, 20) for name in ("sim_short", "sim_long", "clumped", "grid")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=[*CASES, "bcef:10"])
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results/agreement")
    parser.add_argument("--draws", type=int, default=1500)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_intermixed_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for case in arguments.cases:
        name, m = case.split(":")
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


def compare(anchored: pd.DataFrame, exact: pd.DataFrame) -> str:
    shift = (anchored["mean"] - exact["mean"]) / exact["sd"]
    error = np.sqrt(1 / anchored["ess_bulk"] + 1 / exact["ess_bulk"])
    ratio = anchored["sd"] / exact["sd"] - 1
    worst, widest, cost = shift.abs().idxmax(), ratio.abs().idxmax(), anchored.iloc[0]
    return (
        f"kappa {cost['n_clusters']:.0f} ({cost['share']:.2%}), KL {cost['kl_tails']:.2g}; "
        f"largest shift {shift[worst]:+.2f} sd ({worst}, Monte Carlo error {error[worst]:.2f}); "
        f"largest change of sd {ratio[widest]:+.1%} ({widest})"
    )


if __name__ == "__main__":
    main()
