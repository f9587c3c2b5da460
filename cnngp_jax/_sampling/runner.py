"""Several chains, advanced together in rounds."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np
from joblib import Parallel, delayed

from cnngp_jax._sampling.adaptation import Proposal
from cnngp_jax._sampling.chain import Chain, Programs, Trace, advance, join_traces
from cnngp_jax._sampling.moments import init_totals
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array

_KEPT_VALUES = 32_000_000
_ROUND_SECONDS = 2.0


def kept_draws_limit(n_values: int) -> int:
    """The most draws of w that a fit keeps, over all chains."""
    return int(np.clip(_KEPT_VALUES // n_values, 128, 1024))


def rough_seconds(target: Target) -> float:
    """The cost of an iteration, from sizes alone, so that no draw depends on a clock."""
    n, m = target.neighbors.shape
    matrices = sum(len(field.sharing.representatives) for field in target.fields)
    seconds = 4e-4 + 1.5e-8 * n * (m + 5) * len(target.fields) + 2e-8 * matrices * (m + 1) ** 2
    # NUTS takes several gradients an iteration.
    return seconds * (8 if target.columns is None else 1)


@dataclass
class Run:
    """Chains that have all reached the same iteration, and their draws so far."""

    chains: list[Chain]
    warmup: int
    iteration: int = 0
    thin: int = 1
    traces: list[list[Trace]] = field(default_factory=list)  # by round, then by chain
    kept: dict[int, Array] = field(default_factory=dict)  # (chains, fields, n) by draw

    @classmethod
    def start(
        cls,
        target: Target,
        starts: list[tuple[Position, tuple[Proposal, ...]]],
        warmup: int,
        seed: int,
    ) -> "Run":
        totals = init_totals(len(target.fields), len(target.neighbors), len(target.response))
        seeds = np.random.SeedSequence(seed).spawn(len(starts))
        chains = [
            Chain(seed.generate_state(2), *start, None if target.columns is None else totals)
            for seed, start in zip(seeds, starts, strict=True)
        ]
        return cls(chains, warmup)

    def trace(self, start: int) -> Trace:
        """The record from iteration `start` on, each leaf of shape (chains, iterations, ...)."""
        by_chain = [join_traces(list(parts)) for parts in zip(*self.traces, strict=True)]
        return jax.tree.map(lambda *leaves: np.stack(leaves)[:, start:], *by_chain)

    def advance_to(
        self,
        stop: int,
        programs: Programs,
        target: Target,
        parallel: Parallel,
        on_round: Callable[[int], object],
    ) -> None:
        """Run up to iteration `stop`, telling `on_round` how many iterations each round added."""
        self._bound_kept(stop - self.warmup, len(target.neighbors) * len(target.fields))
        length = int(np.clip(_ROUND_SECONDS / rough_seconds(target), 25, 1000))
        while self.iteration < stop:
            start, end = self.iteration, min(stop, (self.iteration // length + 1) * length)
            stretches = parallel(
                delayed(advance)(
                    programs, jax.tree.leaves(target), chain, start, end, self.warmup, self.thin
                )
                for chain in self.chains
            )
            self.chains = [stretch.chain for stretch in stretches]
            self.traces.append([stretch.trace for stretch in stretches])
            for draw in stretches[0].kept:
                self.kept[draw] = np.stack([stretch.kept[draw] for stretch in stretches])
            self.iteration = end
            on_round(end - start)

    def _bound_kept(self, draws: int, n_values: int) -> None:
        """Thinning is by powers of two, so that a longer run only has to drop draws."""
        per_chain = max(1, kept_draws_limit(n_values) // len(self.chains))
        while draws > per_chain * self.thin:
            self.thin *= 2
        self.kept = {draw: w for draw, w in self.kept.items() if draw % self.thin == 0}
