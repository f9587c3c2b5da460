import dense
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import cnngp_jax as cn
from cnngp_jax._evaluate.pointwise import pointwise_terms

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")

TABLE = dense.simulate(60)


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
    terms = list(pointwise_terms(fit._fitted, 10_000))[9]
    sites, site = fit.geometry.coords, fit.geometry.site_index
    precision = np.linalg.inv(dense.covariance(sites, sites, 1, 4))
    w, grid = fit._record.posterior.w[0][0, 9], np.linspace(-8, 8, 8001)[:, None]
    prior = stats.norm(w - precision @ w / np.diag(precision), np.diag(precision) ** -0.5)
    rows = stats.binom.logpmf(
        table["k"], table["n"], expit(fit._record.posterior.beta[0, 9, 0] + grid)
    )
    joint = prior.logpdf(grid)[:, site] + rows @ (site[:, None] == site)
    np.testing.assert_allclose(
        terms, logsumexp(joint, 0) - logsumexp(joint - rows, 0), atol=tolerance
    )
