"""A posterior as the groups of datasets that ArviZ takes."""

from dataclasses import replace

import numpy as np
import xarray as xr

from cnngp_jax._evaluation.pointwise import by_row, pointwise_terms
from cnngp_jax._fitting.record import FitRecord

_AXES = ("chain", "draw")


def groups(record: FitRecord) -> dict[str, xr.Dataset]:
    """Under a hurdle the observed values are on their column's own scale, with its zeros."""
    sizes = zip(_AXES, record.posterior.beta.shape, strict=False)
    labels = {axis: np.arange(size) for axis, size in sizes}
    draws, statistics, observed = xr.Dataset(coords=labels), xr.Dataset(coords=labels), []
    for label, part in record.parts.items():
        posterior, axis = part.posterior, "coefficient" + label
        draws["beta" + label] = ((*_AXES, axis), posterior.beta)
        draws.coords[axis] = part.observations.coefficient_names
        draws.update(
            {variable_name(n + label): (_AXES, x) for n, x in posterior.parameters.items()}
        )
        statistics.update({name + label: (_AXES, x) for name, x in posterior.statistics.items()})
        observed.append(part.observations.observed_values().y)
    if record.presence:
        observed = [record.observations.own_law(0)[1].reported(observed[0]), 0 * observed[1]]
    data = xr.Dataset({"y": ("row", by_row(record, *observed))})
    return {"posterior": draws, "sample_stats": statistics, "observed_data": data}


def groups_with_likelihood(record: FitRecord) -> dict[str, xr.Dataset]:
    """Thinned to the draws whose w was kept, and with those."""
    kept = min((part.posterior.kept_draws for part in record.parts.values()), key=len)
    first, *presence = (
        replace(part, posterior=part.posterior.thinned(kept)) for part in record.parts.values()
    )
    record = replace(first, presence=presence[0]) if presence else first
    found, (chains, draws, _) = groups(record), record.posterior.beta.shape
    terms = np.array(list(pointwise_terms(record, chains * draws)))
    for suffix, part in record.parts.items():
        posterior, observations = part.posterior, part.observations
        for label, w, geometry in zip(
            observations.labels, posterior.w, part.geometries, strict=False
        ):
            site = "site" if geometry._graph is part.geometries[0]._graph else f"site{label}"
            found["posterior"]["w" + label + suffix] = ((*_AXES, site + suffix), w)
        for group, effects in zip(observations.terms.groups, posterior.effects, strict=False):
            axis = variable_name(f"level[{group.name}]{suffix}")
            found["posterior"][variable_name(f"1|{group.name}{suffix}")] = ((*_AXES, axis), effects)
            found["posterior"].coords[axis] = group.labels
    found["log_likelihood"] = xr.Dataset(
        {"y": ((*_AXES, "row"), terms.reshape(chains, draws, -1))},
        {axis: found["posterior"][axis] for axis in _AXES},
    )
    return found


def variable_name(parameter: str) -> str:
    """netCDF reads a slash as a path."""
    return parameter.replace("/", "\u00f7")
