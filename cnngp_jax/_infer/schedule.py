"""Run the chains: warm-up with its checks on the anchor, then sampling until there is enough."""

import time
from collections import deque
from collections.abc import Generator, Iterator
from functools import partial

import jax
import numpy as np
from tqdm.auto import tqdm

from cnngp_jax._infer.anchoring import Range, reanchored
from cnngp_jax._infer.chain import REFRESH, compile_programs
from cnngp_jax._infer.convergence import worst_convergence
from cnngp_jax._infer.latent import least_rate
from cnngp_jax._infer.plan import StoppingRule
from cnngp_jax._infer.progress import Progress
from cnngp_jax._infer.record import Continuation, Timings
from cnngp_jax._infer.runner import Run, rounds, start_run
from cnngp_jax._infer.sampler import BRIEF_WARMUP, LONG_WARMUP, Tuning
from cnngp_jax._infer.starts import revived
from cnngp_jax._infer.steps import Proposal
from cnngp_jax._infer.target import Position, Target
from cnngp_jax._runtime.types import caution
from cnngp_jax._runtime.workers import Workers, count_workers, threads_or_cluster

# The shares of the warm-up after which the anchor may move and the sampler is tuned.
_CHECKS = (0.2, 0.5, 0.9)

# For a sampler that leans on the pilot's guess until its first check.
_EARLY_CHECK = 0.06

_LENGTHS = (100, 200, 300, 500, 1000)

# Effective draws in the last half, of all chains. The joint moves learn a proposal from them.
_ENOUGH, _ENOUGH_IF_GUIDED = 25, 50

# Of the draws between two looks. One excursion can halve an ESS, which then soon recovers.
_MOST_GROWTH = 1.3

# Below this rate, a longer warm-up may find better moves.
_SLOW = 0.08
# Iterations that chains which are in the posterior already need to tune their moves.
_RETUNING = 250


def warmup_checks(warmup: int, early: bool = False) -> tuple[int, ...]:
    shares = (_EARLY_CHECK,) * early + _CHECKS
    return tuple(int(share * warmup) for share in shares if share * warmup >= 20)


def first_continuation(
    starts: list[tuple[Position, tuple[Proposal, ...]]], tuning: Tuning, warmup: int, seed: int
) -> Continuation:
    checks = warmup_checks(warmup, early=tuning.guide is not None)
    if tuning.guide is not None and tuning.guide.pilot is not None:  # It knows more than few draws.
        checks = tuple(check for check in checks if check >= warmup_checks(BRIEF_WARMUP)[-1])
    return Continuation(start_run(starts, warmup, seed), checks, tuning)


def steps(
    progress: Progress, rule: StoppingRule, timings: Timings, moving: bool = True
) -> Iterator[Progress]:
    """The progress now, and after each round and check. All chains share one approximation.

    Its anchor stays where it is, unless it is `moving`.
    """
    if progress.continuation.tuning is None:
        progress = _warmed_again(progress, rule, timings)
    yield progress
    warmup, done, draws = progress.run.warmup, progress.run.iteration, rule.draws
    with (
        threads_or_cluster(count_workers(rule.n_jobs, len(progress.run.chains))) as pool,
        tqdm(initial=done, total=max(done, warmup + draws), disable=not rule.progress) as bar,
    ):
        advanced = partial(_advanced, pool=pool, bar=bar, timings=timings)
        while checks := progress.continuation.checks:
            for stop in progress.sampler.refreshes(checks[0]):
                if stop >= progress.run.iteration:
                    progress = yield from advanced(progress, stop)
                    yield (progress := _refreshed(progress))
            progress = yield from advanced(progress, checks[0])
            bar.set_description("checking")
            if rule.settles and len(checks) == 1:
                progress = _prolonged(progress)
            yield (progress := _checked(progress, timings, moving))
            bar.total = (warmup := progress.run.warmup) + draws
        progress = yield from advanced(progress, warmup)
        if rule.settles and not progress.run.draws:
            progress = progress.with_run(_with_shared_proposals(progress.run))
        while True:
            progress = yield from advanced(progress, warmup + draws)
            if rule.min_ess is None:
                return
            # Of the first `draws` only, so that a resumed run decides as it did the first time.
            found = progress.parameters(draws)
            ess, r_hat = worst_convergence(np.dstack([found.beta, *found.parameters.values()]))
            if ess >= rule.min_ess and r_hat < rule.max_r_hat:
                return
            if draws >= rule.max_draws:
                break
            # Less than the rate so far asks for: it is rough, and another look costs little.
            wanted = draws * np.clip(0.8 * rule.min_ess / max(ess, 1), 1.05, _MOST_GROWTH)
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


def _prolonged(progress: Progress) -> Progress:
    """With one more check ahead, if the chains have yet to settle."""
    run, checks, tuning = progress.continuation
    if (length := _longer_warmup(run, progress.target)) is None:
        return progress
    checks = (*checks, warmup_checks(length)[-1])
    return progress._replace(continuation=Continuation(run._replace(warmup=length), checks, tuning))


def _checked(progress: Progress, timings: Timings, moving: bool) -> Progress:
    """Move any anchor that the chains have left behind, and tune the sampler afresh."""
    (run, checks, _), target = progress.continuation, progress.target
    recent, geometries = run.between(run.iteration // 2).draws, list(progress.geometries)
    with timings.of("geometry"):
        for k, (process, old) in enumerate(
            zip(target.processes * moving, progress.geometries, strict=False)
        ):
            visited = Range.of(process.covariance.theta_of(recent.values))
            geometries[k] = reanchored(old, process.covariance, visited, len(checks) == 1)
            if geometries[k] is not old:
                target = target.with_process(k, process._replace(sharing=geometries[k]._sharing))
        positions = [chain.position for chain in run.chains]
        positions = positions if target is progress.target else revived(target, positions)
    with timings.of("warmup"):
        tuning = progress.sampler.tune(target, recent, positions, len(checks) - 1)
    tuned, chains = tuning.applied(target), []
    for chain, position in zip(run.chains, positions, strict=True):
        if tuned.guide and not target.guide:  # Other moves take over.
            chain = chain._replace(proposals=progress.sampler.first_proposals(tuned, position, {}))
        chains.append(chain._replace(position=position))
    run = run._replace(chains=tuple(chains))
    return progress._replace(
        geometries=tuple(geometries),
        target=tuned,
        continuation=Continuation(run, checks[1:], tuning),
    )


def _refreshed(progress: Progress) -> Progress:
    """A resumed run may do it a second time, to the same effect."""
    (run, checks, tuning), target = progress.continuation, progress.target
    tuning = progress.sampler.refreshed(
        target, tuning or Tuning(), run.between(run.iteration // 2).draws
    )
    return progress._replace(
        target=tuning.applied(target), continuation=Continuation(run, checks, tuning)
    )


def _warmed_again(progress: Progress, rule: StoppingRule, timings: Timings) -> Progress:
    """For chains that have lost their tuning. Any draws stay, and so does their approximation."""
    run, sampler = progress.run, progress.sampler
    positions = [chain.position for chain in run.chains]
    sample = {
        name: np.array([each.values[name] for each in positions])
        for name in progress.priors.parameters
    }
    if run.trace is not None:
        sample = jax.tree.map(np.ravel, run.between(run.iteration // 2).draws.values)
    tuning = sampler.first_tuning(progress.target, positions[0], lambda: sample)
    target = tuning.applied(progress.target)
    starts = [(each, sampler.first_proposals(target, each, sample)) for each in positions]
    warmup, seed = _RETUNING if run.draws else run.warmup, int(run.chains[0].seed[0])
    fresh = progress._replace(
        target=target, continuation=first_continuation(starts, tuning, warmup, seed)
    )
    if not run.draws:
        return fresh
    warm = finish(
        steps(fresh, StoppingRule(0, None, 0, rule.n_jobs, rule.progress), timings, False)
    )
    pairs = zip(run.chains, warm.run.chains, strict=True)
    chains = tuple(
        old._replace(position=new.position, proposals=new.proposals) for old, new in pairs
    )
    return warm.with_run(run._replace(chains=chains))


def _longer_warmup(run: Run, target: Target) -> int | None:
    """At what would be the last check: the next length, unless the chains have settled."""
    recent = run.between(run.iteration // 2).draws
    draws = np.dstack([recent.beta, *recent.values.values()])
    rate = least_rate(draws)
    piloted = target.guide is not None and target.guide.pilot is not None
    wanted = 0 if piloted else _ENOUGH_IF_GUIDED if target.guide else _ENOUGH
    enough = rate * draws[..., 0].size >= wanted
    if enough and (rate >= _SLOW or run.warmup >= LONG_WARMUP):
        return None
    return next((length for length in _LENGTHS if length > run.warmup), None)


def _with_shared_proposals(run: Run) -> Run:
    """After a short warm-up, each chain's own steps are still noisy."""
    shared = jax.tree.map(lambda *own: np.mean(own, axis=0), *(c.proposals for c in run.chains))
    return run._replace(chains=tuple(chain._replace(proposals=shared) for chain in run.chains))
