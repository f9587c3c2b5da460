"""A posterior as the groups of datasets that ArviZ takes."""

from dataclasses import replace

import numpy as np
import xarray as xr

from cnngp_jax._evaluate.pointwise import pointwise_terms
from cnngp_jax._infer.record import FitRecord, Fitted
from cnngp_jax._model.terms.base import Effects

_AXES = ("chain", "draw")


def groups(fitted: Fitted) -> dict[str, xr.Dataset]:
    sizes = zip(_AXES, fitted.first.posterior.beta.shape, strict=False)
    labels = {axis: np.arange(size) for axis, size in sizes}
    draws, statistics = xr.Dataset(coords=labels), xr.Dataset(coords=labels)
    for label, part in fitted.parts.items():
        posterior, axis = part.posterior, "coefficient" + label
        draws["beta" + label] = ((*_AXES, axis), posterior.beta)
        draws.coords[axis] = part.observations.coefficient_names
        draws.update(
            {variable_name(n + label): (_AXES, x) for n, x in posterior.parameters.items()}
        )
        statistics.update({name + label: (_AXES, x) for name, x in posterior.statistics.items()})
    data = xr.Dataset({"y": ("row", fitted.observed())})
    return {"posterior": draws, "sample_stats": statistics, "observed_data": data}


def groups_with_likelihood(fitted: Fitted) -> dict[str, xr.Dataset]:
    """Thinned to the draws whose w was kept, and with those."""
    kept = min((part.posterior.kept_draws for part in fitted.parts.values()), key=len)
    parts = {
        label: replace(part, posterior=part.posterior.thinned(kept))
        for label, part in fitted.parts.items()
    }
    found = groups(fitted := replace(fitted, parts=parts))
    chains, draws, _ = fitted.first.posterior.beta.shape
    for label, part in parts.items():
        found["posterior"].update(_latent(part, label))
    terms = np.reshape(list(pointwise_terms(fitted, chains * draws)), (chains, draws, -1))
    labels = {axis: found["posterior"][axis] for axis in _AXES}
    return found | {"log_likelihood": xr.Dataset({"y": ((*_AXES, "row"), terms)}, labels)}


def _latent(record: FitRecord, label: str) -> xr.Dataset:
    found, posterior, observations = xr.Dataset(), record.posterior, record.observations
    for term, w in zip(observations.fields, posterior.w, strict=False):
        site = "site" + term.name * term.nested + label
        found[variable_name("w" + term.label + label)] = ((*_AXES, site), w)
    for each, effects in zip(observations.components, posterior.effects, strict=True):
        if isinstance(each, Effects):
            names = (f"level[{each.name.rpartition('|')[2]}]{label}", f"effect[{each.name}]{label}")
            # One effect a level needs no axis of its own.
            axes = dict(
                list(zip(map(variable_name, names), each.labels, strict=True))[
                    : 1 + (each.shape[1] > 1)
                ]
            )
            values = effects.reshape(*effects.shape[:2], *map(len, axes.values()))
            found[variable_name(each.name + each.suffix + label)] = ((*_AXES, *axes), values)
            found.coords.update(axes)
    return found


def variable_name(parameter: str) -> str:
    """netCDF reads a slash as a path."""
    return parameter.replace("/", "\u00f7")
