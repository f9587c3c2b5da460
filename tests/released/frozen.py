"""What a release is frozen as: a saved fit of each kind, checkpoints, and its public surface.

Run once for each release, with that release on the path: `python tests/released/frozen.py FOLDER`.
A folder that exists is never written again.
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
from cnngp_jax._sampling import runner

SHORT = {"neighbors": 4, "chains": 2, "warmup": 120, "draws": 20, "n_jobs": 1, "progress": False}
FEW_CLUSTERS = cn.Anchored(n_clusters=6)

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
}
# The iteration at which each is interrupted: in the warm-up, or among the draws.
CHECKPOINTS = {"anchored": 60, "negative_binomial": 170, "varying": 170, "response": 170}
CHECKPOINT_DRAWS = 100
FITTED_ROWS = 48


def fit(name, table, **options):
    formula, own, _ = MODELS[name]
    return cn.fit(formula, table[:FITTED_ROWS], **SHORT | own | options)


def predict(name, fitted, table):
    return fitted.predict(table[FITTED_ROWS:], joint=False, **MODELS[name][2])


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
    return pd.DataFrame(columns).round(5)


def _interrupt(name, table, path):
    def advance(programs, target, chain, start, *rest, original=runner.advance, **named):
        if start >= CHECKPOINTS[name]:
            raise KeyboardInterrupt
        return original(programs, target, chain, start, *rest, **named)

    with mock.patch.multiple(runner, advance=advance, _SHORTEST_ROUND=1e-6):
        try:
            fit(name, table, draws=CHECKPOINT_DRAWS, checkpoint=path)
        except KeyboardInterrupt:
            return
    raise AssertionError(f"{name} was not interrupted")


def freeze(folder):
    folder.mkdir()
    _simulate().to_csv(folder / "data.csv", index=False)
    table, fits, expected = pd.read_csv(folder / "data.csv"), {}, {}
    for name in MODELS:
        fits[name] = fitted = fit(name, table)
        fitted.save(folder / f"{name}.nc")
        expected[name] = {
            "summary": fitted.summary().to_dict("split"),
            "prediction": predict(name, fitted, table).to_frame().to_dict("split"),
            "clustering_cost": fitted.clustering_cost().to_dict(),
        }
        if name in CHECKPOINTS:
            _interrupt(name, table, folder / f"{name}.checkpoint")
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    lines = surface(fits["anchored"], fits["binomial"], table)
    (folder / "surface.txt").write_text("\n".join(sorted(lines)) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    freeze(Path(sys.argv[1]))
