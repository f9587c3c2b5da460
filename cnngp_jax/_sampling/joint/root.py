"""U, a cheap triangular matrix with A's pattern whose U'U is near w's posterior precision."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from cnngp_jax._approximation.sharing import Factors
from cnngp_jax._sampling.guide import Correction
from cnngp_jax._sampling.joint.coupled import coupled_root
from cnngp_jax._sampling.joint.layered import (
    LayeredRoot,
    Root,
    lumped_precision,
    scale_variances,
    shielded_factor,
    unabsorbed,
)
from cnngp_jax._sampling.nesting import Nesting
from cnngp_jax._sampling.state import Position, loading
from cnngp_jax._sampling.substitution import solve, solve_transposed
from cnngp_jax._sampling.target import Fields, Process, Sites, Target
from cnngp_jax._types import Array
from cnngp_jax._xla import stored


class SeparateRoot(NamedTuple):
    """A factor for each process."""

    factors: tuple[Factors, ...]

    @property
    def log_determinant(self) -> Array:
        return jnp.asarray(sum(each.log_determinant for each in self.factors))

    def times(self, target: Target, w: Fields) -> Fields:
        return tuple(map(Process.whiten, target.processes, self.factors, w))

    def solve(self, target: Target, xi: Fields) -> Fields:
        return tuple(map(solve, _sites(target), self.factors, xi))

    def solve_transposed(self, target: Target, vectors: Fields) -> Fields:
        return tuple(map(solve_transposed, _sites(target), self.factors, vectors))


def posterior_root(
    target: Target,
    position: Position,
    priors: Sequence[Factors],
    curvature: Array,
    corrections: Sequence[Correction],
) -> Root:
    sites, loadings = _sites(target), [loading(target, position, k) for k in range(len(priors))]
    if (nesting := target.processes[-1].nesting) is not None:
        return _layered_root(target, nesting, position, priors, curvature, *corrections)
    if target.is_coupled:
        data = [[sites[0].sum_by_site(a * b * curvature) for a in loadings] for b in loadings]
        return coupled_root(sites[0], priors, jnp.moveaxis(jnp.array(data), 2, 0))
    own = [each.sum_by_site(z * z * curvature) for each, z in zip(sites, loadings, strict=True)]
    return SeparateRoot(tuple(map(lumped_factor, sites, priors, own, corrections)))


def _layered_root(
    target: Target,
    nesting: Nesting,
    position: Position,
    priors: Sequence[Factors],
    curvature: Array,
    correction: Correction,
) -> LayeredRoot:
    first, last = target.processes[0].sites, target.processes[-1]
    data = last.sites.sum_by_site(curvature)
    left = curvature * unabsorbed(last.sites, priors[-1], data)
    if target.is_coupled:
        lasting = posterior_root(target.lasting, position, priors[:-1], left, ())
    else:
        kernel = last.covariance.kernel_at(position.theta[-1])
        variances = scale_variances(nesting, kernel._with({"sigma_sq": position.sigma_sq[-1]}))
        lasting = SeparateRoot(
            (shielded_factor(first, priors[0], first.sum_by_site(left), *variances),)
        )
    loadings = (loading(target, position, k) for k in range(len(priors) - 1))
    ties = stored(tuple(last.sites.sum_by_site(z * curvature) for z in loadings))
    return LayeredRoot(lasting, lumped_factor(last.sites, priors[-1], data, correction), ties)


def _sites(target: Target) -> list[Sites]:
    return [process.sites for process in target.processes]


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
