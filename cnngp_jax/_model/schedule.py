"""Run the chains: warm-up with its checks on the anchor, then sampling."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
import numpy as np
from joblib import Parallel, effective_n_jobs
from tqdm.auto import tqdm

from cnngp_jax._approximation.geometry import Clustering
from cnngp_jax._model.problem import Problem
from cnngp_jax._model.starts import approximate, dispersed_start
from cnngp_jax._sampling.anchoring import Range, reanchored
from cnngp_jax._sampling.chain import compile_programs
from cnngp_jax._sampling.reference import learn_reference
from cnngp_jax._sampling.runner import Run, rough_seconds
from cnngp_jax._sampling.target import Target

# Starting a worker process takes about this long.
_WORKER_START_SECONDS = 8.0
# The shares of the warm-up after which the anchor may move and the reference is learned.
_CHECKS = (0.2, 0.5, 0.9)


class Sampling(NamedTuple):
    chains: int
    warmup: int
    draws: int
    seed: int
    n_jobs: int
    progress: bool


class Timings(dict[str, float]):
    @contextmanager
    def of(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self[phase] += time.perf_counter() - start


def run_chains(
    problem: Problem, clustering: Clustering, sampling: Sampling, timings: Timings
) -> tuple[Run, Target, list[Clustering]]:
    """All chains sample under the same approximation, fixed from the last check on."""
    chains, warmup, draws, seed, n_jobs, progress = sampling
    checks = [int(share * warmup) for share in _CHECKS if share * warmup >= 20]
    with timings.of("geometry"):
        target, clusterings = approximate(problem, clustering, final=not checks)
    rng = np.random.default_rng(seed)
    run = Run.start(target, [dispersed_start(problem, rng) for _ in range(chains)], warmup, seed)
    seconds = rough_seconds(target) * (warmup + draws) * (chains - 1)
    workers = 1 if n_jobs == -1 and seconds < _WORKER_START_SECONDS else effective_n_jobs(n_jobs)
    programs = None
    with (
        Parallel(min(workers, chains)) as parallel,
        tqdm(total=warmup + draws, disable=not progress) as bar,
    ):
        for stop in (*checks, warmup, warmup + draws):
            if programs is None:
                bar.set_description("compile")
                with timings.of("compile"):
                    programs = compile_programs(target, run.chains[0])
            phase = "warmup" if stop <= warmup else "sampling"
            bar.set_description(phase)
            with timings.of(phase):
                run.advance_to(stop, programs, target, parallel, bar.update)
            if stop not in checks:
                continue
            recent = run.trace(stop // 2).position
            with timings.of("geometry"):
                for k, field in enumerate(target.fields):
                    moved = reanchored(
                        problem.graph,
                        field,
                        clusterings[k],
                        Range.of(recent.theta[k]),
                        stop == checks[-1],
                    )
                    if moved:
                        target, clusterings[k], programs = (
                            target.with_field(k, sharing=moved[0]),
                            moved[1],
                            None,
                        )
            with timings.of("warmup"):
                typical = jax.tree.map(lambda leaf: leaf.mean(axis=(0, 1)), recent)
                target = learn_reference(target, typical, [chain.position for chain in run.chains])
    return run, target, clusterings
