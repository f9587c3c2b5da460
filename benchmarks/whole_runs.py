"""One run from a cold start, for speed.py, which needs a process of its own to time and weigh.

It prints one line of JSON. Imports are late, so that each program pays only for its own.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from datasets import OPTIONS, least_ess, load, random_field


def ours(name: str, folder: str, method: str = "", draws: str = "") -> dict[str, Any]:
    data = load(name, Path(folder))
    given = {key: value for key, value in (("method", method), ("draws", draws)) if value}
    fit = data.fit(**given, **OPTIONS.get(name, {}))
    prediction = fit.predict(data.test, progress=False)
    scores = prediction.score(data.test[data.truth]).to_dict()
    return {"least ESS": least_ess(fit)} | fit.timings | scores


def gpboost(name: str, folder: str) -> dict[str, Any]:
    import gpboost

    data = load(name, Path(folder))
    response, _, *covariates = data.formula.replace("+", "").removesuffix(" 1").split()
    likelihood = "bernoulli_logit" if OPTIONS.get(name) == {"family": "binomial"} else "gaussian"

    def arrays(rows: Any) -> tuple[np.ndarray, np.ndarray]:
        return rows[list(data.coords)].to_numpy(), np.c_[np.ones(len(rows)), rows[covariates]]

    (points, design), (new_points, new_design) = arrays(data.train), arrays(data.test)
    model = gpboost.GPModel(
        gp_coords=points,
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=15,
        likelihood=likelihood,
    )
    model.fit(data.train[response].to_numpy(), design)
    mean = model.predict(gp_coords_pred=new_points, X_pred=new_design, predict_var=True)["mu"]
    return {"rmse": np.sqrt(np.mean((mean - data.test[data.truth]) ** 2))}


def gpgp(name: str, folder: str) -> dict[str, Any]:
    data = load(name, Path(folder))
    response, _, *covariates = data.formula.replace("+", "").split()
    with tempfile.TemporaryDirectory() as scratch:
        paths = [Path(scratch, f"{part}.csv") for part in ("fitted", "new")]
        for path, rows, y in zip(paths, data[2:4], (response, data.truth), strict=True):
            rows[[*data.coords, y, *covariates]].to_csv(path, index=False)
        output = subprocess.check_output(["Rscript", Path(__file__).with_name("gpgp.R"), *paths])
    return {"rmse": float(output.split()[-1])}


def million_cells(layout: str, path: str, out: str) -> dict[str, Any]:
    import cnngp_jax as cn

    fit, new = cn.load(path), random_field(1_000_000, 1)
    if layout == "grid":
        new["x"], new["y"] = (np.indices((1000, 1000)).reshape(2, -1) + 0.5) / 1000
    began = time.perf_counter()
    np.save(out, fit.predict(new, progress=False).to_frame()[["mean", "sd"]].to_numpy().T)
    return {"predicting": time.perf_counter() - began}


def two_chains(n_jobs: str, folder: str) -> dict[str, Any]:
    fit = load("bcef", Path(folder)).fit(chains=2, draws=1000, n_jobs=int(n_jobs))
    return fit.timings | {"sum of draws": fit._record.posterior.beta.sum()}


def one_chain(n: str, path: str) -> dict[str, Any]:
    import cnngp_jax as cn

    # Enough draws that the fit holds as many of w as it ever will at a million sites.
    fit = cn.fit("z ~ u", random_field(int(n), 0), chains=1, warmup=100, draws=128, progress=False)
    fit.save(path)
    return fit.timings | {"iteration": fit.timings["sampling"] / 128}


def short_chain(n: str) -> dict[str, Any]:
    from cnngp_jax import fit

    table, began = random_field(int(n), 0), time.perf_counter()
    timings = fit("z ~ u", table, chains=1, warmup=50, draws=50, progress=False).timings
    return timings | {"fit": time.perf_counter() - began}


def predict(n: str, path: str) -> dict[str, Any]:
    import cnngp_jax as cn

    new = random_field(int(n), 1)
    return cn.load(path).predict(new, n_jobs=1, progress=False).score(new["z"]).to_dict()


def peak_bytes() -> float:
    """The peaks of this process and its workers, summed. Only Linux tells them."""
    me = psutil.Process()
    paths = [Path(f"/proc/{process.pid}/status") for process in (me, *me.children())]
    peaks = [re.findall(r"VmHWM:\s*(\d+)", path.read_text()) for path in paths if path.exists()]
    return 1024 * sum(int(peak[0]) for peak in peaks if peak) or float("nan")


if __name__ == "__main__":
    runs = {
        run.__name__: run
        for run in (ours, gpboost, gpgp, million_cells, two_chains, one_chain, short_chain, predict)
    }
    result = runs[sys.argv[1]](*sys.argv[2:])
    print(json.dumps(result | {"peak GB": peak_bytes() / 1e9}))
