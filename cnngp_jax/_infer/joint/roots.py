"""U: a cheap triangular matrix with A's pattern, whose U'U is near w's posterior precision.

That is A'A + D, where D is the data's. Eliminating a site would fill in the matrix, so what it
knows is *lumped* onto its neighbours' diagonals instead. Several processes on the same sites have a
K by K matrix in the place of each number: a factor for each would fail where a row pins down their
sum and leaves their difference free.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np

from cnngp_jax._gp.sharing import Factors
from cnngp_jax._gp.substitution import Sites, pass_back, pass_on, solve, solve_transposed
from cnngp_jax._infer.joint.guide import Correction
from cnngp_jax._infer.steps import eliminated
from cnngp_jax._infer.target import Fields, Process
from cnngp_jax._runtime.types import Array
from cnngp_jax._runtime.xla import entry, stored, take

Processes: TypeAlias = Sequence[Process]


class Root(Protocol):
    @property
    def log_determinant(self) -> Array: ...

    def times(self, processes: Processes, w: Fields) -> Fields: ...

    def solve(self, processes: Processes, xi: Fields) -> Fields: ...

    def solve_transposed(self, processes: Processes, vectors: Fields) -> Fields: ...


class LumpedRoot(NamedTuple):
    """Of one process."""

    factors: Factors

    @property
    def log_determinant(self) -> Array:
        return self.factors.log_determinant

    def times(self, processes: Processes, w: Fields) -> Fields:
        return (processes[0].whiten(self.factors, w[0]),)

    def solve(self, processes: Processes, xi: Fields) -> Fields:
        return (solve(processes[0].sites, self.factors, xi[0]),)

    def solve_transposed(self, processes: Processes, vectors: Fields) -> Fields:
        return (solve_transposed(processes[0].sites, self.factors, vectors[0]),)


def lumped_factor(
    sites: Sites, prior: Factors, precision: Array, correction: Correction
) -> Factors:
    """What each site knows from the later ones goes on its diagonal.

    The correction fades with the balance of prior and data, since with either alone U is exact.
    """
    known, prior_precision = lumped_precision(sites, prior, precision), prior.inverse_sd**2
    share = stored(prior_precision / (prior_precision + known))
    fade = stored(jnp.minimum(share * (1 - share) / (correction.balance + 1e-12), 1.3))
    log_diagonal = stored(jnp.log(prior_precision + known) / 2 + fade * correction.log_diagonal)
    weights = share[:, None] * prior.weights + fade[:, None] * correction.weights
    return stored(Factors(weights, jnp.exp(log_diagonal), log_diagonal.sum()))


def lumped_precision(
    sites: Sites, prior: Factors, precision: Array, band: Array | float = 0.0
) -> Array:
    """From the last site to the first, each hands what it knows on to its neighbours.

    `band` is a variance that blurs each site beside its own.
    """
    positive, tiny = jnp.maximum(prior.weights, 0), 1e-15  # whose square fits in float32
    scale = (prior.weights.sum(axis=1) ** 2 + tiny**2) / (positive.sum(axis=1) + tiny)
    floor, growth = 1 / scale, (1 / prior.inverse_sd**2 + band) / scale

    def handed_on(slot: Array, known: Array) -> Array:
        return known / (entry(floor, slot) + entry(growth, slot) * known)

    return pass_back(sites, positive, precision, handed_on)


class CoupledRoot(NamedTuple):
    """A site's rows are `diagonal` times: its w, less `share` times what its neighbours predict."""

    weights: Array  # (n, m, K) of the priors
    share: Array  # (n, K, K)
    diagonal: Array  # (K, K, n) upper triangular
    inverse: Array  # (K, K, n) of its transpose
    log_determinant: Array

    def times(self, processes: Processes, w: Fields) -> Fields:
        by_site = jnp.stack(w, axis=1)
        near = take(by_site, processes[0].sites.neighbors)
        left = by_site - jnp.sum(self.share * jnp.sum(self.weights * near, axis=1)[:, None], axis=2)
        return tuple(jnp.sum(self.diagonal * left.T, axis=1))

    def solve(self, processes: Processes, xi: Fields) -> Fields:
        def shared(slot: Array, predicted: Array) -> Array:
            return jnp.sum(entry(self.share, slot) * predicted, axis=1)

        own = jnp.sum(self.inverse * jnp.stack(xi)[:, None], axis=0)
        return tuple(pass_on(processes[0].sites, self.weights, own.T, shared).T)

    def solve_transposed(self, processes: Processes, vectors: Fields) -> Fields:
        def shared(slot: Array, value: Array) -> Array:
            return jnp.sum(entry(self.share, slot) * value[:, None], axis=0)

        sites = processes[0].sites
        gathered = pass_back(sites, self.weights, jnp.stack(vectors, axis=1), shared)
        return tuple(jnp.sum(self.inverse * gathered.T, axis=1))


def coupled_root(
    sites: Sites, priors: Sequence[Factors], loadings: Sequence[Array | float], curvature: Array
) -> CoupledRoot:
    """`loadings` are by process and row, and `curvature` is by row."""
    by_pair = [[sites.sum_by_site(a * b * curvature) for a in loadings] for b in loadings]
    data = jnp.moveaxis(jnp.array(by_pair), 2, 0)
    count, unit = len(priors), np.eye(len(priors))
    weights = stored(jnp.stack([prior.weights for prior in priors], axis=2))
    own = stored(jnp.stack([prior.inverse_sd**2 for prior in priors], axis=1))
    sums = stored(weights.sum(axis=1))
    positive = jnp.asarray(sum(jnp.maximum(prior.weights, 0) for prior in priors))

    def handed_on(slot: Array, known: Array) -> Array:
        """What a site knows of what its neighbours predict: the Schur complement."""
        both = jnp.block([[known + unit * entry(own, slot), known], [known, known]])
        total = entry(sums, slot)
        return eliminated(both, count)[count:, count:] * total * total[:, None]

    shares = stored(positive / (positive.sum(axis=1, keepdims=True) + 1e-100))
    known = jnp.moveaxis(pass_back(sites, shares, data, handed_on), 0, 2)
    identity = jnp.broadcast_to(unit[..., None], known.shape)
    rows = stored(eliminated(jnp.hstack([known + identity * own.T, identity]), count))
    rows = stored(rows / jnp.sqrt(jnp.stack([rows[k, k] for k in range(count)]))[:, None])
    diagonal, inverse = rows[:, :count], rows[:, count:]
    covariance = jnp.sum(inverse[:, :, None] * inverse[:, None], axis=0)
    log_determinant = jnp.sum(jnp.log(jnp.stack([diagonal[k, k] for k in range(count)])))
    share = jnp.moveaxis(covariance * own.T, 2, 0)
    return stored(CoupledRoot(weights, share, diagonal, inverse, log_determinant))
