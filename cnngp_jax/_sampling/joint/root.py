"""U, a cheap triangular matrix with A's pattern whose U'U is near w's posterior precision."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from cnngp_jax._approximation.sharing import Factors
from cnngp_jax._sampling.guide import Correction
from cnngp_jax._sampling.substitution import pass_back, solve, solve_transposed
from cnngp_jax._sampling.target import Sites, Target
from cnngp_jax._types import Array
from cnngp_jax._xla import stored

Fields: TypeAlias = tuple[Array, ...]  # by process


class Root(NamedTuple):
    """It has a block for each process. Those below the diagonal join values at the same site."""

    factors: tuple[Factors, ...]
    links: tuple[dict[int, Array], ...]  # by process, to earlier ones

    def times(self, target: Target, w: Fields) -> Fields:
        return tuple(
            process.whiten(self.factors[k], w[k]) + self._linked(k, w)
            for k, process in enumerate(target.processes)
        )

    def solve(self, target: Target, xi: Fields) -> Fields:
        w: list[Array] = []
        for k, process in enumerate(target.processes):
            w.append(solve(process.sites, self.factors[k], xi[k] - self._linked(k, w)))
        return tuple(w)

    def solve_transposed(self, target: Target, vectors: Fields) -> Fields:
        left = list(vectors)
        for k in reversed(range(len(left))):
            left[k] = solve_transposed(target.processes[k].sites, self.factors[k], left[k])
            for j, link in self.links[k].items():
                left[j] = left[j] - link * left[k]
        return tuple(left)

    def _linked(self, k: int, w: Sequence[Array]) -> Array | float:
        return sum(link * w[j] for j, link in self.links[k].items())


def posterior_root(
    target: Target,
    priors: Sequence[Factors],
    loadings: Sequence[Array | float],
    curvature: Array,
    corrections: Sequence[Correction],
) -> Root:
    """From the last process to the first. Each takes its part of the data from the earlier ones."""
    sizes = [len(prior.inverse_sd) for prior in priors]
    data = [
        {
            j: process.sites.sum_by_site(loadings[k] * loadings[j] * curvature)
            for j in range(k + 1)
            if sizes[j] == sizes[k]
        }
        for k, process in enumerate(target.processes)
    ]
    root = Root((), ())
    for k, process in reversed(list(enumerate(target.processes))):
        own = jnp.maximum(data[k].pop(k), 0)
        factors = lumped_factor(process.sites, priors[k], own, corrections[k])
        links = {j: shared / factors.inverse_sd for j, shared in data[k].items()}
        for i in links:
            data[i] = {j: shared - links[i] * links[j] for j, shared in data[i].items()}
        root = Root((factors, *root.factors), (links, *root.links))
    return root


def lumped_factor(
    sites: Sites, prior: Factors, precision: Array, correction: Correction
) -> Factors:
    """From the last site to the first, each hands what it knows on to its neighbours' diagonals.

    The correction fades with the balance of prior and data, since with either alone U is exact.
    """
    positive, prior_precision = jnp.maximum(prior.weights, 0), prior.inverse_sd**2
    scale = (prior.weights.sum(axis=1) ** 2 + 1e-200) / (positive.sum(axis=1) + 1e-100)
    known = pass_back(sites, positive, precision, 1 / scale, 1 / (scale * prior_precision))
    share = stored(prior_precision / (prior_precision + known))
    fade = stored(jnp.minimum(share * (1 - share) / (correction.balance + 1e-12), 1.3))
    log_diagonal = stored(jnp.log(prior_precision + known) / 2 + fade * correction.log_diagonal)
    weights = share[:, None] * prior.weights + fade[:, None] * correction.weights
    return stored(Factors(weights, jnp.exp(log_diagonal), log_diagonal.sum()))
