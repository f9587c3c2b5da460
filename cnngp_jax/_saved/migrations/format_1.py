"""From format 1 to format 2. It had one graph, and other default priors and readings of a table."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpy.typing import NDArray

from cnngp_jax._data.columns.cells import column
from cnngp_jax._data.columns.column_types import ColumnType
from cnngp_jax._data.covariates.layers import Use
from cnngp_jax._gp.anchored import MAX_CLUSTERS, Anchored
from cnngp_jax._model.model_priors import BetaPrior, ModelPriors
from cnngp_jax._model.parameters import kind_of, prior
from cnngp_jax._model.priors import normal_prior
from cnngp_jax._model.specification import Specification
from cnngp_jax._options import ModelOptions
from cnngp_jax._parts.settling import Options
from cnngp_jax._parts.specifying import Specified
from cnngp_jax._saved.description import Arrays, Json, Readable, restore
from cnngp_jax._saved.geometries import GRAPH_ARRAYS, describe_geometries, restore_geometries
from cnngp_jax._saved.migrations.format_2 import SecondSettling, in_words, with_logical_sums

_PARAMETER_OF_FAMILY = {"gaussian": "tau_sq", "negative_binomial": "dispersion"}
# Of the factor about an anchor over which a new approximation is made.
_SPREADS = (1.5, 4.0)


def checkpoint(old: Json, arrays: Arrays) -> Json:
    """It changes `arrays` in place."""
    for name in (*GRAPH_ARRAYS, "site_index"):
        arrays[f"graph0_{name}"] = arrays.pop(name)
    run: Json = {"chains": [], "warmup": 0, "iteration": 0, "thin": 1, "trace": None, "kept": []}
    continuation = restore(in_words(old["continuation"]), arrays) or {"run": run, "checks": []}
    run = continuation["run"]
    for chain in run["chains"]:
        chain |= {
            "position": _position(chain["position"]),
            "w_moments": (chain["totals"] or {"w": ()})["w"],
        }
    if run["trace"]:
        run["trace"]["draws"] = _position(run["trace"].pop("position"))
    run["kept"] = [tuple(np.moveaxis(draw, 1, 0)) for draw in run["kept"]]
    geometries = [{"graph": 0, "clustering": each} for each in old["clusterings"]]
    return old | {"first_release": True, "geometries": geometries, "continuation": continuation}


def _position(old: Json) -> Json:
    others = {} if old["dispersion"] is None else {"dispersion": old["dispersion"]}
    return old | {
        "family_parameters": [{"tau_sq": each} for each in old["tau_sq"]] or [others],
        "effects": (),
    }


def fit(old: Json, arrays: Arrays) -> Json:
    """It recorded no types, since whatever had no levels was a number; and no method."""
    types = {name: {"kind": "number"} for name in old["space"]["coords"]}
    for covariate in old["covariates"]:
        types[covariate["name"]] = {"kind": "number" if covariate["levels"] is None else "label"}
    method = "latent" if "w" in arrays else "response" if old["continuation"] else "conjugate"
    for k, moments in enumerate(arrays.get("w_moments", ())):
        arrays.update({f"process{k}_w": arrays["w"][:, :, k], f"process{k}_w_moments": moments})
    either, family, beliefs = arrays.pop("exposure"), old["model"]["family"], old["beliefs"]
    arrays.update(trials=either, offset=either * (family != "binomial"))
    name = _PARAMETER_OF_FAMILY.get(family)
    priors = beliefs | {
        "covariances": [
            each | {"turns": {}, "gaps": [], "distinctness": None} for each in beliefs["fields"]
        ],
        "family_priors": [{name: each} if name else {} for each in beliefs["noise_priors"]],
    }
    return checkpoint(old, arrays) | {"types": types, "method": method, "priors": priors}


def anchored_anew(description: Json, arrays: Readable) -> Readable:
    """Its anchoring was linear in the parameters. Make the present one, with as many clusters.

    `description` is of format 3 by now, since that says where the chains went.
    """
    geometries, changed = description["geometries"], dict[str, NDArray[Any]]()
    if not any(f"process{k}_anchor_slopes" in arrays for k in range(len(geometries))):
        return arrays
    found, trace = list(restore_geometries(geometries, arrays)), description["run"]["trace"]
    for k, (old, process) in enumerate(zip(found, description["priors"]["processes"], strict=True)):
        if f"process{k}_anchor_slopes" in arrays and isinstance(old.clustering, Anchored):
            decays = [
                name + process["label"] for name in process["kernel"]._parameters() if "phi" in name
            ]
            reach = max(np.log(trace["parameters"][name]).std() for name in decays) if trace else 0
            count = min(old.n_clusters, MAX_CLUSTERS)
            wider = replace(
                old.clustering,
                n_clusters=count,
                spread=float(np.clip(np.exp(3 * reach), *_SPREADS)),
            )
            found[k] = replace(old, _sharing=wider._share(old._graph)[0])
    describe_geometries(found, changed)
    return {
        name: each
        for name, each in arrays.items()
        if not re.match(r"process\d+_(cluster|anchor)", name)
    } | changed


def default_priors(present: ModelPriors, spec: Specification) -> ModelPriors:
    """Those of a run that began in format 1."""
    table, given = dict(present.parameters), spec.priors
    for name, each in table.items():
        if each.prior is not None and not {name, kind_of(name)} & given._names():
            if kind_of(name) == "sigma_sq":
                table[name] = each._replace(prior=prior(dist.InverseGamma, 2, each.prior.scale / 2))
            elif kind_of(name) == "dispersion":
                table[name] = each._replace(prior=prior(dist.Gamma, 2, 0.1))
    forms = tuple(form._replace(turns={}, gaps=()) for form in present.forms)
    return ModelPriors(
        table, forms, BetaPrior(*normal_prior(given.beta, spec.observations.coefficient_names))
    )


class FirstSettling(SecondSettling):
    """Codes for no data and copied rows stayed. Dates and spelled truths were labels."""

    def without_no_data(self, options: Options, used: dict[str, Use]) -> Options:
        truths = [str(name) for name, kind in options.data.dtypes.items() if kind == np.bool_]
        return replace(options, formula=with_logical_sums(options.formula, truths))

    def without_copies(
        self, options: Options, parts: list[Specified]
    ) -> tuple[Options, list[Specified]]:
        return options, parts

    def declared_types(self, options: ModelOptions) -> dict[str, ColumnType]:
        types = super().declared_types(options)
        for name, own in types.items():
            spelled = own.kind == "boolean" and not pd.api.types.is_numeric_dtype(
                column(options.data, name)
            )
            types[name] = ColumnType("label") if spelled or own.kind == "date" else own
        return types
