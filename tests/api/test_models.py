"""Each model beyond the plain one, from data to a reloaded prediction."""

import dense
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import expit, logsumexp
from sklearn.linear_model import GammaRegressor, LogisticRegression, PoissonRegressor

import cnngp_jax as cn
from cnngp_jax._infer.latent import LatentSampler
from cnngp_jax._infer.starts import Start, settle_priors
from cnngp_jax._model.families.base import Known, Likelihood
from cnngp_jax._model.families.counts import Binomial
from cnngp_jax._model.plain import Sample, plain_regression
from cnngp_jax._model.terms.fields import kernel_defaults
from cnngp_jax._options import ModelOptions
from cnngp_jax._parts.settling import Settling

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning", "ignore:.*left out")

RNG = np.random.default_rng(1)
TABLE = dense.simulate(360, tau_sq=0.1)
OTHER = dense.simulate(360, seed=1, sigma_sq=0.3, points=TABLE[["x", "y"]].to_numpy())["w"]
SIGNAL = 0.5 + 0.7 * TABLE["u"] + TABLE["w"]
TABLE = TABLE.assign(
    n=RNG.integers(1, 9, 360),
    area=RNG.uniform(1, 3, 360),
    sloped=TABLE["z"] + TABLE["u"] * OTHER,
    second=-1 + TABLE["u"] + 0.8 * TABLE["w"] + OTHER + 0.3 * RNG.standard_normal(360),
)
TABLE["hits"] = RNG.binomial(TABLE["n"], expit(SIGNAL))
TABLE["count"] = RNG.negative_binomial(4, 4 / (4 + TABLE["area"] * np.exp(SIGNAL)))
TABLE["events"] = RNG.poisson(TABLE["area"] * np.exp(SIGNAL))
TABLE["amount"] = RNG.gamma(4, np.exp(SIGNAL) / 4)
TABLE["cover"] = RNG.beta(30 * expit(SIGNAL), 30 * expit(-SIGNAL))
TABLE["wild"] = SIGNAL + 0.4 * RNG.standard_t(3, 360)
TABLE["seen"] = RNG.binomial(TABLE["n"], expit(SIGNAL + 2 * (TABLE["area"] - 2)))
DATA, NEW = TABLE[:260], TABLE[260:]
MODELS = {
    "hits": (
        "hits ~ u",
        {"family": "binomial", "trials": "n"},
        {"u": 0.7, "sigma_sq": 1, "phi": 4},
    ),
    "seen": (
        "seen ~ u",
        {"family": "binomial", "trials": "n", "offset": "I(2 * area - 4)"},
        {"u": 0.7, "sigma_sq": 1, "phi": 4},
    ),
    "count": (
        "count ~ u",
        {"family": "negative_binomial", "offset": "log(area)"},
        {"u": 0.7, "sigma_sq": 1, "dispersion": 4},
    ),
    "events": ("events ~ u", {"family": "poisson", "offset": "log(area)"}, {"u": 0.7, "phi": 4}),
    "amount": ("amount ~ u", {"family": "gamma"}, {"u": 0.7, "dispersion": 4}),
    "cover": ("cover ~ u", {"family": "beta"}, {"u": 0.7, "dispersion": 30}),
    "wild": ("wild ~ u", {"family": "student_t"}, {"u": 0.7, "tau_sq": 0.16, "df": 3}),
    "sloped": ("sloped ~ u", {"varying": ["u"]}, {"u": 2, "sigma_sq[u]": 0.3, "tau_sq": 0.1}),
    "second": (
        "z + second ~ u",
        {},
        {"u[z]": 2, "u[second]": 1, "loading[second, z]": 0.8, "tau_sq[second]": 0.09},
    ),
}


def quick_fit(formula, data=DATA, **options):
    return cn.fit(formula, data, **{"chains": 1, "neighbors": 8, "progress": False} | options)


def assert_reloads(fit, tmp_path, new, **options):
    fit.save(tmp_path / "fit.nc")
    ours, theirs = (
        each.predict(new, **options).draws() for each in (fit, cn.load(tmp_path / "fit.nc"))
    )
    np.testing.assert_array_equal(ours, theirs)


def assert_recovers(fit, truth):
    summary = fit.summary().loc[list(truth)]
    assert np.all(np.abs(summary["mean"] - list(truth.values())) < 3.5 * summary["sd"]), summary


@pytest.mark.parametrize("response", MODELS)
@pytest.mark.long
def test_recovers_the_truth_and_predicts_it(response, tmp_path):
    formula, options, truth = MODELS[response]
    fit = quick_fit(
        formula, DATA.assign(second=DATA["second"][::2], z=DATA["z"][10:]), draws=1000, **options
    )
    assert_recovers(fit, truth)
    prediction = fit.predict(NEW, response=response)
    scores, frame, draws = (
        prediction.score(NEW[response]),
        prediction.to_frame(),
        prediction.draws(),
    )
    assert scores["crps"] < prediction.baseline_score(NEW[response])["crps"]
    assert scores["coverage"] > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / 100)
    assert np.all(np.abs(draws.mean(axis=0) - frame["mean"]) < 4.5 * frame["sd"] / np.sqrt(500))
    pointwise = fit.to_arviz(log_likelihood=True)["log_likelihood"]["y"].to_numpy()[0]
    elpd = np.sum(logsumexp(pointwise, axis=0, b=1 / 1000) - pointwise.var(axis=0))
    # WAIC takes 400 of these draws. A row's error is about its sd, and its variance, over 20.
    error = np.sqrt(np.sum(pointwise.var(axis=0) + 2 * pointwise.var(axis=0) ** 2) / 400)
    assert abs(fit.waic()["elpd"] - elpd) < 4.5 * error
    assert_reloads(fit, tmp_path, NEW[:5], response=response)
    if response == "sloped":
        slopes = fit.predict(NEW[["x", "y"]], target="u").score(2 + OTHER[260:])
        assert slopes["rmse"] < OTHER[260:].std()


@pytest.mark.parametrize("method", ["conjugate", pytest.param("latent", marks=pytest.mark.long)])
def test_a_gaussian_offset_is_the_same_as_subtracting_it(method, tmp_path):
    data, new = (rows.assign(known=100 * rows["area"]) for rows in (DATA, NEW))
    options = {"method": method, "draws": 40}
    plain = quick_fit("z ~ u", data.assign(z=data["z"] + data["known"] - data["known"]), **options)
    fit = quick_fit("z ~ u", data.assign(z=data["z"] + data["known"]), offset="known", **options)
    pd.testing.assert_frame_equal(fit.summary(), plain.summary(), rtol=1e-6)
    pd.testing.assert_series_equal(fit.waic(), plain.waic(), rtol=1e-6)
    for target, shift in (("y", new["known"]), ("signal", new["known"]), ("w", 0 * new["known"])):
        ours, theirs = (each.predict(new, target=target) for each in (fit, plain))
        means = ours.to_frame()["mean"] - shift, theirs.to_frame()["mean"]
        np.testing.assert_allclose(*means, atol=1e-5)
        np.testing.assert_allclose(ours.draws() - shift.to_numpy(), theirs.draws(), atol=1e-4)
    assert_reloads(fit, tmp_path, new[:5])


@pytest.mark.parametrize(
    ("family", "peer"), [("poisson", PoissonRegressor), ("gamma", GammaRegressor)]
)
def test_plain_log_link_regression_equals_scikit_learns(family, peer):
    y = DATA["events"].to_numpy() + 1.0
    sample = Sample(
        y,
        np.column_stack([np.ones(260), DATA["u"]]),
        Known(np.zeros(260), {"trials": np.ones(260)}),
    )
    ours, theirs = (
        plain_regression(Likelihood.named(family), sample),
        peer(alpha=0, tol=1e-9).fit(DATA[["u"]], y),
    )
    np.testing.assert_allclose(ours.coefficients, [theirs.intercept_, *theirs.coef_], atol=1e-4)


@pytest.mark.parametrize(("size", "warns"), [(1.0, True), (1e9, False)])
def test_overdispersed_counts_are_pointed_to_the_negative_binomial(size, warns, recwarn):
    y = np.random.default_rng(0).negative_binomial(size, size / (size + 5 * np.exp(SIGNAL)))
    spec = (
        Settling()
        .settle(ModelOptions("y_ ~ u", TABLE.assign(y_=y), family="poisson", neighbors=8))[1][0]
        .spec
    )
    Start(spec, settle_priors(spec))
    assert any("negative_binomial" in str(each.message) for each in recwarn) == warns


def test_plain_logistic_regression_equals_scikit_learns():
    present = (DATA["count"] > 2).to_numpy(dtype=float)
    ours = plain_regression(
        Binomial(),
        Sample(
            present,
            np.column_stack([np.ones(260), DATA["u"]]),
            Known(np.zeros(260), {"trials": np.ones(260)}),
        ),
    )
    theirs = LogisticRegression(C=np.inf, tol=1e-8).fit(DATA[["u"]], present)
    np.testing.assert_allclose(ours.coefficients, [*theirs.intercept_, *theirs.coef_[0]], atol=1e-3)


def test_conjugate_equals_generalised_least_squares_and_kriging(tmp_path):
    data = DATA[:30].assign(
        x=np.r_[DATA["x"][:29], DATA["x"][0]], y=np.r_[DATA["y"][:29], DATA["y"][0]]
    )
    priors = cn.Priors(phi=4, noise_ratio=0.2, sigma_sq=dist.InverseGamma(3, 2))
    fit = quick_fit("z ~ u", data, method="conjugate", priors=priors, neighbors=29, draws=20_000)
    points, design = data[["x", "y"]], np.column_stack([np.ones(30), data["u"]])
    inverse = np.linalg.inv(dense.covariance(points, points, 1, 4) + 0.2 * np.eye(30))
    spread = np.linalg.inv(design.T @ inverse @ design)
    beta = spread @ design.T @ inverse @ data["z"]
    errors = data["z"].to_numpy() - design @ beta
    sigma_sq = (2 + errors @ inverse @ errors / 2) / (3 + 14 - 1)
    summary = fit.summary()[:4]
    assert np.all(
        np.abs(summary["mean"] - [*beta, sigma_sq, 0.2 * sigma_sq]) < 4 * summary["sd"] / 141
    )
    np.testing.assert_allclose(summary["sd"][:2], np.sqrt(sigma_sq * np.diag(spread)), rtol=4 / 180)
    new = TABLE.iloc[[0, 300, 301]]
    between = dense.covariance(new[["x", "y"]], points, 1, 4)
    left = np.column_stack([np.ones(3), new["u"]]) - between @ inverse @ design
    variance = sigma_sq * (1.2 + np.diag(left @ spread @ left.T - between @ inverse @ between.T))
    frame = fit.predict(new, neighbors=40, draws=1000).to_frame()
    np.testing.assert_allclose(
        frame["mean"], left @ beta + between @ inverse @ data["z"], atol=0.01
    )
    np.testing.assert_allclose(frame["sd"], np.sqrt(variance), rtol=4 / np.sqrt(2000))
    assert np.isfinite(fit.waic()).all()
    assert_reloads(fit, tmp_path, new)


@pytest.mark.long
def test_rotated_anisotropy_is_recovered(tmp_path):
    turn = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]]) * [2, 10]
    points = TABLE[["x", "y"]].to_numpy()
    table = dense.simulate(360, phi=1, tau_sq=0.02, points=points @ turn).assign(
        x=points[:, 0], y=points[:, 1]
    )
    fit = quick_fit("z ~ u", table[:300], anisotropy="rotated", draws=2000)
    assert_recovers(fit, {"phi_1": 2, "phi_2": 10, "angle": 0.7})
    assert fit.summary()["sd"]["angle"] < 0.2
    assert fit.predict(table[300:]).score(table["z"][300:])["coverage"] > 0.85
    assert_reloads(fit, tmp_path, table[300:305])


def test_a_sum_with_a_smooth_part_predicts_and_reloads(tmp_path):
    fit = quick_fit("z ~ u", kernel="squared_exponential + matern", method="conjugate")
    assert {"ratio_2", "part1_phi", "part2_phi", "part2_nu"} < set(fit.summary().index)
    prediction = fit.predict(NEW)
    assert prediction.score(NEW["z"])["rmse"] < 0.8 * prediction.baseline_score(NEW["z"])["rmse"]
    assert_reloads(fit, tmp_path, NEW[:5])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("z ~ u", {"varying": "u", "method": "response"}, "'response' with varying"),
        (
            "count ~ u",
            {"family": "negative_binomial", "method": "conjugate"},
            "'conjugate' with family",
        ),
        ("z ~ u", {"anisotropy": "axes", "clustering": "leader"}, "Anisotropy with leader"),
        ("z ~ u", {"anisotropy": "axes", "lonlat": True}, "Anisotropy with lonlat"),
        ("count ~ u", {"family": "gamma"}, r"above 0.* row.*'negative_binomial', 'poisson'"),
        ("amount ~ u", {"family": "beta"}, r"between 0 and 1.* row.*'gamma'"),
        ("z ~ u", {"varying": "w"}, "varying must name"),
        ("z ~ u", {"trials": "n"}, "trials applies only"),
        ("hits ~ u", {"family": "binomial"}, "from 0 to its trials"),
        ("z ~ u", {"family": "negative_binomial"}, "whole number"),
        ("z ~ u", {"priors": cn.Priors(nu=1.5)}, "prior for 'nu'"),
        ("z ~ u", {"priors": cn.Priors(noise_ratio=1)}, "prior for 'noise_ratio'"),
        ("z ~ u", {"priors": cn.Priors(tau_sq=1), "method": "conjugate"}, "fix noise_ratio"),
    ],
)
def test_unsupported_combinations_are_refused_by_name(formula, options, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(formula, **options)


def test_a_varying_coefficient_starts_inside_its_own_prior_and_is_anchored():
    priors = cn.Priors(by_name={"phi[u]": dist.Uniform(6, 12), "sigma_sq": 1.0})
    spec = (
        Settling()
        .settle(ModelOptions("sloped ~ u", TABLE, varying="u", priors=priors, neighbors=8))[1][0]
        .spec
    )
    start = Start(spec, resolved := settle_priors(spec))
    assert [name for name, each in resolved.parameters.items() if not each.sampled] == ["sigma_sq"]
    position = start.dispersed(LatentSampler.of(start.target), start.target, 1, RNG)[0][0]
    assert 6 < position.values["phi[u]"] < 12
    assert start.target.processes[1].sharing.anchoring.fields.weights.any()


def test_each_part_of_a_sum_gets_a_prior_in_its_own_units():
    kernel = cn.kernels.Exponential() + cn.kernels.Exponential(phi=(1.0, 1.0))
    defaults = kernel_defaults(kernel, 1e5 * TABLE[["x", "y"]].to_numpy(), False)
    assert all(1e-6 < defaults[name][1] < 1e-2 for name in ("part1_phi", "part2_phi_1"))
