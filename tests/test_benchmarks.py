"""The benchmarks' own mathematics, against the dense GP."""

import datasets
import dense
import numpy as np
import pytest
import rivals
from scipy import fft, integrate, stats

POINTS = np.random.default_rng(0).random((90, 2))
COMPLETE = rivals.Mesh(3, [list(range(k)) for k in range(9)])


def test_a_mesh_in_which_every_earlier_block_is_a_parent_is_the_dense_gp():
    matrix, log_determinant = rivals.precision(COMPLETE, POINTS, 3.0)
    covariance = dense.covariance(POINTS, POINTS, 1, 3)
    np.testing.assert_allclose(np.linalg.inv(matrix), covariance, atol=1e-9)
    assert log_determinant == pytest.approx(-np.linalg.slogdet(covariance)[1])


@pytest.mark.parametrize("mesh", [rivals.block_nngp(3), rivals.meshed_gp(90, 10)])
def test_a_rivals_density_is_the_product_of_dense_conditionals(mesh):
    def log_density(sites):
        covariance = dense.covariance(POINTS[sites], POINTS[sites], 1, 3)
        return dense.normal_log_density(np.linalg.inv(covariance), w[sites])

    w, block = np.sin(np.arange(90)), mesh.block_of(POINTS)
    assert mesh.parents[4] == [1, 3]
    expected = sum(
        log_density(np.isin(block, [k, *parents])) - log_density(np.isin(block, parents))
        for k, parents in enumerate(mesh.parents)
    )
    matrix = rivals.precision(mesh, POINTS, 3.0)[0]
    assert dense.normal_log_density(matrix, w) == pytest.approx(expected)


def test_the_rivals_posterior_equals_dense_algebra():
    table = dense.simulate(90, points=POINTS[np.argsort(COMPLETE.block_of(POINTS))])
    points, columns = table[["x", "y"]].to_numpy(), np.c_[np.ones(90), table[["u", "z"]]]
    wide, y = 1e6 * columns[:, :2] @ columns[:, :2].T, columns[:, 2]

    def log_marginal(phi, ratio):
        log_sigma_sq = np.linspace(-3, 3, 80)
        noisy = dense.covariance(points, points, 1, phi) + ratio * np.eye(90)
        terms = [
            dense.normal_log_density(np.linalg.inv(s * noisy + wide), y)
            + stats.invgamma(2).logpdf(s)
            + stats.invgamma(2, scale=0.1).logpdf(ratio * s)
            + np.log(ratio * s * s)
            for s in np.exp(log_sigma_sq)
        ]
        return np.log(integrate.trapezoid(np.exp(terms), log_sigma_sq))

    first, second = (rivals.Given(COMPLETE, points, columns, phi) for phi in (3, 7))
    change = first.log_density(np.log(0.1)) - second.log_density(np.log(0.3))
    assert change == pytest.approx(log_marginal(3, 0.1) - log_marginal(7, 0.3), abs=1e-3)
    sigma_sq, _, w = first.draw(0.1, 4000, np.random.default_rng(0))
    prior = dense.covariance(points, points, 1, 3)
    gain = prior @ np.linalg.inv(prior + 0.1 * np.eye(90) + wide)
    standard = (w.T - gain @ y) / np.sqrt(np.outer(sigma_sq, np.diag(prior - gain @ prior)))
    assert np.abs(standard.mean(axis=0)).max() < 4.5 / np.sqrt(4000)
    assert np.abs(standard.var(axis=0) - 1).max() < 4.5 * np.sqrt(2 / 4000)


def test_the_fft_field_has_the_exponential_covariance_at_the_longest_range():
    covariance = fft.irfft2(datasets.amplitudes((400, 400), 2.88 / 100) ** 2)[:100, :100]
    expected = np.exp(-2.88 / 100 * np.hypot(*np.indices((100, 100))))
    np.testing.assert_allclose(covariance, expected, atol=1e-4)
