import numpy as np
from scipy import integrate, stats

from cnngp_jax._evaluate.scores import score
from cnngp_jax._model.families.marginals import NormalMarginals


def test_scores_equal_their_definitions():
    scores = score(NormalMarginals(np.zeros(3), np.full(3, 2.0)), np.array([1.0, 7.0, np.nan]))
    cdf, half = stats.norm(0, 2).cdf, 2 * 1.959964

    def crps(y):
        below = integrate.quad(lambda t: cdf(t) ** 2, -40, y)[0]
        return below + integrate.quad(lambda t: (1 - cdf(t)) ** 2, y, 40)[0]

    expected = [4, 5, (crps(1) + crps(7)) / 2, 2 * half + 20 * (7 - half), 0.5, 2 * half]
    assert list(scores.index) == ["mae", "rmse", "crps", "interval_score", "coverage", "width"]
    np.testing.assert_allclose(scores, expected, rtol=1e-6)
