"""The models beyond the plain one, on real data and against simulated truth.

python benchmarks/models.py DATA_FOLDER [hemlock satellite meuse coverage]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from datasets import load
from scipy.spatial.distance import cdist
from scipy.special import expit

import cnngp_jax as cn
from cnngp_jax._evaluate.scores import side_by_side


def show_scores(prediction: cn.Prediction, observed: pd.Series) -> None:
    scores = side_by_side(prediction.score(observed), prediction.baseline_score(observed))
    print(scores.round(4).to_string())


def hemlock(folder: Path) -> None:
    data = load("hemlock", folder)
    fit = data.fit(family="binomial")
    print(fit, fit.timings, sep="\n")
    print("slowest ESS per second:", fit.summary()["ess_bulk"].min() / fit.timings["sampling"])
    show_scores(fit.predict(data.test), data.test[data.truth])


def satellite(folder: Path) -> None:
    data, start = load("satellite", folder), time.perf_counter()
    priors = cn.Priors(phi=7, noise_ratio=1e-6)
    fit = data.fit(method="conjugate", priors=priors, clustering="exact")
    print(fit, f"fitted in {time.perf_counter() - start:.1f} s", sep="\n")
    show_scores(
        fit.predict(data.test, joint=False, neighbors=15, calibrate=False), data.test[data.truth]
    )


def meuse(folder: Path) -> None:
    """Zinc is hidden at a random half of the sites; lead is known at all."""
    table = pd.read_csv(folder / "meuse.csv")
    hidden = np.random.default_rng(0).permutation(len(table)) < len(table) // 2
    gappy = table.assign(zinc=table["zinc"].mask(hidden))
    for left in ("log(zinc)", "log(lead) + log(zinc)"):
        fit = cn.fit(f"{left} ~ sqrt(dist) + C(ffreq)", gappy, progress=False)
        print(fit)
        show_scores(fit.predict(table[hidden], response="zinc"), np.log(table["zinc"][hidden]))


def coverage(
    folder: Path, responses: tuple[str, ...] = ("hits", "count", "sloped", "second")
) -> None:
    """How often the 95% intervals of default-prior fits cover the truth and held-out values."""
    n, field = 120, {"sigma_sq": 1, "phi": 5}
    models = {
        "hits": ("hits", {"family": "binomial", "trials": 4}, {"Intercept": 0.5, "u": 0.7} | field),
        "count": ("count", {"family": "negative_binomial"}, {"u": 0.7, "dispersion": 5} | field),
        "sloped": (
            "sloped",
            {"varying": "u"},
            {"u": 0.7, "sigma_sq[u]": 0.3, "tau_sq": 0.2} | field,
        ),
        "second": (
            "first + second",
            {},
            {"u[second]": 1, "loading[second, first]": 0.8, "tau_sq[second]": 0.2, "phi[first]": 5},
        ),
    }
    for response in responses:
        left, options, truth = models[response]
        covered = []
        for seed in range(200 if response == "second" else 40):
            table = replicate(n + 30, np.random.default_rng(seed))
            fit = cn.fit(
                f"{left} ~ u",
                table[:n],
                neighbors=8,
                chains=1,
                draws=2000,
                seed=seed,
                progress=False,
                **options,
            )
            rows, values = fit.summary().loc[list(truth)], list(truth.values())
            inside = (rows["lower"] <= values) & (values <= rows["upper"])
            scores = fit.predict(table[n:], response=response).score(table[response][n:])
            covered.append(dict(inside) | {"held out": scores["coverage"]})
            if len(covered) % 40 == 0:
                shares = pd.DataFrame(covered).mean().round(3).to_dict()
                print(response, len(covered), shares, flush=True)


def replicate(n: int, rng: np.random.Generator) -> pd.DataFrame:
    points, u = rng.random((n, 2)), rng.standard_normal(n)
    w, other = (np.linalg.cholesky(np.exp(-5 * cdist(points, points))) @ rng.normal(size=(n, 2))).T
    signal, other, noise = 0.5 + 0.7 * u + w, np.sqrt(0.3) * other, rng.normal(0, 0.2**0.5, (2, n))
    return pd.DataFrame(points, columns=["x", "y"]).assign(
        u=u,
        hits=rng.binomial(4, expit(signal)),
        count=rng.negative_binomial(5, 5 / (5 + np.exp(signal))),
        sloped=signal + u * other + noise[0],
        first=signal + noise[0],
        second=u + 0.8 * w + other + noise[1],
    )


def main() -> None:
    cases = {case.__name__: case for case in (hemlock, satellite, meuse, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(cases))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.cases:
        print(f"\n{name}", flush=True)
        cases[name](arguments.data)


if __name__ == "__main__":
    main()
