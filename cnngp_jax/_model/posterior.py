"""What the chains produced, in the user's order and units."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from cnngp_jax._geometry.graph import Graph
from cnngp_jax._kernels.base import Kernel
from cnngp_jax._sampling.assembly import Basis
from cnngp_jax._sampling.moments import Totals, pool
from cnngp_jax._sampling.runner import Run
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


@dataclass(frozen=True)
class Posterior:
    beta: Array  # (chains, draws, coefficients)
    parameters: dict[str, Array]  # each (chains, draws)
    statistics: dict[str, Array]  # of the sampler, each (chains, draws)
    kept_draws: Array  # (kept,) the draws whose w is kept
    w: Array | None  # (chains, kept, fields, sites) float32; None where w is integrated out
    totals: Totals | None

    def thinned(self) -> "Posterior":
        """Only the draws whose w is kept."""
        return replace(
            self,
            beta=self.beta[:, self.kept_draws],
            parameters={name: draws[:, self.kept_draws] for name, draws in self.parameters.items()},
            statistics={name: draws[:, self.kept_draws] for name, draws in self.statistics.items()},
            kept_draws=np.arange(len(self.kept_draws)),
        )

    def choose(self, most: int) -> tuple[Array, Array]:
        """The chain, and the position among the kept, of at most that many draws spread evenly."""
        total = len(self.beta) * len(self.kept_draws)
        chosen = np.linspace(0, total - 1, min(most, total)).round().astype(int)
        return np.divmod(chosen, len(self.kept_draws))

    def values(self, chosen: tuple[Array, Array]) -> dict[str, Array]:
        index = chosen[0], self.kept_draws[chosen[1]]
        return {"beta": self.beta[index]} | {
            name: draws[index] for name, draws in self.parameters.items()
        }

    def centered_w(self, chosen: tuple[Array, Array], k: int) -> "CenteredDraws":
        assert self.w is not None
        assert self.totals is not None
        return CenteredDraws(self.w[:, :, k], chosen, self.totals.w[k].mean)


@dataclass(frozen=True)
class CenteredDraws:
    """A field's chosen draws, shifted to have the mean of all draws. It copies only on indexing."""

    kept: Array  # (chains, kept, sites)
    chosen: tuple[Array, Array]
    mean: Array

    def __getitem__(self, sites: Any) -> Array:
        """Of shape (sites, draws)."""
        part = np.stack([self.kept[pair][sites] for pair in zip(*self.chosen, strict=True)], axis=1)
        part += (self.mean[sites] - part.mean(axis=1, dtype=np.float64))[:, None]
        return part


def kernel_draws(template: Kernel, values: dict[str, Array], label: str) -> Kernel:
    own = {name: values.get(name + label) for name in template._parameters()}
    if "noise_ratio" in own:
        own["noise_ratio"] = values["tau_sq"] / values["sigma_sq"]
    return template._with(own)


def loading_name(labels: list[str], g: int, k: int) -> str:
    return f"loading{labels[g][:-1]}, {labels[k][1:]}"


def name_parameters(draws: Position, target: Target, labels: list[str]) -> dict[str, Array]:
    named = {}
    for k, (field, label) in enumerate(zip(target.fields, labels, strict=True)):
        named["sigma_sq" + label] = draws.sigma_sq[k]
        if k < len(draws.tau_sq):
            named["tau_sq" + label] = draws.tau_sq[k]
        for name, value in (field.kernel._parameters() | field.values_at(draws.theta[k])).items():
            if name not in ("sigma_sq", "noise_ratio"):
                named[name + label] = value + 0 * draws.sigma_sq[k]
    for k, g in combinations(range(len(draws.tau_sq)), 2):
        named[loading_name(labels, g, k)] = draws.loadings[..., g, k]
    return named | ({} if draws.dispersion is None else {"dispersion": draws.dispersion})


def collect(run: Run, target: Target, basis: Basis, graph: Graph, labels: list[str]) -> Posterior:
    trace = run.between(run.warmup)
    failure = "failed_factorization" if target.latent else "diverging"
    posterior = Posterior(
        basis.to_user(trace.position.beta),
        name_parameters(trace.position, target, labels),
        {"acceptance_rate": trace.acceptance, failure: trace.failed},
        np.arange(0, run.draws, run.thin),
        None,
        None,
    )
    if not target.latent:
        return posterior
    w = np.empty(
        (len(run.chains), len(run.kept), len(labels), len(graph.sequence)), dtype=np.float32
    )
    for position, draw in enumerate(run.kept):
        w[:, position] = draw[..., graph.slot_of_site]
    by_chain: list[Any] = [chain.totals for chain in run.chains]
    totals = pool(by_chain).at(graph.slot_of_site)
    return replace(posterior, w=w, totals=totals)
