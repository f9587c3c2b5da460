"""What a release is frozen as: a saved fit of each kind, checkpoints, and its public surface.

Run once for each release, with that release on the path: `python tests/released/frozen.py FOLDER`.
Names of models may follow, to freeze only those. A folder that exists is never written again.
"""

import inspect
import json
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import cnngp_jax as cn
from cnngp_jax._cli.main import main
from cnngp_jax._infer import runner

SHORT = {"neighbors": 4, "chains": 2, "warmup": 120, "draws": 20, "n_jobs": 1, "progress": False}
FEW_CLUSTERS = cn.Anchored(n_clusters=6)
RASTERS = ("ndvi", "cover")
OWN = cn.Family(lambda eta, tau: dist.Laplace(eta, tau), {"tau": dist.HalfNormal(1)})

# The formula, the options of `fit`, and those of `predict`.
MODELS = {
    "anchored": ("z ~ u", {"clustering": FEW_CLUSTERS}, {}),
    "leader": ("log(mass) ~ u", {"clustering": "leader"}, {"back_transform": True}),
    "exact": (
        "z ~ bs(u, df=4) + soil + C(zone) + scale(v) + poly(area, 2)",
        {"clustering": "exact", "priors": cn.Priors(phi=dist.Uniform(1, 30), tau_sq=0.2)},
        {},
    ),
    "response": ("z ~ u", {"kernel": "matern32", "clustering": FEW_CLUSTERS}, {}),
    "conjugate": ("z ~ u", {"method": "conjugate", "crs": "EPSG:28992"}, {}),
    "readings": (
        "z ~ day + burnt + wet + I((u > 0) + (v > 0))",
        {"method": "conjugate"},
        {},
    ),
    "binomial": ("hits ~ u", {"family": "binomial", "trials": "tries"}, {}),
    "negative_binomial": ("count ~ u", {"family": "negative_binomial", "offset": "log(area)"}, {}),
    "varying": ("z ~ u", {"varying": ["u"]}, {"target": "u"}),
    "responses": ("z + second ~ u", {}, {"response": "second"}),
    "lonlat": ("z ~ u", {"coords": ("lon", "lat"), "lonlat": True}, {}),
    "axes": ("z ~ u", {"anisotropy": "axes", "clustering": FEW_CLUSTERS}, {}),
    "rotated": ("z ~ u", {"anisotropy": "rotated"}, {}),
    "sum": ("z ~ u", {"kernel": "exponential + matern"}, {}),
    "poisson": ("count ~ u", {"family": "poisson", "offset": "log(area)"}, {}),
    "gamma": ("mass ~ u", {"family": "gamma"}, {}),
    "beta": ("share ~ u", {"family": "beta"}, {}),
    "student_t": ("z ~ u", {"family": "student_t"}, {}),
    "time": ("z ~ u + C(year)", {"time": "year"}, {}),
    "dated": ("count ~ u", {"time": "day", "family": "negative_binomial"}, {}),
    "hurdle": ("sqrt(catch) ~ u", {"hurdle": "~ v"}, {}),
    "hurdle_counts": ("count ~ u", {"hurdle": True, "family": "poisson"}, {}),
    "hurdle_time": ("catch ~ u", {"hurdle": True, "family": "gamma", "time": "year"}, {}),
    "groups": ("z ~ u + (1 | soil/zone)", {}, {}),
    "noise": ("z ~ u", {"noise": "~ v", "noise_sd": "error"}, {}),
    "nonstationary": ("z ~ u", {"nonstationary": True}, {}),
    "least_squares": ("z ~ u", {"trend": "least_squares"}, {}),
    "rasters": (
        "z ~ ndvi + focal(ndvi, 0.2) + C(cover)",
        {"covariates": RASTERS, "crs": "EPSG:28992"},
        {"covariates": RASTERS},
    ),
    "transformed_raster": (
        "z ~ log(ndvi)",
        {"covariates": RASTERS[:1], "crs": "EPSG:28992", "method": "conjugate"},
        {"covariates": RASTERS[:1]},
    ),
    "planar_degrees": ("z ~ u", {"coords": ("lon", "lat"), "method": "conjugate"}, {}),
    "height": (
        "z ~ u",
        {"coords": ("lon", "lat", "elevation_m"), "lonlat": True, "method": "conjugate"},
        {},
    ),
    "compact_dates": ("z ~ date", {"method": "conjugate"}, {}),
    "tweedie": ("catch ~ s(u, k=5)", {"family": "tweedie", "method": "laplace"}, {}),
    "ordinal": ("tries ~ u", {"family": "ordinal", "link": "probit", "method": "laplace"}, {}),
    "limits": ("z ~ u + (1 + v | soil)", {"below": "wet", "weights": "share"}, {}),
    "factors": ("z + second + mass ~ u", {"factors": 1}, {"response": "second"}),
    "effort": ("catch ~ u", {"hurdle": True, "family": "gamma", "offset": "log(area)"}, {}),
    "own": ("z ~ u", {"family": OWN}, {}),
}
# The iteration at which each is interrupted: in the warm-up, or among the draws.
CHECKPOINTS = {
    **dict.fromkeys(("anchored", "binomial", "groups", "hurdle_time"), 60),
    **dict.fromkeys(("negative_binomial", "varying", "response", "time", "hurdle"), 170),
    **dict.fromkeys(("noise", "nonstationary", "responses"), 170),
}
CHECKPOINT_DRAWS = 100
FITTED_ROWS = 48


def read(folder):
    return pd.read_csv(folder / "data.csv")


def fit(name, folder, **options):
    formula, own, _ = MODELS[name]
    return cn.fit(formula, read(folder)[:FITTED_ROWS], **SHORT | _in(folder, own) | options)


def predict(name, fitted, folder):
    return fitted.predict(read(folder)[FITTED_ROWS:], joint=False, **_in(folder, MODELS[name][2]))


def _in(folder, options):
    rasters = {name: folder / f"{name}.tif" for name in options.get("covariates", ())}
    return options | {"covariates": rasters} if rasters else options


def surface(fitted, counts, table):
    """Every public name, argument, default, flag and result column, one a line."""
    lines = set()
    for module in (cn, cn.kernels, cn.plots):
        for name in module.__all__:
            lines |= _members(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in main.commands.items():
        for parameter in command.params:
            choices = getattr(parameter.type, "choices", ())
            lines |= {f"cnngp {name} {flag}" for flag in parameter.opts + parameter.secondary_opts}
            lines |= {f"cnngp {name} {parameter.opts[0]} {choice}" for choice in choices}
    new = table[FITTED_ROWS:]
    prediction = fitted.predict(new)
    validation = cn.cross_validate("z ~ u", table, folds=2, hexagons=4, method="conjugate", **SHORT)
    arviz = fitted.to_arviz(log_likelihood=True)
    results = {
        "summary": fitted.summary().columns,
        "clustering_cost": fitted.clustering_cost().index,
        "waic": fitted.waic().index,
        "timings": fitted.timings,
        "to_frame": prediction.to_frame(quantiles=[0.1], above=[2]).columns,
        "aggregate": prediction.aggregate(new["soil"]).columns,
        "score": counts.predict(new).score(new["hits"]).index,
        "baseline_score": prediction.baseline_score(new["z"]).index,
        "scores": [*validation.scores.index, *validation.scores.columns],
        "predictions": validation.predictions.columns,
        "radius_curve": fitted.geometry.radius_curve()._fields,
    }
    for group in ("posterior", "sample_stats", "observed_data", "log_likelihood"):
        results[group] = arviz[group].data_vars
    return lines | {f"{name} gives {item}" for name, items in results.items() for item in items}


def _members(path, value):
    lines = {path} | _arguments(path, value)
    ours = [kind for kind in getattr(value, "__mro__", ()) if "cnngp_jax" in kind.__module__]
    for kind in ours:
        for name in {*vars(kind), *vars(kind).get("__annotations__", ())}:
            if not name.startswith("_"):
                member = getattr(value, name, None)
                own = _arguments(f"{path}.{name}", member) if inspect.isfunction(member) else set()
                lines |= {f"{path}.{name}"} | own
    return lines


def _arguments(path, function):
    made_by_us = function in (cn.Fit, cn.Prediction, cn.Geometry, cn.CrossValidation)
    if made_by_us or not callable(function) or path.endswith(("Notice", "Warning")):
        return set()
    lines = set()
    for position, (name, each) in enumerate(inspect.signature(function).parameters.items()):
        lines.add(f"{path}({name})")
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            lines.add(f"{path}({name} at {position})")
        if isinstance(each.default, int | float | str | tuple | None):
            lines.add(f"{path}({name}={each.default!r})")
    return lines


def _simulate(n=56):
    rng = np.random.default_rng(2)
    x, y, u, v = *rng.random((2, n)), *rng.standard_normal((2, n))
    w, rows = np.sin(5 * x) * np.cos(4 * y), np.arange(n)
    z, area, tries = 1 + 2 * u + w + 0.4 * rng.standard_normal(n), 1 + rng.random(n), 1 + rows % 7
    columns = {"x": x, "y": y, "lon": 179.5 + x, "lat": 60 + y, "u": u, "v": v, "area": area}
    columns |= {"z": z, "mass": np.exp(z / 4), "second": w - u + 0.3 * rng.standard_normal(n)}
    columns |= {"tries": tries, "hits": rng.binomial(tries, 1 / (1 + np.exp(-u - w)))}
    columns |= {"count": rng.poisson(area * np.exp(1 + u / 2 + w)), "zone": rows % 2 + 41}
    columns |= {"soil": np.resize(["clay", "peat", "sand"], n), "wet": rows % 5 < 2}
    columns |= {"day": [f"2020-03-0{1 + row // 2 % 4}" for row in rows]}
    columns |= {"burnt": np.where(rows % 7 < 3, "yes", "no")}
    columns |= {"share": 1 / (1 + np.exp(-z / 3)), "year": 2018 + rows % 3 * 2}
    columns |= {"catch": np.exp(z / 4) * (v + w > -0.3), "error": 0.1 + 0.2 * rng.random(n)}
    columns |= {"elevation_m": 900 + 40 * v, "date": 20211225 + rows % 7 + rows % 2 * 8876}
    return pd.DataFrame(columns).round(5)


def _write_rasters(folder, side=12):
    import rasterio

    rng = np.random.default_rng(3)
    layout = {"height": side, "width": side, "count": 1, "dtype": "float32", "crs": "EPSG:28992"}
    layout["transform"] = rasterio.Affine(0.1, 0, -0.1, 0, -0.1, 1.1)
    images = rng.uniform(0.2, 0.9, (side, side)), rng.choice([11, 41], (side, side))
    for name, image in zip(RASTERS, images, strict=True):
        with rasterio.open(folder / f"{name}.tif", "w", driver="GTiff", **layout) as file:
            file.write(image.astype("float32"), 1)


def _interrupt(name, folder, path):
    def advance(programs, target, chain, start, *rest, original=runner.advance, **named):
        # One hurdle stops in its second part, which has a file of its own.
        if start >= CHECKPOINTS[name] and (name != "hurdle" or Path(f"{path}.presence").exists()):
            raise KeyboardInterrupt
        return original(programs, target, chain, start, *rest, **named)

    with mock.patch.multiple(runner, advance=advance, _SHORTEST_ROUND=1e-6):
        try:
            fit(name, folder, draws=CHECKPOINT_DRAWS, checkpoint=path)
        except KeyboardInterrupt:
            return
    raise AssertionError(f"{name} was not interrupted")


def freeze(folder, names):
    folder.mkdir()
    _simulate().to_csv(folder / "data.csv", index=False)
    _write_rasters(folder)
    fits, expected = {}, {}
    for name in names:
        fits[name] = fitted = fit(name, folder)
        fitted.save(folder / f"{name}.nc")
        expected[name] = {
            "summary": fitted.summary().to_dict("split"),
            "prediction": predict(name, fitted, folder).to_frame().to_dict("split"),
            "clustering_cost": fitted.clustering_cost().to_dict(),
        }
        if name in CHECKPOINTS:
            _interrupt(name, folder, folder / f"{name}.checkpoint")
    fits["anchored"].geometry.save(folder / "geometry.npz")
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    lines = surface(fits["anchored"], fits["binomial"], read(folder))
    (folder / "surface.txt").write_text("\n".join(sorted(lines)) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    freeze(Path(sys.argv[1]), sys.argv[2:] or MODELS)
