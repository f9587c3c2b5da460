"""Our speed beside the peers', as ratios from one run on the same, otherwise idle, cores.

    python benchmarks/speed.py DATA_FOLDER [PART ...] [--repeats 3]

Peers that are not installed are skipped, and named.
"""

import argparse
import compileall
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import peers
import psutil
from datasets import Dataset, load, paper_priors

import cnngp_jax as cn
from cnngp_jax._gp.sweep import GROUP, column_pattern, sweep
from cnngp_jax._infer.convergence import summarize
from cnngp_jax._infer.gibbs import _PINNED
from cnngp_jax._infer.target import Reference
from cnngp_jax._parts.single import Single
from cnngp_jax._runtime.xla import host_jit

PEERS = ("CNNGP", "spNNGP", "gpboost", "GpGp", "sdmTMB", "numba")
FIRST_RELEASE, LAST_RELEASE = "2b5f0cd", "970125c"


def show(label: str, values: object) -> None:
    """The median, and the range where there are repeats."""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    spread = f" ({low:.4g} to {high:.4g})" if np.size(values) > 1 else ""
    print(f"  {label}: {middle:.4g}{spread}", flush=True)


@contextmanager
def one_core() -> Iterator[None]:
    """For this process's threads and its children. Only Linux can."""

    def pin(cores: set[int]) -> None:
        for thread in psutil.Process().threads():
            os.sched_setaffinity(thread.id, cores)

    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    pin({min(cores)})
    try:
        yield
    finally:
        pin(cores)


def more(fit: cn.Fit, iterations: int) -> tuple[float, np.ndarray]:
    """The seconds of further iterations, and their draws of shape (iterations, parameters)."""
    done = fit._record.posterior.beta.shape[1]
    longer = fit.extend(done + iterations, n_jobs=1, progress=False)
    return longer.timings["sampling"] - fit.timings["sampling"], longer._fitted.scalar_draws()[1][
        0, done:
    ]


def one_chain(data: Dataset, **options: object) -> cn.Fit:
    priors = paper_priors() if data.truth == "y" else None
    return data.fit(chains=1, draws=50, **{"priors": priors} | options)


def our_iteration(fit: cn.Fit, iterations: int) -> float:
    return more(fit, iterations)[0] / iterations


def r_iteration(sampler: str, data: Dataset, m: int, radius: float, iterations: int) -> float:
    """From the difference of two runs, so that its setting up is not counted."""
    short, long = (peers.run_r(sampler, data, m, radius, 2 + n)[0] for n in (0, iterations))
    return (long - short) / iterations


@one_core()
def iteration(folder: Path, repeats: int) -> None:
    for name, m, radius, count in (
        ("sim_short", 10, 2, 1000),
        ("sim_short", 20, 4, 400),
        ("bcef", 15, 0, 100),
    ):
        data, timers = load(name, folder), {}
        clusterings = {
            "leader": cn.Leader(radius or None),
            "anchored": "anchored",
            "exact": "exact",
        }
        for label in clusterings if radius else ["anchored"]:
            fit = one_chain(data, neighbors=m, clustering=clusterings[label], warmup=200)
            label += f", {fit.geometry.n_clusters} clusters"
            timers[label] = partial(our_iteration, fit, count // (4 if "exact" in label else 1))
        for sampler in peers.r_samplers(*([] if radius else ["spNNGP latent"])):
            share = 2 if sampler == "authors" else 20
            timers[sampler] = partial(r_iteration, sampler, data, m, radius, count // share)
        # In turns, so that a slow minute of the machine's falls on all alike.
        times = pd.DataFrame([{k: timer() for k, timer in timers.items()} for _ in range(repeats)])
        print(f"{name}, m = {m}")
        for label, seconds in times.items():
            show(f"{label}, ms", 1000 * seconds)
            if label != times.columns[0]:
                show(f"  over {times.columns[0]}", seconds / times.iloc[:, 0])


def show_mixing(label: str, seconds: float, draws: np.ndarray, dropped: int = 0) -> float:
    """Returns the slowest parameter's bulk ESS per second of the iterations that are kept."""
    kept = draws[dropped:]
    ess = summarize(list(range(kept.shape[1])), kept[None])["ess_bulk"]
    rate = ess.min() / (seconds * len(kept) / len(draws))
    print(
        f"  {label}: {1000 * seconds / len(draws):.3g} ms an iteration, slowest ESS "
        f"{ess.min():.3g} in {len(kept)} (parameter {ess.idxmin()}), {rate:.3g} a second",
        flush=True,
    )
    return rate


@one_core()
def efficiency(folder: Path, repeats: int) -> None:
    data = load("sim_short", folder)
    fit = one_chain(data, neighbors=10, priors=None)
    ours, rates = show_mixing("defaults", *more(fit, 5000)), {}
    exact = one_chain(data, neighbors=10, clustering="exact", warmup=200)
    rates["exact"] = show_mixing("exact", *more(exact, 1500))
    for sampler in peers.r_samplers():
        count = {"authors": 10_000, "spNNGP latent": 1000, "spNNGP response": 2000}[sampler]
        rates[sampler] = show_mixing(sampler, *peers.run_r(sampler, data, 10, 2, count), count // 5)
    rates["NUTS"] = show_mixing("NUTS", *peers.run_nuts(data, fit, 50, 100))
    for label, rate in rates.items():
        show(f"defaults over {label}", ours / rate)


@one_core()
def mixing(folder: Path, repeats: int) -> None:
    for name, count in (("sim_short", 10_000), ("bcef", 1500)):
        fit = one_chain(load(name, folder), priors=None)
        continuation = fit._record.continuation
        # At this share there is one step of theta, and one sweep that hardly overshoots.
        blank = Reference(0 * continuation.tuning.reference.fields, *np.array([0, _PINNED]))
        untransported = continuation._replace(tuning=continuation.tuning._replace(reference=blank))
        plain = cn.Fit(Single({"": replace(fit._record, continuation=untransported)}))
        ours = show_mixing(name, *more(fit, count))
        show(
            "over that",
            ours
            / show_mixing("with one plain sweep, and rescaling for transport", *more(plain, count)),
        )


def cold(source: Path | None) -> dict[str, str]:
    """An environment with no compilation cache, in which the package is perhaps another's."""
    paths = filter(None, [source and str(source), os.environ.get("PYTHONPATH")])
    own = {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONPATH": os.pathsep.join(paths)}
    return dict(os.environ) | own


@contextmanager
def released(commit: str = FIRST_RELEASE) -> Iterator[Path]:
    """A scratch folder that holds a release, from this repository's history."""
    with tempfile.TemporaryDirectory() as scratch:
        command = ["git", "archive", commit, "cnngp_jax"]
        archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "x", "-C", scratch], input=archive, check=True)
        compileall.compile_dir(scratch, quiet=1)
        yield Path(scratch)


def whole_run(*arguments: object, source: Path | None = None) -> dict[str, float]:
    command = [sys.executable, "-W", "ignore", Path(__file__).with_name("whole_runs.py")]
    began = time.perf_counter()
    output = subprocess.check_output([*command, *map(str, arguments)], env=cold(source), text=True)
    result = {"seconds": time.perf_counter() - began} | json.loads(output.splitlines()[-1])
    figures = ", ".join(f"{name} {value:.4g}" for name, value in result.items())
    print(f"  {arguments[0]} {arguments[1]}: {figures}", flush=True)
    return result


def maps(folder: Path, repeats: int) -> None:
    for name, others in (("satellite", ("gpboost", "GpGp")), ("bcef", ("gpboost",))):
        programs = ["ours", *filter(peers.version, others)]
        times = pd.DataFrame(
            {each: whole_run(each.lower(), name, folder)["seconds"] for each in programs}
            for _ in range(repeats)
        )
        for peer in programs[1:]:
            show(f"{name}, ours over {peer}", times["ours"] / times[peer])


def over_release(name: str, folder: Path, repeats: int, draws: str = "") -> None:
    with released(LAST_RELEASE) as old:
        times = np.array(
            [
                [
                    whole_run("ours", name, folder, "", draws, source=at)["seconds"]
                    for at in (None, old)
                ]
                for _ in range(repeats)
            ]
        )
    show(f"{name}, over the last release's", times[:, 0] / times[:, 1])


def defaults(folder: Path, repeats: int) -> None:
    """On satellite the release too stops as soon as it has converged, which is not its default."""
    for name, draws in (("meuse", ""), ("pcod", ""), ("satellite", "auto")):
        over_release(name, folder, repeats, draws)


def argo(folder: Path, repeats: int) -> None:
    over_release("argo", folder, repeats)


def growth(folder: Path, repeats: int) -> None:
    """Of a whole short fit, less its imports and the making of its data."""
    runs = [[whole_run("short_chain", n)["fit"] for n in (10**5, 10**6)] for _ in range(repeats)]
    show("from 100,000 sites to a million", [large / small for small, large in runs])


def index(folder: Path, repeats: int) -> None:
    for _ in range(repeats if peers.version("sdmTMB") else 0):
        script = Path(__file__).with_name("surveys.py")
        subprocess.run([sys.executable, script, folder, "index"], env=cold(None), check=True)


def cells(folder: Path, repeats: int) -> None:
    """Both versions predict from one fit of 100,000 sites, which the release makes."""
    with released() as old:
        whole_run("one_chain", 100_000, fit := old / "fit.nc", source=old)
        versions = {old / "old.npy": old, old / "new.npy": None}
        for layout in ("grid", "scattered"):
            times = pd.DataFrame(
                [
                    whole_run("million_cells", layout, fit, out, source=source)["predicting"]
                    for out, source in versions.items()
                ]
                for _ in range(repeats)
            )
            show(f"{layout}, speed over the release's", times[0] / times[1])
            (before, sd), (after, _) = map(np.load, versions)
            gaps = np.abs(after - before) / sd
            show("  change of the means in sds, root mean square", np.sqrt(np.mean(gaps**2)))
            show("  share that moved more than 0.02 sd", np.mean(gaps > 0.02))
            show("  the largest change", gaps.max())


def commands(folder: Path, repeats: int) -> None:
    def seconds(source: Path | None, *words: object) -> float:
        main = "from cnngp_jax._cli.main import main; main()"
        command, began = [sys.executable, "-Pc", main, *map(str, words)], time.perf_counter()
        subprocess.run(command, env=cold(source), cwd=old, check=True, capture_output=True)
        return time.perf_counter() - began

    def run(source: Path | None, *options: str) -> pd.Series:
        model = ("--formula", "log(zinc) ~ sqrt(dist) + C(ffreq)", "--crs", "EPSG:28992", *options)
        whole = seconds(source, "fit", data / "meuse.csv", *model, "--out", "fit.nc")
        whole += seconds(source, "predict", "fit.nc", data / "meuse_grid.csv", "--out", "map.tif")
        return pd.Series(
            {"meuse, file to map": whole, "summary": seconds(source, "summary", "fit.nc")}
        )

    with released() as old:
        data = folder.resolve()
        pairs = [(run(None), run(old)) for _ in range(repeats)]
    for name in pairs[0][0].index:
        show(f"{name}, seconds", [ours[name] for ours, _ in pairs])
        show("  over the release's", [ours[name] / theirs[name] for ours, theirs in pairs])


def parallel(folder: Path, repeats: int) -> None:
    serial, together = (
        pd.DataFrame(runs)
        for runs in zip(
            *([whole_run("two_chains", n, folder) for n in (1, 2)] for _ in range(repeats)),
            strict=True,
        )
    )
    for phase in ("sampling", "seconds"):
        show(f"speed-up, {phase}", serial[phase] / together[phase])
    print("  the same draws:", serial["sum of draws"].equals(together["sum of draws"]))


@one_core()
def scaling(folder: Path, repeats: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        paths = {n: Path(scratch, f"{n}.nc") for n in (100_000, 1_000_000)}
        runs = [[whole_run("one_chain", *pair) for pair in paths.items()] for _ in range(repeats)]
        for phase in ("geometry", "iteration"):
            show(f"growth of {phase}", [large[phase] / small[phase] for small, large in runs])
        for n, path in paths.items():
            print(f"From the fit of {n:,} sites")
            whole_run("predict", 1_000_000, path)


def largest(folder: Path, repeats: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        whole_run("one_chain", 4_000_000, Path(scratch, "fit.nc"))


@one_core()
def native(folder: Path, repeats: int) -> None:
    def seconds(function: Callable[[], object]) -> float:
        return min(timeit.repeat(function, number=1, repeat=10))

    for name, m in (("sim_short", 10), ("bcef", 15)) if peers.version("numba") else ():
        data, loop, rng = load(name, folder), peers.native_sweep(), np.random.default_rng(0)
        columns = column_pattern(
            cn.build_geometry(data.train[list(data.coords)], m)._graph.neighbors
        )
        values, ones = rng.random(len(columns.rows)) / m, np.ones(len(columns.starts) - 1)
        real = np.flatnonzero(columns.sources < len(ones) * (m + 1))  # The loop needs no padding.
        starts = np.searchsorted(real, columns.starts * GROUP).astype(np.uint32)
        theirs = partial(loop, starts, columns.rows[real], values[real], ones / 2)
        with jax.enable_x64(True):
            arguments = jax.device_put((columns, values, ones, ones, 1.0, ones, ones, ones))
            ours = partial(host_jit(sweep), *arguments)
            timers = (
                lambda f=ours: jax.block_until_ready(f()),
                lambda f=theirs, o=ones: f(o.copy(), o.copy()),
            )
            times = np.array([[seconds(timer) for timer in timers] for _ in range(repeats)])
        show(f"{name}, ms a sweep", 1000 * times[:, 0])
        show("  over a native loop", times[:, 0] / times[:, 1])


def describe_machine() -> None:
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0].partition(": ")[2] if names else platform.processor()
    print(f"{processor}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 1e9:.0f} GB")
    versions = {name: peers.version(name) for name in ("cnngp-jax", "jax", "numpyro", *PEERS)}
    print(
        f"Python {platform.python_version()}",
        *(f"{k} {v}" for k, v in versions.items() if v),
        sep=", ",
    )
    print("Skipped, not installed:", ", ".join(k for k, v in versions.items() if not v) or "none")


def main() -> None:
    of_sampler = (iteration, efficiency, mixing, native)
    of_waits = (maps, defaults, argo, index, cells, commands, parallel, growth, scaling, largest)
    parts = {part.__name__: part for part in (*of_sampler, *of_waits)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--repeats", type=int, default=3, help="of the parts that compare times")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    warnings.simplefilter("ignore", UserWarning)
    describe_machine()
    compileall.compile_dir(Path(cn.__file__).parent, quiet=1)  # As installing it does.
    for name in arguments.parts:
        print(f"\n{name}", flush=True)
        parts[name](arguments.data, arguments.repeats)


if __name__ == "__main__":
    main()
