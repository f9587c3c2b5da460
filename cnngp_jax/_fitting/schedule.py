"""Run the chains: warm-up with its checks on the anchor, then sampling until there is enough."""

import time
from collections import deque
from collections.abc import Generator, Iterator
from functools import partial

import numpy as np
from tqdm.auto import tqdm

from cnngp_jax._fitting.continuation import Progress
from cnngp_jax._fitting.convergence import least_ess
from cnngp_jax._fitting.plan import StoppingRule
from cnngp_jax._fitting.record import Continuation, Timings
from cnngp_jax._fitting.starts import revived
from cnngp_jax._sampling.anchoring import Range, reanchored, with_new_neighbors
from cnngp_jax._sampling.automatic import with_new_proposal
from cnngp_jax._sampling.chain import REFRESH, compile_programs
from cnngp_jax._sampling.program import can_send_programs
from cnngp_jax._sampling.runner import rough_seconds, rounds
from cnngp_jax._sampling.target import Sites
from cnngp_jax._types import caution
from cnngp_jax._workers import Workers, count_workers, workers

# The shares of the warm-up after which the anchor may move and the sampler is tuned.
_CHECKS = (0.2, 0.5, 0.9)
# For a sampler that leans on the pilot's guess until its first check.
_EARLY_CHECK = 0.06
_PROPOSAL_STEP = 25


def warmup_checks(warmup: int, early: bool = False) -> tuple[int, ...]:
    shares = (_EARLY_CHECK,) * early + _CHECKS
    return tuple(int(share * warmup) for share in shares if share * warmup >= 20)


def steps(progress: Progress, rule: StoppingRule, timings: Timings) -> Iterator[Progress]:
    """The progress now, and after each round and check. All chains share one approximation."""
    yield progress
    warmup, done, draws = progress.run.warmup, progress.run.iteration, rule.draws
    seconds = rough_seconds(progress.sampler, progress.target) * (warmup + draws - done)
    with (
        workers(count_workers(rule.n_jobs, len(progress.run.chains), seconds)) as pool,
        tqdm(initial=done, total=max(done, warmup + draws), disable=not rule.progress) as bar,
    ):
        advanced = partial(_advanced, pool=pool, bar=bar, timings=timings)
        while checks := progress.continuation.checks:
            for stop in _proposal_stops(progress, checks[0]):
                progress = yield from advanced(progress, stop)
                yield (progress := _with_new_proposal(progress))
            progress = yield from advanced(progress, checks[0])
            bar.set_description("checking")
            yield (progress := _checked(progress, timings))
        progress = yield from advanced(progress, warmup)
        while True:
            progress = yield from advanced(progress, warmup + draws)
            if rule.min_ess is None or (ess := _ess(progress, draws)) >= rule.min_ess:
                return
            if draws >= rule.max_draws:
                break
            # A little more than the rate so far asks for, since a short chain's rate is rough.
            wanted = draws * min(3, 1.1 * rule.min_ess / max(ess, 1))
            draws = min(rule.max_draws, REFRESH * int(np.ceil(wanted / REFRESH)))
            bar.total = max(done, warmup + draws)
    caution(
        f"Sampling stopped at max_draws={rule.max_draws} with {ess:.0f} effective draws, short of "
        f"min_ess={rule.min_ess}. Extend the fit with a higher max_draws."
    )


def finish(all_steps: Iterator[Progress]) -> Progress:
    """The last. A deque of one keeps no earlier ones in memory."""
    return deque(all_steps, maxlen=1)[0]


def _advanced(
    progress: Progress, stop: int, pool: Workers, bar: tqdm, timings: Timings
) -> Generator[Progress, None, Progress]:
    if progress.run.iteration >= stop:
        return progress
    sampler, programs = progress.sampler, None
    target = sampler.padded(progress.target)
    if pool.local:
        bar.set_description("compile")
        with timings.of("compile"):
            work = partial(compile_programs, sampler, target, progress.run.chains[0])
            programs = pool.during_start(work, type(sampler).__module__)
        programs = programs if can_send_programs() else None
    phase = "warmup" if stop <= progress.run.warmup else "sampling"
    bar.set_description(phase)
    began = time.perf_counter()
    for run in rounds(progress.run, stop, sampler, target, programs, pool):
        timings[phase] += time.perf_counter() - began
        bar.update(run.iteration - progress.run.iteration)
        yield (progress := progress.with_run(run))
        began = time.perf_counter()
    return progress


def _proposal_stops(progress: Progress, check: int) -> list[int]:
    """With time, theta has so many ridges that the checks alone are too few to learn them."""
    stops = range(2 * _PROPOSAL_STEP, check, _PROPOSAL_STEP) if progress.target.has_time else ()
    return [stop for stop in stops if stop >= progress.run.iteration]


def _with_new_proposal(progress: Progress) -> Progress:
    """A resumed run may do it a second time, to the same effect."""
    (run, checks, tuning), target = progress.continuation, progress.target
    guide = tuning.guide and with_new_proposal(
        target, tuning.guide, run.between(run.iteration // 2).draws
    )
    tuning = tuning._replace(guide=guide)
    return progress._replace(
        target=tuning.applied(target), continuation=Continuation(run, checks, tuning)
    )


def _checked(progress: Progress, timings: Timings) -> Progress:
    """Move any anchor that the chains have left behind, and tune the sampler afresh."""
    (run, checks, _), target = progress.continuation, progress.target
    recent, geometries = run.between(run.iteration // 2).draws, list(progress.geometries)
    with timings.of("geometry"):
        for k, (process, old) in enumerate(zip(target.processes, progress.geometries, strict=True)):
            given = (old, process.covariance, Range.of(recent.theta[k]))
            # A pilot tells space from time only roughly. The last check is too late to mend that.
            if process.nesting is not None and len(checks) == 2:
                geometries[k] = new = with_new_neighbors(*given)
                sites = Sites(new._graph.neighbors, new._graph.sequence, process.sites.slot)
                process = process._replace(sites=sites)
            else:
                geometries[k] = reanchored(*given, len(checks) == 1)
            if geometries[k] is not old:
                target = target.with_process(k, process._replace(sharing=geometries[k]._sharing))
        positions = [chain.position for chain in run.chains]
        positions = positions if target is progress.target else revived(target, positions)
    with timings.of("warmup"):
        tuning = progress.sampler.tune(target, recent, positions, len(checks) - 1)
    tuned, chains = tuning.applied(target), []
    for chain, position in zip(run.chains, positions, strict=True):
        if tuned.guide and not target.guide:  # Other moves take over.
            chain = chain._replace(proposals=progress.sampler.first_proposals(tuned, position, ()))
        chains.append(chain._replace(position=position))
    run = run._replace(chains=tuple(chains))
    return progress._replace(
        geometries=tuple(geometries),
        target=tuned,
        continuation=Continuation(run, checks[1:], tuning),
    )


def _ess(progress: Progress, draws: int) -> float:
    """Of the first `draws` only, so that a resumed run decides as it did the first time."""
    found = progress.parameters([f"[{k}]" for k in range(len(progress.geometries))], draws)
    return least_ess(np.dstack([found.beta, *found.parameters.values()]))
