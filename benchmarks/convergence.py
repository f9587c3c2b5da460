"""How well the defaults converge on weak data, and whether to the right posterior.

python benchmarks/convergence.py DATA [CASE ...] [--chains 4]
python benchmarks/convergence.py DATA dense
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy.spatial.distance import cdist
from scipy.special import expit

import cnngp_jax as cn

LAWS = {
    "gaussian": lambda eta, own: dist.Normal(eta, jnp.sqrt(own["tau_sq"])),
    "binomial": lambda eta, own: dist.Bernoulli(logits=eta),
    "negative_binomial": lambda eta, own: dist.NegativeBinomial2(jnp.exp(eta), own["dispersion"]),
    "poisson": lambda eta, own: dist.Poisson(jnp.exp(eta)),
    "gamma": lambda eta, own: dist.Gamma(own["dispersion"], own["dispersion"] * jnp.exp(-eta)),
    "beta": lambda eta, own: dist.BetaProportion(jax.nn.sigmoid(eta), own["dispersion"]),
    "student_t": lambda eta, own: dist.StudentT(own["df"], eta, jnp.sqrt(own["tau_sq"])),
}
TRUTHS = {
    "gaussian": {"tau_sq": 1.0},
    "negative_binomial": {"dispersion": 5.0},
    "gamma": {"dispersion": 3.0},
    "beta": {"dispersion": 15.0},
    "student_t": {"tau_sq": 0.25, "df": 4.0},
}
Case = tuple[str, pd.DataFrame, dict[str, object]]


def simulate(family: str, n: int, mean: float = 0.5, phi: float = 6, sd: float = 1) -> Case:
    """The field is a sum of 4,000 waves from the exponential kernel's spectrum."""
    rng = np.random.default_rng(0)
    points, u, own = rng.random((n, 2)), rng.standard_normal(n), TRUTHS.get(family, {})
    waves = phi * rng.standard_normal((2, 4000)) / np.abs(rng.standard_normal(4000))
    w = np.cos(points @ waves + 2 * np.pi * rng.random(4000)).sum(axis=1) / np.sqrt(2000)
    eta, size = mean + 0.5 * u + sd * w, own.get("dispersion", 1.0)
    z = {
        "gaussian": lambda: eta + rng.standard_normal(n),
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "negative_binomial": lambda: rng.negative_binomial(size, size / (size + np.exp(eta))),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: rng.gamma(size, np.exp(eta) / size),
        "beta": lambda: rng.beta(size * expit(eta), size * expit(-eta)).clip(1e-12, 1 - 1e-12),
        "student_t": lambda: eta + np.sqrt(own["tau_sq"]) * rng.standard_t(own["df"], n),
    }[family]()
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "u": u, "z": z})
    return "z ~ u", table, {"family": family}


def rounded(formula: str, table: pd.DataFrame, options: dict[str, object]) -> Case:
    return formula, table.round({"density": 0}), options


def cases(folder: Path) -> dict[str, Callable[[], Case]]:
    def real(
        name: str, formula: str, rows: str = "holdout == 0", **options: object
    ) -> Callable[[], Case]:
        return lambda: (formula, pd.read_csv(folder / name).query(rows), options)

    depth, soil = " ~ depth_scaled + depth_scaled2", " ~ sqrt(dist) + C(ffreq)"
    pcod, meuse = (
        partial(real, "pcod.csv", coords=("X", "Y")),
        partial(real, "meuse.csv", rows="zinc > 0"),
    )
    short = partial(real, "sim_short.csv", "y ~ x1", coords=("sx", "sy"))
    return {
        "fia": real("fia.csv.gz", "sqrt(agb) ~ tcc"),
        "presence": pcod("present" + depth, "density >= 0", family="binomial", kernel="matern32"),
        "density": lambda: rounded(
            *pcod("density" + depth, "density >= 0", family="negative_binomial")()
        ),
        "positive": pcod("density" + depth, "density > 0", family="gamma"),
        "large": partial(simulate, "negative_binomial", 1500, mean=9.5),
        "zeros": partial(simulate, "negative_binomial", 1500, mean=-2.8, phi=30, sd=2),
        "hemlock": real(
            "hemlock.csv.gz",
            "TSCA ~ MIN + MAX + SUP + WIP + AET + DEF",
            coords=("long", "lat"),
            family="binomial",
        ),
        "meuse": meuse("log(zinc)" + soil),
        "lead": meuse("log(lead) + log(zinc)" + soil),
        "sim_short": short(),
        "slope": short(varying="x1"),
        "bcef": real("bcef.csv.gz", "FCH ~ PTC"),
        "satellite": real(
            "satellite.csv.gz",
            "MaskTemp ~ Lon + Lat",
            "MaskTemp.notna()",
            coords=("Lon", "Lat"),
            lonlat=False,
        ),
    } | {
        f"{family}-{n}": partial(simulate, family, n)
        for n in (500, 10_000)
        for family in ("poisson", "gamma", "beta", "student_t")
    }


def show_mixing(name: str, case: Case, chains: int) -> None:
    fit = cn.fit(*case[:2], **case[2], chains=chains, n_jobs=1, progress=False)
    summary, seconds = fit.summary(), fit.timings["warmup"] + fit.timings["sampling"]
    ess, draws = summary["ess_bulk"], fit.to_arviz()["posterior"].sizes["draw"]
    rate = 1000 * ess.min() / (chains * draws)
    print(
        f"{name}: {rate:.0f} effective draws per 1,000 ({ess.idxmin()}), R-hat "
        f"{summary['r_hat'].max():.3f}, {ess.min() / seconds:.3g} a second",
        flush=True,
    )


def show_agreement(family: str) -> None:
    """With NUTS on the dense GP, in Monte Carlo standard errors of the means of each parameter."""
    formula, table, options = simulate(family, 80)
    distances = cdist(table[["x", "y"]], table[["x", "y"]])
    centers = {"sigma_sq": 1.0, "phi": 6.0} | TRUTHS.get(family, {})

    def model() -> None:
        own = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        beta = numpyro.sample("beta", dist.Normal(0, 3).expand([2]))
        root = jnp.linalg.cholesky(own["sigma_sq"] * jnp.exp(-own["phi"] * distances))
        w = root @ numpyro.sample("noise", dist.Normal().expand([len(table)]))
        eta = beta[0] + beta[1] * table["u"].to_numpy() + w
        numpyro.sample("z", LAWS[family](eta, own), obs=table["z"].to_numpy())

    with jax.enable_x64(True):
        priors = {name: dist.LogNormal(np.log(center), 0.5) for name, center in centers.items()}
        given = cn.Priors(beta=dist.Normal(0.0, 3.0), by_name=priors)
        nuts = MCMC(NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
        nuts.run(jax.random.key(0))
        theirs = jax.device_get(nuts.get_samples(group_by_chain=True))
    fit = cn.fit(
        formula, table, **options, priors=given, neighbors=25, chains=1, draws=2000, progress=False
    )
    ours, gaps = fit.to_arviz()["posterior"], []
    for name in ("beta", *priors):
        both = [np.asarray(each[name]) for each in (ours, theirs)]
        errors = [each.var(axis=(0, 1)) / effective_sample_size(each) for each in both]
        gaps += [np.subtract(*(each.mean(axis=(0, 1)) for each in both)) / np.sqrt(sum(errors))]
    print(f"{family}: {np.hstack(gaps).round(1)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--chains", type=int, default=4)
    arguments = parser.parse_args()
    known = cases(arguments.data)
    for name in arguments.cases or known:
        if name == "dense":
            for family in LAWS:
                show_agreement(family)
        else:
            show_mixing(name, known[name](), arguments.chains)


if __name__ == "__main__":
    main()
