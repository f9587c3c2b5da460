"""Draws on a large grid, made by windows, against the dense GP."""

from itertools import chain

import dense
import numpy as np
import pytest

from cnngp_jax._data.places.grids import Grid
from cnngp_jax._predict import sheet
from cnngp_jax._predict.lattice import Lattice
from cnngp_jax._predict.stream import FieldPosterior, Settings
from cnngp_jax.kernels import Exponential

GRID = Grid((0.025, 0, 0, 0, -0.03, 1.2), (41, 46))
POINTS = GRID.centers(GRID.whole)
# Scattered sites, some outside the grid, and a block of its own cells.
OBSERVED = np.vstack(
    [
        np.random.default_rng(0).random((25, 2)) * 1.3,
        POINTS.reshape(41, 46, 2)[5:9, 30:35].reshape(-1, 2),
    ]
)


@pytest.fixture(autouse=True)
def _many_levels(monkeypatch):
    monkeypatch.setattr(sheet, "_COARSEST_CELLS", 40)


def draws_on_grid(phis, count, side, step=1):
    root = np.linalg.cholesky(dense.covariance(OBSERVED, OBSERVED, 2, 3))
    w = np.tile(root @ np.random.default_rng(1).standard_normal((len(root), 1)), len(phis))
    kernels = Exponential(sigma_sq=np.full(len(phis), 2.0), phi=np.array(phis))
    field, own = FieldPosterior(w.astype(np.float32), kernels), sheet.Sheet(GRID, np.asarray, side)
    lattice = Lattice(own, OBSERVED, field, Settings(30, True, count, 0, 1e-9), 0)
    cells = np.ravel_multi_index(GRID.whole.cells(step), GRID.shape)
    draws = np.empty((len(cells), count))
    for level, rows in chain(*own.blocks(cells)):
        draws[rows] = lattice.at(level, cells[rows])[1].draws()
    return draws, w[:, 0]


def kriging(w, phi):
    between = dense.covariance(OBSERVED, POINTS, 2, phi)
    weights = np.linalg.solve(dense.covariance(OBSERVED, OBSERVED, 2, phi), between).T
    return weights @ w, dense.covariance(POINTS, POINTS, 2, phi) - weights @ between


def test_the_draws_do_not_depend_on_the_windows():
    whole = draws_on_grid([2.0, 3.0, 5.0], 10, 64)[0]
    np.testing.assert_allclose(draws_on_grid([2.0, 3.0, 5.0], 10, 8)[0], whole, atol=1e-4)
    thinned = whole.reshape(41, 46, -1)[::2, ::2].reshape(-1, 10)
    np.testing.assert_allclose(draws_on_grid([2.0, 3.0, 5.0], 10, 8, 2)[0], thinned, atol=1e-4)


@pytest.mark.parametrize("phi", [1.0, 12.0])
def test_cells_steps_and_totals_have_the_dense_moments(phi):
    count = 3000
    draws, w = draws_on_grid([phi], count, 16)
    (mean, covariance), error = kriging(w, phi), np.sqrt(2 / count)
    free = np.diag(covariance) > 1e-9
    np.testing.assert_allclose(draws[~free], mean[~free, None] + 0 * draws[~free], atol=1e-5)
    gaps = (draws.mean(axis=1) - mean)[free] / np.sqrt(np.diag(covariance)[free])
    # Thirty neighbours in maximin order are 0.03 off too, around the block of sites.
    assert np.sqrt(np.mean(gaps**2)) < 0.05
    rows, columns = GRID.whole.cells()
    unit = np.eye(len(POINTS))
    across_a_border = unit[columns == 16] - unit[columns == 15]
    regions = [
        rows >= 0,
        (rows < 20) & (columns < 20),
        (abs(rows - 16) < 3) & (abs(columns - 16) < 3),
    ]
    # Beyond Monte Carlo error, few neighbours leave the worst single cell's variance a tenth off.
    cases = ((unit[free], 0.1), (across_a_border, 0), (np.array(regions, float), 0))
    for contrasts, bias in cases:
        ratios = (contrasts @ draws).var(axis=1) / np.sum(
            contrasts @ covariance * contrasts, axis=1
        )
        assert np.abs(ratios - 1).max() < bias + 4.5 * error
        assert np.quantile(np.abs(ratios - 1), 0.99) < 4.5 * error


def test_each_draw_follows_its_own_kernel():
    count, phis = 4000, [1.0, 10.0]
    draws, w = draws_on_grid(phis, count, 64)
    for k, phi in enumerate(phis):
        variances = np.diag(kriging(w, phi)[1])
        ratios = draws[variances > 1e-9, k::2].var(axis=1) / variances[variances > 1e-9]
        assert np.abs(ratios - 1).max() < 4.5 * np.sqrt(4 / count)
