"""A fit as one netCDF file. docs/reference.md describes the format; no part of it is code."""

import json
import os
import re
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

from cnngp_jax._data.columns.column_types import ColumnType
from cnngp_jax._data.places.space import Space
from cnngp_jax._evaluate.arviz_groups import groups, variable_name
from cnngp_jax._gp.geometry import BareGeometry
from cnngp_jax._infer.chain import Moments
from cnngp_jax._infer.record import FitRecord, Fitted, Posterior
from cnngp_jax._io.atomic import by_way_of_memory, replacing
from cnngp_jax._io.printout import ATTRIBUTE, Printout
from cnngp_jax._model.families.base import Known, Likelihood
from cnngp_jax._model.model import Model
from cnngp_jax._model.observations import Observations, learn_trend
from cnngp_jax._parts.hurdle import fitted_kind
from cnngp_jax._parts.single import Single, file_suffix
from cnngp_jax._saved.deferred import Deferred, Unread
from cnngp_jax._saved.description import Arrays, Json, Readable, describe, restore
from cnngp_jax._saved.geometries import describe_geometries, restore_geometries
from cnngp_jax._saved.migrations.upgrades import upgrade_fit
from cnngp_jax._saved.state import chains_from, plain_chains, plain_priors, priors_from

FORMAT_VERSION = 3
_GROUP = "cnngp_jax"
_INPUTS = "cnngp_inputs"
_MANY_SITES = 500_000


def write_fit(fitted: Fitted, path: str | os.PathLike[str], printout: Printout | None) -> None:
    states = {
        _GROUP + file_suffix(label, "_"): _state(part) for label, part in fitted.parts.items()
    }
    root = xr.Dataset(attrs={"cnngp_format": FORMAT_VERSION, "cnngp_version": version("cnngp-jax")})
    if printout:
        root.attrs[ATTRIBUTE] = json.dumps(printout)
    checked = {
        f"/{group}": {
            name: {"fletcher32": True} for name, values in state.items() if values.size > 1
        }
        for group, state in states.items()
    }
    with replacing(path, fitted.inputs) as scratch, by_way_of_memory(scratch) as image:
        root.attrs[_INPUTS] = json.dumps(list(_relative(fitted.inputs, scratch.parents[1])))
        tree = xr.DataTree.from_dict({"/": root, **groups(fitted), **states})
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
        "divergences": record.divergences,
        "fixed": record.fixed,
        "error": record.error,
        "timings": record.timings,
        "priors": describe(plain_priors(record.priors), arrays),
        "run": describe(plain_chains(record.continuation), arrays),
    }
    return xr.Dataset(
        {
            name: ([f"{name}_{axis}" for axis in range(np.ndim(values))], values)
            for name, values in arrays.items()
        },
        attrs={"description": json.dumps(description)},
    )


def read_fit(path: str | os.PathLike[str], family: Likelihood | None = None) -> Single:
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with _opened(path, path) as tree:
        found = tree.attrs.get("cnngp_format")
        if found in range(1, FORMAT_VERSION + 1):
            first = _restore(tree, "", path, family)
            kind, names = (
                fitted_kind(first.observations.model.hurdle),
                json.loads(tree.attrs.get(_INPUTS, "[]")),
            )
            parts = {
                label: _restore(tree, label, path, None) if label else first
                for label in kind.subjects
            }
            return kind(parts, tuple(path.resolve().parent / name for name in names))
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


def _text(tree: xr.DataTree, label: str) -> str:
    return str(tree[_GROUP + file_suffix(label, "_")].attrs["description"])


def _contents(tree: xr.DataTree, label: str) -> tuple[Json, Readable]:
    description, arrays = (
        json.loads(_text(tree, label)),
        Unread(tree.children[_GROUP + file_suffix(label, "_")]),
    )
    if (found := tree.attrs["cnngp_format"]) == FORMAT_VERSION:
        return description, arrays
    first = {
        name: float(tree["posterior"][variable_name(name + label)].to_numpy()[0, 0])
        for name in description["parameters"]
    }
    return upgrade_fit(found, description, arrays, first)


def _named(observations: Observations, names: list[str]) -> Observations:
    """The coefficients keep their saved spelling, but must be the formula's word for word."""
    ours, saved = (
        [re.findall(r"\w+", name) for name in each]
        for each in (observations.coefficient_names, names)
    )
    if ours != saved:
        raise LookupError("its formula does not give its coefficients")
    own = [
        name.removesuffix(observations.suffixes[0])
        for name in names[: observations.matrix.shape[1]]
    ]
    return replace(observations, design=replace(observations.design, names=own))


def _geometries_in(
    file: IO[bytes], path: Path, label: str, expected: str
) -> tuple[BareGeometry, ...]:
    file.seek(0)
    with _opened(file, path) as tree:
        if _text(tree, label) != expected:
            raise LookupError("it has been written over since it was loaded")
        description, arrays = _contents(tree, label)
        return restore_geometries(description["geometries"], arrays)


def _restore(tree: xr.DataTree, label: str, path: Path, family: Likelihood | None) -> FitRecord:
    (description, arrays), draws = _contents(tree, label), tree["posterior"]
    geometries: Sequence[BareGeometry] = restore_geometries(description["geometries"], arrays)
    model = Model.of(description["model"] | {"family": _family(description, family, path)})
    observations = _restore_observations(model, description, arrays, geometries[0])
    # They have passed their checksums, and a prediction does not need them. Windows could not
    # replace a file that is held open.
    if geometries[0].n_sites >= _MANY_SITES and os.name == "posix":
        read = partial(_geometries_in, path=path, label=label, expected=_text(tree, label))
        geometries = Deferred(len(geometries), path.open("rb"), read)
    observations = _named(observations, draws["coefficient" + label].to_numpy().tolist())
    sampled = [name for k in range(len(geometries)) if (name := f"process{k}_w") in arrays]
    priors = priors_from(restore(description["priors"], arrays))
    components = [f"component{k}" for k in range(len(observations.components))]
    posterior = Posterior(
        draws["beta" + label].to_numpy(),
        {name: draws[variable_name(name + label)].to_numpy() for name in priors.parameters},
        {
            str(name).removesuffix(label): values.to_numpy()
            for name, values in tree["sample_stats"].data_vars.items()
            if "".join(str(name).partition("[")[1:]) == label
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
        chains_from(restore(description["run"], arrays)),
        description.get("error"),
    )


def _describe_observations(observations: Observations, arrays: Arrays) -> Json:
    arrays.update(
        coordinates=observations.coordinates,
        responses=observations.responses.to_numpy(),
        offset=observations.known.offset,
        **{f"known_{name}": each for name, each in observations.known.columns.items()},
        **{name.strip("()"): each for name, each in observations.marks.items()},
    )
    covariates = []
    for number, (name, values) in enumerate(observations.covariates.items()):
        labelled = isinstance(values.dtype, pd.CategoricalDtype)
        arrays[f"covariate_{number}"] = (values.cat.codes if labelled else values).to_numpy()
        covariates.append(
            {"name": name, "levels": list(values.cat.categories) if labelled else None}
        )
    return {
        "known": list(observations.known.columns),
        "marks": [name.strip("()") for name in observations.marks],
        "responses": list(observations.responses),
        "model": observations.model.arguments(),
        "covariates": covariates,
        "types": {name: each._asdict() for name, each in observations.types.items()},
        "space": observations.space._asdict(),
        "same_site": observations.same_site,
    }


def _family(description: Json, given: Likelihood | None, path: Path) -> Likelihood | str:
    if isinstance(saved := description["model"]["family"], str):
        if given is not None:
            raise ValueError(f"{path} has family={saved!r}, so leave family out.")
        return saved
    if given is None or getattr(given, "identity", None) != saved:
        raise ValueError(
            f"{path} was fitted with {'a' if given is None else 'another'} Family, whose arguments "
            f"are {saved['arguments']}. No code is saved, so give that same one, with the same "
            "priors, as in load(path, family=...)."
        )
    return given


def _restore_observations(
    model: Model, description: Json, arrays: Readable, geometry: BareGeometry
) -> Observations:
    covariates = pd.DataFrame(index=pd.RangeIndex(len(arrays["responses"])))
    for number, covariate in enumerate(description["covariates"]):
        values, levels = arrays[f"covariate_{number}"], covariate["levels"]
        covariates[covariate["name"]] = (
            values if levels is None else pd.Categorical.from_codes(values, levels)
        )
    types = {name: ColumnType(**each) for name, each in description["types"].items()}
    model = model.fitted_to(arrays["responses"])
    # Learning the transforms again from the same columns keeps their state out of the file.
    design, matrix = learn_trend(model, covariates, types)
    return Observations(
        model,
        Space(**restore(description["space"], arrays)),
        arrays["coordinates"],
        covariates,
        design,
        matrix,
        pd.DataFrame(arrays["responses"], columns=description["responses"]),
        Known(arrays["offset"], {name: arrays[f"known_{name}"] for name in description["known"]}),
        geometry.coords[geometry.site_index],
        description["same_site"],
        types,
        {f"({name})": arrays[name] for name in description["marks"]},
    )
