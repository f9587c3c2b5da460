"""Held-out scores, coverage and mixing under uneven variance and many zeros, beside the plain fit.

python benchmarks/uneven.py DATA [CASE ...] [--chains 4] [--checks] [--calibration]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from covariances import timed
from datasets import Dataset, load
from scipy.spatial import KDTree

import cnngp_jax as cn
from cnngp_jax._cli.demo import _elevation_cells

LOCAL = {"nonstationary": True}
CASES = {
    **dict.fromkeys(("demo", "argo", "sim_short", "satellite"), LOCAL),
    "fia": {"hurdle": True, "noise": "~ tcc"},
}


def dataset(name: str, folder: Path) -> tuple[Dataset, dict[str, object]]:
    """And the options that both of its fits take."""

    def split(table: pd.DataFrame, column: str = "holdout") -> list[pd.DataFrame]:
        return [table[table[column] == held] for held in (0, 1)]

    if name == "demo":
        parts = split(_elevation_cells(), "hidden")
        return Dataset("elevation ~ east + north", ("east", "north"), *parts, "elevation"), {}
    if name == "argo":
        parts, formula = split(pd.read_csv(folder / "argo.csv.gz")), "temp100 ~ lat + I(lat**2)"
        return Dataset(formula, ("lon", "lat"), *parts, "temp100"), {"lonlat": True}
    if name == "fia":
        parts = split(pd.read_csv(folder / "fia.csv.gz"))
        return Dataset("sqrt(agb) ~ tcc", ("x", "y"), *parts, "agb"), {}
    return load(name, folder), {}


def roughness(data: Dataset, fit: cn.Fit) -> np.ndarray:
    """About each held-out row, from fitted rows alone: how far 30 lie from their 5 nearest."""
    observations = fit._record.observations
    tree, y = KDTree(observations.points), observations.responses.iloc[:, 0].to_numpy()
    errors = y - y[tree.query(observations.points, range(2, 7))[1]].mean(axis=1)
    points = observations.space.points(*observations.space.read(data.test, strict=True))
    return np.abs(errors)[tree.query(points, 30)[1]].mean(axis=1)


def show(
    label: str, data: Dataset, fit: cn.Fit, order: np.ndarray, checks: bool, calibrate: bool = False
) -> float:
    """Returns the seconds that the prediction took."""
    began = time.perf_counter()
    prediction = fit.predict(data.test, back_transform=True, calibrate=calibrate, progress=False)
    seconds = time.perf_counter() - began
    truth, frame, summary = data.test[data.truth], prediction.to_frame(), fit.summary()
    inside = truth.between(frame["lower"], frame["upper"]).to_numpy()[order]
    fifths = [round(float(part.mean()), 3) for part in np.array_split(inside, 5)]
    rate = 1000 * summary["ess_bulk"] / fit._record.posterior.beta[..., 0].size
    print(
        f"{label}: {prediction.score(truth).round(3).to_dict()}\n"
        f"  coverage by fifths {fifths}; "
        f"{np.mean(frame['mean'] < 0):.0%} of means negative; mean over observed "
        f"{frame['mean'].mean() / truth.mean():.3f}\n  {rate.min():.0f} effective draws per 1,000 "
        f"({rate.idxmin()}), R-hat {summary['r_hat'].max():.3f}",
        flush=True,
    )
    if checks:
        print(summary.to_string(), fit.check().to_string(), sep="\n", flush=True)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--checks", action="store_true")
    parser.add_argument("--calibration", action="store_true", help="in the place of the remedy")
    arguments = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.cases:
        data, options = dataset(name, arguments.data)
        options |= {"chains": arguments.chains, "n_jobs": arguments.jobs}
        plain, usual = timed(data, **options)
        order = np.argsort(roughness(data, plain))
        bare = show(f"{name}, plain, {usual:.0f} s", data, plain, order, arguments.checks)
        if arguments.calibration:
            compiled = time.perf_counter()
            plain.predict(data.test, back_transform=True, calibrate=False, progress=False)
            compiled = time.perf_counter() - compiled
            whole = show(f"{name}, calibrated", data, plain, order, arguments.checks, True)
            print(f"  it adds {(whole - compiled) / (usual + bare):.0%} to the time", flush=True)
            continue
        fit, seconds = timed(data, **options, **CASES[name])
        show(f"{name}, {seconds / usual:.1f} times as long", data, fit, order, arguments.checks)


if __name__ == "__main__":
    main()
