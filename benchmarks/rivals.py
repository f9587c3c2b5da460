"""Our implementations of the blockNNGP and the meshed GP, for comparing accuracy only.

Both cut the unit square into blocks, and condition each block's sites jointly on those of a few
earlier blocks. The posterior under the paper's priors is by quadrature, so it needs no chain.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from datasets import PHI_BOUNDS, SHAPE, SIGMA_SQ_RATE, TAU_SQ_RATE
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist


class Mesh(NamedTuple):
    side: int  # blocks along each axis, numbered row by row
    parents: list[list[int]]

    def block_of(self, points: np.ndarray) -> np.ndarray:
        return np.minimum((points * self.side).astype(int), self.side - 1) @ [1, self.side]


def block_nngp(side: int = 6, neighbors: int = 2) -> Mesh:
    """Each block's parents are the earlier blocks with the nearest centres."""
    centers = np.indices((side, side)).reshape(2, -1).T
    distances = cdist(centers, centers)
    nearest = (np.argsort(row[:k], kind="stable")[:neighbors] for k, row in enumerate(distances))
    return Mesh(side, [sorted(parents) for parents in nearest])


def meshed_gp(n: int, block_size: int = 30) -> Mesh:
    """The cubic mesh: each block's parents are the one below and the one to its left."""
    side = round(np.sqrt(n / block_size))
    return Mesh(side, [[k - side] * (k >= side) + [k - 1] * (k % side > 0) for k in range(side**2)])


def precision(mesh: Mesh, points: np.ndarray, phi: float) -> tuple[np.ndarray, float]:
    """The precision of w at unit variance, and its log determinant."""
    block, matrix, log_determinant = mesh.block_of(points), np.zeros((len(points),) * 2), 0.0
    for k in np.unique(block):
        own = np.flatnonzero(block == k)
        both = np.r_[np.flatnonzero(np.isin(block, mesh.parents[k])), own]
        factor = np.linalg.cholesky(np.exp(-phi * cdist(points[both], points[both])))
        rows = linalg.solve_triangular(factor.T, np.eye(len(both))[:, -len(own) :]).T
        matrix[np.ix_(both, both)] += rows.T @ rows
        log_determinant -= 2 * np.log(np.diag(factor)[-len(own) :]).sum()
    return matrix, log_determinant


class Given:
    """The posterior given phi. `columns` are the design's and then y; sites are sorted by block."""

    def __init__(self, mesh: Mesh, points: np.ndarray, columns: np.ndarray, phi: float) -> None:
        matrix, self._log_determinant = precision(mesh, points, phi)
        width = np.max(np.arange(len(points)) - np.argmax(matrix != 0, axis=1))
        self._bands = np.array([np.pad(matrix.diagonal(k), (k, 0)) for k in range(width, -1, -1)])
        self._columns, self._pulled = columns, matrix @ columns

    def _solve(self, ratio: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, float]:
        bands = ratio * self._bands
        bands[-1] += 1
        root = linalg.cholesky_banded(bands, check_finite=False)
        solved = linalg.cho_solve_banded((root, False), self._pulled, check_finite=False)
        gram_root = np.linalg.cholesky(self._columns.T @ solved)
        shape = 2 * SHAPE + (len(solved) - len(gram_root) + 1) / 2
        rate = SIGMA_SQ_RATE + TAU_SQ_RATE / ratio + gram_root[-1, -1] ** 2 / 2
        return root, solved, gram_root, shape, rate

    def log_density(self, log_ratio: float) -> float:
        """Of phi and log(tau_sq / sigma_sq), with w, beta and sigma_sq integrated out."""
        root, _, gram_root, shape, rate = self._solve(np.exp(log_ratio))
        determinants = np.log(root[-1]).sum() + np.log(np.diag(gram_root)[:-1]).sum()
        return self._log_determinant / 2 - determinants - shape * np.log(rate) - SHAPE * log_ratio

    def draw(self, ratio: float, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """sigma_sq, beta and w, the draws along their last axis."""
        root, solved, gram_root, shape, rate = self._solve(ratio)
        sigma_sq = rate / rng.gamma(shape, size=count)
        normal = np.sqrt(sigma_sq) * rng.standard_normal((len(gram_root) - 1, count))
        beta = linalg.solve_triangular(gram_root[:-1, :-1].T, gram_root[-1, :-1, None] + normal)
        mean = (self._columns - ratio * solved) @ np.vstack([-beta, np.ones(count)])
        noise = linalg.lapack.dtbtrs(root, rng.standard_normal(mean.shape))[0]
        return [sigma_sq, beta, mean + np.sqrt(ratio * sigma_sq) * noise]


def fit_and_predict(
    mesh: Mesh, train: pd.DataFrame, test: pd.DataFrame, draws: int = 1000
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Draws of the parameters, and the predictive mean and sd of y."""
    train = train.iloc[np.argsort(mesh.block_of(train[["sx", "sy"]].to_numpy()))]
    points, new = train[["sx", "sy"]].to_numpy(), test[["sx", "sy"]].to_numpy()
    columns, rng = np.c_[np.ones(len(train)), train[["x1", "y"]]], np.random.default_rng(0)
    edges = np.geomspace(*PHI_BOUNDS, 27)
    phis, middle = np.sqrt(edges[1:] * edges[:-1]), len(edges) // 2
    given = [Given(mesh, points, columns, phi) for phi in phis]
    # The data know sigma_sq * phi and tau_sq well, so the best ratio is in proportion to phi.
    best = optimize.minimize_scalar(
        lambda x: -given[middle].log_density(x), bounds=(-8, 2), options={"xatol": 0.03}
    ).x
    log_ratios = best + np.log(phis / phis[middle])[:, None] + np.linspace(-0.54, 0.54, 7)
    table = [list(map(at.log_density, row)) for at, row in zip(given, log_ratios, strict=True)]
    chances = special.softmax(np.array(table) + np.log(np.diff(edges))[:, None])
    counts = rng.multinomial(draws, chances.ravel()).reshape(chances.shape)
    parameters, means, variances = [], [], []
    for i in np.flatnonzero(counts.sum(axis=1)):
        weights, left = kriging(mesh, points, new, phis[i])
        for ratio, count in zip(np.exp(log_ratios[i]), counts[i], strict=True):
            if count:
                sigma_sq, beta, w = given[i].draw(ratio, count, rng)
                phi = rng.uniform(edges[i], edges[i + 1], count)
                parameters.append(np.c_[beta.T, sigma_sq, ratio * sigma_sq, phi])
                means.append(beta[0] + np.outer(test["x1"], beta[1]) + weights @ w)
                variances.append(np.outer(left + ratio, sigma_sq))
    means, variances = np.hstack(means), np.hstack(variances)
    names = ["Intercept", "x1", "sigma_sq", "tau_sq", "phi"]
    sd = np.sqrt(means.var(axis=1) + variances.mean(axis=1))
    return pd.DataFrame(np.vstack(parameters), columns=names), means.mean(axis=1), sd


def kriging(
    mesh: Mesh, points: np.ndarray, new: np.ndarray, phi: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each new site's weights on its block and that block's parents, and the variance left."""
    block, new_block = mesh.block_of(points), mesh.block_of(new)
    weights, left = np.zeros((len(new), len(points))), np.ones(len(new))
    for k in np.unique(new_block):
        rows, known = new_block == k, np.isin(block, [k, *mesh.parents[k]])
        among, between = (
            np.exp(-phi * cdist(points[known], p)) for p in (points[known], new[rows])
        )
        solved = np.linalg.solve(among, between)
        weights[np.ix_(rows, known)], left[rows] = solved.T, 1 - np.sum(solved * between, axis=0)
    return weights, left
