"""Error, posterior shift and time against kappa, beside the unclustered NNGP and the dense GP.

    python benchmarks/approximation.py

Posteriors are by quadrature, with w and beta integrated out, so that no Monte Carlo error hides
a small shift. Anchors placed wrongly on purpose show which KL is worth a warning.
"""

import argparse
import timeit
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from datasets import SHAPE, SIGMA_SQ_RATE, TAU_SQ_RATE, simulate
from matplotlib.figure import Figure
from scipy import sparse, stats
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

import cnngp_jax as cn
from cnngp_jax._evaluate.checks import MAX_DIVERGENCE
from cnngp_jax._gp.sharing import factorize
from cnngp_jax.kernels import Exponential

N, M = 2000, 10
PHIS = np.geomspace(3, 30, 21)
RATIOS_PER_PHI = np.geomspace(0.002, 0.025, 17)
SIGMA_SQS = np.geomspace(0.3, 6, 200)
NAMES = ["sigma_sq", "tau_sq", "phi"]

# From phi to a function from tau_sq / sigma_sq to V^-1 @ columns and log |V|, at unit sigma_sq.
Solver = Callable[[float], Callable[[float], tuple[np.ndarray, float]]]


def quadrature(solver: Solver, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Posterior means, sds, and the 2.5%, 50% and 97.5% points of phi, under the paper's priors."""
    points, log_weights = [], []
    for phi in PHIS:
        solve = solver(phi)
        for ratio in RATIOS_PER_PHI * phi:
            solved, log_determinant = solve(ratio)
            pivots = np.diag(np.linalg.cholesky(columns.T @ solved))
            tau_sqs = ratio * SIGMA_SQS
            log_weights += [
                -(log_determinant + (N - 2) * np.log(SIGMA_SQS) + pivots[-1] ** 2 / SIGMA_SQS) / 2
                - np.log(pivots[:-1]).sum()
                + stats.invgamma.logpdf(SIGMA_SQS, SHAPE, scale=SIGMA_SQ_RATE)
                + stats.invgamma.logpdf(tau_sqs, SHAPE, scale=TAU_SQ_RATE)
                + np.log(SIGMA_SQS * tau_sqs * phi)
            ]
            points.append(np.column_stack([SIGMA_SQS, tau_sqs, np.full_like(SIGMA_SQS, phi)]))
    weights, values = np.exp(np.ravel(log_weights) - np.max(log_weights)), np.vstack(points)
    weights /= weights.sum()
    mean, of_phi = weights @ values, weights.reshape(len(PHIS), -1).sum(axis=1)
    quantiles = np.interp([0.025, 0.5, 0.975], np.cumsum(of_phi) - of_phi / 2, PHIS)
    return mean, np.sqrt(weights @ (values - mean) ** 2), quantiles


def sparse_solver(geometry: cn.Geometry, columns: np.ndarray) -> Solver:
    graph, factor = geometry._graph, jax.jit(factorize)
    identity, by_slot = sparse.eye_array(N), columns[graph.site_of_slot]

    def at_phi(phi: float) -> Callable[[float], tuple[np.ndarray, float]]:
        factors = jax.device_get(factor(geometry._sharing, Exponential(phi=phi)))
        pattern = (factors.weights.ravel(), graph.neighbors.ravel(), np.arange(N + 1) * M)
        root = sparse.diags_array(factors.inverse_sd) @ (
            identity - sparse.csr_array(pattern, (N, N))
        )
        precision = root.T @ root

        def at_ratio(ratio: float) -> tuple[np.ndarray, float]:
            matrix = (ratio * precision + identity).tocsc()
            lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            log_determinant = np.log(lu.U.diagonal()).sum() - 2 * factors.log_determinant
            return lu.solve(precision @ by_slot)[graph.slot_of_site], log_determinant

        return at_ratio

    return at_phi


def dense_solver(distances: np.ndarray, columns: np.ndarray) -> Solver:
    def at_phi(phi: float) -> Callable[[float], tuple[np.ndarray, float]]:
        values, vectors = np.linalg.eigh(np.exp(-phi * distances))
        rotated = vectors.T @ columns
        return lambda ratio: (
            vectors @ (rotated / (values + ratio)[:, None]),
            np.log(values + ratio).sum(),
        )

    return at_phi


def milliseconds(function: Callable[[], object]) -> float:
    return 1e3 * min(timeit.repeat(lambda: jax.block_until_ready(function()), number=1, repeat=9))


def measure() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    points = rng.random((N, 2))
    table = simulate(points, 11.51, rng)
    columns, w = np.column_stack([np.ones(N), table["x1"], table["y"]]), rng.standard_normal(N)
    exact = cn.build_geometry(points, M)
    mean, sd, phis = quadrature(sparse_solver(exact, columns), columns)
    clusterings = [("NNGP", cn.Exact())]
    clusterings += [("Leader", cn.Leader(radius)) for radius in (8, 3, 1.2, 0.5, 0.25)]
    for label, factors, counts in (
        ("Anchored", [1], (1, 5, 25, 125, 600)),
        ("Anchored, anchor off", [1 / 4, 1 / 2, 2, 4], (5, 125)),
    ):
        anchors = [Exponential(phi=factor * phis[1]) for factor in factors]
        clusterings += [(label, cn.Anchored(a, n_clusters=k)) for a in anchors for k in counts]

    def shifts(solver: Solver) -> dict[str, float]:
        shift = (quadrature(solver, columns)[0] - mean) / sd
        return dict(zip(NAMES, shift, strict=True)) | {"shift": np.abs(shift).max()}

    rows = []
    for method, clustering in clusterings:
        geometry = cn.build_geometry(points, M, clustering=clustering)
        prior = cn.CNNGP(jax.device_put(geometry), Exponential(phi=10.0), validate_args=False)
        row = {"method": method, "kappa": geometry.n_clusters}
        row["kl"] = max(geometry.kl_divergence(Exponential(phi=phi)) for phi in phis)
        row["ms"] = milliseconds(lambda prior=prior: prior.log_prob(w))
        rows.append(row | shifts(sparse_solver(geometry, columns)))
    distances = cdist(points, points)
    ms = milliseconds(lambda: np.linalg.cholesky(np.exp(-10 * distances)))
    rows.append({"method": "dense GP", "ms": ms} | shifts(dense_solver(distances, columns)))
    return pd.DataFrame(rows)


def plot(results: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(10, 7), layout="constrained")
    labels = {
        "kappa": "clusters",
        "kl": "KL from the NNGP (nats)",
        "shift": "largest shift of a mean (sds)",
        "ms": "one log density (ms)",
    }
    panels = (("kappa", "kl"), ("kappa", "shift"), ("kappa", "ms"), ("kl", "shift"))
    for axes, (x, y) in zip(figure.subplots(2, 2).flat, panels, strict=True):
        for color, (method, rows) in enumerate(results.groupby("method")):
            style = {"color": f"C{color}", "label": method}
            if method in ("NNGP", "dense GP"):
                if x == "kappa" and rows[y].item() > 0:
                    axes.axhline(rows[y].item(), linestyle="--", **style)
            elif x == "kl" or "off" not in method:
                axes.plot(rows[x], rows[y], "o" if x == "kl" else "o-", **style)
        axes.set(xlabel=labels[x], ylabel=labels[y], xscale="log", yscale="log")
        axes.legend()
    axes.axvline(MAX_DIVERGENCE, color="gray", linestyle=":")
    axes.axhline(0.25, color="gray", linestyle=":")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    with jax.enable_x64(True):
        results = measure()
    print(results.to_string(float_format="{:.3g}".format))
    results.to_csv(out / "approximation.csv", index=False)
    plot(results).savefig(out / "approximation.png", dpi=90)


if __name__ == "__main__":
    main()
