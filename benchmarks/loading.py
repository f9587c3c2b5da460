"""How often does the exact posterior cover the loading, in the replicates of `models.py coverage`?

    python benchmarks/loading.py

It samples the dense GP's posterior under the default priors by plain Metropolis, with w and beta
integrated out, and so shares no sampler or approximation with the package.
"""

import numpy as np
import pandas as pd
from models import replicate
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from cnngp_jax._gp.sites import close_spacing, diameter

N, LOADING = 120, 0.8


def covers(table: pd.DataFrame, rng: np.random.Generator) -> bool:
    points, responses = table[["x", "y"]].to_numpy(), table[["first", "second"]].to_numpy()
    distances, design, eye = cdist(points, points), np.c_[np.ones(N), table["u"]], np.eye(N)
    v = np.linalg.lstsq(design, responses)[1] / (N - 2)
    low, high = np.log([0.3 / diameter(points), 3 / close_spacing(points)])
    columns = np.c_[block_diag(design, design), responses.T.ravel()]

    def log_density(point: np.ndarray) -> float:
        """Of both log sigma_sq, both log phi, both tau, and the loading."""
        if not low < point[2:4].min() <= point[2:4].max() < high:
            return -np.inf
        sigma_sq, tau_sq, loading = np.exp(point[:2]), point[4:6] ** 2, point[6]
        first, second = (sigma_sq[k] * np.exp(-np.exp(point[2 + k]) * distances) for k in (0, 1))
        second += loading**2 * first + tau_sq[1] * eye
        blocks = [[first + tau_sq[0] * eye, loading * first], [loading * first, second]]
        root = cholesky(np.block(blocks), lower=True, check_finite=False)
        white = solve_triangular(root, columns, lower=True, check_finite=False)
        pivots = np.diag(np.linalg.cholesky(white.T @ white))
        prior = np.sum(point[:2] / 2 - np.sqrt(sigma_sq / v) - tau_sq / v / 2)
        prior -= (loading / 2.5) ** 2 * v[0] / v[1] / 2
        return prior - np.log(np.r_[np.diag(root), pivots[:-1]]).sum() - pivots[-1] ** 2 / 2

    point = np.array([0, -1, 1.6, 1.6, 0.45, 0.45, LOADING])
    steps, path = np.diag([0.2, 0.3, 0.25, 0.6, 0.04, 0.04, 0.1]), []
    current = log_density(point)
    for iteration in range(1, 8001):
        proposal = point + steps @ rng.standard_normal(7)
        if np.log(rng.random()) < (proposed := log_density(proposal)) - current:
            point, current = proposal, proposed
        path.append(point)
        if iteration in (800, 2000):
            draws = np.array(path[200:])
            # Only a close call needs a long chain.
            if abs(np.mean(draws[:, 6] < LOADING) - 0.5) < (0.33 if iteration == 800 else 0.42):
                return True
            steps = 0.8 * np.linalg.cholesky(np.cov(draws.T))
    return bool(abs(np.mean(np.array(path[2000:])[:, 6] < LOADING) - 0.5) < 0.475)


if __name__ == "__main__":
    covered = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        covered.append(covers(replicate(N + 30, rng)[:N], rng))
        if len(covered) % 40 == 0:
            print(f"{sum(covered)} of {len(covered)}", flush=True)
