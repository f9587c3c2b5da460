"""Figures that could mislead: shared noise, WAIC, integrals over counts, the error of totals."""

import dense
import numpy as np
import pandas as pd
import pytest

import cnngp_jax as cn
from cnngp_jax._data.regions.polygons import label_membership
from cnngp_jax._predict.totals import sum_regions, summarize_regions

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
    totals = sum_regions(membership, ones, 0 * ones, [(np.arange(count), draws)], len(source))
    table = summarize_regions(totals, source)
    assert 0.9 < table["total_mc_error"].mean() / table["total_upper"].std() < 1.5
