"""A fit in progress as one file of arrays. docs/files.md describes it; no part of it is code."""

import hashlib
import json
import os
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cnngp_jax._io.atomic import replacing, require_writable
from cnngp_jax._io.stored import Arrays, describe, restore, restore_geometries, store_geometries
from cnngp_jax._model.continuation import pause, resume
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.problem import Beliefs
from cnngp_jax._model.schedule import Job, Timings
from cnngp_jax._types import Array, notice

FORMAT_VERSION = 2
# Sampling between two saves takes at least this many times as long as a save.
_PATIENCE = 20
_DAMAGE = (zipfile.BadZipFile, EOFError, LookupError, OSError, TypeError, ValueError)


class Checkpoint:
    """The file at `path`, for a fit of these observations under these `settings`."""

    def __init__(
        self, path: str | os.PathLike[str], observations: Observations, settings: dict[str, Any]
    ) -> None:
        self._path, self._observations = require_writable(path), observations
        identity = {"data": _digest(observations)} | describe(settings, None)
        self._identity = json.loads(json.dumps(identity, default=repr))
        self._found = self._read() if self._path.exists() else None

    @property
    def exists(self) -> bool:
        return self._found is not None

    def resume(self, beliefs: Beliefs, timings: Timings) -> Job:
        assert self._found is not None
        (description, arrays), self._found = self._found, None
        geometries = tuple(restore_geometries(restore(description["clusterings"], arrays), arrays))
        paused = restore(description["continuation"], arrays)
        timings.update(description["timings"])
        notice(f"Resuming from {self._path.name} at iteration {paused.run.iteration:,}.")
        return resume(paused, self._observations, geometries, beliefs)

    def guard(self, jobs: Iterator[Job], timings: Timings) -> Iterator[Job]:
        """Pass the jobs on, saving one now and then, and the last however the run ends."""
        unsaved, due = None, 0.0
        try:
            for unsaved in jobs:
                job = unsaved
                if (began := time.monotonic()) >= due:
                    self._write(job, timings)
                    unsaved, due = None, began + _PATIENCE * (time.monotonic() - began)
                yield job
        finally:
            if unsaved is not None:
                self._write(unsaved, timings)

    def _write(self, job: Job, timings: Timings) -> None:
        arrays: Arrays = {}
        store_geometries(job.geometries, arrays)
        description = {
            "cnngp_checkpoint": FORMAT_VERSION,
            "first_release": self._observations.first_release,
            "identity": self._identity,
            "clusterings": describe(job.clusterings, arrays),
            "continuation": describe(pause(job), arrays),
            "timings": timings,
        }
        with replacing(self._path) as scratch, scratch.open("wb") as file:
            np.savez(file, description=json.dumps(description).encode(), **arrays)

    def _read(self) -> tuple[dict[str, Any], Arrays]:
        path, remedy = self._path, "Name another checkpoint file, or delete this one."
        try:
            with zipfile.ZipFile(path), np.load(path, allow_pickle=False) as file:
                description, arrays = json.loads(file["description"].item()), dict(file)
            version, identity = description["cnngp_checkpoint"], description["identity"]
        except _DAMAGE as error:
            raise ValueError(f"{path} is not a checkpoint, or is damaged. {remedy}") from error
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"{path} has checkpoint format {version}. Upgrade cnngp-jax.")
        if others := [name for name in identity if identity[name] != self._identity.get(name)]:
            raise ValueError(
                f"{path} is the checkpoint of another fit, which differs in "
                f"{', '.join(others)}. {remedy}"
            )
        return description, arrays


def is_of_first_release(path: str | os.PathLike[str]) -> bool:
    """Whether the run began under format 1, whose default priors and readings it must keep."""
    try:
        with np.load(Path(path).expanduser(), allow_pickle=False) as file:
            return bool(json.loads(file["description"].item()).get("first_release", True))
    except _DAMAGE:
        return False


def _digest(observations: Observations) -> str:
    digest = hashlib.sha256()
    # Transformed values are rounded, since a logarithm's last bit differs between machines.
    transformed = (observations.responses.to_numpy(), observations.exposure)
    columns: list[Array] = [observations.coordinates]
    for mantissa, exponent in map(np.frexp, map(np.nan_to_num, transformed)):
        columns += [np.round(mantissa * 2**32), exponent]
    columns.append(observations.responses.isna().to_numpy())
    for _, values in observations.covariates.items():
        labelled = isinstance(values.dtype, pd.CategoricalDtype)
        columns.append(values.cat.codes if labelled else values)
    for values in columns:
        digest.update(np.ascontiguousarray(values, dtype="<f8").tobytes())
    return digest.hexdigest()
