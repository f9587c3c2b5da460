"""Each likelihood and term against the same model, written plainly on a dense GP, under NUTS."""

import dense
import field
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy.interpolate import CubicSpline

import cnngp_jax as cn

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")]

N = 40
TABLE = field.survey(N, 4)
COLUMNS = {name: values.to_numpy() for name, values in TABLE.items()}
ROOT = np.linalg.cholesky(dense.covariance(TABLE[["x", "y"]], TABLE[["x", "y"]], 1, 4))
VARIANCE, BETA = dist.LogNormal(np.log(0.5), 0.5), dist.Normal(0, 2)


def process(name):
    return numpyro.sample(name, VARIANCE) ** 0.5 * ROOT @ normals(f"of {name}", N)


def normals(name, count):
    return numpyro.sample(name, dist.Normal().expand([count]))


def trend(suffix=""):
    intercept, slope = (numpyro.sample(name + suffix, BETA) for name in ("Intercept", "u"))
    return intercept + slope * COLUMNS["u"]


def fitted(formula, table, by_name, **options):
    priors = cn.Priors(beta=BETA, phi=4, sigma_sq=VARIANCE, by_name=by_name)
    run = {"chains": 1, "warmup": 1000, "draws": 2500, "progress": False}
    return cn.fit(
        formula, table, priors=priors, neighbors=N - 1, clustering="exact", **run, **options
    )


def assert_agree(fit, model):
    """In the chance of lying below each of NUTS's deciles 1, 5 and 9."""
    with jax.enable_x64(True):
        chain = MCMC(
            NUTS(model, target_accept_prob=0.9),
            num_warmup=500,
            num_samples=2500,
            progress_bar=False,
        )
        chain.run(jax.random.key(0))
        theirs = jax.device_get(chain.get_samples())
    names, draws = fit._fitted.scalar_draws()
    shared = set(names) & set(theirs)
    assert len(shared) >= 3
    for name in shared:
        ends = np.quantile(theirs[name], levels := np.array([0.1, 0.5, 0.9]))
        pair = [1.0 * (x[:, None] < ends) for x in (draws[0, :, names.index(name)], theirs[name])]
        sizes = np.array([effective_sample_size(each[None]) for each in pair])
        assert sizes.min() > 60, name
        error = np.sqrt(levels * (1 - levels) * np.sum(1 / sizes, axis=0))
        assert np.all(np.abs(pair[0].mean(axis=0) - levels) < 4.5 * error), name


@pytest.mark.parametrize("name", field.CASES)
def test_a_likelihood(name):
    response, options, truth, log_density = field.CASES[name]
    priors = {
        name: dist.Uniform(0.8 * x, 1.2 * x)
        if name in ("p", "power")
        else dist.LogNormal(np.log(x), 0.5)
        for name, x in truth.items()
    }

    def model():
        own = [numpyro.sample(name, prior) for name, prior in priors.items()]
        numpyro.factor("y", log_density(COLUMNS, trend() + process("sigma_sq"), *own).sum())

    assert_agree(fitted(f"{response} ~ u", TABLE, priors, **options), model)


def test_a_smooth():
    """The reference takes SciPy's natural splines, and integrates their bending."""
    table = TABLE.assign(z=TABLE["z"] + np.sin(2 * TABLE["u"]))
    knots, lines = np.quantile(table["u"], np.linspace(0, 1, 6)), np.c_[np.ones(N), table["u"]]
    splines = CubicSpline(knots, np.eye(6), bc_type="natural")
    bends = splines(np.linspace(knots[0], knots[-1], 20_000), 2)
    sizes, axes = np.linalg.eigh(bends.T @ bends)
    basis = splines(table["u"]) @ axes[:, 2:] / np.sqrt(sizes[2:])
    basis -= lines @ np.linalg.lstsq(lines, basis, rcond=None)[0]
    basis /= np.sqrt(np.sum(basis**2) / N)

    def model():
        curve = numpyro.sample("sigma_sq[s(u)]", VARIANCE) ** 0.5 * basis @ normals("bends", 4)
        numpyro.sample(
            "z", dist.Normal(trend() + curve + process("sigma_sq"), 0.5), obs=table["z"].to_numpy()
        )

    assert_agree(
        fitted("z ~ s(u, k=6)", table, {"tau_sq": 0.25, "sigma_sq[s(u)]": VARIANCE}), model
    )


def test_factors():
    rng, names = np.random.default_rng(0), list("abcd")
    signals = ROOT @ rng.normal(size=(N, 2)) @ np.array([[1, 0.8, 0, -0.5], [0, 0.3, 1, 0.6]])
    table = TABLE.assign(**dict(zip(names, rng.normal(signals, 0.4).T, strict=True)))
    table.loc[:5, "b"] = np.nan
    formula, noise = "a + b + c + d ~ u", dist.LogNormal(np.log(0.2), 0.5)
    found = cn.fit(formula, table, factors=2, method="laplace", progress=False).summary().index
    priors = {name: dist.Normal(0, 0.7) for name in found if name.startswith("loading")}
    priors |= {f"tau_sq[{name}]": noise for name in names}

    def model():
        own = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        fields = [process(f"sigma_sq[factor {k}]") for k in (1, 2)]
        for name in names:
            loadings = [own.get(f"loading[{name}, factor {k}]") for k in (1, 2)]
            held = iter([1, 0])
            eta = sum(
                (next(held) if x is None else x) * w for x, w in zip(loadings, fields, strict=True)
            )
            law = dist.Normal(eta + trend(f"[{name}]"), own[f"tau_sq[{name}]"] ** 0.5)
            y = table[name].to_numpy()
            numpyro.factor(name, jnp.sum(np.isfinite(y) * law.log_prob(np.nan_to_num(y))))

    assert_agree(fitted(formula, table, priors, factors=2), model)
