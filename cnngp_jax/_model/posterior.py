"""What the chains produced, in the user's order and units."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from cnngp_jax._geometry.graph import Graph
from cnngp_jax._prediction.stream import FieldPosterior
from cnngp_jax._sampling.moments import Totals, pool
from cnngp_jax._sampling.runner import Run
from cnngp_jax._sampling.target import Basis, Target
from cnngp_jax._types import Array
from cnngp_jax.kernels import Kernel


@dataclass(frozen=True)
class Posterior:
    beta: Array  # (chains, draws, p)
    parameters: dict[str, Array]  # each (chains, draws)
    statistics: dict[str, Array]  # of the sampler, each (chains, draws)
    kept_draws: Array  # (kept,) the draws whose w is kept
    w: Array  # (chains, kept, sites) float32
    totals: Totals

    def thinned(self) -> "Posterior":
        """Only the draws whose w is kept."""
        beta, parameters, statistics = jax.tree.map(
            lambda draws: draws[:, self.kept_draws], (self.beta, self.parameters, self.statistics)
        )
        parameters = {name: parameters[name] for name in self.parameters}
        return Posterior(
            beta, parameters, statistics, np.arange(len(self.kept_draws)), self.w, self.totals
        )

    def for_prediction(self, kernel: Kernel, most: int) -> tuple[Array, Array, FieldPosterior]:
        """beta, tau_sq and the field at no more than `most` of the kept draws.

        beta and w are shifted so that their means are those of all draws, not just of these.
        """
        total = self.w.shape[0] * self.w.shape[1]
        chosen = np.linspace(0, total - 1, min(most, total)).round().astype(int)
        chain, kept = np.divmod(chosen, self.w.shape[1])
        draw = self.kept_draws[kept]
        beta, w = self.beta[chain, draw], np.empty((self.w.shape[2], len(chosen)), np.float32)
        for start in range(0, len(w), 4096):
            part = self.w[chain, kept, start : start + 4096]
            shift = self.totals.w.mean[start : start + 4096] - part.mean(axis=0, dtype=np.float64)
            w[start : start + 4096] = (part + shift).T
        beta = beta + self.beta.mean(axis=(0, 1)) - beta.mean(axis=0)
        values = {name: draws[chain, draw] for name, draws in self.parameters.items()}
        tau_sq = values.pop("tau_sq")
        return beta, tau_sq, FieldPosterior(w, replace(kernel, **values))


def collect(run: Run, target: Target, basis: Basis, graph: Graph) -> Posterior:
    trace = run.trace(run.warmup)
    parameters = {"sigma_sq": trace.sigma_sq, "tau_sq": trace.tau_sq}
    sampled = sorted(target.correlation_priors)
    parameters["phi"] = (
        np.exp(trace.theta[..., sampled.index("phi")])
        if "phi" in sampled
        else np.full_like(trace.sigma_sq, target.kernel.phi)
    )
    draws = sorted(run.kept)
    w = np.empty((len(run.chains), len(draws), len(graph.sequence)), dtype=np.float32)
    for position, draw in enumerate(draws):
        w[:, position] = run.kept[draw][:, graph.slot_of_site]
    totals, rows = pool([chain.totals for chain in run.chains]), np.argsort(basis.row_order)
    return Posterior(
        beta=basis.to_user(trace.beta),
        parameters=parameters,
        statistics={"acceptance_rate": trace.acceptance, "failed_factorization": trace.failed},
        kept_draws=np.array(draws),
        w=w,
        totals=Totals(
            jax.tree.map(lambda leaf: leaf[graph.slot_of_site], totals.w),
            *jax.tree.map(lambda leaf: leaf[rows], totals[1:]),
        ),
    )
