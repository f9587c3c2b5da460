"""Coordinates in which w's posterior is nearly standard normal: w = center + U^-1 xi.

The posterior precision is A'A + D, where D is that of the data. U has A's pattern, and U'U is near
it. However poor U and the centre are, the moves that use them are exact.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from cnngp_jax._approximation.sharing import Factors
from cnngp_jax._sampling.guide import Guide, Normal
from cnngp_jax._sampling.joint.free import to_free
from cnngp_jax._sampling.joint.root import Fields, Root, posterior_root
from cnngp_jax._sampling.state import (
    Position,
    factors_at,
    linear_predictor,
    loading,
    row_parameters,
)
from cnngp_jax._sampling.substitution import times_transposed
from cnngp_jax._sampling.target import Process, Target
from cnngp_jax._types import Array
from cnngp_jax._xla import stored

_REACH = 3.0  # in posterior sds
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(4)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class Frame(NamedTuple):
    """It depends on all of a position but its w."""

    priors: tuple[Factors, ...]  # A, with sigma folded in
    root: Root
    center: Fields
    curvature: Array  # (rows,)

    def standardize(self, target: Target, w: Fields) -> Fields:
        return self.root.times(target, jax.tree.map(jnp.subtract, w, self.center))

    def w_at(self, target: Target, xi: Fields) -> Fields:
        return jax.tree.map(jnp.add, self.center, self.root.solve(target, xi))

    def log_density(self, target: Target, position: Position) -> Array:
        """Of xi and the data, given all else, but for `Family.parameter_terms`."""
        total = predictor_terms(target, position, linear_predictor(target, position))
        parts = zip(target.processes, self.priors, self.root.factors, position.w, strict=True)
        for process, a, u, w in parts:
            total += a.log_determinant - u.log_determinant - jnp.sum(process.whiten(a, w) ** 2) / 2
        return total

    def gradient(self, target: Target, position: Position) -> Fields:
        """Of that, in xi."""
        by_row = slopes(target, position, linear_predictor(target, position))
        in_w = _pull(target, position, self.priors, position.w, by_row)
        return self.root.solve_transposed(target, in_w)


def frame_at(target: Target, guide: Guide, position: Position) -> Frame:
    guess = _guess(target, guide, position)
    slope, curvature = mean_derivatives(target, position, guess.predictor, jnp.exp(guess.log_sd))
    numbers = range(len(target.processes))
    priors = tuple(_prior_factors(target, position, k) for k in numbers)
    loadings = [loading(target, position, k) for k in numbers]
    root = posterior_root(target, priors, loadings, curvature, guide.corrections)

    shift = position.beta - guide.beta
    start = tuple(w - shift @ each for w, each in zip(guess.w, guide.imitation, strict=True))
    # One step towards the mode, preconditioned by U, and of the best length.
    gap = guess.predictor - position.beta @ target.design - _to_rows(target, position, start)
    pull = _pull(target, position, priors, start, slope + curvature * gap)
    direction = root.solve(target, root.solve_transposed(target, pull))
    whitened = tuple(map(Process.whiten, target.processes, priors, direction))
    bend = inner(whitened, whitened) + jnp.sum(
        curvature * _to_rows(target, position, direction) ** 2
    )
    length = inner(pull, direction) / (bend + 1e-300)
    return Frame(priors, root, combined(start, length, direction), curvature)


def _guess(target: Target, guide: Guide, position: Position) -> Normal:
    """It follows the free parameters in a straight line, which levels off far from the guide."""
    away = to_free(target, position) - guide.free
    steps = _REACH * jnp.tanh(solve_triangular(guide.mixture.root, away, lower=True) / _REACH)
    return stored(jax.tree.map(lambda at, slope: at + steps @ slope, guide.normal, guide.drift))


def _prior_factors(target: Target, position: Position, k: int) -> Factors:
    weights, inverse_sd, log_determinant = factors_at(target.processes[k], position.theta[k])
    sigma = jnp.sqrt(position.sigma_sq[k])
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
