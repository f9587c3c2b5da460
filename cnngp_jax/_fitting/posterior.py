"""What the chains produced, in the user's order and units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cnngp_jax._sampling.moments import Moments
from cnngp_jax._sampling.state import Draws
from cnngp_jax._sampling.target import ModelPriors
from cnngp_jax._types import Array, Floats, Ints

# Appended to the names of the parameters of a hurdle's presence.
PRESENCE = "[presence]"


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


def loading_name(labels: Sequence[str], g: int, k: int) -> str:
    return f"loading{labels[g][:-1]}, {labels[k][1:]}"


def name_parameters(draws: Draws, priors: ModelPriors, labels: Sequence[str]) -> dict[str, Array]:
    """In the summary's order: a noise variance follows its process's, and the rest come last."""
    named: dict[str, Array] = {}
    last: dict[str, Array] = {}
    for k, (covariance, label) in enumerate(zip(priors.covariances, labels, strict=True)):
        named["sigma_sq" + label] = draws.sigma_sq[k]
        for own in draws.family_parameters[k : k + 1]:
            for name, values in own.items():
                (named if name.endswith("_sq") else last)[name + label] = values
        parameters = covariance.kernel._parameters() | covariance.values_at(draws.theta[k])
        for name, value in parameters.items():
            if name not in ("sigma_sq", "noise_ratio"):
                named[name + label] = value + 0 * draws.sigma_sq[k]
    for k, g in combinations(range(len(draws.family_parameters)), 2):
        named[loading_name(labels, g, k)] = draws.loadings[..., g, k]
    for component, scalars in zip(priors.components, draws.scalars, strict=True):
        last |= component.named(scalars)
    return named | last
