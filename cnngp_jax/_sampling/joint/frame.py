"""Coordinates in which w's posterior is nearly standard normal: w = center + U^-1 xi.

The posterior precision is A'A + D, where D is that of the data. U has A's pattern, and U'U is near
it. However poor U and the centre are, the moves that use them are exact.
"""

from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from cnngp_jax._approximation.sharing import Factors
from cnngp_jax._sampling.guide import Guide, Normal
from cnngp_jax._sampling.joint.free import at_free, to_free
from cnngp_jax._sampling.joint.layered import Root
from cnngp_jax._sampling.joint.root import posterior_root
from cnngp_jax._sampling.joint.skew import straightened
from cnngp_jax._sampling.state import (
    Factored,
    Position,
    factors_at,
    linear_predictor,
    loading,
    row_parameters,
    unmixing,
)
from cnngp_jax._sampling.substitution import times_transposed
from cnngp_jax._sampling.target import Fields, Process, Target
from cnngp_jax._types import Array
from cnngp_jax._xla import stored

_BUMP_WIDTH = 5.0  # in posterior sds
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(4)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class Frame(NamedTuple):
    """It depends on all of a position but its w."""

    factored: tuple[Factored, ...]
    sigma: Array  # by process
    root: Root
    center: Fields
    curvature: Array  # (rows,)

    @property
    def priors(self) -> tuple[Factors, ...]:
        """A, with sigma folded in."""
        return tuple(map(_scaled, self.factored, self.sigma))

    def standardize(self, target: Target, w: Fields) -> Fields:
        return self.root.times(target, jax.tree.map(jnp.subtract, w, self.center))

    def w_at(self, target: Target, xi: Fields) -> Fields:
        return jax.tree.map(jnp.add, self.center, self.root.solve(target, xi))

    def log_density(self, target: Target, position: Position) -> Array:
        """Of xi and the data, given all else, but for `Family.parameter_terms`."""
        total = predictor_terms(target, position, linear_predictor(target, position))
        for process, a, w in zip(target.processes, self.priors, position.w, strict=True):
            total += a.log_determinant - jnp.sum(process.whiten(a, w) ** 2) / 2
        return total - self.root.log_determinant

    def gradient(self, target: Target, position: Position) -> Fields:
        """Of that, in xi."""
        by_row = slopes(target, position, linear_predictor(target, position))
        in_w = _pull(target, position, self.priors, position.w, by_row)
        return self.root.solve_transposed(target, in_w)


def frame_at(
    target: Target, guide: Guide, guess: Normal, position: Position, last: Sequence[Factored]
) -> Frame:
    """The `last` factors of a process are used again if its theta is the same."""
    slope, curvature = mean_derivatives(target, position, guess.predictor, jnp.exp(guess.log_sd))
    factored = tuple(map(_factored, target.processes, position.theta, last))
    sigma = jnp.sqrt(jnp.stack(position.sigma_sq))
    priors = tuple(map(_scaled, factored, sigma))
    root = posterior_root(target, position, priors, curvature, guide.corrections)

    shift = position.beta - guide.beta
    start = tuple(w - shift @ by for w, by in zip(guess.w, guide.imitation.fields, strict=True))
    start = under_loadings(target, guide, position, start)
    gap = guess.predictor - position.beta @ target.design
    if target.has_time:
        # Where this process is weak its parameters range so far that the guess may not suit at all.
        passing, rest = target.processes[-1], _to_rows(target.lasting, position, start[:-1])
        own = passing.sites.to_rows(start[-1])
        bend = jnp.sum(passing.whiten(priors[-1], start[-1]) ** 2) + jnp.sum(curvature * own**2)
        start = (
            *start[:-1],
            start[-1] * (own @ (slope + curvature * (gap - rest))) / (bend + 1e-300),
        )
    # One step towards the mode, preconditioned by U, and of the best length.
    gap -= _to_rows(target, position, start)
    pull = _pull(target, position, priors, start, slope + curvature * gap)
    direction = root.solve(target, root.solve_transposed(target, pull))
    whitened = tuple(map(Process.whiten, target.processes, priors, direction))
    by_row = _to_rows(target, position, direction)
    stiffness = inner(whitened, whitened) + jnp.sum(curvature * by_row**2)
    length = inner(pull, direction) / (stiffness + 1e-300)
    return Frame(factored, sigma, root, combined(start, length, direction), curvature)


def under_loadings(target: Target, guide: Guide, position: Position, fields: Fields) -> Fields:
    """Fields of the guide, changed so that each response sees in them what it saw there."""
    if target.coregionalization is None:
        return fields
    change = unmixing(position) @ at_free(target, position, guide.free).loadings
    return tuple(jnp.tensordot(change, jnp.stack(fields), 1))


def bumps(knots: Array, point: Array, library: ModuleType = jnp) -> Array:
    """A sum of them is nearly linear among the knots, and levels off far from them."""
    heights: Array = (1 + library.sum((knots - point) ** 2, axis=-1) / _BUMP_WIDTH**2) ** -0.5
    return heights


def guess_at(target: Target, guide: Guide, position: Position) -> Normal:
    here, there = straightened(
        guide.mixture.skew, jnp.stack([to_free(target, position), guide.free])
    )
    away = solve_triangular(guide.mixture.root, here - there, lower=True)
    heights = stored(bumps(guide.knots, away))
    return stored(jax.tree.map(lambda at, sizes: at + heights @ sizes, guide.normal, guide.drift))


def _factored(process: Process, theta: Array, last: Factored) -> Factored:
    same = last.filled & jnp.all(theta == last.theta)
    factors = lax.cond(same, lambda: last.factors, lambda: factors_at(process, theta))
    return Factored(jnp.array(True), theta, factors)


def _scaled(factored: Factored, sigma: Array) -> Factors:
    weights, inverse_sd, log_determinant = factored.factors
    return Factors(
        weights, stored(inverse_sd / sigma), log_determinant - len(weights) * jnp.log(sigma)
    )


def predictor_terms(target: Target, position: Position, predictor: Array) -> Array:
    parameters = row_parameters(target, position)
    return jnp.sum(
        target.family.predictor_terms(target.response, predictor, target.exposure, parameters)
    )


def slopes(target: Target, position: Position, predictor: Array) -> Array:
    """Of each row's log density, in its linear predictor."""
    return stored(jax.grad(partial(predictor_terms, target, position))(predictor))


def mean_derivatives(
    target: Target, position: Position, mean: Array, sd: Array
) -> tuple[Array, Array]:
    """Each row's slope and curvature over a normal predictor; the second by Stein's identity."""
    sd = jnp.minimum(sd, target.family.widest_smoothing(row_parameters(target, position)))
    at_nodes = slopes(target, position, mean + _NODES[:, None] * sd)
    slope = jnp.sum(_WEIGHTS[:, None] * at_nodes, axis=0)
    curvature = -jnp.sum((_WEIGHTS * _NODES)[:, None] * at_nodes, axis=0) / sd
    return stored((slope, jnp.maximum(curvature, 0)))


def inner(first: Fields, second: Fields) -> Array:
    return jnp.asarray(sum(jnp.sum(a * b) for a, b in zip(first, second, strict=True)))


def combined(first: Fields, factor: Array, second: Fields) -> Fields:
    return tuple(a + factor * b for a, b in zip(first, second, strict=True))


def _to_rows(target: Target, position: Position, w: Fields) -> Array:
    parts = enumerate(zip(target.processes, w, strict=True))
    return jnp.asarray(
        sum(loading(target, position, k) * each.sites.to_rows(own) for k, (each, own) in parts)
    )


def _pull(
    target: Target, position: Position, priors: Sequence[Factors], w: Fields, by_row: Array
) -> Fields:
    """A gradient in w: the rows' slopes, less A'A w."""
    return tuple(
        process.sites.sum_by_site(loading(target, position, k) * by_row)
        - times_transposed(process.sites, a, process.whiten(a, own))
        for k, (process, a, own) in enumerate(zip(target.processes, priors, w, strict=True))
    )
