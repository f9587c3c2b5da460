"""Several chains, advanced together in rounds."""

import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from cnngp_jax._infer.chain import (
    REFRESH,
    Chain,
    Moments,
    Programs,
    Stretch,
    Trace,
    advance,
    on_device,
)
from cnngp_jax._infer.sampler import Sampler
from cnngp_jax._infer.steps import Proposal
from cnngp_jax._infer.target import Position, Target
from cnngp_jax._runtime.types import Floats
from cnngp_jax._runtime.workers import Workers

_KEPT_VALUES = 32_000_000
_SHORTEST_ROUND, _LONGEST_ROUND = 2.0, 120.0  # seconds


def kept_draws_limit(n_values: int) -> int:
    """The most draws of w that a fit keeps, over all chains."""
    return int(np.clip(_KEPT_VALUES // n_values, 128, 1024))


def kept_per_chain(n_values: int, chains: int) -> int:
    return max(1, kept_draws_limit(n_values) // chains)


class Run(NamedTuple):
    """Chains that have all reached the same iteration, and their draws so far."""

    chains: tuple[Chain, ...]
    warmup: int
    iteration: int
    thin: int
    trace: Trace | None  # each leaf of shape (chains, iterations, ...); None before the first
    kept: tuple[tuple[Floats, ...], ...]  # at draws 0, thin and so on, by process: (chains, n)

    @property
    def draws(self) -> int:
        return max(0, self.iteration - self.warmup)

    def between(self, start: int, stop: int | None = None) -> Trace:
        return jax.tree.map(lambda leaf: leaf[:, start:stop], self.trace)


def start_run(starts: list[tuple[Position, tuple[Proposal, ...]]], warmup: int, seed: int) -> Run:
    moments = tuple(Moments(np.zeros(len(w)), np.zeros(len(w))) for w in starts[0][0].latent)
    seeds = np.random.SeedSequence(seed).spawn(len(starts))
    pairs = zip(seeds, starts, strict=True)
    chains = tuple(Chain(own.generate_state(2), *start, moments) for own, start in pairs)
    return Run(chains, warmup, 0, 1, None, ())


def rounds(
    run: Run,
    stop: int,
    sampler: Sampler,
    target: Target,
    programs: Programs | None,
    workers: Workers,
) -> Iterator[Run]:
    """The run after each round up to iteration `stop`.

    Rounds end where a chain refreshes its state anyway, so no draw depends on their length.
    """
    run = _thinned(run, stop - run.warmup, target.n_latent)
    target, length = on_device(target) if workers.local else target, 0.0
    while (start := run.iteration) < stop:
        end = start + max(REFRESH, int(length))
        end = stop if end >= stop else end - (end - run.warmup) % REFRESH
        task = partial(
            advance, start=start, stop=end, warmup=run.warmup, thin=run.thin, sampler=sampler
        )
        began, tasks = time.perf_counter(), (partial(task, chain=chain) for chain in run.chains)
        stretches = list(workers.run(tasks, programs, target))
        seconds, busy = time.perf_counter() - began, max(part.seconds for part in stretches)
        # Sending the target to a cluster can take longer than a short round.
        wanted = _SHORTEST_ROUND if workers.local else 10 * (seconds - busy)
        length = (end - start) * np.clip(wanted, _SHORTEST_ROUND, _LONGEST_ROUND) / busy
        yield (run := _joined(run, end, stretches))


def _joined(run: Run, end: int, stretches: list[Stretch]) -> Run:
    trace, kept = jax.tree.map(
        lambda *leaves: np.stack(leaves), *((part.trace, part.kept) for part in stretches)
    )
    if run.trace is not None:
        trace = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), run.trace, trace)
    chains = tuple(part.chain for part in stretches)
    return run._replace(chains=chains, iteration=end, trace=trace, kept=(*run.kept, *kept))


def _thinned(run: Run, draws: int, n_values: int) -> Run:
    """Thinning is by powers of two, so that a longer run only has to drop draws."""
    per_chain = kept_per_chain(n_values, len(run.chains))
    while draws > per_chain * run.thin:
        run = run._replace(thin=2 * run.thin, kept=run.kept[::2])
    return run
