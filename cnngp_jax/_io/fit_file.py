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
from cnngp_jax._io.stored import Arrays, describe, restore, restore_geometries, store_geometries
from cnngp_jax._model.choices import Model
from cnngp_jax._model.column_types import ColumnType
from cnngp_jax._model.design import learn_design
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.posterior import Posterior
from cnngp_jax._model.result import Fit, variable_name
from cnngp_jax._model.space import Space
from cnngp_jax._model.terms import parse_formula
from cnngp_jax._sampling.moments import Moments, Totals

FORMAT_VERSION = 2
_GROUP = "cnngp_jax"


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    observations, posterior = fit._observations, fit._posterior
    arrays: Arrays = {
        "coordinates": observations.coordinates,
        "responses": observations.responses.to_numpy(),
        "exposure": observations.exposure,
        "kept_draws": posterior.kept_draws,
    }
    if posterior.totals is not None:
        arrays.update(w=posterior.w, w_moments=np.array(posterior.totals.w))
    store_geometries(fit._geometries, arrays)
    covariates = []
    for number, (name, values) in enumerate(observations.covariates.items()):
        labelled = isinstance(values.dtype, pd.CategoricalDtype)
        arrays[f"covariate_{number}"] = (values.cat.codes if labelled else values).to_numpy()
        covariates.append(
            {"name": name, "levels": list(values.cat.categories) if labelled else None}
        )
    description = {
        "formula": observations.formula,
        "responses": list(observations.responses),
        "model": observations.model._asdict(),
        "covariates": covariates,
        "types": {name: each._asdict() for name, each in observations.types.items()},
        "first_release": observations.first_release,
        "space": observations.space._asdict(),
        "same_site": observations.same_site,
        "clusterings": describe(tuple(geometry.clustering for geometry in fit._geometries), arrays),
        "parameters": list(posterior.parameters),
        "divergences": fit._divergences,
        "fixed": fit._fixed,
        "timings": fit.timings,
        "beliefs": describe(fit._beliefs, arrays),
        "continuation": describe(fit._continuation, arrays),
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
            if found in range(1, FORMAT_VERSION + 1):
                description = json.loads(tree[_GROUP].attrs["description"])
                return _restore(
                    tree.load(), _from_format_1(description) if found == 1 else description
                )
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


def _from_format_1(description: dict[str, Any]) -> dict[str, Any]:
    """It recorded no types: whatever had no levels was a number."""
    types = {name: {"kind": "number"} for name in description["space"]["coords"]}
    for covariate in description["covariates"]:
        types[covariate["name"]] = {"kind": "number" if covariate["levels"] is None else "label"}
    return description | {"types": types, "first_release": True}


def _restore(tree: Any, description: dict[str, Any]) -> Fit:
    arrays = {name: values.to_numpy() for name, values in tree[_GROUP].data_vars.items()}
    types = {name: ColumnType(**each) for name, each in description["types"].items()}
    geometries = tuple(restore_geometries(restore(description["clusterings"], arrays), arrays))
    covariates = pd.DataFrame(index=pd.RangeIndex(len(arrays["responses"])))
    for number, covariate in enumerate(description["covariates"]):
        values, levels = arrays[f"covariate_{number}"], covariate["levels"]
        covariates[covariate["name"]] = (
            values if levels is None else pd.Categorical.from_codes(values, levels)
        )
    # Learning the transforms again from the same columns keeps formulaic's state out of the file.
    design, matrix = learn_design(
        parse_formula(description["formula"])[1], covariates, types, description["first_release"]
    )
    model, space = description["model"], description["space"]
    observations = Observations(
        description["formula"],
        Model(**model | {"varying": tuple(model["varying"])}),
        Space(**space | {"coords": tuple(space["coords"])}),
        arrays["coordinates"],
        covariates,
        design,
        matrix,
        pd.DataFrame(arrays["responses"], columns=description["responses"]),
        arrays["exposure"],
        geometries[0].coords[geometries[0].site_index],
        description["same_site"],
        types,
        description["first_release"],
    )
    draws, totals = tree["posterior"], None
    if observations.coefficient_names != draws["coefficient"].to_numpy().tolist():
        raise LookupError("its formula does not give its coefficients")
    if "w" in arrays:
        totals = Totals(tuple(Moments(*moments) for moments in arrays["w_moments"]))
    posterior = Posterior(
        draws["beta"].to_numpy(),
        {name: draws[variable_name(name)].to_numpy() for name in description["parameters"]},
        {name: values.to_numpy() for name, values in tree["sample_stats"].data_vars.items()},
        arrays["kept_draws"],
        arrays.get("w"),
        totals,
    )
    center, tails = description["divergences"]
    return Fit(
        description["timings"],
        geometries,
        restore(description["beliefs"], arrays),
        observations,
        posterior,
        (center, tails),
        description["fixed"],
        restore(description["continuation"], arrays),
    )
