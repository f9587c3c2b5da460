"""Figures that could mislead: shared noise, WAIC, integrals over counts, the error of totals."""

import dense
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import cnngp_jax as cn
from cnngp_jax._model.count_marginals import CountMarginals
from cnngp_jax._model.membership import label_membership
from cnngp_jax._model.pointwise import pointwise_terms
from cnngp_jax._model.regions import summarize_regions

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")

TABLE = dense.simulate(60)


@pytest.mark.parametrize("options", [{}, {"joint": False}, {"target": "w"}])
def test_calls_on_different_sites_do_not_share_their_noise(options):
    priors = cn.Priors(phi=300, noise_ratio=1, sigma_sq=1)
    fit = cn.fit("z ~ 0 + u", TABLE, method="conjugate", neighbors=4, priors=priors)
    cells = pd.DataFrame(np.indices((6, 6)).reshape(2, -1).T / 5, columns=["x", "y"]).assign(u=0)
    # The two colours of a chessboard have the same count, centre and extent.
    black = (cells.index + cells.index // 6) % 2 == 0
    first, second = (fit.predict(cells[each], **options).draws() for each in (black, ~black))
    assert abs(np.corrcoef(first.sum(axis=1), second.sum(axis=1))[0, 1]) < 4 / np.sqrt(500)
    np.testing.assert_array_equal(fit.predict(cells[black], **options).draws(), first)


def fixed_fit(formula, table, priors, **options):
    defaults = {"neighbors": 59, "chains": 1, "warmup": 100, "draws": 2000, "progress": False}
    return cn.fit(formula, table, priors=priors, **defaults | options)


@pytest.mark.parametrize(("phi", "tau_sq", "slope"), [(4, 0.2, 0), (40, 0.02, 0), (4, 0.05, 0.3)])
def test_waic_is_near_exact_leave_one_out(phi, tau_sq, slope):
    by_name, varying = ({"sigma_sq[u]": slope}, ["u"]) if slope else ({}, [])
    priors = cn.Priors(phi=phi, sigma_sq=1, tau_sq=tau_sq, by_name=by_name)
    fit = fixed_fit("z ~ u", TABLE, priors, varying=varying)
    points, products = TABLE[["x", "y"]].to_numpy(), np.outer(TABLE["u"], TABLE["u"])
    covariance = dense.covariance(points, points, 1, phi) * (1 + slope * products)
    precision = np.linalg.inv(covariance + tau_sq * np.eye(60) + 1e6 * (1 + products))
    variance = 1 / np.diag(precision)
    exact = stats.norm(0, np.sqrt(variance)).logpdf(variance * (precision @ TABLE["z"])).sum()
    waic = fit.waic()
    assert abs(waic["elpd"] - exact) < waic["se"] / 2


def test_waic_warns_where_neighbours_all_but_fix_each_w():
    priors = cn.Priors(phi=1, sigma_sq=1, tau_sq=0.01)
    fit = fixed_fit("z ~ u", TABLE, priors, kernel="matern52", method="latent", neighbors=5)
    with pytest.warns(cn.ReliabilityWarning, match="WAIC is unreliable"):
        fit.waic()


@pytest.mark.parametrize(("repeats", "tolerance"), [(1, 1e-3), (3, 0.1)])
def test_the_pointwise_likelihood_of_counts_integrates_the_sites_own_w(repeats, tolerance):
    table = pd.concat([TABLE[: 24 // repeats]] * repeats).assign(
        n=np.resize([30, 300, 9, 90, 50], 24)
    )
    table["k"] = np.random.default_rng(0).binomial(table["n"], expit(table["w"]))
    options = {"family": "binomial", "trials": "n", "draws": 10}
    fit = fixed_fit("k ~ 1", table, cn.Priors(phi=4, sigma_sq=1), **options)
    terms = next(pointwise_terms(fit, (np.array([0]), np.array([9]))))
    sites, site = fit.geometry.coords, fit.geometry.site_index
    precision = np.linalg.inv(dense.covariance(sites, sites, 1, 4))
    w, grid = fit._posterior.w[0, 9, 0], np.linspace(-8, 8, 8001)[:, None]
    prior = stats.norm(w - precision @ w / np.diag(precision), np.diag(precision) ** -0.5)
    rows = stats.binom.logpmf(table["k"], table["n"], expit(fit._posterior.beta[0, 9, 0] + grid))
    joint = prior.logpdf(grid)[:, site] + rows @ (site[:, None] == site)
    np.testing.assert_allclose(
        terms, logsumexp(joint, 0) - logsumexp(joint - rows, 0), atol=tolerance
    )


@pytest.mark.parametrize("scale", [0.01, 1.0, 6.0])
@pytest.mark.parametrize(
    ("trials", "size", "location"),
    [(1, None, -2), (100, None, 3), (10**6, None, 0.5), (None, 0.05, 1), (None, 1e6, 11)],
)
def test_count_probabilities_equal_a_fine_quadrature(trials, size, location, scale):
    nodes = np.linspace(-9, 9, 200_001)[:, None]
    log_weights = stats.norm.logpdf(nodes) + np.log(18 / 200_000)
    if trials:
        law = stats.binom(trials, expit(location + scale * nodes))
        counts = np.unique(np.round(trials * np.r_[expit(location + scale * np.arange(-3, 4))]))
    else:
        law = stats.nbinom(size, expit(np.log(size) - location - scale * nodes))
        counts = np.unique(np.round(np.exp(location + min(scale, 1) * np.arange(-3, 4))))
    ours = CountMarginals(
        *(v and np.full(len(counts), v, float) for v in (location, scale, trials, size))
    )
    expected = logsumexp(law.logpmf(counts) + log_weights, axis=0)
    np.testing.assert_allclose(ours.log_probability(counts), expected, atol=1e-4)
    above = np.exp(log_weights[:, 0]) @ law.sf(counts)
    np.testing.assert_allclose(ours.exceedance(counts), above, atol=1e-5)


def test_the_crps_of_many_trials_is_that_of_the_share_itself():
    share = expit(stats.norm(1, 2).ppf((np.arange(20_000) + 0.5) / 20_000))
    exact = np.mean(np.abs(share - 0.3)) - np.mean(share * (np.arange(20_000) / 10_000 - 1))
    marginals = CountMarginals(np.ones(1), np.full(1, 2.0), np.full(1, 1e7), None)
    assert marginals.losses(np.array([3e6]))["crps"] / 1e7 == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(
    ("n_sources", "posterior_share", "persistence"),
    [(500, 0.5, 0), (128, 1.0, 0), (128, 0.5, 0), (128, 0.0, 0), (128, 1.0, 0.5)],
)
def test_the_stated_error_of_an_intervals_ends_is_their_spread(
    n_sources, posterior_share, persistence
):
    rng, source, count = np.random.default_rng(0), np.arange(500) % n_sources, 1000
    kept = rng.standard_normal((count, n_sources))
    for k in range(1, n_sources):
        kept[:, k] = persistence * kept[:, k - 1] + np.sqrt(1 - persistence**2) * kept[:, k]
    draws = np.sqrt(posterior_share) * kept[:, source]
    draws += np.sqrt(1 - posterior_share) * rng.standard_normal(draws.shape)
    membership, ones = label_membership(pd.Series(np.arange(count))), np.ones(count)
    table = summarize_regions(membership, ones, 0 * ones, [(np.arange(count), draws)], source)
    assert 0.9 < table["total_mc_error"].mean() / table["total_upper"].std() < 1.5
