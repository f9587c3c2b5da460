"""A fitted model as plain data: what a method returns, and what a file holds."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._fitting.convergence import summarize
from cnngp_jax._fitting.posterior import PRESENCE, Posterior, loading_name
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._kernels.base import Kernel
from cnngp_jax._sampling.runner import Run
from cnngp_jax._sampling.sampler import Tuning
from cnngp_jax._sampling.target import ModelPriors
from cnngp_jax._types import Floats


class Timings(dict[str, float]):
    @classmethod
    def zero(cls) -> "Timings":
        return cls(geometry=0.0, compile=0.0, warmup=0.0, sampling=0.0)

    @contextmanager
    def of(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self[phase] += time.perf_counter() - start


class Continuation(NamedTuple):
    """With the observations, the geometries and the priors, all that the chains need to go on."""

    run: Run = Run((), 0, 0, 1, None, ())
    checks: tuple[int, ...] = ()  # the iterations after which the warm-up is yet to be checked
    tuning: Tuning = Tuning()


class SpatialTerm(NamedTuple):
    process: int
    loading: Floats  # by draw
    column: int | None  # of the design, that multiplies it


class LinearPredictor(NamedTuple):
    """Of one response, at some draws."""

    beta: Floats  # (draws, p)
    family_parameters: dict[str, Floats]
    terms: list[SpatialTerm]


@dataclass(frozen=True, eq=False)
class FitRecord:
    method: str
    observations: Observations
    geometries: Sequence[Geometry]  # by process
    priors: ModelPriors
    posterior: Posterior
    divergences: tuple[float, float]  # from the NNGP, at the centre and in the tails
    fixed: list[str]  # the parameters that were not sampled
    timings: dict[str, float]
    continuation: Continuation
    # Under a hurdle, where all else is of the values above zero.
    presence: "FitRecord | None" = None
    inputs: tuple[Path, ...] = ()  # the files of its data, which no result may replace

    @property
    def parts(self) -> dict[str, "FitRecord"]:
        """By what is appended to the names of their parameters."""
        return {"": self} | ({PRESENCE: self.presence} if self.presence else {})

    @cached_property
    def summary(self) -> pd.DataFrame:
        return summarize(*self.scalar_draws())

    def scalar_draws(self) -> tuple[list[str], Floats]:
        """The parameters' names, and their draws of shape (chains, draws, parameters)."""
        names, draws = list[str](), list[Floats]()
        for label, part in self.parts.items():
            beta, parameters = part.posterior.beta, part.posterior.parameters
            names += [name + label for name in (*part.observations.coefficient_names, *parameters)]
            draws += [beta, *parameters.values()]
        return names, np.dstack(draws)

    def table(self) -> pd.DataFrame:
        """The fitted rows, as `predict` takes them. The zeros count if they have all columns."""
        own, *others = (part.observations.table() for part in self.parts.values())
        needed = {name for design in self.observations.designs for name in design.levels}
        return others[0] if others and needed <= set(others[0]) else own

    def kernels(self, values: Mapping[str, Floats], k: int) -> Kernel:
        """Process k's kernel, each parameter an array over the draws in `values`."""
        template, label = self.priors.covariances[k].kernel, self.observations.labels[k]
        own = {
            name: values[name + label] for name in template._parameters() if name + label in values
        }
        if "noise_ratio" in template._parameters():
            own["noise_ratio"] = values["tau_sq"] / values["sigma_sq"]
        return template._with(own)

    def linear_predictor(self, values: Mapping[str, Floats], g: int) -> LinearPredictor:
        observations, ones = self.observations, np.ones(len(values["beta"]))
        labels, p = observations.labels, len(observations.design.names)
        terms = [
            *(SpatialTerm(k, values[loading_name(labels, g, k)], None) for k in range(g)),
            SpatialTerm(g, ones, None),
            *(SpatialTerm(1 + i, ones, j) for i, j in enumerate(observations.varying_columns)),
            *[SpatialTerm(len(labels) - 1, ones, None)] * (observations.timeline is not None),
        ]
        own = {name: values[name + labels[g]] for name in self.priors.family_priors[g]}
        return LinearPredictor(values["beta"][:, g * p : (g + 1) * p], own, terms)
