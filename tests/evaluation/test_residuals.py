"""Quantile residuals, and the checks that read them."""

import dense
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import cnngp_jax as cn

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")

N, RNG = 700, np.random.default_rng(3)
TABLE = dense.simulate(N, phi=6)
ETA = TABLE["u"] / 2 + TABLE["w"] / 2
TABLE = TABLE.assign(
    present=1 * (RNG.random(N) < expit(2 * ETA)),
    curved=1 * (RNG.random(N) < expit(2 - 2.5 * TABLE["u"] ** 2 + TABLE["w"] / 2)),
    count=RNG.poisson(np.exp(1 + ETA)),
    catch=RNG.gamma(2, np.exp(ETA) / 2) * (RNG.random(N) < expit(ETA)),
    wild=ETA + RNG.standard_t(2, N),
    limited=np.maximum(TABLE["z"], 0.7),
    rounded=TABLE["z"].round(),
)


def fit(response, **options):
    options = {"family": "gaussian", "neighbors": 8, "progress": False} | options
    return cn.fit(f"{response} ~ u", TABLE, method="laplace", **options)


def test_with_the_parameters_held_they_are_those_of_dense_leave_one_out():
    data, held = TABLE[:60], cn.Priors(sigma_sq=1, phi=6, tau_sq=0.2)
    found = cn.fit("z ~ u", data, priors=held, neighbors=59, method="laplace").residuals()
    points, design = data[["x", "y"]].to_numpy(), np.c_[np.ones(60), data["u"]]
    covariance = dense.covariance(points, points, 1, 6) + 0.2 * np.eye(60)
    precision = np.linalg.inv(covariance + 1e6 * design @ design.T)
    expected = precision @ data["z"] / np.sqrt(precision.diagonal())
    np.testing.assert_array_equal(found[["x", "y", "observed"]], data[["x", "y", "z"]])
    assert np.sqrt(np.mean((found["residual"] - expected) ** 2)) < 1 / np.sqrt(32)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("rounded", {}),
        ("present", {"family": "binomial"}),
        ("count", {"family": "poisson"}),
        ("catch", {"family": "gamma", "hurdle": True}),
    ],
)
def test_a_right_model_has_normal_residuals_and_passes(response, options):
    fitted = fit(response, **options)
    found = fitted.residuals()
    np.testing.assert_array_equal(found["observed"], TABLE[response])
    assert stats.kstest(found["residual"], "norm").pvalue > 0.001
    assert fitted.check()["passed"].drop("approximation").all()
    assert len(cn.plots.residuals(fitted).axes) == 2 + 2 * ("hurdle" in options)


@pytest.mark.parametrize(
    ("response", "options", "name", "remedy"),
    [
        ("curved", {"family": "binomial"}, "shape", "effect of u bend"),
        ("wild", {}, "tails", "student_t"),
        ("limited", {}, "pile at a limit", "limit of detection"),
        ("z", {"priors": cn.Priors(sigma_sq=0.1, tau_sq=0.02)}, "dispersion", "student_t"),
    ],
)
def test_a_wrong_model_fails(response, options, name, remedy):
    assert remedy in fit(response, **options).check().loc[name, "remedy"]
