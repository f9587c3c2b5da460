"""Models written by hand in NumPyro, under SpatialHMC, NUTS and the Hilbert-space GP.

python benchmarks/own_models.py DATA [pcod sim_short series] [--samplers ours nuts hilbert]
"""

import argparse
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from datasets import load
from numpyro.contrib.control_flow import scan
from numpyro.contrib.hsgp.approximation import hsgp_matern
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro.infer.reparam import TransformReparam

import cnngp_jax as cn
from cnngp_jax.kernels import Exponential


def anchored(places: np.ndarray, decay: float) -> cn.Geometry:
    """For the sake of NUTS, whose gradients would otherwise cost ten times as much."""
    return cn.build_geometry(places, clustering=cn.Anchored(Exponential(phi=decay), spread=4))


def field_parameters(decay: float) -> tuple[jax.Array, jax.Array]:
    sigma = numpyro.sample("sigma", dist.Exponential(0.7))
    return sigma, numpyro.sample("phi", dist.LogNormal(np.log(decay), 1))


def pcod(folder: Path) -> dict:
    """NUTS does best here on the whitened field. The Hilbert space has 25 by 25 functions."""
    table = load("pcod", folder).train
    places, depth = (
        table[["X", "Y"]].to_numpy(),
        table[["depth_scaled", "depth_scaled2"]].to_numpy(),
    )
    geometry, centred = anchored(places, 0.03), places - (places.max(0) + places.min(0)) / 2

    def model(hilbert: bool = False) -> None:
        sigma, phi = field_parameters(0.05)
        beta = numpyro.sample("beta", dist.Normal(0, 5).expand([3]))
        if hilbert:
            w = numpyro.handlers.scope(hsgp_matern, "basis")(
                centred, 0.5, sigma**2, 1 / phi, list(1.3 * centred.max(0)), 25
            )
        else:
            w = numpyro.sample("w", cn.CNNGP(geometry, Exponential(sigma_sq=sigma**2, phi=phi)))
            w = w[geometry.site_index]
        logits = beta[0] + depth @ beta[1:] + w
        numpyro.sample("y", dist.Bernoulli(logits=logits), obs=table["present"].to_numpy())

    whitened = numpyro.handlers.reparam(model, {"w": TransformReparam()})
    return {"ours": model, "nuts": whitened, "hilbert": lambda: model(True)}


def sim_short(folder: Path) -> dict:
    """NUTS does best here with the intercept inside the field."""
    data = load("sim_short", folder)
    geometry = anchored(data.train[list(data.coords)].to_numpy(), 9)
    x, y = data.train["x1"].to_numpy(), data.train[data.truth].to_numpy()

    def model() -> None:
        (sigma, phi), tau = field_parameters(10), numpyro.sample("tau", dist.HalfNormal(1))
        beta = numpyro.sample("beta", dist.Normal(0, 10).expand([2]))
        kernel = Exponential(sigma_sq=sigma**2, phi=phi)
        w = numpyro.sample("w", cn.CNNGP(geometry, kernel, loc=beta[0]))
        numpyro.sample("y", dist.Normal(w[geometry.site_index] + beta[1] * x, tau), obs=y)

    return {"ours": model, "nuts": model}


def series(folder: Path) -> dict:
    """Counts at 200 simulated sites in five years, under an AR(1). NUTS does best whitened."""
    geometry = anchored(np.random.default_rng(0).random((200, 2)), 5)

    def model(counts: np.ndarray | None, whitening: TransformReparam | None = None) -> None:
        (sigma, phi), rho = field_parameters(5), numpyro.sample("rho", dist.Uniform(-1, 1))
        mean, kernel = (
            numpyro.sample("mean", dist.Normal(0, 2)),
            Exponential(sigma_sq=sigma**2, phi=phi),
        )

        def year(last: jax.Array, seen: jax.Array | None) -> tuple[jax.Array, None]:
            with numpyro.handlers.reparam(config={"w": whitening}):
                w = numpyro.sample("w", cn.CNNGP(geometry, kernel, loc=rho * last))
            numpyro.sample("y", dist.Poisson(jnp.exp(mean + w)), obs=seen)
            return w, None

        scan(year, jnp.zeros(200), counts, length=5)

    truth = numpyro.handlers.substitute(model, {"sigma": 0.7, "phi": 5.0, "rho": 0.6, "mean": 1.0})
    counts = numpyro.handlers.trace(numpyro.handlers.seed(truth, 0)).get_trace(None)["y"]["value"]
    return {"ours": lambda: model(counts), "nuts": lambda: model(counts, TransformReparam())}


def measure(sampler: str, model: object, draws: int) -> pd.DataFrame:
    """Of one chain. The rate is in CPU seconds of sampling, less the time to compile it."""
    ours, began = sampler == "ours", time.process_time()
    kernel = cn.SpatialHMC(model) if ours else NUTS(model, init_strategy=init_to_median)
    chain = MCMC(kernel, num_warmup=200, num_samples=draws * (4 if ours else 1), progress_bar=False)
    chain.warmup(jax.random.key(0))
    jax.block_until_ready(chain.last_state)
    compiling, warm = [], time.process_time()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(
            seconds * event.endswith("backend_compile_duration")
        )
    )
    chain.run(jax.random.key(1), extra_fields=["num_steps"])
    found = jax.device_get(chain.get_samples())
    seconds, steps = (
        time.process_time() - warm - sum(compiling),
        chain.get_extra_fields()["num_steps"],
    )
    scalars = pd.DataFrame({name: x for name, x in found.items() if x.ndim == 1})
    scalars = scalars.assign(
        **{f"beta{j}": x for j, x in enumerate(np.transpose(found.get("beta", [])))}
    )
    sizes = effective_sample_size(scalars.to_numpy()[None])
    print(
        f"{sampler}: {warm - began:.0f} s of warm-up, {seconds:.0f} s of sampling, "
        f"{steps.mean():.0f} steps a draw, least ESS {sizes.min():.0f}: "
        f"{sizes.min() / seconds:.2f} a second",
        flush=True,
    )
    return pd.DataFrame({"mean": scalars.mean(), "sd": scalars.std(), "ess": sizes})


if __name__ == "__main__":
    cases = {each.__name__: each for each in (pcod, sim_short, series)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--samplers", nargs="+", default=["ours", "nuts", "hilbert"])
    parser.add_argument("--draws", type=int, default=400)
    arguments = parser.parse_intermixed_args()
    numpyro.enable_x64()
    for case in arguments.cases:
        models = {k: v for k, v in cases[case](arguments.data).items() if k in arguments.samplers}
        table = pd.concat({k: measure(k, v, arguments.draws) for k, v in models.items()}, axis=1)
        if {"ours", "nuts"} <= models.keys():
            error = sum(table[k, "sd"] ** 2 / table[k, "ess"] for k in ("ours", "nuts")) ** 0.5
            table["gap", "in errors"] = (table["ours", "mean"] - table["nuts", "mean"]) / error
        print(case, table.round(3).to_string(), sep="\n", flush=True)
