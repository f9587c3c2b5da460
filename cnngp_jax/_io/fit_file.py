"""A fit as one netCDF file. docs/files.md describes the format; no part of it is code."""

import json
import os
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._io.atomic import replacing
from cnngp_jax._io.stored import (
    Arrays,
    describe_kernel,
    restore_geometry,
    restore_kernel,
    store_geometry,
)
from cnngp_jax._model.design import learn_design
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.posterior import Posterior
from cnngp_jax._model.result import Fit
from cnngp_jax._model.space import Space
from cnngp_jax._model.terms import parse_formula
from cnngp_jax._sampling.moments import Moments, Totals

FORMAT_VERSION = 1
_GROUP = "cnngp_jax"


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    observations, posterior = fit._observations, fit._posterior
    arrays: Arrays = {
        "coordinates": observations.coordinates,
        "kept_draws": posterior.kept_draws,
        "w": posterior.w,
        "w_mean": posterior.totals.w.mean,
        "w_variance": posterior.totals.w.variance,
        "log_likelihood_mean": posterior.totals.log_likelihood.mean,
        "log_likelihood_variance": posterior.totals.log_likelihood.variance,
        "likelihood_mean": posterior.totals.likelihood,
    }
    covariates = []
    for number, (name, values) in enumerate(observations.covariates.items()):
        labelled = isinstance(values.dtype, pd.CategoricalDtype)
        arrays[f"covariate_{number}"] = (values.cat.codes if labelled else values).to_numpy()
        covariates.append(
            {"name": name, "levels": list(values.cat.categories) if labelled else None}
        )
    description = {
        "formula": observations.formula,
        "response": observations.response_name,
        "covariates": covariates,
        "space": observations.space._asdict(),
        "same_site": observations.same_site,
        "kernel": describe_kernel(fit._kernel),
        "clustering": store_geometry(fit.geometry, arrays),
        "parameters": list(posterior.parameters),
        "divergences": fit._divergences,
        "fixed": fit._fixed,
        "timings": fit.timings,
    }
    state = xr.Dataset(
        {
            name: ([f"{name}_{axis}" for axis in range(np.ndim(values))], values)
            for name, values in arrays.items()
        },
        attrs={"description": json.dumps(description)},
    )
    root = xr.Dataset(attrs={"cnngp_format": FORMAT_VERSION, "cnngp_version": version("cnngp-jax")})
    checked = {name: {"fletcher32": True} for name, values in state.items() if values.size > 1}
    with replacing(path) as scratch:
        tree = xr.DataTree.from_dict({"/": root, **fit._groups(), _GROUP: state})
        tree.to_netcdf(scratch, engine="h5netcdf", encoding={f"/{_GROUP}": checked})


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file written by `Fit.save`. Runs no code from it."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            found = tree.attrs.get("cnngp_format")
            if found == FORMAT_VERSION:
                return _restore(tree.load())
    except (OSError, LookupError, TypeError, RuntimeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"{path} is not a saved fit, or is cut off or damaged ({error})."
        ) from error
    if found is None:
        raise ValueError(f"{path} is a netCDF file, but not a fit saved by cnngp-jax.")
    raise ValueError(
        f"{path} has format {found}, newer than the {FORMAT_VERSION} that this release reads. "
        "Upgrade cnngp-jax."
    )


def _restore(tree: Any) -> Fit:
    arrays = {name: values.to_numpy() for name, values in tree[_GROUP].data_vars.items()}
    description = json.loads(tree[_GROUP].attrs["description"])
    geometry = restore_geometry(description["clustering"], arrays)
    response = tree["observed_data"]["y"].to_numpy()
    covariates = pd.DataFrame(index=pd.RangeIndex(len(response)))
    for number, covariate in enumerate(description["covariates"]):
        values, levels = arrays[f"covariate_{number}"], covariate["levels"]
        covariates[covariate["name"]] = (
            values if levels is None else pd.Categorical.from_codes(values, levels)
        )
    # Learning the transforms again from the same columns keeps formulaic's state out of the file.
    design, matrix = learn_design(parse_formula(description["formula"])[1], covariates)
    draws = tree["posterior"]
    if design.names != draws["coefficient"].to_numpy().tolist():
        raise LookupError("its formula does not give its coefficients")
    space = Space(**description["space"] | {"coords": tuple(description["space"]["coords"])})
    observations = Observations(
        description["formula"],
        space,
        arrays["coordinates"],
        covariates,
        design,
        matrix,
        description["response"],
        response,
        geometry.coords[geometry.site_index],
        description["same_site"],
    )
    posterior = Posterior(
        draws["beta"].to_numpy(),
        {name: draws[name].to_numpy() for name in description["parameters"]},
        {name: values.to_numpy() for name, values in tree["sample_stats"].data_vars.items()},
        arrays["kept_draws"],
        arrays["w"],
        Totals(
            Moments(arrays["w_mean"], arrays["w_variance"]),
            Moments(arrays["log_likelihood_mean"], arrays["log_likelihood_variance"]),
            arrays["likelihood_mean"],
        ),
    )
    kernel = restore_kernel(description["kernel"])
    center, tails = description["divergences"]
    return Fit(
        geometry,
        description["timings"],
        observations,
        kernel,
        posterior,
        (center, tails),
        description["fixed"],
    )
