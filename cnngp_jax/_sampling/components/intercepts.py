"""Random intercepts: a normal effect for each level of a group. Its scalar is their variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._geometry.sites import sum_by
from cnngp_jax._sampling.adaptation import Outcome, Proposal
from cnngp_jax._sampling.components.base import Context, Move
from cnngp_jax._sampling.components.steps import hamiltonian_step, newton_step
from cnngp_jax._sampling.covariance import Prior
from cnngp_jax._sampling.scalar import draw_variance, log_prior_of_log, slice_step, squared_norm
from cnngp_jax._sampling.state import Position, linear_predictor, row_parameters
from cnngp_jax._sampling.target import Effect, SortedRows, Target, replaced
from cnngp_jax._types import Array, Floats, Scalar
from cnngp_jax._xla import stored, take

_EXCHANGE_STEPS = 8


class InterceptsPrior(NamedTuple):
    name: str  # of the variance
    term: int  # its column in `RowTerms.levels`
    variance_prior: Prior
    guess: float

    def named(self, scalars: Array) -> dict[str, Array]:
        return {self.name: scalars[..., 0]}

    def assembled(self, rows: SortedRows) -> "Intercepts":
        level = rows.terms.levels[:, self.term].astype(np.uint32)
        sizes, of_site = np.bincount(level), np.zeros(len(rows.graph.sequence), np.uint32)
        of_site[rows.slot] = level
        shared = np.isin(rows.slot, rows.slot[of_site[rows.slot] != level])
        means = np.reshape([sum_by(level, x) / sizes for x in rows.design], (-1, len(sizes)))
        alone = 1.0 * (sum_by(level, 1.0 * shared) == 0)
        return Intercepts(self.variance_prior, np.array(self.guess), level, means, of_site, alone)


class Intercepts(NamedTuple):
    variance_prior: Prior
    guess: Array
    level: Array  # (rows,)
    design_means: Array  # (p, levels)
    level_of_site: Array  # (n,)
    alone: Array  # (levels,) one if it shares no site with another, so that w can stand in for it

    def start(self) -> tuple[Floats, Floats]:
        return np.full(1, self.guess), np.zeros(len(self.alone))

    def effect(self, scalars: Array, effects: Array) -> Effect:
        return Effect(shift=take(effects, self.level))

    def moves(self, target: Target) -> list[Move]:
        return [Move(self._update, (1, len(self.alone)))]

    def _update(
        self, key: Array, context: Context, proposals: tuple[Proposal, ...]
    ) -> tuple[Position, list[Outcome]]:
        keys, (scalars, effects) = jax.random.split(key, 6), context.values
        rows = _Rows(context, stored(linear_predictor(context.target, context.position)))
        rows, effects = self._each_level(keys[0], rows, effects, scalars[0])
        rows, effects, beta = self._against_trend(keys[1], rows, effects, scalars[0])
        variance: Array = draw_variance(
            keys[2], self.variance_prior, Scalar(scalars[0]), len(effects), squared_norm(effects)
        )
        log_change, stretched = self._stretch(keys[3], rows, effects, variance, proposals[0])
        effects, variance = effects * jnp.exp(log_change / 2), variance * jnp.exp(log_change)
        w, effects, exchanged = self._against_w(keys[4], context, effects, variance, proposals[1])
        w, effects, variance = self._stretch_against_w(keys[5], context, w, effects, variance)
        position = context.position._replace(beta=beta, w=replaced(context.position.w, 0, w))
        return context.with_values(position, variance[None], effects), [stretched, exchanged]

    def _each_level(
        self, key: Array, rows: "_Rows", effects: Array, variance: Array
    ) -> tuple["_Rows", Array]:
        def local(step: Array) -> tuple[Array, Array, Array]:
            by_row = rows.derivatives(take(step, self.level))
            height, slope, curvature = (jnp.zeros_like(step).at[self.level].add(x) for x in by_row)
            pull = (effects + step) / variance
            return height - (effects + step) * pull / 2, slope - pull, curvature + 1 / variance

        step = newton_step(key, local, len(effects), rows.context.target.family.quadratic)
        return rows.shifted(take(step, self.level)), effects + step

    def _against_trend(
        self, key: Array, rows: "_Rows", effects: Array, variance: Array
    ) -> tuple["_Rows", Array, Array]:
        """beta moves, and the effects give up the level means of its change."""
        target, beta, means = rows.context.target, rows.context.position.beta, self.design_means
        within = target.design - take(means.T, self.level).T

        def local(step: Array) -> tuple[Array, Array, Array]:
            height, slope, curvature = rows.derivatives(step @ within)
            left, from_prior = effects - step @ means, target.beta_precision @ (beta + step)
            prior = (beta + step) @ (target.beta_shift - from_prior / 2)
            return (
                jnp.sum(height) - left @ left / (2 * variance) + prior,
                within @ slope + means @ left / variance + target.beta_shift - from_prior,
                curvature * within @ within.T + means @ means.T / variance + target.beta_precision,
            )

        step = newton_step(key, local, len(beta), target.family.quadratic)
        return rows.shifted(step @ within), effects - step @ means, beta + step

    def _stretch(
        self, key: Array, rows: "_Rows", effects: Array, variance: Array, proposal: Proposal
    ) -> tuple[Array, Outcome]:
        """The change in the log variance, the effects following. It suits small groups."""
        by_row = take(effects, self.level)

        def log_density(change: Array) -> Array:
            prior = log_prior_of_log(self.variance_prior, jnp.log(variance) + change)
            return jnp.sum(rows.terms(jnp.expm1(change / 2) * by_row)) + prior

        scale = jnp.full(1, 0.1 * (self.variance_prior is not None))
        change, outcome = hamiltonian_step(key, lambda x: log_density(x[0]), scale, 2, proposal)
        return change[0], outcome

    def _against_w(
        self, key: Array, context: Context, effects: Array, variance: Array, proposal: Proposal
    ) -> tuple[Array, Array, Outcome]:
        """Every row's predictor stays as it is. It suits levels that are regions."""
        w, factors, of_site = context.position.w[0], context.factors, self.level_of_site
        same = take(of_site, context.target.processes[0].sites.neighbors) == of_site[:, None]
        felt = factors.inverse_sd * (1 - jnp.sum(same * factors.weights, axis=1))
        stiffness = jnp.zeros_like(effects).at[of_site].add(felt**2) / context.position.sigma_sq[0]

        def log_density(step: Array) -> Array:
            of_w = context.log_prior_of(w - take(step, of_site))
            return of_w - jnp.sum((effects + step) ** 2) / (2 * variance)

        scale = self.alone * (1.5 * stiffness + 1 / variance) ** -0.5
        step, outcome = hamiltonian_step(key, log_density, scale, _EXCHANGE_STEPS, proposal)
        return w - take(step, of_site), effects + step, outcome

    def _stretch_against_w(
        self, key: Array, context: Context, w: Array, effects: Array, variance: Array
    ) -> tuple[Array, Array, Array]:
        """The variance, with the effects following it and w giving way to them."""
        if self.variance_prior is None:
            return w, effects, variance
        own, start = take(self.alone * effects, self.level_of_site), Scalar(jnp.log(variance))
        direction = context.innovations(own)
        pull, precision = direction @ context.innovations(w), direction @ direction
        count, squares = jnp.sum(1 - self.alone), (1 - self.alone) @ effects**2

        def log_density(log_variance: Array) -> Array:
            stretch = jnp.expm1((log_variance - start) / 2)
            others = -(count * log_variance + squares * jnp.exp(-log_variance)) / 2
            prior = log_prior_of_log(self.variance_prior, log_variance)
            return stretch * (pull - stretch * precision / 2) + others + prior

        log_variance = slice_step(key, log_density, start)
        stretch = jnp.expm1((log_variance - start) / 2)
        return w - stretch * own, effects * (1 + stretch * self.alone), jnp.exp(log_variance)


class _Rows(NamedTuple):
    """Their log densities, as functions of a change in the linear predictor."""

    context: Context
    predictor: Array

    def shifted(self, change: Array) -> "_Rows":
        return self._replace(predictor=stored(self.predictor + change))

    def terms(self, change: Array) -> Array:
        target, position = self.context[:2]
        return target.family.predictor_terms(
            target.response,
            self.predictor + change,
            target.exposure,
            row_parameters(target, position),
        )

    def derivatives(self, change: Array) -> tuple[Array, Array, Array]:
        slopes = jax.grad(lambda change: jnp.sum(self.terms(change)))
        slope, bend = jax.jvp(slopes, (change,), (jnp.ones_like(change),))
        return stored((self.terms(change), slope, jnp.maximum(-bend, 0)))
