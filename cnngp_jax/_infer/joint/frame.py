"""Coordinates in which w's posterior is nearly standard normal: w = center + U^-1 xi.

The posterior precision is A'A + D, where D is that of the data. U has A's pattern, and U'U is near
it. However poor U and the centre are, the moves that use them are exact.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from cnngp_jax._gp.sharing import Factors
from cnngp_jax._gp.substitution import times_transposed
from cnngp_jax._infer.joint.guide import Guide, Normal, bumps
from cnngp_jax._infer.joint.layout import Layout
from cnngp_jax._infer.joint.mixture import straightened
from cnngp_jax._infer.joint.roots import Root
from cnngp_jax._infer.sampler import Factored
from cnngp_jax._infer.target import Fields, Position, Process, Target
from cnngp_jax._model.parameters import Values
from cnngp_jax._runtime.types import Array
from cnngp_jax._runtime.xla import stored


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
        return self.root.times(target.processes, jax.tree.map(jnp.subtract, w, self.center))

    def w_at(self, target: Target, xi: Fields) -> Fields:
        return jax.tree.map(jnp.add, self.center, self.root.solve(target.processes, xi))

    def log_density(self, target: Target, position: Position) -> Array:
        """Of xi and the data, given all else."""
        total = target.log_likelihood(position)
        for process, a, w in zip(target.processes, self.priors, position.w, strict=True):
            total += a.log_determinant - jnp.sum(process.whiten(a, w) ** 2) / 2
        return total - self.root.log_determinant

    def gradient(self, target: Target, position: Position) -> Fields:
        """Of that, in xi."""
        by_row = target.slopes(position.values, target.predictor(position))
        in_w = _pull(target, position.values, self.priors, position.w, by_row)
        return self.root.solve_transposed(target.processes, in_w)


def frame_at(
    layout: Layout,
    target: Target,
    guide: Guide,
    guess: Normal,
    position: Position,
    last: Sequence[Factored],
) -> Frame:
    """The `last` factors of a process are used again if its theta is the same."""
    values, processes = position.values, target.processes
    if target.noise_scale is not None and target.family.has_added_noise and target.n_responses == 1:
        guess = _drawn_to_precise_rows(target, values, guess)
    slope, curvature = target.mean_derivatives(values, guess.predictor, jnp.exp(guess.log_sd))
    factored = tuple(map(partial(_factored, values), processes, last))
    sigma = jnp.sqrt(jnp.stack([values[each.covariance.variance] for each in processes]))
    priors = tuple(map(_scaled, factored, sigma))
    root = layout.root(target, values, priors, curvature, guide.corrections)
    shift = position.beta - guide.beta
    start = tuple(w - shift @ by for w, by in zip(guess.w, guide.imitation.fields, strict=True))
    start = under_loadings(target, guide, values, start)
    slope += curvature * (guess.predictor - target.trend(position.beta))
    start = layout.rescaled(target, values, priors, start, slope, curvature)

    # One step towards the mode, preconditioned by U, and of the best length.
    pull = _pull(target, values, priors, start, slope - curvature * target.to_rows(values, start))
    direction = root.solve(processes, root.solve_transposed(processes, pull))
    whitened = tuple(map(Process.whiten, processes, priors, direction))
    stiffness = inner(whitened, whitened) + jnp.sum(
        curvature * target.to_rows(values, direction) ** 2
    )
    length = inner(pull, direction) / (stiffness + 1e-300)
    center = tuple(a + length * b for a, b in zip(start, direction, strict=True))
    return Frame(factored, sigma, root, center, curvature)


def _drawn_to_precise_rows(target: Target, values: Values, guess: Normal) -> Normal:
    """A row's noise may have fallen far below the guide's, which would then be many sds off."""
    share = jnp.minimum(1, target.given(values)["tau_sq"] * jnp.exp(-2 * guess.log_sd))
    gap = (1 - share) * (target.response - target.offset - guess.predictor)
    sites = target.processes[0].sites
    first = guess.w[0] + sites.sum_by_site(gap) / sites.sum_by_site(1.0)
    return guess._replace(
        w=(first, *guess.w[1:]),
        predictor=guess.predictor + gap,
        log_sd=guess.log_sd + jnp.log(share) / 2,
    )


def under_loadings(target: Target, guide: Guide, values: Values, fields: Fields) -> Fields:
    """Fields of the guide, changed so that each response sees in them what it saw there."""
    if target.n_responses == 1:
        return fields
    count, change = target.responses.shared[0], unmixing(target, values) @ guide.mixing
    return *jnp.tensordot(change, jnp.stack(fields[:count]), 1), *fields[count:]


def unmixing(target: Target, values: Values) -> Array:
    """From the responses' signals to the shared processes that come nearest to giving them."""
    mixing = target.mixing(values)
    return jnp.asarray(jnp.linalg.solve(mixing.T @ mixing, mixing.T))


def guess_at(target: Target, guide: Guide, values: Values) -> Normal:
    here, there = straightened(
        guide.mixture.skew, jnp.stack([target.packing.pack(values), guide.free])
    )
    away = solve_triangular(guide.mixture.root, here - there, lower=True)
    heights = stored(bumps(guide.knots, away))
    return stored(jax.tree.map(lambda at, sizes: at + heights @ sizes, guide.normal, guide.drift))


def _factored(values: Values, process: Process, last: Factored) -> Factored:
    theta = process.covariance.theta_of(values)
    same = last.filled & jnp.all(theta == last.theta)
    factors = lax.cond(same, lambda: last.factors, lambda: process.factors(values))
    return Factored(jnp.array(True), theta, factors)


def _scaled(factored: Factored, sigma: Array) -> Factors:
    weights, inverse_sd, log_determinant = factored.factors
    return Factors(
        weights, stored(inverse_sd / sigma), log_determinant - len(weights) * jnp.log(sigma)
    )


def inner(first: Fields, second: Fields) -> Array:
    return jnp.asarray(sum(jnp.sum(a * b) for a, b in zip(first, second, strict=True)))


def _pull(
    target: Target, values: Values, priors: Sequence[Factors], w: Fields, by_row: Array
) -> Fields:
    """A gradient in w: the rows' slopes, less A'A w."""
    return tuple(
        process.sites.sum_by_site(target.weights(process, values) * by_row)
        - times_transposed(process.sites, a, process.whiten(a, own))
        for process, a, own in zip(target.processes, priors, w, strict=True)
    )
