"""Other programs for the same job. Each is used only if it is installed."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from datasets import Dataset, paper_priors

import cnngp_jax as cn

R_PACKAGES = {"authors": "CNNGP", "spNNGP latent": "spNNGP", "spNNGP response": "spNNGP"}
# phi's bounds, then the inverse gammas of sigma_sq and tau_sq.
_R_PRIORS = {"y": "1,30,2,1,2,0.1", "FCH": "0.3,30,2,40,2,1"}


@cache
def version(package: str) -> str | None:
    """None if it is not installed."""
    if package not in (*R_PACKAGES.values(), "GpGp", "sdmTMB"):
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return None
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", "-e", f"cat(format(packageVersion('{package}')))"]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout or None


def r_samplers(*names: str) -> list[str]:
    return [name for name in names or R_PACKAGES if version(R_PACKAGES[name])]


def run_r(
    sampler: str, data: Dataset, m: int, radius: float, iterations: int
) -> tuple[float, np.ndarray]:
    """The seconds that the package reports for sampling, and its draws."""
    columns = [*data.formula.replace("~", "").split(), *data.coords]
    with tempfile.TemporaryDirectory() as folder:
        rows, draws = Path(folder, "rows.csv"), Path(folder, "draws.csv")
        data.train[columns].to_csv(rows, header=["y", "x1", "sx", "sy"], index=False)
        arguments = (sampler, rows, m, radius, iterations, _R_PRIORS[columns[0]], draws)
        command = ["Rscript", Path(__file__).with_suffix(".R"), *map(str, arguments)]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        return float(output.split()[-1]), pd.read_csv(draws).to_numpy()


def run_nuts(data: Dataset, fit: cn.Fit, warmup: int, draws: int) -> tuple[float, np.ndarray]:
    """NumPyro's NUTS on the model and clusters of `fit`, started in its posterior."""
    covariate, response = data.train["x1"].to_numpy(), data.train["y"].to_numpy()

    def model() -> None:
        sigma_sq, tau_sq, phi = (
            numpyro.sample(name, getattr(paper_priors(), name)) for name in names[1:]
        )
        beta = numpyro.sample("beta", dist.Normal(0, 1e3).expand([2]))
        kernel = cn.kernels.Exponential(sigma_sq=sigma_sq, phi=phi)
        mean = beta[0] + beta[1] * covariate + numpyro.sample("w", cn.CNNGP(fit.geometry, kernel))
        numpyro.sample("y", dist.Normal(mean, tau_sq**0.5), obs=response)

    names, posterior = ("beta", "sigma_sq", "tau_sq", "phi"), fit.to_arviz(log_likelihood=True)
    start = {name: np.float64(posterior["posterior"][name][0, -1]) for name in (*names, "w")}
    with jax.enable_x64(True):
        strategy = numpyro.infer.init_to_value(values=start)
        nuts = numpyro.infer.NUTS(model, init_strategy=strategy, max_tree_depth=7)
        state = nuts.init(jax.random.key(0), warmup, model_args=(), model_kwargs={})
        step, samples = jax.jit(lambda state: nuts.sample(state, (), {})), []
        for _ in range(warmup):
            state = jax.block_until_ready(step(state))
        began = time.perf_counter()
        for _ in range(draws):
            # ESS goes by ranks, so it is the same on the unconstrained scale.
            state = step(state)
            samples.append(np.hstack([state.z[name] for name in names]))
    return time.perf_counter() - began, np.array(samples)


def native_sweep() -> Callable[..., None]:
    """Our sweep over w as a compiled loop, which bounds what XLA could reach."""
    import numba

    @numba.njit(fastmath=True)
    def sweep(starts, rows, values, gain, change, whitened):
        for site in range(len(change)):
            product = 0.0
            for k in range(starts[site], starts[site + 1]):
                product += values[k] * whitened[rows[k]]
            step = change[site] = change[site] - gain[site] * product
            for k in range(starts[site], starts[site + 1]):
                whitened[rows[k]] += step * values[k]

    return sweep
