import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

from cnngp_jax._evaluate.scores import score
from cnngp_jax._model.families.additive import Gaussian
from cnngp_jax._model.families.base import Likelihood
from cnngp_jax._model.families.links import Transform
from cnngp_jax._model.families.marginals import NormalMarginals


def count_marginals(location, scale, trials, size, count):
    name, given = (
        ("binomial", {"trials": trials}) if trials else ("negative_binomial", {"dispersion": size})
    )
    return Likelihood.named(name).marginals(
        np.full(count, 1.0 * location), np.full(count, 1.0 * scale), given
    )


@pytest.mark.parametrize(
    ("trials", "size", "location"),
    [(1.0, None, -1), (12.0, None, 0.5), (190.0, None, 3), (None, 2.0, 1), (None, 5.0, 5)],
)
def test_count_marginals_equal_brute_force(trials, size, location):
    marginals = count_marginals(location, 0.6, trials, size, 1)
    predictor, counts = (
        stats.norm(location, 0.6).ppf((np.arange(2000) + 0.5) / 2000)[:, None],
        np.arange(6000),
    )
    law = (
        stats.binom(trials, expit(predictor))
        if trials
        else stats.nbinom(size, size / (size + np.exp(predictor)))
    )
    pmf = law.pmf(counts[: 6000 if location == 5 else 200]).mean(axis=0)
    counts, cdf = counts[: len(pmf)], np.cumsum(pmf)
    mean = pmf @ counts
    np.testing.assert_allclose(
        np.ravel(marginals.moments()), [mean, np.sqrt(pmf @ (counts - mean) ** 2)], rtol=5e-3
    )
    for level in (0.025, 0.5, 0.9):
        assert marginals.quantile(level) == np.searchsorted(cdf, level)
    losses = marginals.losses(np.array([round(mean)]))
    np.testing.assert_allclose(
        losses["crps"], np.sum((cdf - (counts >= round(mean))) ** 2), rtol=0.02
    )
    np.testing.assert_allclose(losses["log_loss"], -np.log(pmf[round(mean)]), rtol=1e-3)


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
    ours = count_marginals(location, scale, trials, size, len(counts))
    expected = logsumexp(law.logpmf(counts) + log_weights, axis=0)
    np.testing.assert_allclose(ours.log_density(counts), expected, atol=1e-4)
    above = np.exp(log_weights[:, 0]) @ law.sf(counts)
    np.testing.assert_allclose(ours.exceedance(counts), above, atol=1e-5)


def test_the_crps_of_many_trials_is_that_of_the_share_itself():
    share = expit(stats.norm(1, 2).ppf((np.arange(20_000) + 0.5) / 20_000))
    exact = np.mean(np.abs(share - 0.3)) - np.mean(share * (np.arange(20_000) / 10_000 - 1))
    marginals = count_marginals(1, 2, 1e7, None, 1)
    assert marginals.losses(np.array([3e6]))["crps"] / 1e7 == pytest.approx(exact, rel=0.01)


def test_back_transformed_marginals_are_lognormal():
    marginals = NormalMarginals(
        np.array([1.0]), np.array([0.7]), Gaussian().back_transformed(Transform(np.e)).link
    )
    exact = stats.lognorm(0.7, scale=np.e)
    np.testing.assert_allclose(np.ravel(marginals.moments()), [exact.mean(), exact.std()])
    np.testing.assert_allclose(marginals.quantile(0.1), exact.ppf(0.1))
    np.testing.assert_allclose(
        [marginals.exceedance(t)[0] for t in (4, 0, -1)], [exact.sf(4), 1, 1]
    )
    grid = np.arange(0.0005, 200, 0.001)
    crps = 0.001 * np.sum((exact.cdf(grid) - (grid > 4)) ** 2)
    assert score(marginals, np.array([4.0]))["crps"] == pytest.approx(crps, rel=1e-3)
