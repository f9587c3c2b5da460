"""The ways from a `Specification` to a `FitRecord`, so that no caller has to ask which it is."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from cnngp_jax._gp.anchored import Anchored
from cnngp_jax._gp.interpolation import CannotFactor
from cnngp_jax._gp.sharing import Exact
from cnngp_jax._infer.anchoring import total_divergences
from cnngp_jax._infer.collapsed import Nuts, draw_conjugate
from cnngp_jax._infer.joint.layout import AFFORDABLE
from cnngp_jax._infer.laplace.approximation import Approximation, draw
from cnngp_jax._infer.laplace.piloting import Piloted, piloted
from cnngp_jax._infer.laplace.search import Search
from cnngp_jax._infer.laplace.surfaces import Drawn, with_surfaces
from cnngp_jax._infer.latent import LatentSampler
from cnngp_jax._infer.plan import Chains, Checkpoint, StoppingRule, require_room_for
from cnngp_jax._infer.progress import Progress, require_saved
from cnngp_jax._infer.record import Continuation, FitRecord, Posterior, Timings
from cnngp_jax._infer.runner import kept_per_chain
from cnngp_jax._infer.sampler import SHORT_WARMUP, Sampler
from cnngp_jax._infer.schedule import finish, first_continuation, steps, warmup_checks
from cnngp_jax._infer.starts import Start, settle_priors
from cnngp_jax._infer.target import Target
from cnngp_jax._model.model_priors import ModelPriors
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.parameters import Scale
from cnngp_jax._model.specification import Specification
from cnngp_jax._model.terms.base import Effects
from cnngp_jax._model.terms.surfaces import Surfaces
from cnngp_jax._runtime.types import require_choice
from cnngp_jax._runtime.workers import count_workers, on_this_machine

# The draws of w that Laplace's method keeps. Each takes a solve.
_MOST_SOLVED = 256


class Method(ABC):
    usual_warmup: ClassVar[int] = 0  # before a given number of draws
    first_draws: ClassVar[int] = 1000  # after which it looks whether they are enough
    has_chains: ClassVar[bool] = False

    @abstractmethod
    def fit(
        self, spec: Specification, chains: Chains, rule: StoppingRule, checkpoint: Checkpoint
    ) -> FitRecord: ...

    def extend(self, record: FitRecord, rule: StoppingRule) -> FitRecord:
        raise ValueError(
            f"A {record.method} fit has no chains to extend. Fit again with more draws."
        )


class Chained(Method):
    has_chains, first_draws = True, 200

    @abstractmethod
    def sampler(self, target: Target) -> Sampler: ...

    def fit(
        self, spec: Specification, chains: Chains, rule: StoppingRule, checkpoint: Checkpoint
    ) -> FitRecord:
        observations = spec.observations
        threads = count_workers(rule.n_jobs, chains.chains) if on_this_machine() else 1
        require_room_for(spec, chains.chains, (chains.warmup or 0) + rule.draws, threads)
        saved = checkpoint.open(spec, chains)
        timings = saved.timings if saved else Timings.zero()
        with timings.of("geometry"):
            if saved:  # It may have merged other near repeats into its sites.
                points = saved.geometries[0].coords[saved.geometries[0].site_index]
                observations = replace(observations, points=points)
                first = Progress.resumed(self.sampler, observations, *saved[:3])
            else:
                first = self.begin(spec, chains)
        remaining = checkpoint.guard(
            steps(first, rule._replace(settles=chains.warmup is None), timings), timings
        )
        del first, saved  # They would keep the first approximation and state in memory.
        return _record(spec.method, observations, finish(remaining), timings)

    def extend(self, record: FitRecord, rule: StoppingRule) -> FitRecord:
        require_saved(record.priors)
        observations, timings = record.observations, Timings(record.timings)
        paused = Progress.resumed(
            self.sampler, observations, tuple(record.geometries), record.priors, record.continuation
        )
        progress = finish(steps(paused.with_draws_of_w(record.posterior), rule, timings))
        return _record(record.method, observations, progress, timings)

    def start(self, spec: Specification, priors: ModelPriors, chains: Chains) -> Piloted:
        final = chains.warmup is not None and not warmup_checks(chains.warmup)
        return Piloted(Start(spec, priors, final))

    def begin(self, spec: Specification, chains: Chains) -> Progress:
        start, trusted = self.start(spec, priors := settle_priors(spec), chains)
        target = (sampler := self.sampler(start.target)).prepare(start.target)
        tuning = sampler.first_tuning(target, start.typical(), start.plausible, trusted)
        target = tuning.applied(target)
        warmup = sampler.shortest_warmup(target) if chains.warmup is None else chains.warmup
        starts = start.dispersed(sampler, target, chains.chains, np.random.default_rng(chains.seed))
        continuation = first_continuation(starts, tuning, warmup, chains.seed)
        return Progress(sampler, start.geometries, priors, start.basis, target, continuation)


class Latent(Chained):
    """The cNNGP on w, which is sampled."""

    usual_warmup = 500

    def sampler(self, target: Target) -> Sampler:
        return LatentSampler.of(target)

    def start(self, spec: Specification, priors: ModelPriors, chains: Chains) -> Piloted:
        if chains.warmup is not None and chains.warmup < SHORT_WARMUP:  # Haste is wanted.
            return super().start(spec, priors, chains)
        return piloted(spec, priors, chains.seed)


class Response(Chained):
    """The cNNGP on y. An iteration of NUTS costs and yields several of the sweep's."""

    usual_warmup = 150

    def sampler(self, target: Target) -> Sampler:
        return Nuts()


class Conjugate(Method):
    """The NNGP on y at one correlation and noise ratio, whose posterior needs no chain."""

    def fit(
        self, spec: Specification, chains: Chains, rule: StoppingRule, checkpoint: Checkpoint
    ) -> FitRecord:
        spec, shape, timings, rng = _without_chains(spec, chains, rule)
        with timings.of("geometry"):
            start = Start(spec, priors := settle_priors(spec))
        with timings.of("sampling"):
            beta, values = draw_conjugate(start.target, start.typical().values, shape, rng)
        kept = np.arange(min(kept_per_chain(start.target.n_latent, chains.chains), shape[1]))
        named = {name: np.asarray(values[name]) for name in priors.parameters}
        held = _held(priors)
        return FitRecord(
            spec.method,
            spec.observations,
            start.geometries,
            priors,
            Posterior(np.asarray(start.basis.to_user(beta)), named, {}, kept),
            total_divergences(start.geometries, priors.covariances, values),
            [name for name in named if name in held or not name.endswith("_sq")],
            dict(timings),
            Continuation(),
        )


class Laplace(Method):
    """The NNGP on w, with a normal approximation to the posterior in the place of a chain."""

    def fit(
        self, spec: Specification, chains: Chains, rule: StoppingRule, checkpoint: Checkpoint
    ) -> FitRecord:
        spec, shape, timings, rng = _without_chains(spec, chains, rule)
        with timings.of("geometry"):
            start = Start(spec, priors := settle_priors(spec))
        most = _MOST_SOLVED if start.target.n_latent <= AFFORDABLE else _MOST_SOLVED // 2
        kept = min(max(1, most // chains.chains), shape[1])
        try:
            with timings.of("warmup"):
                search = Search(start.target, chains.seed)
                point = search.first(start.typical().values)
                search, point, surfaces = with_surfaces(search, point, chains.chains * kept, rng)
                found = Approximation.of(search, point)
            with timings.of("sampling"):
                (beta, values), u, moments = draw(search, found, shape, kept, rng)
        except (CannotFactor, np.linalg.LinAlgError) as error:
            raise ValueError(
                f"method='laplace' cannot fit this model: {error} Use 'latent'."
            ) from None
        orders, latent = (
            [each._graph.slot_of_site for each in start.geometries],
            iter(zip(u, moments, strict=True)),
        )
        fields = [
            (own[..., order], both.at(order))
            for order, (own, both) in zip(orders, latent, strict=False)
        ]
        blank, drawn = Drawn(np.zeros((chains.chains * kept, 1), np.float32), {}), iter(surfaces)
        effects = [
            next(latent)
            if isinstance(each, Effects)
            else (next(drawn) if isinstance(each, Surfaces) else blank).by_chain(chains.chains)
            for each in spec.observations.components
        ]
        # The later draws of these summaries are picked from the kept ones.
        picks = rng.integers(chains.chains * kept, size=shape)
        picks[:, :kept] = np.arange(chains.chains * kept).reshape(-1, kept)
        values |= {name: own[picks] for each in surfaces for name, own in each.spreads.items()}
        named = {name: np.asarray(values[name]) for name in priors.parameters}
        posterior = Posterior(
            np.asarray(start.basis.to_user(beta)),
            named,
            {},
            np.arange(kept),
            w=tuple(own for own, _ in fields),
            w_moments=tuple(both for _, both in fields),
            effects=tuple(own for own, _ in effects),
            effect_moments=tuple(both for _, both in effects),
        )
        divergences = total_divergences(start.geometries, priors.covariances, named)
        given = (spec.observations, start.geometries, priors, posterior, divergences, _held(priors))
        return FitRecord(spec.method, *given, dict(timings), Continuation(), found.error)


def _without_chains(
    spec: Specification, chains: Chains, rule: StoppingRule
) -> tuple[Specification, tuple[int, int], Timings, np.random.Generator]:
    """Also the shape of the draws. They are independent, so their number is their effective one."""
    require_room_for(spec, chains.chains, rule.draws)
    count = min(rule.max_draws, max(rule.draws, -(-(rule.min_ess or 0) // chains.chains)))
    # So few values of the parameters are visited that an anchor would not repay its cost.
    clustering = Exact() if isinstance(spec.clustering, Anchored) else spec.clustering
    return (
        spec._replace(clustering=clustering),
        (chains.chains, count),
        Timings.zero(),
        np.random.default_rng(chains.seed),
    )


_METHODS: dict[str, Method] = {
    "latent": Latent(),
    "response": Response(),
    "conjugate": Conjugate(),
    "laplace": Laplace(),
}


def method_named(name: str) -> Method:
    require_choice("method", name, _METHODS)
    return _METHODS[name]


def _held(priors: ModelPriors) -> list[str]:
    table = priors.parameters.items()
    return [name for name, each in table if not each.sampled and each.scale is not Scale.DERIVED]


def _record(
    method: str, observations: Observations, progress: Progress, timings: Timings
) -> FitRecord:
    geometries, priors, posterior = progress.geometries, progress.priors, progress.posterior()
    return FitRecord(
        method,
        observations,
        geometries,
        priors,
        posterior,
        total_divergences(geometries, priors.covariances, posterior.parameters),
        _held(priors),
        dict(timings),
        progress.without_draws_of_w(),
    )
