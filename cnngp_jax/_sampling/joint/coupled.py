"""U for several processes on the same sites, which the data tie together at each site.

It is the lumped factor with a K by K matrix in the place of each number. A factor for each process
would fail where a row pins down a sum of the processes and leaves their difference free.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from cnngp_jax._approximation.sharing import Factors
from cnngp_jax._sampling.substitution import pass_back, pass_on
from cnngp_jax._sampling.target import Fields, Sites, Target
from cnngp_jax._types import Array
from cnngp_jax._xla import entry, stored, take


class CoupledRoot(NamedTuple):
    """A site's rows are `diagonal` times: its w, less `share` times what its neighbours predict."""

    weights: Array  # (n, m, K) of the priors
    share: Array  # (n, K, K)
    diagonal: Array  # (K, K, n) upper triangular
    inverse: Array  # (K, K, n) of its transpose
    log_determinant: Array

    def times(self, target: Target, w: Fields) -> Fields:
        by_site = jnp.stack(w, axis=1)
        near = take(by_site, target.processes[0].sites.neighbors)
        left = by_site - jnp.sum(self.share * jnp.sum(self.weights * near, axis=1)[:, None], axis=2)
        return tuple(jnp.sum(self.diagonal * left.T, axis=1))

    def solve(self, target: Target, xi: Fields) -> Fields:
        def shared(slot: Array, predicted: Array) -> Array:
            return jnp.sum(entry(self.share, slot) * predicted, axis=1)

        own = jnp.sum(self.inverse * jnp.stack(xi)[:, None], axis=0)
        return tuple(pass_on(target.processes[0].sites, self.weights, own.T, shared).T)

    def solve_transposed(self, target: Target, vectors: Fields) -> Fields:
        def shared(slot: Array, value: Array) -> Array:
            return jnp.sum(entry(self.share, slot) * value[:, None], axis=0)

        sites = target.processes[0].sites
        gathered = pass_back(sites, self.weights, jnp.stack(vectors, axis=1), shared)
        return tuple(jnp.sum(self.inverse * gathered.T, axis=1))


def coupled_root(sites: Sites, priors: Sequence[Factors], data: Array) -> CoupledRoot:
    """`data` is the rows' precision, of shape (n, K, K)."""
    count, unit = len(priors), np.eye(len(priors))
    weights = stored(jnp.stack([prior.weights for prior in priors], axis=2))
    own = stored(jnp.stack([prior.inverse_sd**2 for prior in priors], axis=1))
    sums = stored(weights.sum(axis=1))
    positive = jnp.asarray(sum(jnp.maximum(prior.weights, 0) for prior in priors))

    def handed_on(slot: Array, known: Array) -> Array:
        """What a site knows of what its neighbours predict: the Schur complement."""
        both = jnp.block([[known + unit * entry(own, slot), known], [known, known]])
        total = entry(sums, slot)
        return _eliminated(both, count)[count:, count:] * total * total[:, None]

    shares = stored(positive / (positive.sum(axis=1, keepdims=True) + 1e-100))
    known = jnp.moveaxis(pass_back(sites, shares, data, handed_on), 0, 2)
    identity = jnp.broadcast_to(unit[..., None], known.shape)
    rows = stored(_eliminated(jnp.hstack([known + identity * own.T, identity]), count))
    rows = stored(rows / jnp.sqrt(jnp.stack([rows[k, k] for k in range(count)]))[:, None])
    diagonal, inverse = rows[:, :count], rows[:, count:]
    covariance = jnp.sum(inverse[:, :, None] * inverse[:, None], axis=0)
    log_determinant = jnp.sum(jnp.log(jnp.stack([diagonal[k, k] for k in range(count)])))
    share = jnp.moveaxis(covariance * own.T, 2, 0)
    return stored(CoupledRoot(weights, share, diagonal, inverse, log_determinant))


def _eliminated(matrix: Array, pivots: int) -> Array:
    """Gaussian elimination over the first two axes."""
    for k in range(pivots):
        below = (np.arange(len(matrix)) > k).reshape(-1, *[1] * (matrix.ndim - 2))
        matrix = matrix - (below * matrix[:, k] / matrix[k, k])[:, None] * matrix[k]
    return matrix
