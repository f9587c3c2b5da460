"""Run the chains: warm-up with its checks on the anchor, then sampling until there is enough."""

import time
from collections import deque
from collections.abc import Generator, Iterator
from functools import partial

import numpy as np
from tqdm.auto import tqdm

from cnngp_jax._fitting.continuation import Progress
from cnngp_jax._fitting.convergence import worst_convergence
from cnngp_jax._fitting.plan import StoppingRule
from cnngp_jax._fitting.record import Continuation, Timings
from cnngp_jax._fitting.starts import revived
from cnngp_jax._fitting.warmup import longer_warmup, warmup_checks, with_shared_proposals
from cnngp_jax._sampling.anchoring import Range, reanchored, with_new_neighbors
from cnngp_jax._sampling.automatic import with_new_proposal
from cnngp_jax._sampling.chain import REFRESH, compile_programs
from cnngp_jax._sampling.runner import rounds
from cnngp_jax._sampling.target import Sites
from cnngp_jax._types import caution
from cnngp_jax._workers import Workers, count_workers, threads_or_cluster

_PROPOSAL_STEP = 25


def steps(progress: Progress, rule: StoppingRule, timings: Timings) -> Iterator[Progress]:
    """The progress now, and after each round and check. All chains share one approximation."""
    yield progress
    warmup, done, draws = progress.run.warmup, progress.run.iteration, rule.draws
    with (
        threads_or_cluster(count_workers(rule.n_jobs, len(progress.run.chains))) as pool,
        tqdm(initial=done, total=max(done, warmup + draws), disable=not rule.progress) as bar,
    ):
        advanced = partial(_advanced, pool=pool, bar=bar, timings=timings)
        while checks := progress.continuation.checks:
            for stop in _proposal_stops(progress, checks[0]):
                progress = yield from advanced(progress, stop)
                yield (progress := _with_new_proposal(progress))
            progress = yield from advanced(progress, checks[0])
            bar.set_description("checking")
            if rule.settles and len(checks) == 1:
                progress = _prolonged(progress)
            yield (progress := _checked(progress, timings))
            bar.total = (warmup := progress.run.warmup) + draws
        progress = yield from advanced(progress, warmup)
        if rule.settles and not progress.run.draws:
            progress = progress.with_run(with_shared_proposals(progress.run))
        while True:
            progress = yield from advanced(progress, warmup + draws)
            if rule.min_ess is None:
                return
            ess, r_hat = _convergence(progress, draws)
            if ess >= rule.min_ess and r_hat < rule.max_r_hat:
                return
            if draws >= rule.max_draws:
                break
            # Less than the rate so far asks for: it is rough, and another look costs little.
            wanted = draws * np.clip(0.8 * rule.min_ess / max(ess, 1), 1.05, 2)
            draws = min(rule.max_draws, REFRESH * int(np.ceil(wanted / REFRESH)))
            bar.total = max(done, warmup + draws)
    short = f"{ess:.0f} effective draws, short of min_ess={rule.min_ess}"
    short = short if ess < rule.min_ess else f"an R-hat of {r_hat:.3f}, above {rule.max_r_hat}"
    caution(
        f"Sampling stopped at max_draws={rule.max_draws} with {short}. Extend the fit with a "
        "higher max_draws."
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
            programs = compile_programs(sampler, target, progress.run.chains[0])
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


def _prolonged(progress: Progress) -> Progress:
    """With one more check ahead, if the chains have yet to settle."""
    run, checks, tuning = progress.continuation
    if (length := longer_warmup(run, progress.target)) is None:
        return progress
    checks = (*checks, warmup_checks(length)[-1])
    return progress._replace(continuation=Continuation(run._replace(warmup=length), checks, tuning))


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


def _convergence(progress: Progress, draws: int) -> tuple[float, float]:
    """Of the first `draws` only, so that a resumed run decides as it did the first time."""
    found = progress.parameters([f"[{k}]" for k in range(len(progress.geometries))], draws)
    return worst_convergence(np.dstack([found.beta, *found.parameters.values()]))
