"""What clustering costs and saves under kernels of several parameters, and a varying coefficient.

python benchmarks/covariances.py DATA [MODEL ...] [--chains 4]
python benchmarks/covariances.py DATA satellite
"""

import argparse
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from agreement import reweighted
from datasets import Dataset, load, respond

import cnngp_jax as cn
from cnngp_jax._infer.chain import _compile

MODELS = {
    "matern": {"kernel": "matern"},
    "axes": {"anisotropy": "axes"},
    "rotated": {"anisotropy": "rotated"},
    "sum": {"kernel": "exponential + matern32"},
    "varying": {"varying": "x1"},
}
WAVES = 20_000


def simulate(points: np.ndarray, feature: str | None) -> Dataset:
    """The paper's short-range design, or the same with what one of the models is for."""
    rng = np.random.default_rng(3)
    x1, noise = rng.standard_normal((2, len(points)))

    def field(metric: np.ndarray | float, nu: float = 0.5) -> np.ndarray:
        """A sum of waves from the Matern kernel's spectrum."""
        waves = rng.standard_normal((2, WAVES)) / np.sqrt(rng.chisquare(2 * nu, WAVES))
        phases, parts = 2 * np.pi * rng.random(WAVES), np.array_split(np.dot(points, metric), 20)
        angles = ((part @ waves + phases).astype(np.float32) for part in parts)
        return np.concatenate([np.cos(each).sum(axis=1) for each in angles]) / np.sqrt(WAVES / 2)

    turn = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
    w = {
        None: lambda: field(11.51),
        "matern": lambda: field(25, 1.2),
        "axes": lambda: field(np.diag([6, 20])),
        "rotated": lambda: field(turn * [6, 20]),
        "sum": lambda: field(4) + 0.7 * field(80, 1.5),
        "varying": lambda: field(11.51) + 0.7 * x1 * field(6),
    }[feature]()
    table = pd.DataFrame(points, columns=["sx", "sy"]).assign(x1=x1, y=respond(x1, w, noise))
    return Dataset("y ~ x1", ("sx", "sy"), table, table[:0], "y")


def timed(data: Dataset, **options: object) -> tuple[cn.Fit, float]:
    """With all of its compilation."""
    jax.clear_caches()
    _compile.cache_clear()
    began = time.perf_counter()
    return data.fit(**options), time.perf_counter() - began


def show(label: str, fit: cn.Fit, ratio: float) -> None:
    ess = fit.summary()["ess_bulk"].drop(fit._record.fixed)
    rate = 1000 * ess.min() / fit._record.posterior.beta[..., 0].size
    print(f"{label}: {ratio:.1f} times the default's time, {rate:.0f} per 1,000 ({ess.idxmin()});")
    print("   ", reweighted(fit), flush=True)


def satellite(folder: Path, **options: object) -> None:
    data = load("satellite", folder)
    usual, (fit, seconds) = timed(data, **options)[1], timed(data, **MODELS["sum"], **options)
    show("satellite, sum", fit, seconds / usual)
    print(fit.predict(data.test, progress=False).score(data.test[data.truth]).round(3).to_dict())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_intermixed_args()
    options = {"chains": arguments.chains, "n_jobs": arguments.jobs}
    warnings.simplefilter("ignore", UserWarning)
    if arguments.models == ["satellite"]:
        return satellite(arguments.data, **options)
    short, rng = load("sim_short", arguments.data), np.random.default_rng(0)
    clumps = rng.random((50, 2))[rng.integers(0, 50, 8000)] + 0.02 * rng.standard_normal((8000, 2))
    for sites, plain in (("sim_short", short), ("clumped", simulate(clumps, None))):
        usual = timed(plain, **options)[1]
        print(f"{sites}: the default takes {usual:.0f} s", flush=True)
        for name in arguments.models:
            featured = simulate(plain.train[["sx", "sy"]].to_numpy(), name)
            for label, data in (("without", plain), ("with", featured)):
                fit, seconds = timed(data, **MODELS[name], **options)
                show(f"{sites}, {name}, {label} the feature", fit, seconds / usual)


if __name__ == "__main__":
    main()
