"""A posterior as the groups of datasets that ArviZ takes."""

from dataclasses import replace

import numpy as np
import xarray as xr

from cnngp_jax._evaluation.pointwise import pointwise_terms
from cnngp_jax._fitting.record import FitRecord

_AXES = ("chain", "draw")


def groups(record: FitRecord) -> dict[str, xr.Dataset]:
    posterior, observations = record.posterior, record.observations
    labels = {
        axis: np.arange(size) for axis, size in zip(_AXES, posterior.beta.shape, strict=False)
    }
    variables = {"beta": ((*_AXES, "coefficient"), posterior.beta)}
    scalars = {variable_name(name): (_AXES, draws) for name, draws in posterior.parameters.items()}
    statistics = {name: (_AXES, values) for name, values in posterior.statistics.items()}
    observed = observations.responses.to_numpy().T
    return {
        "posterior": xr.Dataset(
            {**variables, **scalars}, {**labels, "coefficient": observations.coefficient_names}
        ),
        "sample_stats": xr.Dataset(statistics, labels),
        "observed_data": xr.Dataset({"y": ("row", observed[np.isfinite(observed)])}),
    }


def groups_with_likelihood(record: FitRecord) -> dict[str, xr.Dataset]:
    """Thinned to the draws whose w was kept, and with those."""
    posterior = record.posterior.thinned()
    record = replace(record, posterior=posterior)
    found, (chains, draws, _) = groups(record), posterior.beta.shape
    terms = np.array(list(pointwise_terms(record, posterior.choose(chains * draws))))
    found["log_likelihood"] = xr.Dataset(
        {"y": ((*_AXES, "row"), terms.reshape(chains, draws, -1))},
        {axis: found["posterior"][axis] for axis in _AXES},
    )
    for label, w, geometry in zip(
        record.observations.labels, posterior.w, record.geometries, strict=False
    ):
        site = "site" if geometry._graph is record.geometries[0]._graph else f"site{label}"
        found["posterior"]["w" + label] = ((*_AXES, site), w)
    return found


def variable_name(parameter: str) -> str:
    """netCDF reads a slash as a path."""
    return parameter.replace("/", "\u00f7")
