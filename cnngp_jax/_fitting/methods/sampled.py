"""What the methods that run Markov chains share."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from cnngp_jax._fitting.continuation import Progress, require_saved
from cnngp_jax._fitting.memory import require_room_for
from cnngp_jax._fitting.methods.base import Method
from cnngp_jax._fitting.model_priors import ResolvedPriors
from cnngp_jax._fitting.pilots import settle_priors
from cnngp_jax._fitting.plan import Chains, Checkpoint, StoppingRule
from cnngp_jax._fitting.record import Continuation, FitRecord, Timings
from cnngp_jax._fitting.schedule import finish, steps
from cnngp_jax._fitting.specification import Specification
from cnngp_jax._fitting.starts import Start
from cnngp_jax._fitting.warmup import shortest_warmup, warmup_checks
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._sampling.anchoring import total_divergences
from cnngp_jax._sampling.runner import start_run
from cnngp_jax._sampling.sampler import Sampler
from cnngp_jax._workers import count_workers, on_this_machine


class SampledMethod(Method):
    sampler: ClassVar[Sampler]

    def fit(
        self, spec: Specification, chains: Chains, rule: StoppingRule, checkpoint: Checkpoint
    ) -> FitRecord:
        observations = spec.observations
        threads = count_workers(rule.n_jobs, chains.chains) if on_this_machine() else 1
        require_room_for(spec, chains.chains, (chains.warmup or 0) + rule.draws, threads)
        saved = checkpoint.open(observations, spec.settings() | chains._asdict())
        timings = saved.timings if saved else Timings.zero()
        if saved:  # It may have merged other near repeats into its sites.
            points = saved.geometries[0].coords[saved.geometries[0].site_index]
            spec = spec._replace(
                observations=(observations := replace(observations, points=points))
            )
        with timings.of("geometry"):
            resolved = settle_priors(spec, self)
            if saved:
                priors = resolved.for_sampler(spec, self)
                first = Progress.resumed(
                    self.sampler, observations, saved.geometries, priors, saved.continuation
                )
            else:
                first = self._begin(spec, resolved, chains)
        remaining = checkpoint.guard(
            steps(first, rule._replace(settles=chains.warmup is None), timings), timings
        )
        del first, saved  # They would keep the first approximation and state in memory.
        return _record(
            spec.method, observations, finish(remaining), resolved.fixed(spec, self), timings
        )

    def extend(self, record: FitRecord, rule: StoppingRule) -> FitRecord:
        require_saved(record.priors)
        observations, timings = record.observations, Timings(record.timings)
        paused = Progress.resumed(
            self.sampler, observations, tuple(record.geometries), record.priors, record.continuation
        )
        progress = finish(steps(paused.with_draws_of_w(record.posterior), rule, timings))
        return _record(record.method, observations, progress, record.fixed, timings)

    def _begin(self, spec: Specification, resolved: ResolvedPriors, chains: Chains) -> Progress:
        final = chains.warmup is not None and not warmup_checks(chains.warmup)
        start = Start(spec, self, resolved, final)
        target = self.sampler.prepare(start.target)
        tuning = self.sampler.first_tuning(target, start.typical(), start.plausible)
        target = tuning.applied(target)
        warmup = shortest_warmup(target) if chains.warmup is None else chains.warmup
        checks = warmup_checks(warmup, early=tuning.guide is not None)
        positions = start.dispersed(
            self.sampler, target, chains.chains, np.random.default_rng(chains.seed)
        )
        continuation = Continuation(start_run(positions, warmup, chains.seed), checks, tuning)
        return Progress(
            self.sampler, start.geometries, start.priors, start.basis, target, continuation
        )


def _record(
    method: str, observations: Observations, progress: Progress, fixed: list[str], timings: Timings
) -> FitRecord:
    geometries, priors = progress.geometries, progress.priors
    thetas = progress.run.between(progress.run.warmup).draws.theta
    return FitRecord(
        method,
        observations,
        geometries,
        priors,
        progress.posterior(observations.labels),
        total_divergences(geometries, priors.covariances, thetas),
        fixed,
        dict(timings),
        progress.without_draws_of_w(),
    )
