import dense
import numpy as np
import pytest

from cnngp_jax._predict import stream
from cnngp_jax._predict.stream import FieldPosterior, Settings, stream_tasks
from cnngp_jax.kernels import Exponential

RNG = np.random.default_rng(0)
OBSERVED, NEW = RNG.random((20, 2)), RNG.random((14, 2)) * 1.3


def posterior(phis):
    rng = np.random.default_rng(1)
    w = rng.standard_normal((len(OBSERVED), len(phis))).astype(np.float32)
    return FieldPosterior(w, Exponential(sigma_sq=np.full(len(phis), 2.0), phi=np.array(phis)))


def gather(field, new, settings):
    blocks = [task() for _, task in stream_tasks(OBSERVED, field, new, settings)]
    sites = np.concatenate([sites for sites, _ in blocks])
    assert sorted(sites) == list(range(len(new)))
    assert max(len(sites) for sites, _ in blocks) <= settings.block_size
    parts = zip(*(draws for _, draws in blocks), strict=True)
    return [np.concatenate(part)[np.argsort(sites)] for part in parts]


def dense_kriging(new, phi):
    between = dense.covariance(OBSERVED, new, 2, phi)
    weights = np.linalg.solve(dense.covariance(OBSERVED, OBSERVED, 2, phi), between).T
    return weights, dense.covariance(new, new, 2, phi) - weights @ between


@pytest.mark.parametrize("joint", [True, False])
def test_means_equal_dense_kriging_for_every_draw_of_a_wide_posterior(joint):
    field = posterior(np.geomspace(0.3, 30, 60))
    expected = gather(field, NEW, Settings(40, joint, 60, 0, block_size=8))[0]
    for k, phi in enumerate(field.kernels.phi):
        np.testing.assert_allclose(
            expected[:, k], dense_kriging(NEW, phi)[0] @ field.w[:, k], atol=3e-3
        )


@pytest.mark.parametrize("block_size", [100, 8])
def test_joint_draws_have_the_dense_covariance(block_size):
    count, covariance = 40_000, dense_kriging(NEW, 2.0)[1]
    settings = Settings(40, True, count, 0, block_size=block_size)
    _, deviation, variance = gather(posterior([2.0]), NEW, settings)
    error = np.sqrt((covariance**2 + np.outer(np.diag(covariance), np.diag(covariance))) / count)
    assert np.max(np.abs(deviation @ deviation.T / count - covariance) / error) < 4.5
    assert np.max(np.abs(variance - np.diag(covariance)) / np.diag(error)) < 4.5


def test_many_tiles_keep_the_variance_of_a_regional_mean():
    count, new = 4000, np.random.default_rng(2).random((600, 2)) * 0.5 + 0.8
    deviation = gather(posterior([2.0]), new, Settings(30, True, count, 0, block_size=150))[1]
    ratio = deviation.mean(axis=0).var() / dense_kriging(new, 2.0)[1].mean()
    assert abs(ratio - 1) < 4 * np.sqrt(2 / count)


def test_moments_alone_are_near_those_of_dense_kriging():
    count, new = 2000, np.random.default_rng(2).random((600, 2)) * 1.3
    field, (weights, covariance) = posterior([2.0] * count), dense_kriging(new, 2.0)
    field = field._replace(w=np.tile(field.w[:, :1], count))
    settings = Settings(30, True, count, 0, block_size=150, moments_only=True)
    expected, deviation, variance = gather(field, new, settings)
    assert 0 < np.mean(deviation.any(axis=1)) <= 0.25
    errors = (expected.mean(axis=1) - weights @ field.w[:, 0]) / np.sqrt(np.diag(covariance))
    assert np.sqrt(np.mean(errors**2)) < 0.05
    ratios = (expected.var(axis=1) + variance) / np.diag(covariance)
    assert np.abs(ratios - 1).max() < 4.5 * np.sqrt(2 / count)


def test_more_neighbors_for_the_first_sites_bring_a_gap_nearer_to_dense_kriging(monkeypatch):
    new, field = np.random.default_rng(2).random((600, 2)) + 1, posterior([1.0])
    exact, errors = dense_kriging(new, 1.0)[0] @ field.w, []
    for few_sites in (601, 600):
        monkeypatch.setattr(stream, "_FEW_SITES", few_sites)
        errors.append(np.std(gather(field, new, Settings(5, True, 2, 0))[0] - exact))
    assert errors[1] < errors[0] / 2


def test_site_by_site_variances_are_exact():
    variance = gather(posterior([2.0]), NEW, Settings(40, False, 2, 0))[2]
    np.testing.assert_allclose(variance, np.diag(dense_kriging(NEW, 2.0)[1]), rtol=1e-5)


def test_observed_sites_return_their_own_draws():
    field, new = posterior([1.0, 2.0]), np.vstack([NEW, OBSERVED[[7, 3]]])
    expected, deviation, variance = gather(field, new, Settings(10, True, 4, 0))
    np.testing.assert_array_equal(expected[-2:], field.w[[7, 3]])
    assert not deviation[-2:].any()
    assert not variance[-2:].any()
