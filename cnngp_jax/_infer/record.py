"""A fitted model as plain data, in the user's order and units: what a method returns."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._gp.geometry import BareGeometry
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._infer.chain import Moments
from cnngp_jax._infer.convergence import summarize
from cnngp_jax._infer.runner import Run
from cnngp_jax._infer.sampler import Tuning
from cnngp_jax._model.model_priors import ModelPriors
from cnngp_jax._model.observations import Observations
from cnngp_jax._runtime.types import Array, Floats, Ints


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
    tuning: Tuning | None = Tuning()  # None where a file's is of no use to this release


class Chosen(NamedTuple):
    """Some of the draws whose w is kept."""

    chain: Ints
    kept: Ints  # the position among those


@dataclass(frozen=True)
class Posterior:
    beta: Floats  # (chains, draws, coefficients)
    parameters: dict[str, Floats]  # each (chains, draws)
    statistics: dict[str, Array]  # of the sampler, each (chains, draws)
    kept_draws: Ints  # (kept,) the draws whose w is kept
    w: tuple[Floats, ...] = ()  # for each process that is sampled, (chains, kept, sites) float32
    w_moments: tuple[Moments, ...] = ()  # over all draws
    effects: tuple[Floats, ...] = ()  # by component, kept as w is
    effect_moments: tuple[Moments, ...] = ()

    def thinned(self, draws: Ints) -> "Posterior":
        """Only those draws, whose w must be kept."""
        kept = (
            slice(None) if len(draws) == len(self.kept_draws) else np.isin(self.kept_draws, draws)
        )
        return replace(
            self,
            beta=self.beta[:, draws],
            parameters={name: values[:, draws] for name, values in self.parameters.items()},
            statistics={name: values[:, draws] for name, values in self.statistics.items()},
            kept_draws=np.arange(len(draws)),
            w=tuple(each[:, kept] for each in self.w),
            effects=tuple(each[:, kept] for each in self.effects),
        )

    def choose(self, most: int) -> Chosen:
        """At most that many, spread evenly."""
        total = len(self.beta) * len(self.kept_draws)
        chosen = np.linspace(0, total - 1, min(most, total)).round().astype(int)
        return Chosen(*np.divmod(chosen, len(self.kept_draws)))

    def values(self, chosen: Chosen) -> dict[str, Floats]:
        index = chosen.chain, self.kept_draws[chosen.kept]
        return {
            name: draws[index] for name, draws in ({"beta": self.beta} | self.parameters).items()
        }


@dataclass(frozen=True)
class CenteredDraws:
    """Chosen draws of w, shifted to have the mean of all draws. It copies only on indexing."""

    kept: Floats  # (chains, kept, sites)
    chosen: Chosen
    mean: Array

    def __getitem__(self, sites: slice | Ints) -> Floats:
        """Of shape (sites, draws)."""
        part = np.stack([self.kept[pair][sites] for pair in zip(*self.chosen, strict=True)], axis=1)
        part += (self.mean[sites] - part.mean(axis=1, dtype=np.float64))[:, None]
        return part


@dataclass(frozen=True, eq=False)
class FitRecord:
    """Of one model."""

    method: str
    observations: Observations
    geometries: Sequence[BareGeometry]  # by field
    priors: ModelPriors
    posterior: Posterior
    divergences: tuple[float, float]  # from the NNGP, at the centre and in the tails
    fixed: list[str]  # the parameters that were not sampled
    timings: dict[str, float]
    continuation: Continuation
    error: float | None = None  # of an approximate posterior, in its sds

    @property
    def collapsed(self) -> bool:
        """Whether w was integrated out, so that the process is y itself less its trend."""
        return not self.posterior.w

    def correlations(self) -> Iterator[tuple[list[str], Floats]]:
        """Under two factors or more: of each response's spatial effect with the earlier ones'."""
        rows, values = self.observations, self.posterior.parameters
        if (rows.model.factors or 0) < 2:
            return
        columns = [
            [
                (values[own] if isinstance(own, str) else own)
                * values["sigma_sq" + term.label] ** 0.5
                for own in term.loadings
            ]
            for term in rows.fields[: rows.n_shared]
        ]
        scaled = np.array(columns) / np.linalg.norm(columns, axis=0)
        for g, own in list(enumerate(rows.suffixes))[1:]:
            names = [f"correlation{other[:-1]}, {own[1:]}" for other in rows.suffixes[:g]]
            yield names, np.einsum("khcd,kcd->cdh", scaled[:, :g], scaled[:, g])

    def kernels(self, values: Mapping[str, Floats], k: int) -> Kernel:
        """Field k's kernel, each parameter an array over the draws in `values`."""
        return self.priors.forms[k].kernel_of(values)


@dataclass(frozen=True, eq=False)
class Fitted:
    """All that one call fitted: independent models, of which the last has every row."""

    parts: dict[str, FitRecord]  # by what is appended to the names of their parameters
    inputs: tuple[Path, ...] = ()  # the files of its data, which no result may replace

    @property
    def first(self) -> FitRecord:
        return self.parts[""]

    @property
    def all_rows(self) -> Observations:
        return list(self.parts.values())[-1].observations

    @cached_property
    def summary(self) -> pd.DataFrame:
        tables = [summarize(*self.scalar_draws())]
        for label, part in self.parts.items():
            tables += (summarize([n + label for n in names], x) for names, x in part.correlations())
        return pd.concat(tables)

    def scalar_draws(self) -> tuple[list[str], Floats]:
        """The parameters' names, and their draws of shape (chains, draws, parameters)."""
        names, draws = list[str](), list[Floats]()
        for label, part in self.parts.items():
            beta, parameters = part.posterior.beta, part.posterior.parameters
            names += [name + label for name in (*part.observations.coefficient_names, *parameters)]
            draws += [beta, *parameters.values()]
        return names, np.dstack(draws)

    def table(self) -> pd.DataFrame:
        """The fitted rows, as `predict` takes them. All of them, if they have all columns."""
        own, *others = (part.observations.table() for part in self.parts.values())
        needed = {name for design in self.first.observations.designs for name in design.levels}
        return others[0] if others and needed <= set(others[0]) else own

    def observed(self) -> Floats:
        """The responses, one after another."""
        return self.first.observations.observed_values().y

    def by_row(self, *of_parts: Floats) -> Floats:
        """From a term for each value of each part, to one for each of `observed`."""
        return of_parts[0]
