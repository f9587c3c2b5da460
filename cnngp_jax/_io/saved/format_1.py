"""Fits and checkpoints of format 1, brought to the present layout."""

import numpy as np

from cnngp_jax._families.base import Family
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._fitting.record import Continuation
from cnngp_jax._io.saved.description import Arrays, Json, Upgrades, describe, restore
from cnngp_jax._io.saved.geometries import GRAPH_ARRAYS
from cnngp_jax._sampling.chain import Chain, Trace
from cnngp_jax._sampling.covariance import Covariance
from cnngp_jax._sampling.runner import Run
from cnngp_jax._sampling.sampler import Tuning
from cnngp_jax._sampling.state import Draws, Position
from cnngp_jax._sampling.target import ModelPriors

_PARAMETER_OF_FAMILY = {"gaussian": "tau_sq", "negative_binomial": "dispersion"}


def upgrade_checkpoint(description: Json, arrays: Arrays) -> Json:
    """It changes `arrays` in place. All processes had one graph."""
    for name in (*GRAPH_ARRAYS, "site_index"):
        arrays[f"graph0_{name}"] = arrays.pop(name)
    for name in [name for name in arrays if name.endswith("_anchor_slopes")]:
        arrays[name.replace("slopes", "fields")] = arrays.pop(name)[None]
    continuation = restore(description["continuation"], arrays, _STATE) or Continuation()
    return description | {
        "first_release": True,
        "geometries": [{"graph": 0, "clustering": each} for each in description["clusterings"]],
        "continuation": describe(continuation, arrays),
    }


def upgrade_fit(description: Json, arrays: Arrays) -> Json:
    """It recorded no types, since whatever had no levels was a number; and no method."""
    types = {name: {"kind": "number"} for name in description["space"]["coords"]}
    for covariate in description["covariates"]:
        types[covariate["name"]] = {"kind": "number" if covariate["levels"] is None else "label"}
    method = (
        "latent" if "w" in arrays else "response" if description["continuation"] else "conjugate"
    )
    for k, moments in enumerate(arrays.get("w_moments", ())):
        arrays.update({f"process{k}_w": arrays["w"][:, :, k], f"process{k}_w_moments": moments})
    either, family = arrays.pop("exposure"), Family.named(description["model"]["family"])
    arrays.update(Exposure.neutral(len(either))._asdict())
    arrays["trials" if family.has_trials else "offset"] = either
    name = _PARAMETER_OF_FAMILY.get(family.name)

    def model_priors(fields: Json, noise_priors: Json, **rest: Json) -> ModelPriors:
        return ModelPriors(
            fields, tuple({name: prior} if name else {} for prior in noise_priors), **rest
        )

    upgrades: Upgrades = {
        "Beliefs": model_priors,
        "Field": lambda kernel, priors, variance_prior, **_: Covariance(
            kernel, priors, variance_prior, {}
        ),
    }
    priors = describe(restore(description["beliefs"], arrays, upgrades), arrays)
    return upgrade_checkpoint(description, arrays) | {
        "types": types,
        "method": method,
        "priors": priors,
    }


def _position(
    w: Json, beta: Json, theta: Json, sigma_sq: Json, tau_sq: Json, loadings: Json, dispersion: Json
) -> Position:
    others = {} if dispersion is None else {"dispersion": dispersion}
    own = tuple({"tau_sq": each} for each in tau_sq) or (others,)
    loadings = np.ones((*beta.shape[:-1], 1, 1)) if loadings is None else loadings
    return Position(w, beta, theta, sigma_sq, own, loadings)


def _run(kept: Json, **rest: Json) -> Run:
    return Run(kept=tuple(tuple(np.moveaxis(draw, 1, 0)) for draw in kept), **rest)


_STATE: Upgrades = {
    "Continuation": lambda run, checks, reference, mimics: Continuation(
        run, checks, Tuning(reference, mimics)
    ),
    "Run": _run,
    "Chain": lambda totals, **rest: Chain(w_moments=totals or (), **rest),
    "Totals": lambda w, **_: w,
    "Trace": lambda position, **rest: Trace(Draws.of(position), **rest),
    "Position": _position,
}
