"""A fit in progress as one file of arrays. docs/reference.md describes it. It holds no code."""

import hashlib
import json
import os
import time
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cnngp_jax._infer.plan import Chains, Checkpoint, Saved
from cnngp_jax._infer.progress import Progress
from cnngp_jax._infer.record import Timings
from cnngp_jax._io.atomic import replacing, require_writable
from cnngp_jax._model.families.support import SIDE, WEIGHT
from cnngp_jax._model.model_priors import parameter_table
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.priors import UnsavedPrior
from cnngp_jax._model.specification import Specification
from cnngp_jax._runtime.types import Floats, notice
from cnngp_jax._saved.description import Arrays, Json, Readable, describe, restore
from cnngp_jax._saved.geometries import describe_geometries, restore_geometries
from cnngp_jax._saved.migrations.upgrades import first_format, upgrade_checkpoint, upgrade_identity
from cnngp_jax._saved.state import chains_from, plain_chains, plain_priors, priors_from

# Sampling between two saves takes at least this many times as long as a save.
_PATIENCE = 20
_DAMAGE = (zipfile.BadZipFile, EOFError, LookupError, OSError, TypeError, ValueError)


_FORMAT = 3


def reading_of(path: str) -> int:
    """The format under which a checkpoint's run first read its rows."""
    with suppress(*_DAMAGE), np.load(Path(path).expanduser(), allow_pickle=False) as file:
        return first_format(json.loads(file["description"].item()))
    return _FORMAT


class CheckpointFile(Checkpoint):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).expanduser()
        self._header: Json = {}

    def open(self, spec: Specification, chains: Chains) -> Saved | None:
        self._path, settings = require_writable(self._path), spec.settings() | chains._asdict()
        identity = {"data": _digest(spec.observations)} | describe(settings, None)
        self._header = {
            "cnngp_checkpoint": _FORMAT,
            "read_as": reading_of(str(self._path)),
            "identity": json.loads(json.dumps(identity, default=repr)),
        }
        if not self._path.exists():
            return None
        description, arrays = self._read(spec)
        continuation = chains_from(restore(description["run"], arrays))
        notice(f"Resuming from {self._path.name} at iteration {continuation.run.iteration:,}.")
        geometries = restore_geometries(description["geometries"], arrays)
        priors, given = priors_from(restore(description["priors"], arrays)), parameter_table(spec)
        # The call has the same priors, and knows those that a file cannot hold.
        lost = (
            name for name, each in priors.parameters.items() if isinstance(each.prior, UnsavedPrior)
        )
        table = priors.parameters | {name: given[name] for name in lost}
        return Saved(
            geometries,
            priors._replace(parameters=table),
            continuation,
            Timings(description["timings"]),
        )

    def guard(self, steps: Iterator[Progress], timings: Timings) -> Iterator[Progress]:
        unsaved, due = None, 0.0
        try:
            for unsaved in steps:
                progress = unsaved
                if (began := time.monotonic()) >= due:
                    self._write(progress, timings)
                    unsaved, due = None, began + _PATIENCE * (time.monotonic() - began)
                yield progress
        finally:
            if unsaved is not None:
                self._write(unsaved, timings)

    def _write(self, progress: Progress, timings: Timings) -> None:
        arrays: Arrays = {}
        description = self._header | {
            "geometries": describe_geometries(progress.geometries, arrays),
            "priors": describe(plain_priors(progress.priors), arrays),
            "run": describe(plain_chains(progress.continuation), arrays),
            "timings": timings,
        }
        members: dict[str, Any] = {"description": json.dumps(description).encode(), **arrays}
        with replacing(self._path) as scratch, scratch.open("wb") as file:
            np.savez(file, **members)

    def _read(self, spec: Specification) -> tuple[Json, Readable]:
        path, remedy = self._path, "Name another checkpoint file, or delete this one."
        try:
            with zipfile.ZipFile(path), np.load(path, allow_pickle=False) as file:
                description, arrays = json.loads(file["description"].item()), dict(file)
            version, identity = description["cnngp_checkpoint"], description["identity"]
        except _DAMAGE as error:
            raise ValueError(f"{path} is not a checkpoint, or is damaged. {remedy}") from error
        if version not in range(1, _FORMAT + 1):
            raise ValueError(f"{path} has checkpoint format {version}. Upgrade cnngp-jax.")
        ours = self._header["identity"]
        identity = identity if version == _FORMAT else upgrade_identity(identity, ours)
        if others := [name for name in identity if identity[name] != ours.get(name)]:
            raise ValueError(
                f"{path} is the checkpoint of another fit, which differs in "
                f"{', '.join(others)}. {remedy}"
            )
        return (
            (description, arrays)
            if version == _FORMAT
            else upgrade_checkpoint(description, arrays, spec)
        )


def _digest(observations: Observations) -> str:
    digest = hashlib.sha256()
    # Transformed values are rounded, since a logarithm's last bit differs between machines.
    (offset, known), model = observations.known, observations.model
    exposure = [known["trials"]] + [offset] * bool(model.offset) if "trials" in known else [offset]
    transformed: tuple[Floats, ...] = (observations.responses.to_numpy(), *exposure)
    transformed += tuple(known[name] for name in model.family.columns)
    transformed += tuple(observations.marks[n] for n in (SIDE, WEIGHT) if n in observations.marks)
    columns: list[np.typing.ArrayLike] = [observations.coordinates]
    for mantissa, exponent in map(np.frexp, map(np.nan_to_num, transformed)):
        columns += [np.round(mantissa * 2**32), exponent]
    columns.append(observations.responses.isna().to_numpy())
    for _, values in observations.covariates.items():
        labelled = isinstance(values.dtype, pd.CategoricalDtype)
        columns.append(values.cat.codes if labelled else values)
    for values in columns:
        digest.update(np.ascontiguousarray(values, dtype="<f8").tobytes())
    return digest.hexdigest()
