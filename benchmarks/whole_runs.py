"""One run from a cold start, for speed.py, which needs a process of its own to time and weigh.

It prints one line of JSON. Imports are late, so that each program pays only for its own.
"""

import json
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from datasets import least_ess, load, random_field


def ours(name: str, folder: str) -> dict[str, Any]:
    data = load(name, Path(folder))
    fit = data.fit(min_ess=400)
    prediction = fit.predict(data.test, progress=False)
    details = {"least ESS": least_ess(fit), "draws": fit._record.posterior.beta[..., 0].size}
    return details | fit.timings | prediction.score(data.test[data.truth]).to_dict()


def gpboost(name: str, folder: str) -> dict[str, Any]:
    import gpboost

    data = load(name, Path(folder))
    response, _, *covariates = data.formula.replace("+", "").split()

    def arrays(rows: Any) -> tuple[np.ndarray, np.ndarray]:
        return rows[list(data.coords)].to_numpy(), np.c_[np.ones(len(rows)), rows[covariates]]

    (points, design), (new_points, new_design) = arrays(data.train), arrays(data.test)
    model = gpboost.GPModel(
        gp_coords=points, cov_function="exponential", gp_approx="vecchia", num_neighbors=15
    )
    model.fit(data.train[response].to_numpy(), design)
    mean = model.predict(gp_coords_pred=new_points, X_pred=new_design, predict_var=True)["mu"]
    return {"rmse": np.sqrt(np.mean((mean - data.test[data.truth]) ** 2))}


def two_chains(n_jobs: str, folder: str) -> dict[str, Any]:
    fit = load("bcef", Path(folder)).fit(chains=2, n_jobs=int(n_jobs))
    return fit.timings | {"sum of draws": fit._record.posterior.beta.sum()}


def one_chain(n: str, path: str) -> dict[str, Any]:
    import cnngp_jax as cn

    # Enough draws that the fit holds as many of w as it ever will at a million sites.
    fit = cn.fit("z ~ u", random_field(int(n), 0), chains=1, warmup=100, draws=128, progress=False)
    fit.save(path)
    return fit.timings | {"iteration": fit.timings["sampling"] / 128}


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
    runs = {run.__name__: run for run in (ours, gpboost, two_chains, one_chain, predict)}
    result = runs[sys.argv[1]](*sys.argv[2:])
    print(json.dumps(result | {"peak GB": peak_bytes() / 1e9}))
