from dataclasses import replace

import dense
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import cnngp_jax as cn
from cnngp_jax._runtime.machine import import_quietly

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")

TABLE = dense.simulate(34)
DATA, NEW = TABLE[:30], TABLE[30:]
PRIORS = cn.Priors(
    phi=dist.Uniform(1, 12), sigma_sq=dist.InverseGamma(3, 2), tau_sq=dist.InverseGamma(3, 0.5)
)


def quick_fit(data=DATA, formula="z ~ u", **options):
    defaults = {"neighbors": 29, "clustering": "exact", "priors": PRIORS, "progress": False}
    return cn.fit(formula, data, **defaults | {"chains": 2, "draws": 200, "n_jobs": 1} | options)


@pytest.fixture(scope="module")
def long_fit():
    return quick_fit(draws=6000)


@pytest.fixture(scope="module", params=["latent", "response"])
def either_fit(request, long_fit):
    return long_fit if request.param == "latent" else quick_fit(method="response", draws=500)


@pytest.fixture(scope="module")
def quadrature():
    """Posterior means and sds of the parameters, then of y at NEW, on a grid with dense algebra."""
    design, new_design = (np.column_stack([np.ones(len(t)), t["u"]]) for t in (DATA, NEW))
    axes = (np.geomspace(0.08, 12, 28), np.geomspace(0.02, 3, 28), np.arange(1.25, 12, 0.5))
    sigma_sq, tau_sq, phi = grid = np.reshape(np.meshgrid(*axes), (3, -1))
    log_weights = stats.invgamma(3, scale=2).logpdf(sigma_sq) + np.log(sigma_sq)
    log_weights += stats.invgamma(3, scale=0.5).logpdf(tau_sq) + np.log(tau_sq)
    everyone, z = TABLE[["x", "y"]], DATA[["z"]].to_numpy()
    covariance = dense.covariance(everyone, everyone, sigma_sq[:, None, None], phi[:, None, None])
    covariance += tau_sq[:, None, None] * np.eye(34)
    inverse, between = np.linalg.inv(covariance[:, :30, :30]), covariance[:, 30:, :30]
    spread = np.linalg.inv(design.T @ inverse @ design)
    beta = spread @ design.T @ inverse @ z
    errors, left = z - design @ beta, new_design - between @ inverse @ design
    determinants = np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(spread)[1]
    log_weights += (determinants - np.ravel(errors.mT @ inverse @ errors)) / 2
    predictive = covariance[:, 30:, 30:] + left @ spread @ left.mT - between @ inverse @ between.mT
    predicted = new_design @ beta + between @ inverse @ errors
    means = np.hstack([beta[..., 0], grid.T, predicted[..., 0]])
    variances = np.hstack([spread.diagonal(0, 1, 2), 0 * grid.T, predictive.diagonal(0, 1, 2)])
    weights = np.exp(log_weights - logsumexp(log_weights))
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


@pytest.mark.long
def test_posterior_equals_dense_quadrature(either_fit, quadrature):
    summary, posterior = either_fit.summary(), either_fit.to_arviz()["posterior"]
    draws = np.dstack([posterior[name] for name in ("beta", "sigma_sq", "tau_sq", "phi")])
    arviz = import_quietly("arviz")
    for i, name in enumerate(summary.index):
        mean, sd = quadrature[0][i], quadrature[1][i]
        squares = (draws[..., i] - mean) ** 2
        assert abs(summary["mean"][name] - mean) < 4 * arviz.mcse(draws[..., i]), name
        assert abs(squares.mean() - sd**2) < 4 * arviz.mcse(squares), name


@pytest.mark.long
def test_prediction_equals_dense_quadrature(either_fit, quadrature):
    prediction = either_fit.predict(NEW, neighbors=40, draws=4000)
    frame, draws = prediction.to_frame(), prediction.draws()
    mean, sd = quadrature[0][5:], quadrature[1][5:]
    kept = 2 * len(either_fit._record.posterior.kept_draws)
    for actual_mean, actual_sd in ((frame["mean"], frame["sd"]), (draws.mean(0), draws.std(0))):
        assert np.all(np.abs(actual_mean - mean) < 4 * sd / np.sqrt(kept))
        assert np.all(np.abs(actual_sd - sd) < 4 * sd / np.sqrt(2 * kept))


def test_results_have_the_documented_shape(long_fit):
    summary = long_fit.summary()
    assert list(summary.index) == ["Intercept", "u", "sigma_sq", "tau_sq", "phi"]
    assert list(summary) == ["mean", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]
    assert list(long_fit.timings) == ["geometry", "compile", "warmup", "sampling"]
    assert len(import_quietly("arviz").summary(long_fit.to_arviz())) == 5
    assert long_fit._record.posterior.w[0][..., 0].size <= 1024


def test_running_moments_equal_those_of_all_draws():
    fit = quick_fit()
    posterior = fit._record.posterior
    w = posterior.w[0].reshape(400, 30)
    np.testing.assert_allclose(posterior.w_moments[0].mean, w.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(posterior.w_moments[0].variance, w.var(axis=0), rtol=1e-4)


def test_prediction_at_observed_sites_is_the_posterior_of_w(long_fit):
    shuffled = DATA.sample(frac=1, random_state=0)
    frame = long_fit.predict(shuffled, target="w").to_frame()
    assert frame.index.equals(shuffled.index)
    expected = long_fit._record.posterior.w_moments[0].mean[shuffled.index]
    np.testing.assert_allclose(frame["mean"], expected, atol=1e-5)


def test_seed_alone_decides_the_draws():
    first, again, other = quick_fit(), quick_fit(), quick_fit(seed=1)
    pd.testing.assert_frame_equal(first.summary(), again.summary(), check_exact=True)
    assert not np.allclose(first.summary()["mean"], other.summary()["mean"])


def test_fixed_parameters_and_a_normal_prior_give_the_closed_form():
    priors = cn.Priors(beta=dist.Normal(np.array([3.0, 0.0]), 0.3), phi=4, sigma_sq=1, tau_sq=0.2)
    summary = quick_fit(priors=priors, draws=2000).summary()
    points, design = DATA[["x", "y"]], np.column_stack([np.ones(30), DATA["u"]])
    inverse = np.linalg.inv(dense.covariance(points, points, 1, 4) + 0.2 * np.eye(30))
    precision = design.T @ inverse @ design + np.eye(2) / 0.09
    mean = np.linalg.solve(precision, design.T @ inverse @ DATA["z"] + np.array([3, 0]) / 0.09)
    error = summary["sd"][:2] / np.sqrt(summary["ess_bulk"][:2])
    assert np.all(np.abs(summary["mean"][:2] - mean) < 4 * error)
    np.testing.assert_allclose(summary["mean"][2:], [1, 0.2, 4])


def test_a_short_run_warns_with_the_remedy():
    with pytest.warns(cn.ReliabilityWarning, match="effective draws.*Extend the fit to draws="):
        quick_fit(draws=20)


def test_a_process_that_only_imitates_noise_is_pointed_out():
    def cautions(low, high):
        with pytest.warns(cn.ReliabilityWarning) as caught:
            quick_fit(priors=replace(PRIORS, phi=dist.Uniform(low, high)), draws=20)
        return " ".join(str(warning.message) for warning in caught)

    assert "imitates noise" in cautions(40, 200)
    assert "imitates noise" not in cautions(1, 12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "z ~ uu"}, "no column 'uu'. Did you mean 'u'"),
        ({"formula": "z + u"}, "must look like"),
        ({"clustering": "best"}, "clustering must be one of"),
        ({"kernel": "cubic"}, "kernel must be one of"),
        ({"draws": 0}, "draws must be"),
        ({"priors": cn.Priors(phi=dist.Uniform(-2, -1))}, "phi must put its mass on positive"),
        ({"priors": cn.Priors(tau_sq=0)}, "fixed tau_sq"),
        ({"priors": cn.Priors(beta=dist.Laplace())}, "beta must be Normal"),
        ({"priors": cn.Priors(beta=dist.Normal(np.zeros(3)))}, "coefficients are"),
    ],
)
def test_mistakes_name_their_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quick_fit(**options)
