"""A fit as one netCDF file. docs/files.md describes the format; no part of it is code."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._evaluation.arviz_groups import groups, variable_name
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._fitting.posterior import PRESENCE, Posterior
from cnngp_jax._fitting.record import FitRecord
from cnngp_jax._inputs.columns.column_types import ColumnType
from cnngp_jax._inputs.formulas.design import learn_design
from cnngp_jax._inputs.formulas.terms import parse_formula
from cnngp_jax._inputs.model import Model
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._inputs.places.space import Space
from cnngp_jax._io.atomic import by_way_of_memory, replacing
from cnngp_jax._io.saved.deferred import Deferred, Unread
from cnngp_jax._io.saved.description import Arrays, Json, Readable, describe, restore
from cnngp_jax._io.saved.format_1 import upgrade_fit
from cnngp_jax._io.saved.geometries import describe_geometries, restore_geometries
from cnngp_jax._io.saved.printout import ATTRIBUTE, Printout
from cnngp_jax._sampling.moments import Moments

FORMAT_VERSION = 3
_GROUPS = ("cnngp_jax", "cnngp_jax_presence")
_INPUTS = "cnngp_inputs"
_MANY_SITES = 500_000


def write_fit(record: FitRecord, path: str | os.PathLike[str], printout: Printout | None) -> None:
    states = dict(zip(_GROUPS, map(_state, record.parts.values()), strict=False))
    root = xr.Dataset(attrs={"cnngp_format": FORMAT_VERSION, "cnngp_version": version("cnngp-jax")})
    if printout:
        root.attrs[ATTRIBUTE] = json.dumps(printout)
    checked = {
        f"/{group}": {
            name: {"fletcher32": True} for name, values in state.items() if values.size > 1
        }
        for group, state in states.items()
    }
    with replacing(path, record.inputs) as scratch, by_way_of_memory(scratch) as image:
        root.attrs[_INPUTS] = json.dumps(list(_relative(record.inputs, scratch.parents[1])))
        tree = xr.DataTree.from_dict({"/": root, **groups(record), **states})
        tree.to_netcdf(image, engine="h5netcdf", encoding=checked)


def _relative(inputs: Sequence[Path], folder: Path) -> Iterator[str]:
    """So that the folder can be moved, and a fit that is sent on shows no more than it must."""
    for each in inputs:
        with suppress(ValueError):  # It is on another drive.
            yield Path(os.path.relpath(each, folder)).as_posix()


def _state(record: FitRecord) -> xr.Dataset:
    posterior = record.posterior
    arrays: Arrays = {"kept_draws": posterior.kept_draws}
    for k, (w, moments) in enumerate(zip(posterior.w, posterior.w_moments, strict=True)):
        arrays.update({f"process{k}_w": w, f"process{k}_w_moments": np.array(moments)})
    for k, (own, moments) in enumerate(
        zip(posterior.effects, posterior.effect_moments, strict=True)
    ):
        arrays.update({f"component{k}": own, f"component{k}_moments": np.array(moments)})
    description = _describe_observations(record.observations, arrays) | {
        "method": record.method,
        "geometries": describe_geometries(record.geometries, arrays),
        "parameters": list(posterior.parameters),
        "divergences": record.divergences,
        "fixed": record.fixed,
        "timings": record.timings,
        "priors": describe(record.priors, arrays),
        "continuation": describe(record.continuation, arrays),
    }
    return xr.Dataset(
        {
            name: ([f"{name}_{axis}" for axis in range(np.ndim(values))], values)
            for name, values in arrays.items()
        },
        attrs={"description": json.dumps(description)},
    )


def read_fit(path: str | os.PathLike[str]) -> FitRecord:
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with _opened(path, path) as tree:
        found = tree.attrs.get("cnngp_format")
        if found in range(1, FORMAT_VERSION + 1):
            record, *presence = (
                _restore(tree, group, label, path)
                for group, label in zip(_GROUPS, ("", PRESENCE), strict=True)
                if not label or group in tree
            )
            if bool(presence) != bool(record.observations.model.hurdle):
                raise LookupError("it lacks a part of its hurdle")
            names = json.loads(tree.attrs.get(_INPUTS, "[]"))
            inputs = tuple(path.resolve().parent / name for name in names)
            return replace(record, presence=presence[0] if presence else None, inputs=inputs)
    if found is None:
        raise ValueError(f"{path} is a netCDF file, but not a fit saved by cnngp-jax.")
    raise ValueError(
        f"{path} has format {found}, newer than the {FORMAT_VERSION} that this release reads. "
        "Upgrade cnngp-jax."
    )


@contextmanager
def _opened(source: Path | IO[bytes], path: Path) -> Iterator[xr.DataTree]:
    # Masking would copy every array, only to put NaN for NaN.
    options: Json = {"phony_dims": "sort", "mask_and_scale": False, "cache": False}
    try:
        with xr.open_datatree(source, engine="h5netcdf", **options) as tree:
            yield tree
    except (OSError, LookupError, TypeError, RuntimeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"{path} is not a saved fit, or is cut off or damaged ({error})."
        ) from error


def _contents(tree: xr.DataTree, group: str) -> tuple[Json, Readable]:
    description = json.loads(tree[group].attrs["description"])
    if tree.attrs["cnngp_format"] > 1:
        return description, Unread(tree.children[group])
    arrays = dict(Unread(tree.children[group]))
    return upgrade_fit(description, arrays), arrays


def _geometries_in(file: IO[bytes], path: Path, group: str, expected: Json) -> tuple[Geometry, ...]:
    file.seek(0)
    with _opened(file, path) as tree:
        description, arrays = _contents(tree, group)
        if json.dumps(description) != json.dumps(expected):
            raise LookupError("it has been written over since it was loaded")
        return restore_geometries(description["geometries"], arrays)


def _restore(tree: xr.DataTree, group: str, label: str, path: Path) -> FitRecord:
    (description, arrays), draws = _contents(tree, group), tree["posterior"]
    geometries: Sequence[Geometry] = restore_geometries(description["geometries"], arrays)
    observations = _restore_observations(description, arrays, geometries[0])
    # They have passed their checksums, and a prediction does not need them. Windows could not
    # replace a file that is held open.
    if geometries[0].n_sites >= _MANY_SITES and isinstance(arrays, Unread) and os.name == "posix":
        read = partial(_geometries_in, path=path, group=group, expected=description)
        geometries = Deferred(len(geometries), path.open("rb"), read)
    if observations.coefficient_names != draws["coefficient" + label].to_numpy().tolist():
        raise LookupError("its formula does not give its coefficients")
    sampled = [name for k in range(len(geometries)) if (name := f"process{k}_w") in arrays]
    priors = restore(description["priors"], arrays)
    components = [f"component{k}" for k in range(len(priors.components))]
    posterior = Posterior(
        draws["beta" + label].to_numpy(),
        {name: draws[variable_name(name + label)].to_numpy() for name in description["parameters"]},
        {
            str(name).removesuffix(label): values.to_numpy()
            for name, values in tree["sample_stats"].data_vars.items()
            if str(name).endswith(PRESENCE) == bool(label)
        },
        arrays["kept_draws"],
        tuple(arrays[name] for name in sampled),
        tuple(Moments(*arrays[f"{name}_moments"]) for name in sampled),
        tuple(arrays[name] for name in components),
        tuple(Moments(*arrays[f"{name}_moments"]) for name in components),
    )
    center, tails = description["divergences"]
    return FitRecord(
        description["method"],
        observations,
        geometries,
        priors,
        posterior,
        (center, tails),
        description["fixed"],
        description["timings"],
        restore(description["continuation"], arrays),
    )


def _describe_observations(observations: Observations, arrays: Arrays) -> Json:
    arrays.update(
        coordinates=observations.coordinates,
        responses=observations.responses.to_numpy(),
        **observations.exposure._asdict(),
    )
    covariates = []
    for number, (name, values) in enumerate(observations.covariates.items()):
        labelled = isinstance(values.dtype, pd.CategoricalDtype)
        arrays[f"covariate_{number}"] = (values.cat.codes if labelled else values).to_numpy()
        covariates.append(
            {"name": name, "levels": list(values.cat.categories) if labelled else None}
        )
    return {
        "formula": observations.formula,
        "responses": list(observations.responses),
        "model": observations.model.arguments(),
        "covariates": covariates,
        "types": {name: each._asdict() for name, each in observations.types.items()},
        "first_release": observations.first_release,
        "space": observations.space._asdict(),
        "same_site": observations.same_site,
    }


def _restore_observations(description: Json, arrays: Readable, geometry: Geometry) -> Observations:
    covariates = pd.DataFrame(index=pd.RangeIndex(len(arrays["responses"])))
    for number, covariate in enumerate(description["covariates"]):
        values, levels = arrays[f"covariate_{number}"], covariate["levels"]
        covariates[covariate["name"]] = (
            values if levels is None else pd.Categorical.from_codes(values, levels)
        )
    types = {name: ColumnType(**each) for name, each in description["types"].items()}
    formula, space, first_release = (
        description[key] for key in ("formula", "space", "first_release")
    )
    # Learning the transforms again from the same columns keeps their state out of the file.
    design, matrix = learn_design(parse_formula(formula)[1], covariates, types, first_release)
    return Observations(
        formula,
        Model.of(**description["model"]),
        Space(**restore(space, arrays)),
        arrays["coordinates"],
        covariates,
        design,
        matrix,
        pd.DataFrame(arrays["responses"], columns=description["responses"]),
        Exposure(arrays["trials"], arrays["offset"]),
        geometry.coords[geometry.site_index],
        description["same_site"],
        types,
        first_release,
    )
