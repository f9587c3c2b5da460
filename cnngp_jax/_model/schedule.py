"""Run the chains: warm-up with its checks on the anchor, then sampling until there is enough."""

import time
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from cnngp_jax._approximation.geometry import Clustering, Geometry
from cnngp_jax._geometry.graph import Graph
from cnngp_jax._model.diagnostics import least_ess
from cnngp_jax._model.posterior import name_parameters
from cnngp_jax._model.problem import Beliefs, Problem
from cnngp_jax._model.starts import approximate, dispersed_starts, revived
from cnngp_jax._sampling.anchoring import Range, reanchored
from cnngp_jax._sampling.assembly import Basis
from cnngp_jax._sampling.chain import REFRESH, compile_programs
from cnngp_jax._sampling.program import can_send_programs
from cnngp_jax._sampling.reference import learn_reference
from cnngp_jax._sampling.runner import Run, rough_seconds, rounds, start_run
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array, caution, require_count
from cnngp_jax._workers import Workers, count_workers, require_jobs, workers

# The shares of the warm-up after which the anchor may move and the reference is learned.
_CHECKS = (0.2, 0.5, 0.9)
_USUAL_MAX_DRAWS = 20_000


class Goal(NamedTuple):
    """How far to sample, and with what help."""

    draws: int
    min_ess: int | None
    max_draws: int
    n_jobs: int
    progress: bool


def set_goal(
    draws: int, min_ess: int | None, max_draws: int | None, n_jobs: int, progress: bool
) -> Goal:
    if min_ess is not None:
        min_ess = require_count("min_ess", min_ess, 1)
    elif max_draws is not None:
        raise ValueError("max_draws is the cap for min_ess, so it needs min_ess.")
    most = max(draws, _USUAL_MAX_DRAWS) if max_draws is None else max_draws
    most = require_count("max_draws", most, draws) if min_ess else draws
    return Goal(draws, min_ess, most, require_jobs(n_jobs), progress)


class Timings(dict[str, float]):
    @classmethod
    def zero(cls) -> "Timings":
        return cls(geometry=0.0, compile=0.0, warmup=0.0, sampling=0.0)

    @contextmanager
    def of(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self[phase] += time.perf_counter() - start


class Job(NamedTuple):
    """A fit in progress. Each step makes a new one, so an interruption never finds half of one."""

    graph: Graph
    site_index: Array
    beliefs: Beliefs
    basis: Basis
    target: Target
    clusterings: tuple[Clustering, ...]
    run: Run
    checks: tuple[int, ...]  # the iterations after which the warm-up is yet to be checked

    @property
    def geometries(self) -> tuple[Geometry, ...]:
        pairs = zip(self.target.fields, self.clusterings, strict=True)
        return tuple(
            Geometry(self.site_index, used, self.graph, field.sharing) for field, used in pairs
        )


def start_job(problem: Problem, clustering: Clustering, chains: int, warmup: int, seed: int) -> Job:
    checks = tuple(int(share * warmup) for share in _CHECKS if share * warmup >= 20)
    target, used = approximate(problem, clustering, final=not checks)
    rng = np.random.default_rng(seed)
    run = start_run(target, dispersed_starts(problem, target, chains, rng), warmup, seed)
    graph, site_index, beliefs = problem.graph, problem.site_index, problem.beliefs
    return Job(graph, site_index, beliefs, problem.basis, target, tuple(used), run, checks)


def steps(job: Job, goal: Goal, timings: Timings) -> Iterator[Job]:
    """The job now, and after each round and check. All chains share one approximation."""
    yield job
    warmup, done, draws = job.run.warmup, job.run.iteration, goal.draws
    seconds = rough_seconds(job.target) * (warmup + draws - done)
    with (
        workers(count_workers(goal.n_jobs, len(job.run.chains), seconds)) as pool,
        tqdm(initial=done, total=max(done, warmup + draws), disable=not goal.progress) as bar,
    ):
        advanced = partial(_advanced, pool=pool, bar=bar, timings=timings)
        while job.checks:
            job = yield from advanced(job, job.checks[0])
            bar.set_description("checking")
            yield (job := _checked(job, timings))
        job = yield from advanced(job, warmup)
        while True:
            job = yield from advanced(job, warmup + draws)
            if goal.min_ess is None or (ess := _ess(job, draws)) >= goal.min_ess:
                return
            if draws >= goal.max_draws:
                break
            # A little more than the rate so far asks for, since a short chain's rate is rough.
            wanted = draws * min(3, 1.1 * goal.min_ess / max(ess, 1))
            draws = min(goal.max_draws, REFRESH * int(np.ceil(wanted / REFRESH)))
            bar.total = max(done, warmup + draws)
    caution(
        f"Sampling stopped at max_draws={goal.max_draws} with {ess:.0f} effective draws, short of "
        f"min_ess={goal.min_ess}. Extend the fit with a higher max_draws."
    )


def finish(jobs: Iterator[Job]) -> Job:
    """The last job. A deque of one keeps no earlier ones in memory."""
    return deque(jobs, maxlen=1)[0]


def _advanced(
    job: Job, stop: int, pool: Workers, bar: tqdm, timings: Timings
) -> Generator[Job, None, Job]:
    if job.run.iteration >= stop:
        return job
    target, programs = job.target.with_room(), None
    if pool.local:
        bar.set_description("compile")
        with timings.of("compile"):
            programs = pool.during_start(
                partial(compile_programs, target, job.run.chains[0]), compile_programs.__module__
            )
        programs = programs if can_send_programs() else None
    phase = "warmup" if stop <= job.run.warmup else "sampling"
    bar.set_description(phase)
    began = time.perf_counter()
    for run in rounds(job.run, stop, target, programs, pool):
        timings[phase] += time.perf_counter() - began
        bar.update(run.iteration - job.run.iteration)
        yield (job := job._replace(run=run))
        began = time.perf_counter()
    return job


def _checked(job: Job, timings: Timings) -> Job:
    """Move any anchor that the chains have left behind, and learn the reference afresh."""
    target, clusterings, last = job.target, list(job.clusterings), len(job.checks) == 1
    recent = job.run.between(job.run.iteration // 2).position
    with timings.of("geometry"):
        for k, field in enumerate(target.fields):
            plausible = Range.of(recent.theta[k])
            if moved := reanchored(job.graph, field, clusterings[k], plausible, last):
                target, clusterings[k] = target.with_field(k, sharing=moved[0]), moved[1]
        if target is not job.target:
            positions = revived(target, [each.position for each in job.run.chains])
            pairs = zip(job.run.chains, positions, strict=True)
            chains = tuple(chain._replace(position=position) for chain, position in pairs)
            job = job._replace(run=job.run._replace(chains=chains))
    with timings.of("warmup"):
        typical = jax.tree.map(lambda leaf: leaf.mean(axis=(0, 1)), recent)
        target = learn_reference(target, typical, [each.position for each in job.run.chains])
    return job._replace(target=target, clusterings=tuple(clusterings), checks=job.checks[1:])


def _ess(job: Job, draws: int) -> float:
    """Of the first `draws` only, so that a resumed job decides as it did the first time."""
    position = job.run.between(job.run.warmup, job.run.warmup + draws).position
    labels = [f"[{k}]" for k in range(len(job.target.fields))]
    named = name_parameters(position, job.target, labels)
    return least_ess(np.dstack([job.basis.to_user(position.beta), *named.values()]))
