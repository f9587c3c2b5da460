"""Space and time: scores, totals and mixing on surveys, and the coverage of a change in total.

python benchmarks/surveys.py DATA [index pcod argo fia change] [--chains 4] [--replicates 100]
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.spatial.distance import cdist

import cnngp_jax as cn

COD = {
    "formula": "density ~ 0 + C(year) + depth_scaled + depth_scaled2",
    "coords": ("X", "Y"),
    "family": "gamma",
    "hurdle": True,
}
TRUTH = {
    **{"sigma_sq": 1.0, "phi": 4.0, "tau_sq": 0.2},
    **{"sigma_sq[space-time]": 0.5, "phi[space-time]": 6.0, "phi_time[space-time]": 0.5},
}
YEARS, PLOTS, SIDE = (0, 1, 2, 4, 5, 7), 600, 12
TIMES, PAIRS = (0, 1, 3, 7, 8), ((0, 1), (0, 7), (1, 3), (7, 8))


def describe(fit: cn.Fit) -> str:
    summary, cost = fit.summary(), fit.clustering_cost()
    rate = 1000 * summary["ess_bulk"] / fit._record.posterior.beta[..., 0].size
    return (
        f"{rate.min():.0f} effective draws per 1,000 ({rate.idxmin()}), least ESS "
        f"{summary[['ess_bulk', 'ess_tail']].min(axis=None):.0f}, R-hat "
        f"{summary['r_hat'].max():.3f}, kappa / n {cost['share']:.1%}, KL {cost['kl_tails']:.2g}"
    )


def with_and_without(table: pd.DataFrame, truth: str, when: str, **options) -> None:
    fitted, held = (table[table["holdout"] == flag] for flag in (0, 1))
    for column in (None, when):
        began = time.perf_counter()
        fit = cn.fit(data=fitted, time=column, progress=False, **options)
        print(f"time={column}: {time.perf_counter() - began:.0f} s, {describe(fit)}")
        scores = fit.predict(held, progress=False).score(held[truth])
        print(" ", scores.round(3).to_dict(), flush=True)
    print(fit.summary().to_string(), flush=True)


def pcod(arguments: argparse.Namespace) -> None:
    table = pd.read_csv(arguments.data / "pcod.csv")
    with_and_without(table, "density", "year", **COD, **sampling(arguments))


def argo(arguments: argparse.Namespace) -> None:
    model = {"formula": "temp100 ~ lat + I(lat**2)", "coords": ("lon", "lat"), "lonlat": True}
    table = pd.read_csv(arguments.data / "argo.csv.gz")
    with_and_without(table, "temp100", "day", **model, **sampling(arguments))


def sampling(arguments: argparse.Namespace) -> dict[str, int]:
    return {"chains": arguments.chains, "draws": arguments.draws, "n_jobs": arguments.jobs}


def cnngp(*words: object) -> float:
    """The seconds that a command takes, in a process of its own."""
    began, program = time.perf_counter(), Path(sys.executable).with_name("cnngp")
    subprocess.run([program, *map(str, words), "--no-progress"], check=True, stdout=subprocess.PIPE)
    return time.perf_counter() - began


def index(arguments: argparse.Namespace) -> None:
    """In tonnes. Each cell has 4 square kilometres, and the density is in kilograms."""
    data, out, began = arguments.data, arguments.scratch, time.perf_counter()
    tows, grid = cn.read_table(data / "pcod.csv"), cn.read_table(data / "pcod_grid.csv")
    fit = cn.fit(data=tows, time="year", draws="auto", progress=False, **COD)
    fitted = time.perf_counter()
    prediction = fit.predict(grid, times=tows["year"].unique(), target="signal", progress=False)
    totals = prediction.aggregate(weights=0.004).filter(regex="total(_.*er)?$")
    fitting, predicting = fitted - began, time.perf_counter() - fitted
    print(f"{fitting:.0f} s to fit, {predicting:.0f} s to totals; {describe(fit)}", flush=True)
    print(fit.timings, fit.summary().to_string(), sep="\n", flush=True)
    script = [shutil.which("Rscript") or "false", Path(__file__).with_name("index.R")]
    peer = subprocess.run(
        [*script, data, out / "peer.csv"], capture_output=True, text=True, check=False
    )
    if peer.returncode:
        print(f"sdmTMB is skipped. {peer.stderr}", totals.round(), sep="\n")
        return
    seconds, totals = (
        float(peer.stdout.split()[-1]),
        totals.join(pd.read_csv(out / "peer.csv", index_col="year")),
    )
    print(totals.round().assign(inside=totals["total"].between(totals["lwr"], totals["upr"])))
    print(f"{(fitting + predicting) / seconds:.2f} times sdmTMB's {seconds:.0f} s", flush=True)


def fia(arguments: argparse.Namespace) -> None:
    """In megagrams. Each cell has 2,500 hectares."""
    data, out = arguments.data, arguments.scratch
    fitting = cnngp(
        *("fit", data / "fia.csv.gz", "--formula", "sqrt(agb) ~ tcc", "--time", "year", "--hurdle"),
        *(
            "--chains",
            arguments.chains,
            "--jobs",
            arguments.jobs,
            "--draws",
            arguments.draws,
            "--out",
            out / "fia.nc",
        ),
    )
    predicting = cnngp(
        *("predict", out / "fia.nc", data / "fia_grid.csv.gz", "--out", out / "map.nc"),
        *("--regions", "county", "--weights", 2500, "--regions-out", out / "totals.csv"),
        *("--change", 2016, 2024, "--change-out", out / "change.csv"),
    )
    fit = cn.load(out / "fia.nc")
    print(f"{fitting:.0f} s to fit, {predicting:.0f} s to totals; {describe(fit)}")
    print(fit.summary().to_string())
    totals, changes = (pd.read_csv(out / f"{name}.csv") for name in ("totals", "change"))
    inside = totals["total"].between(totals["total_lower"], totals["total_upper"])
    print(f"{len(totals)} totals, {inside.sum()} of them inside their own intervals")
    print(totals[totals["county"] == "King"].filter(regex="year|total").to_string())
    print(changes.filter(regex="county|ratio|chance").head().to_string(), flush=True)


def design() -> tuple[pd.DataFrame, np.ndarray]:
    """New plots each year and then a grid at each of `TIMES`, with the dense GP's Cholesky root."""
    cells = (np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) / SIDE
    places = np.vstack(
        [np.random.default_rng(0).random((PLOTS, 2)), np.tile(cells, (len(TIMES), 1))]
    )
    years = np.r_[np.resize(YEARS, PLOTS), np.repeat(TIMES, len(cells))]
    space, lags = cdist(places, places), np.abs(years - years[:, None])
    apart = np.hypot(TRUTH["phi[space-time]"] * space, TRUTH["phi_time[space-time]"] * lags)
    covariance = TRUTH["sigma_sq"] * np.exp(-TRUTH["phi"] * space)
    root = np.linalg.cholesky(covariance + TRUTH["sigma_sq[space-time]"] * np.exp(-apart))
    return pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "year": years}), root


def replicate(seed: int) -> dict[str, float]:
    """Whether each interval covers, and each parameter's posterior median over its true value."""
    warnings.simplefilter("ignore", UserWarning)
    (table, root), rng = design(), np.random.default_rng(seed + 1)
    signal = 5 + root @ rng.standard_normal(len(root))
    plots, grid = (
        table[:PLOTS].assign(z=rng.normal(signal[:PLOTS], TRUTH["tau_sq"] ** 0.5)),
        table[PLOTS:],
    )
    fit = cn.fit(
        "z ~ 1", plots, time="year", seed=seed, chains=1, warmup=300, draws=1000, progress=False
    )
    prediction, found = fit.predict(grid, target="signal", progress=False), {}
    for region, weights in (("whole", 0 * grid["x"] + 1), ("west", 1.0 * (grid["x"] < 0.25))):
        truth = (weights * signal[PLOTS:]).groupby(grid["year"]).sum()
        for start, end in PAIRS:
            row = prediction.change(start, end, weights=weights).iloc[0]
            covers = row["total_lower"] <= truth[end] - truth[start] <= row["total_upper"]
            found[f"{region}, {start} to {end}"] = covers
    rows, medians = fit.summary().loc[list(TRUTH)], fit.to_arviz()["posterior"].median()
    found |= dict(pd.Series(TRUTH).between(rows["lower"], rows["upper"]))
    return found | {f"{name} over truth": float(medians[name]) / TRUTH[name] for name in TRUTH}


def change(arguments: argparse.Namespace) -> None:
    pool, found = Parallel(arguments.jobs, return_as="generator"), []
    for result in pool(map(delayed(replicate), range(arguments.replicates))):
        found.append(result)
        if len(found) % 10 == 0:
            table = pd.DataFrame(found)
            figures = table.select_dtypes(bool).mean(), table.select_dtypes(float).median()
            print(len(found), pd.concat(figures).round(2).to_dict(), flush=True)


def main() -> None:
    cases = {each.__name__: each for each in (index, pcod, argo, fia, change)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(cases))
    for flag, default in (
        ("--chains", 4),
        ("--draws", 1000),
        ("--jobs", -1),
        ("--replicates", 100),
    ):
        parser.add_argument(flag, type=int, default=default)
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as scratch:
        arguments = parser.parse_intermixed_args(
            namespace=argparse.Namespace(scratch=Path(scratch))
        )
        for name in arguments.cases:
            cases[name](arguments)


if __name__ == "__main__":
    main()
