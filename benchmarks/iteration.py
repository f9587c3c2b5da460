"""Time per iteration and effective draws of one chain, under each clustering.

taskset -c 0 python benchmarks/iteration.py DATA_FOLDER [CASE:M:CLUSTERING:DRAWS ...]
"""

import argparse
import resource
from pathlib import Path

from datasets import PAPER_PRIORS, load

CASES = [
    "sim_short:10:exact:2000",
    "sim_short:10:anchored:3000",
    "sim_short:20:anchored:500",
    "sim_short:20:exact:200",
    "bcef:15:leader:500",
    "bcef:15:anchored:500",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=CASES)
    arguments = parser.parse_args()
    for case in arguments.cases:
        name, m, clustering, draws = case.split(":")
        priors = None if name == "bcef" else PAPER_PRIORS
        fit = load(name, arguments.data).fit(
            neighbors=int(m),
            clustering=clustering,
            priors=priors,
            chains=1,
            warmup=200,
            draws=int(draws),
        )
        ess = fit.summary()["ess_bulk"] * 1000 / int(draws)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"\n{case}\n{fit}\n{1000 * fit.timings['sampling'] / int(draws):.1f} ms an iteration; "
            f"slowest ESS per 1,000 iterations {ess.min():.0f} ({ess.idxmin()}); "
            f"peak memory so far {peak:.2f} GB",
            flush=True,
        )


if __name__ == "__main__":
    main()
