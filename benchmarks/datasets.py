"""The data that the benchmarks share: reference files from a folder, and simulated designs."""

from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import fft
from scipy.spatial.distance import cdist

import cnngp_jax as cn

TRUTH = {"Intercept": 1.0, "x1": 5.0, "sigma_sq": 1.0, "tau_sq": 0.1}

# The paper's priors: phi is uniform, and both variances are inverse gamma.
PHI_BOUNDS, SHAPE, SIGMA_SQ_RATE, TAU_SQ_RATE = (1, 30), 2, 1.0, 0.1


# What a data set needs beside its formula.
OPTIONS = {
    "pcod": {"family": "binomial"},
    "hemlock": {"family": "binomial"},
    "fia": {"family": "gaussian"},
    "pm10": {"time": "date"},
    "argo": {"time": "day", "lonlat": True},
}


def respond(x1: np.ndarray, w: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The paper's model, from standard normal noise and a field of variance one."""
    return TRUTH["Intercept"] + TRUTH["x1"] * x1 + w + np.sqrt(TRUTH["tau_sq"]) * noise


@cache
def elbow_leader(n: int, m: int) -> "cn.Leader":
    """As in the paper, the radius is chosen once for each size, on trial coordinates."""
    trial = cn.build_geometry(np.random.default_rng(0).random((n, 2)), m)
    return cn.Leader(trial.radius_curve().elbow)


def paper_priors() -> "cn.Priors":
    import numpyro.distributions as dist  # Late, so that a peer's run does not pay for it.

    return cn.Priors(
        phi=dist.Uniform(*PHI_BOUNDS),
        sigma_sq=dist.InverseGamma(SHAPE, SIGMA_SQ_RATE),
        tau_sq=dist.InverseGamma(SHAPE, TAU_SQ_RATE),
    )


def least_ess(fit: "cn.Fit") -> float:
    return float(fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None))


class Dataset(NamedTuple):
    formula: str
    coords: tuple[str, str]
    train: pd.DataFrame
    test: pd.DataFrame
    truth: str

    def fit(self, **options: Any) -> "cn.Fit":
        options = {"lonlat": False} | options  # The peers take satellite's degrees as planar.
        return cn.fit(self.formula, self.train, self.coords, progress=False, **options)


def simulate(points: np.ndarray, phi: float, rng: np.random.Generator) -> pd.DataFrame:
    """The paper's model, from the dense GP."""
    covariance = np.exp(-phi * cdist(points, points))
    w = np.linalg.cholesky(covariance) @ rng.standard_normal(len(points))
    x1, noise = rng.standard_normal((2, len(points)))
    y = respond(x1, w, noise)
    return pd.DataFrame({"sx": points[:, 0], "sy": points[:, 1], "x1": x1, "y": y, "holdout": 0})


@lru_cache(maxsize=2)
def amplitudes(sides: tuple[int, ...], phi: float) -> np.ndarray:
    """The root of the exponential kernel's spectrum on a torus, less any negative part."""
    rows, columns = (np.minimum(np.arange(side), side - np.arange(side)) for side in sides)
    return np.sqrt(fft.rfft2(np.exp(-phi * np.hypot(rows[:, None], columns))).real.clip(0))


def grid_field(
    shape: tuple[int, int], phi: float, rng: np.random.Generator, torus: int = 2
) -> np.ndarray:
    """An exponential field of variance one on cells of size one, by circulant embedding.

    The longer the range, the larger the `torus` must be, as a multiple of the grid.
    """
    sides = tuple(torus * size for size in shape)
    field = fft.irfft2(amplitudes(sides, phi) * fft.rfft2(rng.standard_normal(sides)), sides)
    return field[: shape[0], : shape[1]].copy()


def random_field(n: int, part: int) -> pd.DataFrame:
    """The paper's short-range model at n scattered sites. Parts 0 and 1 share the field only."""
    rng, side = np.random.default_rng(0), 1600 if n <= 1_280_000 else 3200
    w = grid_field((side, side), 11.51 / side, rng).ravel()
    cells = rng.permutation(side**2)[part::2][:n]
    (u, noise), (x, y) = np.random.default_rng(part + 1).normal(size=(2, n)), divmod(cells, side)
    z = respond(u, w[cells], noise)
    return pd.DataFrame({"x": x / side, "y": y / side, "u": u, "z": z})


def load(name: str, folder: Path) -> Dataset:
    rng = np.random.default_rng(0)
    if name == "satellite":
        table = pd.read_csv(folder / "satellite.csv.gz")
        masked = table["MaskTemp"].isna()
        test = table[masked & table["TrueTemp"].notna()]
        return Dataset("MaskTemp ~ Lon + Lat", ("Lon", "Lat"), table[~masked], test, "TrueTemp")
    model = ("y ~ x1", ("sx", "sy"))
    if name == "bcef":
        table, model = pd.read_csv(folder / "bcef.csv.gz"), ("FCH ~ PTC", ("x", "y"))
    elif name == "hemlock":
        table = pd.read_csv(folder / "hemlock.csv.gz")
        model = ("TSCA ~ MIN + MAX + SUP + WIP + AET + DEF", ("long", "lat"))
    elif name == "kola":
        table, model = pd.read_csv(folder / "kola.csv"), ("log_Sb ~ 1", ("x", "y"))
        table = table.assign(log_Sb=np.log(table["Sb"]), holdout=1 * (table.index % 5 == 0))
    elif name == "pcod":
        table, model = (
            pd.read_csv(folder / "pcod.csv"),
            ("present ~ depth_scaled + depth_scaled2", ("X", "Y")),
        )
    elif name == "fia":
        table, model = pd.read_csv(folder / "fia.csv.gz"), ("root_agb ~ tcc", ("x", "y"))
        table = table.assign(root_agb=np.sqrt(table["agb"]))
    elif name == "pm10":
        table, model = pd.read_csv(folder / "pm10.csv"), ("root_pm10 ~ alt", ("x", "y"))
        table = table.assign(root_pm10=np.sqrt(table["pm10"]), holdout=1 * (table.index % 5 == 0))
    elif name == "argo":
        table = pd.read_csv(folder / "argo.csv.gz")
        model = ("temp100 ~ lat + I(lat**2)", ("lon", "lat"))
    elif name == "meuse":
        table, model = pd.read_csv(folder / "meuse.csv"), ("log_zinc ~ sqrt(dist)", ("x", "y"))
        table = table.assign(log_zinc=np.log(table["zinc"]), holdout=1 * (table.index % 5 == 0))
    elif name == "clumped":
        centers = rng.random((50, 2))[rng.integers(0, 50, 5000)]
        table = simulate(centers + 0.02 * rng.standard_normal((5000, 2)), 11.51, rng)
    elif name == "grid":
        cells = np.indices((80, 80)).reshape(2, -1).T / 79
        table = simulate(cells[cdist(cells, rng.random((15, 2))).min(axis=1) > 0.075], 11.51, rng)
    else:
        table = pd.read_csv(folder / f"{name}.csv")
    held = table["holdout"] == 1
    return Dataset(*model, table[~held], table[held], model[0].split()[0])
