"""U for lasting processes and a space-time one, whose sum is all that the data see.

The space-time process is standardised given the others, and gives way as they move. They are
standardised with it integrated out, so they feel only what it cannot absorb. See docs/method.md.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp

from cnngp_jax._approximation.sharing import Factors
from cnngp_jax._kernels.base import Kernel
from cnngp_jax._sampling.nesting import LAG_SHARES, Nesting
from cnngp_jax._sampling.substitution import pass_back, solve, solve_transposed, times_transposed
from cnngp_jax._sampling.target import Fields, Sites, Target
from cnngp_jax._types import Array
from cnngp_jax._xla import entry, stored

# Chosen so that U'U is nearest the dense precision, over weak and strong data on several designs.
OWN_VARIANCES, _BAND, _BAND_SHARE, _COARSE_WEIGHT = 2.0, (0.3, 1.0), 0.6, 4.0


class Root(Protocol):
    @property
    def log_determinant(self) -> Array: ...

    def times(self, target: Target, w: Fields) -> Fields: ...

    def solve(self, target: Target, xi: Fields) -> Fields: ...

    def solve_transposed(self, target: Target, vectors: Fields) -> Fields: ...


class LayeredRoot(NamedTuple):
    lasting: Root
    passing: Factors
    ties: Fields  # by lasting process, the posterior precision between it and each visit

    @property
    def log_determinant(self) -> Array:
        return self.lasting.log_determinant + self.passing.log_determinant

    def times(self, target: Target, w: Fields) -> Fields:
        own = target.processes[-1].whiten(self.passing, w[-1])
        return *self.lasting.times(target.lasting, w[:-1]), own + self._pushed(target, w[:-1])

    def solve(self, target: Target, xi: Fields) -> Fields:
        lasting = self.lasting.solve(target.lasting, xi[:-1])
        left = xi[-1] - self._pushed(target, lasting)
        return *lasting, solve(target.processes[-1].sites, self.passing, left)

    def solve_transposed(self, target: Target, vectors: Fields) -> Fields:
        sites, visits = target.processes[-1].sites, _visits(target)
        own = solve_transposed(sites, self.passing, vectors[-1])
        back = solve(sites, self.passing, own)
        pairs = zip(vectors, self.ties, strict=False)
        left = tuple(vector - visits.sum_by_site(tie * back) for vector, tie in pairs)
        return *self.lasting.solve_transposed(target.lasting, left), own

    def _pushed(self, target: Target, lasting: Fields) -> Array:
        pairs = zip(self.ties, lasting, strict=True)
        push = jnp.asarray(sum(tie * _visits(target).to_rows(w) for tie, w in pairs))
        return solve_transposed(target.processes[-1].sites, self.passing, push)


def _visits(target: Target) -> Sites:
    """The lasting sites, with the space-time ones for rows."""
    nesting = target.processes[-1].nesting
    assert nesting is not None
    return target.processes[0].sites._replace(slot=nesting.parent)


def unabsorbed(sites: Sites, passing: Factors, precision: Array) -> Array:
    """Of each row's precision, the share left once its visit's own variance counts as noise."""
    squared = Factors(-(passing.weights**2), passing.inverse_sd**2, passing.log_determinant)
    of_prior = times_transposed(sites, squared, jnp.ones_like(precision))
    return sites.to_rows(of_prior / (of_prior + OWN_VARIANCES * precision))


def scale_variances(nesting: Nesting, kernel: Kernel) -> Sequence[Array]:
    """Of the space-time process's mean over time: at each lasting site's scale, and above it."""
    near, far = (
        kernel.sigma_sq
        * (LAG_SHARES @ kernel.correlation([*(reach * nesting.gaps), nesting.lags[:, None]]))
        for reach in _BAND
    )
    return stored([_BAND_SHARE * jnp.maximum(near - far, 0), _COARSE_WEIGHT * jnp.maximum(far, 0)])


def lumped_precision(
    sites: Sites, prior: Factors, precision: Array, band: Array | float = 0.0
) -> Array:
    """From the last site to the first, each hands what it knows on to its neighbours.

    `band` is a variance that blurs each site beside its own.
    """
    positive = jnp.maximum(prior.weights, 0)
    scale = (prior.weights.sum(axis=1) ** 2 + 1e-200) / (positive.sum(axis=1) + 1e-100)
    floor, growth = 1 / scale, (1 / prior.inverse_sd**2 + band) / scale

    def handed_on(slot: Array, known: Array) -> Array:
        return known / (entry(floor, slot) + entry(growth, slot) * known)

    return pass_back(sites, positive, precision, handed_on)


def shielded_factor(
    sites: Sites, prior: Factors, precision: Array, band: Array, coarse: Array
) -> Factors:
    """As `lumped_factor`, for a process that is seen only together with another.

    That one's variance at a site's own scale, `band`, is noise. Its `coarse` variance lets it
    follow what the neighbours predict, so that the data hold only the site's innovation.
    """
    known, own = lumped_precision(sites, prior, precision, band), prior.inverse_sd**2
    total = stored(own + (felt := known / (1 + known * band)))
    share = stored(1 - felt / (total * (1 + known * (band + coarse))))
    return stored(
        Factors(share[:, None] * prior.weights, jnp.sqrt(total), jnp.log(total).sum() / 2)
    )
