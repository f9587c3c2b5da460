"""Chains in progress, and the ways between that and what a fit or a checkpoint keeps."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cnngp_jax._gp.geometry import BareGeometry
from cnngp_jax._infer.assembly import Basis, assemble, stack
from cnngp_jax._infer.chain import Moments
from cnngp_jax._infer.record import Continuation, Posterior
from cnngp_jax._infer.runner import Run
from cnngp_jax._infer.sampler import Sampler, Tuning
from cnngp_jax._infer.target import Target
from cnngp_jax._model.model_priors import ModelPriors
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.priors import UnsavedPrior
from cnngp_jax._runtime.types import Ints


class Progress(NamedTuple):
    """Each step makes a new one, so an interruption never finds half of one."""

    sampler: Sampler
    geometries: tuple[BareGeometry, ...]
    priors: ModelPriors
    basis: Basis
    target: Target  # prepared and tuned
    continuation: Continuation

    @classmethod
    def resumed(
        cls,
        choose: Callable[[Target], Sampler],
        observations: Observations,
        geometries: tuple[BareGeometry, ...],
        priors: ModelPriors,
        continuation: Continuation,
    ) -> "Progress":
        stacked = stack(observations, geometries[0]._row_slots)
        target = assemble(observations, stacked, geometries, priors)
        target = (continuation.tuning or Tuning()).applied(
            (sampler := choose(target)).prepare(target)
        )
        return cls(sampler, geometries, priors, stacked.basis, target, continuation)

    @property
    def run(self) -> Run:
        return self.continuation.run

    def with_run(self, run: Run) -> "Progress":
        return self._replace(continuation=self.continuation._replace(run=run))

    def parameters(self, draws: int | None = None) -> Posterior:
        """The first so many draws, without w."""
        run = self.run
        trace = run.between(run.warmup, draws and run.warmup + draws)
        return Posterior(
            np.asarray(self.basis.to_user(trace.draws.beta)),
            {name: np.asarray(trace.draws.values[name]) for name in self.priors.parameters},
            {"acceptance_rate": trace.acceptance, self.sampler.failure: trace.failed},
            np.arange(0, run.draws, run.thin),
        )

    def posterior(self) -> Posterior:
        run, w, moments = self.run, [], []
        orders = self._orders(geometry._graph.slot_of_site for geometry in self.geometries)
        for k, by_chain in enumerate(zip(*(chain.w_moments for chain in run.chains), strict=True)):
            w.append(np.empty((len(run.chains), len(run.kept), len(orders[k])), dtype=np.float32))
            for position, draw in enumerate(run.kept):
                w[k][:, position] = draw[k][:, orders[k]]
            moments.append(Moments.pooled(by_chain).at(orders[k]))
        count = len(run.chains[0].position.w)
        return replace(
            self.parameters(),
            w=tuple(w[:count]),
            w_moments=tuple(moments[:count]),
            effects=tuple(w[count:]),
            effect_moments=tuple(moments[count:]),
        )

    def _orders(self, of_processes: Iterable[Ints]) -> list[Ints]:
        """Of all that is latent. The components' effects have only one."""
        return [
            *of_processes,
            *(np.arange(len(each)) for each in self.run.chains[0].position.effects),
        ]

    def without_draws_of_w(self) -> Continuation:
        """For a fit, whose posterior holds them already."""
        chains = tuple(chain._replace(w_moments=()) for chain in self.run.chains)
        return self.continuation._replace(run=self.run._replace(chains=chains, kept=()))

    def with_draws_of_w(self, posterior: Posterior) -> "Progress":
        orders = self._orders(geometry._graph.site_of_slot for geometry in self.geometries)
        # The moments are linear in their start, so each chain may go on from those of all chains.
        moments = tuple(map(Moments.at, posterior.w_moments + posterior.effect_moments, orders))
        chains = tuple(chain._replace(w_moments=moments) for chain in self.run.chains)
        kept = tuple(
            tuple(
                w[:, position][:, order]
                for w, order in zip(posterior.w + posterior.effects, orders, strict=False)
            )
            for position in range(len(posterior.kept_draws))
        )
        return self.with_run(self.run._replace(chains=chains, kept=kept))


def require_saved(priors: ModelPriors) -> None:
    for parameter in priors.parameters.values():
        if isinstance(parameter.prior, UnsavedPrior):
            raise ValueError(
                f"A file cannot hold the prior {parameter.prior.name}, so this loaded fit cannot "
                "be extended. Fit with a checkpoint, and call fit again with it and more draws."
            )
