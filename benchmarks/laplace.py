"""The Laplace method: its wait beside GPBoost's and sdmTMB's, and its answers beside the chain's.

python benchmarks/laplace.py DATA [wait answers index scaling]
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import jax
import pandas as pd
import peers
from datasets import OPTIONS, load, random_field
from speed import whole_run
from surveys import COD

import cnngp_jax as cn


def wait(folder: Path, names: list[str]) -> None:
    """Whole cold processes, from the file to the held-out predictions."""
    for name in names or ("kola", "pcod", "hemlock"):
        ours = whole_run("ours", name, folder, "laplace")["seconds"]
        if peers.version("gpboost"):
            theirs = whole_run("gpboost", name, folder)["seconds"]
            print(f"{name}: {ours / theirs:.2f} times GPBoost's")


def answers(folder: Path, names: list[str]) -> None:
    for name in names or ("kola", "pcod", "hemlock", "fia", "pm10"):
        data, options = load(name, folder), OPTIONS.get(name, {})
        fits = (
            data.fit(method="laplace", **options),
            data.fit(chains=2, min_ess=200, max_draws=600, **options),
        )
        quick, chain = (fit.summary()[: fit._record.posterior.beta.shape[2]] for fit in fits)
        crps = [fit.predict(data.test).score(data.test[data.truth])["crps"] for fit in fits]
        gaps, widths = (quick["mean"] - chain["mean"]) / chain["sd"], quick["sd"] / chain["sd"]
        print(
            f"{name}: coefficients within {gaps.abs().max():.2f} sd, "
            f"their sds {widths.min():.2f} to {widths.max():.2f} of the chain's, "
            f"CRPS {crps[0] / crps[1] - 1:+.2%}, check {fits[0]._record.error:.2f}",
            flush=True,
        )


def index(folder: Path, names: list[str]) -> None:
    tows, grid = cn.read_table(folder / "pcod.csv"), cn.read_table(folder / "pcod_grid.csv")
    totals, seconds = [], []
    for method in ("laplace", "latent"):
        jax.clear_caches()  # Each pays for its own compiling.
        began = time.perf_counter()
        fit = cn.fit(data=tows, time="year", method=method, progress=False, **COD)
        prediction = fit.predict(grid, times=tows["year"].unique(), target="signal", progress=False)
        totals.append(prediction.aggregate(weights=0.004))
        seconds.append(time.perf_counter() - began)
    quick, chain = totals
    gaps = (quick["total"] - chain["total"]) / (chain["total_upper"] - chain["total_lower"])
    print(f"Laplace {seconds[0]:.0f} s, the chain {seconds[1]:.0f} s")
    print(f"The totals differ by at most {gaps.abs().max():.2f} of an interval's width", flush=True)
    if peers.version("sdmTMB"):
        with tempfile.TemporaryDirectory() as scratch:
            command = [
                "Rscript",
                Path(__file__).with_name("index.R"),
                folder,
                f"{scratch}/peer.csv",
            ]
            theirs = float(subprocess.check_output(command).split()[-1])
        print(
            f"{seconds[0] / theirs:.2f} and {seconds[1] / theirs:.2f} times sdmTMB's {theirs:.0f} s"
        )


def scaling(folder: Path, names: list[str]) -> None:
    """The first size only compiles."""
    seconds = {}
    for n in (2000, 10_000, 100_000):
        table, began = random_field(n, 0), time.perf_counter()
        cn.fit("z ~ u", table, method="laplace")
        seconds[n] = time.perf_counter() - began
    print(pd.Series(seconds)[1:].round(1).to_string())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (wait, answers, index, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--only", nargs="*", default=[], help="data sets")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        parts[part](arguments.data, arguments.only)
