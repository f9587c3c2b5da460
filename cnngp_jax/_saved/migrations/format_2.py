"""From format 2 to format 3. It named classes, and held each process's parameters as a vector."""

import ast
from collections import ChainMap
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import numpyro.distributions as dist

from cnngp_jax._data.columns.column_types import ColumnType, Role, decide_types, merge_roles
from cnngp_jax._data.formulas.corners import corners_in
from cnngp_jax._data.formulas.expressions import column_name
from cnngp_jax._data.formulas.parsing import with_stand_ins
from cnngp_jax._data.places.space import coordinate_names
from cnngp_jax._model.model import Model
from cnngp_jax._model.observations import kept_roles, used_columns
from cnngp_jax._model.parameters import labelled, prior
from cnngp_jax._options import ModelOptions
from cnngp_jax._parts.settling import Options, Settling
from cnngp_jax._parts.specifying import Specified, model_of
from cnngp_jax._runtime.types import Floats
from cnngp_jax._saved.description import Arrays, Json, Readable, restore

_WORDS = {
    **{
        name: name.lower()
        for name in ("Exponential", "Matern", "Spherical", "Sum", "Anchored", "Leader", "Exact")
    },
    **{
        "SquaredExponential": "squared exponential",
        "Noisy": "with noise",
        "SpaceTime": "space-time",
    },
}
# Of a noise formula's coefficients, for one sd of their covariate.
_NOISE_SD = 1.5


def in_words(old: Json) -> Json:
    """Kernels and clusterings get their words, and all other classes become dictionaries."""
    if isinstance(old, list):
        return list(map(in_words, old))
    if not isinstance(old, dict):
        return "binary variance" if isinstance(old, str) and old == "BinaryVariance" else old
    new = {name: in_words(item) for name, item in old.items() if name != "kind"}
    kind = old.get("kind")
    if kind == "UnsavedPrior":
        return {"prior": old["name"]}
    # Only a kernel, the user's own included, has an angle.
    return (
        {"is": _WORDS.get(kind, kind)} | new if kind in _WORDS or (kind and "angle" in old) else new
    )


def fit(old: Json, arrays: Readable, first: dict[str, float]) -> tuple[Json, Readable]:
    model, priors = (
        old["model"] | {"formula": old["formula"]},
        restore(in_words(old["priors"]), arrays),
    )
    columns = {each["name"]: f"covariate_{number}" for number, each in enumerate(old["covariates"])}
    known: Arrays = {"trials": arrays["trials"]} if model["family"] == "binomial" else {}
    if model.get("noise_sd"):
        known["known_variance"] = np.nan_to_num(arrays[columns[model["noise_sd"]]] ** 2.0, posinf=0)
    if old["first_release"]:
        truths = [name for name, array in columns.items() if arrays[array].dtype == bool]
        model["formula"] = with_logical_sums(model["formula"], truths)
    whitening = next(
        (each["transform"] for each in priors.get("components", ()) if "transform" in each), None
    )
    new = checkpoint(old, arrays, _priors(priors, first), whitening)
    new |= {"model": model | {"noise_trend": False}, "known": list(known), "marks": []}
    return new, ChainMap(
        {f"known_{name}": each for name, each in known.items()}, cast(Arrays, arrays)
    )


def checkpoint(old: Json, arrays: Readable, priors: Json, whitening: Floats | None) -> Json:
    """`priors` are of format 3. A noise formula's coefficients were held over their `whitening`."""
    continuation = restore(in_words(old["continuation"]), arrays)
    run, named = continuation["run"], partial(_named, priors, whitening)
    chains = [
        {
            **{name: chain["position"][name] for name in ("w", "beta", "effects")},
            "seed": chain["seed"],
            "parameters": named(chain["position"]),
            "moments": [(each["mean"], each["variance"]) for each in chain["w_moments"]],
        }
        for chain in run["chains"]
    ]
    if trace := run["trace"]:
        values = named(trace["draws"])
        values = {row["name"]: values[row["name"]] for row in priors["parameters"]}
        trace = trace | {"beta": trace["draws"]["beta"], "parameters": values}
    run |= {"chains": chains, "trace": trace, "checks": continuation["checks"], "tuning": None}
    return old | {"geometries": in_words(old["geometries"]), "priors": priors, "run": run}


def _priors(old: Json, first: dict[str, float]) -> Json:
    """`first` has every parameter, in the summary's order."""
    labels = [name.removeprefix("sigma_sq") for name in first if name.startswith("sigma_sq")]
    laws, processes, units = dict[str, Json](), [], dict[str, float]()
    for own, label in zip(old["covariances"], labels, strict=False):
        laws |= labelled(own["priors"] | {"sigma_sq": own["variance_prior"]}, label)
        lags = own["distinctness"] and (
            own["distinctness"]["near_lags"],
            own["distinctness"]["usual_lag"],
        )
        processes.append(own | {"label": label, "lags": lags})
    for g, own in enumerate(old["family_priors"]):
        laws |= labelled(own, labels[g])
        for k in range(g):
            name, sd = _loading(labels, g, k), float(old["loading_precision"][g, k]) ** -0.5
            laws[name], units[name] = prior(dist.Normal, 0, sd), sd / 2.5
    for own in old.get("components", ()):
        if "variance_prior" in own:
            laws[own["name"]] = own["variance_prior"]
        for j, name in enumerate(own.get("names", ())):
            units[name] = 1 / float(np.linalg.norm(np.linalg.inv(own["transform"])[:, j]))
            laws[name] = prior(dist.Normal, 0, _NOISE_SD * units[name])

    def scale(name: str) -> str:
        bare = name.partition("[")[0]
        real = name in units or bare.endswith("angle")
        return (
            "real" if real else "derived" if bare in ("sigma_spread", "tau_spread") else "positive"
        )

    parameters = [
        {
            "name": name,
            "law": laws.get(name),
            "guess": value,
            "scale": scale(name),
            "unit": units.get(name, 1.0),
        }
        for name, value in first.items()
    ]
    beta = {
        "mean": old["beta_mean"],
        "precision": old["beta_precision"],
        "runaway": old.get("runaway"),
    }
    return {"parameters": parameters, "processes": processes, "beta": beta}


def _loading(labels: list[str], g: int, k: int) -> str:
    return f"loading{labels[g][:-1]}, {labels[k][1:]}"


def _named(priors: Json, whitening: Floats | None, old: Json) -> dict[str, Floats]:
    """Of one position, or of all draws."""
    rows, labels = (
        {row["name"]: row for row in priors["parameters"]},
        [own["label"] for own in priors["processes"]],
    )
    values = {name: row["guess"] + 0 * old["sigma_sq"][0] for name, row in rows.items()}
    for own, theta, sigma_sq in zip(
        priors["processes"], old["theta"], old["sigma_sq"], strict=True
    ):
        names, label = list(own["kernel"]._parameters())[1:], own["label"]
        sampled = sorted(
            n for n in names if n == "noise_ratio" or rows[n + label]["law"] is not None
        )
        free = dict(zip(sampled, np.moveaxis(theta, -1, 0), strict=True))
        for angle, middle in own["turns"].items():
            first, second = (angle.replace("angle", name) for name in ("phi_1", "phi_2"))
            across, mean, along = free[angle], free[first], free[second]
            sign = np.where(along < 0, -1, 1)
            half, turn = sign * (along**2 + across**2), np.arctan2(sign * across, sign * along) / 2
            free |= {angle: middle + turn, first: mean - half, second: mean + half}
        found = {
            n: x if n.endswith("angle") else np.exp(x)
            for n, x in free.items()
            if n != "noise_ratio"
        }
        values |= labelled(found | {"sigma_sq": sigma_sq}, label)
    for g, own in enumerate(old["family_parameters"]):
        values |= labelled(own, labels[g]) | {
            _loading(labels, g, k): old["loadings"][..., g, k] for k in range(g)
        }
    # The components: groups, then any noise formula, then any variance surfaces.
    scalars = iter(old.get("scalars", ()))
    values |= {name: next(scalars)[..., 0] for name in rows if name.startswith("sigma_sq[1|")}
    if whitening is not None:
        coefficients = np.moveaxis(next(scalars) @ whitening.T, -1, 0)
        values |= dict(
            zip((name for name in rows if name.startswith("noise[")), coefficients, strict=True)
        )
    for own in scalars:
        values |= {
            name: own[..., j]
            for j, name in enumerate(("sigma_spread", "tau_spread"))
            if name in rows
        }
        values["(spreads)"] = own[..., 2:]
    return values


def with_logical_sums(formula: str, truths: Collection[str]) -> str:
    """In a fit that began in format 1, a sum of two truths is their "or". Write it so."""

    def is_truth(node: ast.expr) -> bool:
        if isinstance(node, ast.BinOp) and isinstance(
            node.op, ast.Add | ast.Mult | ast.BitOr | ast.BitAnd
        ):
            return is_truth(node.left) and is_truth(node.right)
        return isinstance(node, ast.Compare) or (
            isinstance(node, ast.Name) and column_name(node) in truths
        )

    words, factors = with_stand_ins(formula)
    nodes = (node for factor in factors.values() for node in ast.walk(factor))
    sums = [
        n for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.Add) and is_truth(n)
    ]
    for node in sums:
        node.op = ast.BitOr()
    texts = {
        f"f{j}": ast.unparse(node)
        if isinstance(node, ast.Name | ast.Call)
        else f"{{{ast.unparse(node)}}}"
        for j, node in enumerate(factors.values())
    }
    return " ".join(texts.get(word, word) for word in words) if sums else formula


class SecondSettling(Settling):
    """Rasters were interpolated before any transform, and 20211231 was a number.

    Presence had no offset, and a nonstationary noise no trend.
    """

    def specify(self, options: ModelOptions) -> list[Specified]:
        first, *others = super().specify(options)
        if others and options.offset:
            others = super().specify(replace(options, offset=None))[1:]
        parts = []
        for spec, rows in (first, *others):
            model = spec.observations.model._replace(noise_trend=False)
            own = replace(spec.observations, model=model)
            parts.append(Specified(spec._replace(observations=own), rows))
        return parts

    def with_covariates(self, options: Options, model: Model) -> Options:
        options = super().with_covariates(options, model)
        return replace(
            options,
            data=options.data.drop(columns=list(corners_in(options.data, used_columns(model)))),
        )

    def declared_types(self, options: ModelOptions) -> dict[str, ColumnType]:
        further = dict.fromkeys(coordinate_names(options.data, options.coords)[2:], Role.NUMBER)
        return decide_types(
            options.data, merge_roles(kept_roles(model_of(options), options.data), further)
        )
