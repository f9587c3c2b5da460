"""The simulation study of Crisp, Finley and Taylor-Rodriguez. Stop it at any time, and it resumes.

    python benchmarks/study.py [--neighbors 10 20 30] [--sizes 2500 10000] [--replicates 30]

Each fit leaves one small file. The tables and plots are of all the files so far.
"""

import argparse
import json
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import rivals
from datasets import Dataset, elbow_leader, grid_field, least_ess, paper_priors, respond
from joblib import Parallel, delayed
from scipy import stats
from scipy.special import logsumexp
from study_report import report

import cnngp_jax as cn
from cnngp_jax._evaluate.scores import score
from cnngp_jax._io.atomic import replacing
from cnngp_jax._model.families.marginals import NormalMarginals

PHIS = (2.88, 11.51)
OURS, RIVALS = ("NNGP", "cNNGP", "anchored"), ("blockNNGP", "meshed GP")
LATTICE = 1000


def replicate(n: int, phi: float, number: int) -> Dataset:
    """Uniform sites, a fifth of them in held-out hexagons.

    They are cells of a fine lattice, on which the FFT gives the dense GP at once. Each part has
    exactly its share of them, so that all replicates use one compiled program.
    """
    rng = np.random.default_rng([n, int(phi), number])
    cells = rng.choice(LATTICE**2, int(1.2 * n), replace=False)
    w = grid_field((LATTICE, LATTICE), phi / LATTICE, rng, torus=4).ravel()[cells]
    x1, noise = rng.standard_normal((2, len(cells)))
    y = respond(x1, w, noise)
    sx, sy = (np.array(divmod(cells, LATTICE)) + 0.5) / LATTICE
    table = pd.DataFrame({"sx": sx, "sy": sy, "x1": x1, "y": y})
    train, test = next(cn.HexagonalKFold(5, hexagons=20, random_state=number).split(table))
    parts = table.iloc[train[: n - n // 5]], table.iloc[test[: n // 5]]
    return Dataset("y ~ x1", ("sx", "sy"), *parts, "y")


def measure(data: Dataset, method: str, n: int, m: int, seed: int) -> dict[str, float]:
    observed = data.test["y"].to_numpy()
    if method in RIVALS:
        mesh = rivals.block_nngp() if method == "blockNNGP" else rivals.meshed_gp(len(data.train))
        draws, mean, sd = rivals.fit_and_predict(mesh, data.train, data.test)
        bounds = {"lower": draws.quantile(0.025), "upper": draws.quantile(0.975)}
        summary = pd.DataFrame({"mean": draws.mean()} | bounds)
        row = score(NormalMarginals(mean, sd), observed).to_dict()
    else:
        clustering = (
            elbow_leader(n - n // 5, m) if method == "cNNGP" else method.replace("NNGP", "exact")
        )
        options = {"chains": 1, "warmup": 150, "draws": 500, "min_ess": 100, "max_draws": 4000}
        fit = data.fit(
            neighbors=m, clustering=clustering, priors=paper_priors(), seed=seed, **options
        )
        summary = fit.summary()
        # As the paper predicts, and not by our joint method.
        prediction = fit.predict(
            data.test, joint=False, neighbors=m, draws=200, calibrate=False, progress=False
        )
        row = prediction.score(observed).to_dict() | {
            "seconds": sum(fit.timings.values()) - fit.timings["compile"],
            "waic": waic_given_w(fit, data.train),
            "clusters": fit.geometry.n_clusters,
            "ess": least_ess(fit),
        }
    estimates = summary[["mean", "lower", "upper"]].stack()
    return row | {f"{name} {part}": value for (name, part), value in estimates.items()}


def waic_given_w(fit: cn.Fit, train: pd.DataFrame) -> float:
    """The paper's WAIC. `Fit.waic` integrates each site's own w out instead."""
    draws = fit.to_arviz(log_likelihood=True)["posterior"].isel(chain=0)
    beta, w, tau_sq = (draws[name].to_numpy() for name in ("beta", "w", "tau_sq"))
    mean = beta[:, :1] + np.outer(beta[:, 1], train["x1"]) + w
    terms = stats.norm.logpdf(train["y"], mean, np.sqrt(tau_sq)[:, None])
    return -2 * float(np.sum(logsumexp(terms, axis=0, b=1 / len(terms)) - terms.var(axis=0)))


def run(folder: Path, n: int, phi: float, number: int, cases: list[tuple[str, int]]) -> None:
    warnings.simplefilter("ignore", UserWarning)
    data = None
    for method, m in cases:
        path = folder / f"{n}-{phi}-{number}-{m}-{method}.json"
        if not path.exists():
            data = data or replicate(n, phi, number)
            row = {"n": n, "phi": phi, "replicate": number, "m": m, "method": method}
            with replacing(path) as scratch:
                scratch.write_text(json.dumps(row | measure(data, method, n, m, number)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2500, 10_000])
    parser.add_argument("--neighbors", type=int, nargs="+", default=[10, 20, 30])
    parser.add_argument("--methods", nargs="+", choices=OURS + RIVALS, default=OURS + RIVALS)
    parser.add_argument("--replicates", type=int, default=30, help="0 only reports")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results/study")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    stages = [
        (n, [(method, m) for method in arguments.methods if method in OURS])
        for m, n in product(arguments.neighbors, arguments.sizes)
    ]
    if 2500 in arguments.sizes:
        stages.append((2500, [(method, 0) for method in arguments.methods if method in RIVALS]))
    Parallel(arguments.jobs, verbose=1)(
        delayed(run)(arguments.out, n, phi, number, cases)
        for (n, cases), number, phi in product(stages, range(arguments.replicates), PHIS)
    )
    rows = [json.loads(path.read_text()) for path in sorted(arguments.out.glob("[0-9]*.json"))]
    report(pd.DataFrame(rows), arguments.out)


if __name__ == "__main__":
    main()
