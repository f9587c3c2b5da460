"""The satellite benchmark of Heaton et al. (2019).

    python benchmarks/heaton.py DATA_FOLDER [defaults] [chosen]

`chosen` picks a covariance by cross-validation on the fitting rows, and scores only the winner.
"""

import argparse
import warnings
from pathlib import Path

from datasets import Dataset, load

import cnngp_jax as cn

CANDIDATES = [
    {},
    {"anisotropy": "rotated"},
    {"kernel": "exponential + exponential"},
    {"kernel": "exponential + exponential", "anisotropy": "rotated"},
]


def show(data: Dataset, **options: object) -> None:
    fit = data.fit(**options)
    scores = fit.predict(data.test, progress=False).score(data.test[data.truth])
    print(fit, scores.round(3).to_dict(), sep="\n", flush=True)


def choose(data: Dataset, n_jobs: int) -> dict[str, str]:
    """Ten hexagons across are about as wide as the clouds."""
    settings = {"method": "conjugate", "folds": 4, "hexagons": 10, "progress": False}
    results = []
    for options in CANDIDATES:
        scores = cn.cross_validate(
            data.formula,
            data.train,
            data.coords,
            lonlat=False,
            n_jobs=n_jobs,
            **settings,
            **options,
        ).scores.loc["spatial model"]
        print(options, scores.round(3).to_dict(), flush=True)
        results.append(scores["crps"])
    return CANDIDATES[results.index(min(results))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=["defaults", "chosen"])
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_intermixed_args()
    if set(arguments.parts) - {"defaults", "chosen"}:
        parser.error("the parts are defaults and chosen")
    warnings.simplefilter("ignore", UserWarning)
    data = load("satellite", arguments.data)
    if "defaults" in arguments.parts:
        show(data, n_jobs=arguments.jobs)
    if "chosen" in arguments.parts:
        show(data, method="conjugate", **choose(data, arguments.jobs))


if __name__ == "__main__":
    main()
