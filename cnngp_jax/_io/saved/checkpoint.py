"""A fit in progress as one file of arrays. docs/files.md describes it; no part of it is code."""

import hashlib
import json
import os
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cnngp_jax._fitting.continuation import Progress
from cnngp_jax._fitting.plan import CHECKPOINT_FORMAT, Checkpoint, Saved
from cnngp_jax._fitting.record import Timings
from cnngp_jax._inputs.model import Model
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._io.atomic import replacing, require_writable
from cnngp_jax._io.saved.description import Arrays, Json, describe, restore
from cnngp_jax._io.saved.format_1 import upgrade_checkpoint
from cnngp_jax._io.saved.geometries import describe_geometries, restore_geometries
from cnngp_jax._types import notice

# Sampling between two saves takes at least this many times as long as a save.
_PATIENCE = 20
_DAMAGE = (zipfile.BadZipFile, EOFError, LookupError, OSError, TypeError, ValueError)


class CheckpointFile(Checkpoint):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).expanduser()
        self._header: Json = {}

    def began(self) -> int:
        try:
            with np.load(self._path, allow_pickle=False) as file:
                header = json.loads(file["description"].item())
                return int(header.get("began", 1 if header.get("first_release", True) else 2))
        except _DAMAGE:
            return CHECKPOINT_FORMAT

    def open(self, observations: Observations, settings: Mapping[str, object]) -> Saved | None:
        self._path, identity = (
            require_writable(self._path),
            {"data": _digest(observations)} | describe(settings, None),
        )
        self._header = {
            "cnngp_checkpoint": CHECKPOINT_FORMAT,
            "began": self.began(),
            "identity": json.loads(json.dumps(identity, default=repr)),
        }
        if not self._path.exists():
            return None
        description, arrays = self._read()
        continuation = restore(description["continuation"], arrays)
        notice(f"Resuming from {self._path.name} at iteration {continuation.run.iteration:,}.")
        geometries = restore_geometries(description["geometries"], arrays)
        return Saved(geometries, continuation, Timings(description["timings"]))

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
            "continuation": describe(progress.continuation, arrays),
            "timings": timings,
        }
        members: dict[str, Any] = {"description": json.dumps(description).encode(), **arrays}
        with replacing(self._path) as scratch, scratch.open("wb") as file:
            np.savez(file, **members)

    def _read(self) -> tuple[Json, Arrays]:
        path, remedy = self._path, "Name another checkpoint file, or delete this one."
        try:
            with zipfile.ZipFile(path), np.load(path, allow_pickle=False) as file:
                description, arrays = json.loads(file["description"].item()), dict(file)
            version, identity = description["cnngp_checkpoint"], description["identity"]
        except _DAMAGE as error:
            raise ValueError(f"{path} is not a checkpoint, or is damaged. {remedy}") from error
        if version not in range(1, CHECKPOINT_FORMAT + 1):
            raise ValueError(f"{path} has checkpoint format {version}. Upgrade cnngp-jax.")
        ours, identity = (
            self._header["identity"],
            Model._field_defaults | {"units of further coordinates": []} | identity,
        )
        if others := [name for name in identity if identity[name] != ours.get(name)]:
            raise ValueError(
                f"{path} is the checkpoint of another fit, which differs in "
                f"{', '.join(others)}. {remedy}"
            )
        return upgrade_checkpoint(description, arrays) if version == 1 else description, arrays


def _digest(observations: Observations) -> str:
    digest = hashlib.sha256()
    # Transformed values are rounded, since a logarithm's last bit differs between machines.
    (trials, offset), model = observations.exposure, observations.model
    # As under format 1, where a model had only one of the two.
    exposure = [trials] + [offset] * bool(model.offset) if model.family.has_trials else [offset]
    transformed = (observations.responses.to_numpy(), *exposure)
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
