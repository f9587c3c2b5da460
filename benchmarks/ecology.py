"""The models of field studies, on real data and beside their alternatives.

python benchmarks/ecology.py DATA [dogfish tweedie limits birds species own ordinal alarms]
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import peers
from datasets import simulate
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from own_models import anchored
from scipy.spatial.distance import cdist
from scipy.special import expit
from surveys import describe

import cnngp_jax as cn


def index(folder: Path, case: str, name: str, methods: list[str], formula: str, **model) -> None:
    """In tonnes, from kilograms a square kilometre."""
    tows, grid = (cn.read_table(folder / f"{name}{end}.csv") for end in ("", "_grid"))
    table, seconds = pd.DataFrame(), {}
    for method in methods:
        began = time.perf_counter()
        fit = cn.fit(formula, tows, ("X", "Y"), time="year", method=method, progress=False, **model)
        prediction = fit.predict(grid, times=tows["year"].unique(), target="signal", progress=False)
        table[method] = prediction.aggregate(weights=0.004)["total"]
        seconds[method] = round(time.perf_counter() - began)
        print(f"{method}: {describe(fit)}", flush=True)
    if peers.version("sdmTMB"):
        with tempfile.TemporaryDirectory() as scratch:
            command = ["Rscript", Path(__file__).with_name("index.R"), folder, f"{scratch}/i", case]
            seconds["sdmTMB"] = round(float(subprocess.check_output(command).split()[-1]))
            table = table.join(pd.read_csv(f"{scratch}/i", index_col="year"))
        print(
            "inside:", {m: int(table[m].between(table["lwr"], table["upr"]).sum()) for m in methods}
        )
    print(table.round().to_string(), f"seconds: {seconds}", sep="\n", flush=True)


def dogfish(folder: Path) -> None:
    model = {"family": "gamma", "hurdle": True, "offset": "log(area_swept)"}
    formula = "catch_weight ~ C(year) + poly(log(depth), 2)"
    index(folder, "dogfish", "dogfish", ["latent"], formula, **model)


def tweedie(folder: Path) -> None:
    formula = "density ~ 0 + C(year) + depth_scaled + depth_scaled2"
    index(folder, "tweedie", "pcod", ["laplace", "latent"], formula, family="tweedie")


def limits(folder: Path) -> None:
    """The log score of whether antimony is above the limit, in five folds by row."""
    table = pd.read_csv(folder / "kola.csv")
    below, fold = table["Sb_below"] == 1, table.index % 5
    models = {
        "censored": (0.01, "Sb_below"),
        "the limit": (0.01, None),
        "half of it": (0.005, None),
    }
    for name, (value, flag) in models.items():
        own, chance = table.assign(Sb=table["Sb"].mask(below, value)), np.empty(len(table))
        for k in range(5):
            fit = cn.fit("log(Sb) ~ 1", own[fold != k], below=flag, method="laplace")
            frame = fit.predict(own[fold == k]).to_frame(above=[np.log(0.01)])
            chance[fold == k] = frame.iloc[:, -1]
        piled = not fit.check().loc["pile at a limit", "passed"]
        loss = -np.log(np.where(below, 1 - chance, chance)).mean()
        print(f"{name}: log loss {loss:.4f}; check finds a pile: {piled}", flush=True)


def birds(folder: Path) -> None:
    """Every fifth site is held out."""
    table = pd.read_csv(folder / "hbef.csv")
    names, held = [name for name in table if name.isupper()], table.index % 5 == 0
    options = {"data": table[~held], "family": "binomial", "trials": "visits", "progress": False}

    def losses(fits: list[cn.Fit]) -> np.ndarray:
        laws = (
            fit.predict(table[held], response=n)._marginals
            for fit, n in zip(fits, names, strict=True)
        )
        return -np.mean(
            [
                law.log_density(table[n][held].to_numpy())
                for law, n in zip(laws, names, strict=True)
            ],
            0,
        )

    began = time.perf_counter()
    fits = [cn.fit(f"{name} ~ elev", **options) for name in names]
    print(
        f"apart: {time.perf_counter() - began:.0f} s, log loss {(apart := losses(fits)).mean():.4f}"
    )
    began = time.perf_counter()
    fit = cn.fit(f"{' + '.join(names)} ~ elev", factors=2, **options)
    seconds, gaps = time.perf_counter() - began, losses([fit] * len(names)) - apart
    print(
        f"two factors: {seconds:.0f} s, log loss {gaps.mean():+.4f} (se "
        f"{gaps.std() / len(gaps) ** 0.5:.4f}); {describe(fit)}",
        flush=True,
    )


def species(folder: Path) -> None:
    """Fifty, at 500 simulated sites."""
    rng, names = np.random.default_rng(0), [f"s{g}" for g in range(50)]
    table, loadings = (
        pd.DataFrame(rng.random((500, 3)), columns=["x", "y", "u"]),
        rng.normal(size=(3, 50)),
    )
    root = np.linalg.cholesky(np.exp(-6 * cdist(table[["x", "y"]], table[["x", "y"]])))
    signals = root @ rng.normal(size=(500, 3)) @ loadings
    table[names], began = rng.binomial(1, expit(signals - 1)), time.perf_counter()
    options = {"family": "binomial", "factors": 3, "chains": 2, "warmup": 300, "draws": 300}
    fit = cn.fit(f"{' + '.join(names)} ~ u", table, progress=False, **options)
    found = fit.summary().filter(like="correlation", axis=0)
    unit = loadings / np.linalg.norm(loadings, axis=0)
    truth = (unit.T @ unit)[np.tril_indices(50, -1)]
    inside = np.mean((found["lower"] <= truth) & (truth <= found["upper"]))
    print(f"{time.perf_counter() - began:.0f} s, {fit.timings}; {describe(fit)}")
    print(f"95% intervals hold {inside:.3f} of the correlations", flush=True)


def survey(count: int, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    table = simulate(rng.random((count, 2)), 6, rng)
    eta = table["y"] - 1 - 4.5 * table["x1"]  # Its noise is left in as a rough part of the field.
    return table.assign(
        count=rng.poisson(np.exp(eta)),
        cover=np.digitize(eta + rng.logistic(size=count), [-1, 0, 1.5]),
    )


def rate(formula: str, table: pd.DataFrame, **options) -> float:
    """Effective draws a second on one core, after the warm-up."""
    fit = cn.fit(formula, table, ("sx", "sy"), draws=500, n_jobs=1, progress=False, **options)
    return fit.summary()["ess_bulk"].min() / fit.timings["sampling"]


def own(folder: Path) -> None:
    table, family = survey(2000), cn.Family(lambda eta: dist.Poisson(jnp.exp(eta)))
    rates = np.array(
        [
            [rate("count ~ x1", table, family=f, seed=seed) for f in (family, "poisson")]
            for seed in range(3)
        ]
    )
    each, pooled = np.round(np.divide(*rates.T), 2), np.divide(*rates.sum(axis=0))
    print(f"own over built in: {each}; pooled {pooled:.2f}")


def ordinal(folder: Path) -> None:
    """NUTS has our distribution, anchored, with the intercept inside it."""
    table = survey(1000)
    geometry = anchored(table[["sx", "sy"]].to_numpy(), 6)

    def model() -> None:
        sigma, phi = (
            numpyro.sample("sigma", dist.Exponential(0.7)),
            numpyro.sample("phi", dist.LogNormal(np.log(6), 0.7)),
        )
        beta, widths = (
            numpyro.sample("beta", dist.Normal(0, 10).expand([2])),
            numpyro.sample("widths", dist.HalfNormal(4).expand([2])),
        )
        kernel = cn.kernels.Exponential(sigma_sq=sigma**2, phi=phi)
        w = numpyro.sample("w", cn.CNNGP(geometry, kernel, loc=beta[0]))
        law = dist.OrderedLogistic(w + beta[1] * table["x1"].to_numpy(), jnp.r_[0, widths.cumsum()])
        numpyro.sample("y", law, obs=table["cover"].to_numpy())

    ours = rate("cover ~ x1", table, family="ordinal")
    with jax.enable_x64(True):
        chain = MCMC(
            NUTS(model, max_tree_depth=8), num_warmup=200, num_samples=200, progress_bar=False
        )
        chain.warmup(jax.random.key(0), collect_warmup=False)
        chain.run(jax.random.key(1))  # It compiles.
        began = time.perf_counter()
        chain.run(jax.random.key(2))
        draws = jax.device_get(chain.get_samples(True))
    sizes = [np.min(effective_sample_size(x)) for name, x in draws.items() if name != "w"]
    theirs = min(sizes) / (time.perf_counter() - began)
    print(
        f"effective draws a second: ours {ours:.1f}, NUTS {theirs:.2f}; {ours / theirs:.0f} times"
    )


def alarms(folder: Path) -> None:
    """How often `check` doubts the form of a right model, in 25 surveys of 400 sites each."""
    laws = {
        "gaussian": lambda rng, eta: rng.normal(eta, 0.5),
        "binomial": lambda rng, eta: rng.binomial(1, expit(eta)),
        "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
        "gamma": lambda rng, eta: rng.gamma(3, np.exp(eta) / 3),
    }
    for family, law in laws.items():
        failed = []
        for seed in range(25):
            rng = np.random.default_rng(seed)
            table = pd.DataFrame(rng.random((400, 3)), columns=["x", "y", "u"])
            root = np.linalg.cholesky(np.exp(-6 * cdist(table[["x", "y"]], table[["x", "y"]])))
            table["z"] = law(rng, table["u"] + root @ rng.standard_normal(400))
            fit = cn.fit(
                "z ~ u", table, family=family, seed=seed, chains=2, draws=300, progress=False
            )
            checks = fit.check().drop(["effective draws", "agreement of chains"])
            failed += [checks.index[~checks["passed"]].tolist()] * (not checks["passed"].all())
        print(f"{family}: {len(failed)} of 25: {failed}", flush=True)


if __name__ == "__main__":
    parts = {
        each.__name__: each
        for each in (dogfish, tweedie, limits, birds, species, own, ordinal, alarms)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        parts[part](arguments.data)
