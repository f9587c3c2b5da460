"""The moves of any `Effects`: u of shape (levels, width), with A(theta) u[level] standard normal.

Effects compete with the trend, with w and with their own variances, so each rival has a move in
which it gives way. None knows what the levels or the weights mean.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy import sparse

from cnngp_jax._infer.components.context import ComponentMove, Context, SortedRows
from cnngp_jax._infer.steps import Outcome, Proposal, hamiltonian_step, newton_step, slice_step
from cnngp_jax._infer.target import Effect, Position, Target
from cnngp_jax._model.packing import Packing
from cnngp_jax._model.parameters import Parameter, Table, Values
from cnngp_jax._model.terms.base import Effects, Spread
from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.xla import stored, take

_EXCHANGE_STEPS = 8


class OnSites(NamedTuple):
    """How the first process can stand in for the effects."""

    level: Array  # (n,)
    weight: Array  # (n, width)
    alone: Array  # (levels, 1) one if all rows at its sites are alike, so that it can


class Blocks(NamedTuple):
    spread: Spread
    level: Array  # (rows,)
    weight: Array  # (rows, width)
    imitation: Array  # (p, levels, width) the effects that best imitate each column of the design
    on_sites: OnSites | None

    @classmethod
    def of(cls, term: Effects, rows: SortedRows) -> "Blocks":
        (level, weight), (count, width) = rows.term, term.shape
        sums = sparse.csr_array(
            (np.ones(len(level)), (level, np.arange(len(level)))), (count, len(level))
        )
        products = np.stack([sums @ (weight * column[:, None]) for column in weight.T], 1)
        inverse = np.linalg.pinv(products, 1e-6, hermitian=True)
        fits = [np.einsum("lij,lj->li", inverse, sums @ (weight * x[:, None])) for x in rows.design]
        at_site = np.zeros(len(rows.graph.sequence), int)
        at_site[rows.slot] = np.arange(len(level))
        usual = at_site[rows.slot]
        mixed = np.isin(
            rows.slot, rows.slot[(level[usual] != level) | np.any(weight[usual] != weight, axis=1)]
        )
        level = level.astype(np.uint32)
        on_sites = OnSites(level[at_site], weight[at_site], 1.0 * (sums @ mixed == 0)[:, None])
        imitation = np.reshape(fits, (-1, count, width))
        return cls(term.spread, level, weight, imitation, on_sites if rows.own.all() else None)

    def start(self) -> tuple[dict[str, Floats], Floats]:
        return {}, np.zeros(math.prod(self._shape))

    def effect(self, values: Values, effects: Array) -> Effect:
        return Effect(shift=self._by_row(effects.reshape(self._shape)))

    def moves(self, target: Target) -> list[ComponentMove]:
        sizes = len(self._sampled(target)), math.prod(self._shape) * (self.on_sites is not None)
        return [ComponentMove(self._update, tuple(filter(None, sizes)))]

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.imitation.shape[1:]

    def _sampled(self, target: Target) -> Table:
        return {n: target.parameters[n] for n in self.spread.names if target.parameters[n].sampled}

    def _by_row(self, u: Array) -> Array:
        return _weighted(self.level, self.weight, u)

    def _by_level(self, by_row: Array) -> Array:
        if self._shape[0] == 1:
            return by_row.sum(axis=0, keepdims=True)
        return jnp.zeros((self._shape[0], *by_row.shape[1:])).at[self.level].add(by_row)

    def _update(
        self, key: Array, context: Context, proposals: tuple[Proposal, ...]
    ) -> tuple[Position, list[Outcome]]:
        (target, position, *_), outcomes = context, list[Outcome]()
        keys = iter(jax.random.split(key, 4 + 2 * len(sampled := self._sampled(target))))
        values, u = position.values, context.effects.reshape(self._shape)
        rows = _Rows(target, values, stored(target.predictor(position)))
        rows, u = self._each_level(next(keys), rows, u)
        rows, u, beta = self._against_trend(next(keys), rows, u, position.beta)
        for name, parameter in sampled.items():
            density = self._given_effects(name, parameter, values, u, jnp.ones((len(u), 1)))
            free = slice_step(next(keys), density, parameter.to_free(values[name]))
            values = values | {name: parameter.from_free(free)}
        if sampled:
            values, u, outcome = self._stretch(next(keys), rows, sampled, values, u, proposals[0])
            outcomes.append(outcome)
        w = position.w[0]
        if self.on_sites is not None:
            w, u, outcome = self._against_w(
                next(keys), context, values, u, proposals[len(outcomes)]
            )
            outcomes.append(outcome)
            for name in (name for name in sampled if name in self.spread.variances):
                w, u, values = self._stretch_against_w(next(keys), context, name, values, w, u)
        return context.with_effects(
            position.with_w(0, w)._replace(beta=beta), values, u.ravel()
        ), outcomes

    def _each_level(self, key: Array, rows: "_Rows", u: Array) -> tuple["_Rows", Array]:
        whitener = self.spread.whitener(rows.values)
        precision, weight = whitener.T @ whitener, self.weight

        def local(step: Array) -> tuple[Array, Array, Array]:
            height, slope, curvature = rows.derivatives(self._by_row(step))
            weighted, pull = curvature[:, None] * weight, (u + step) @ precision
            # One level can be wide, as a smooth is.
            products = (
                (weighted.T @ weight)[None]
                if len(u) == 1
                else self._by_level(weighted[..., None] * weight[:, None])
            )
            return (
                self._by_level(height) - jnp.sum((u + step) * pull, axis=1) / 2,
                self._by_level(slope[:, None] * weight) - pull,
                products + precision,
            )

        step = newton_step(key, local, self._shape, rows.target.family.quadratic)[0]
        return rows.shifted(self._by_row(step)), u + step

    def _against_trend(
        self, key: Array, rows: "_Rows", u: Array, beta: Array
    ) -> tuple["_Rows", Array, Array]:
        """beta moves, and the effects give up as much of its change as they can imitate."""
        target, whitener = rows.target, self.spread.whitener(rows.values)
        within = target.design - jax.vmap(self._by_row)(self.imitation)
        whitened = (u @ whitener.T).ravel()
        given_up = (self.imitation @ whitener.T).reshape(len(beta), len(whitened))

        def local(step: Array) -> tuple[Array, Array, Array]:
            height, slope, curvature = rows.derivatives(step @ within)
            left, from_prior = whitened - step @ given_up, target.beta_precision @ (beta + step)
            return (
                jnp.sum(height) - left @ left / 2 + target.beta_log_prior(beta + step),
                within @ slope + given_up @ left + target.beta_shift - from_prior,
                curvature * within @ within.T + given_up @ given_up.T + target.beta_precision,
            )

        step = newton_step(key, local, beta.shape, target.family.quadratic)[0]
        return rows.shifted(step @ within), u - jnp.tensordot(step, self.imitation, 1), beta + step

    def _given_effects(
        self, name: str, parameter: Parameter, values: Values, u: Array, counted: Array
    ) -> Callable[[Array], Array]:
        """The density of one parameter on its free scale, given the `counted` levels' effects."""
        count, products = jnp.sum(counted), (counted * u).T @ u

        def at(free: Array) -> Array:
            whitener = self.spread.whitener({**values, name: parameter.from_free(free)})
            squares = jnp.sum(whitener @ products * whitener)
            return (
                count * jnp.log(jnp.diag(whitener)).sum() - squares / 2 + parameter.log_prior(free)
            )

        return jax.vmap(at)

    def _stretch(
        self,
        key: Array,
        rows: "_Rows",
        sampled: Table,
        values: dict[str, Array],
        u: Array,
        proposal: Proposal,
    ) -> tuple[dict[str, Array], Array, Outcome]:
        """The parameters, with A u held. It suits levels that have few rows."""
        packing, whitened = Packing((), sampled), self.spread.whitener(values) @ u.T
        start = packing.pack(values)

        def moved(step: Array) -> tuple[dict[str, Array], Array]:
            own = values | packing.unpack(start + step)
            return own, (
                solve_triangular(self.spread.whitener(own), jnp.eye(len(whitened)), lower=True)
                @ whitened
            ).T

        def log_density(step: Array) -> Array:
            own, effects = moved(step)
            return jnp.sum(rows.terms(self._by_row(effects - u))) + packing.log_prior(own)

        step, outcome = hamiltonian_step(key, log_density, jnp.full(len(start), 0.1), 2, proposal)
        return *moved(step), outcome

    def _against_w(
        self, key: Array, context: Context, values: Values, u: Array, proposal: Proposal
    ) -> tuple[Array, Array, Outcome]:
        """Every row's eta stays as it is. It suits levels that are regions."""
        assert self.on_sites is not None
        (level, weight, alone), whitener = self.on_sites, self.spread.whitener(values)
        w, factors, near = (
            context.position.w[0],
            context.factors[0],
            context.target.processes[0].sites.neighbors,
        )
        same = (take(level, near) == level[:, None]) * factors.weights
        felt = weight - jnp.sum(same[..., None] * take(weight, near), axis=1)
        felt *= factors.inverse_sd[:, None] / context.sigma()
        stiffness = 1.5 * jnp.zeros_like(u).at[level].add(felt**2) + jnp.sum(whitener**2, axis=0)

        def log_density(step: Array) -> Array:
            step = step.reshape(u.shape)
            of_w = context.log_prior_of(w - _weighted(level, weight, step))
            return of_w - jnp.sum(((u + step) @ whitener.T) ** 2) / 2

        scale = (alone * stiffness**-0.5).ravel()
        step, outcome = hamiltonian_step(key, log_density, scale, _EXCHANGE_STEPS, proposal)
        return (
            w - _weighted(level, weight, step.reshape(u.shape)),
            u + step.reshape(u.shape),
            outcome,
        )

    def _stretch_against_w(
        self, key: Array, context: Context, name: str, values: dict[str, Array], w: Array, u: Array
    ) -> tuple[Array, Array, dict[str, Array]]:
        """A variance, with its effects following it and w giving way to them."""
        assert self.on_sites is not None
        (level, weight, alone), start = self.on_sites, jnp.log(values[name])
        scaled = alone * u * np.equal(self.spread.variances, name)
        own = _weighted(level, weight, scaled)
        direction = context.innovations(own)
        pull, precision = direction @ context.innovations(w), direction @ direction
        others = self._given_effects(name, context.target.parameters[name], values, u, 1 - alone)

        def log_density(log_variance: Array) -> Array:
            stretch = jnp.expm1((log_variance - start) / 2)
            return stretch * (pull - stretch * precision / 2) + others(log_variance)

        log_variance = slice_step(key, log_density, start)
        stretch = jnp.expm1((log_variance - start) / 2)
        return w - stretch * own, u + stretch * scaled, values | {name: jnp.exp(log_variance)}


def _weighted(level: Array, weight: Array, u: Array) -> Array:
    return weight @ u[0] if len(u) == 1 else jnp.sum(weight * take(u, level), axis=1)


class _Rows(NamedTuple):
    """Their log densities, as functions of a change in eta."""

    target: Target
    values: Values
    predictor: Array

    def shifted(self, change: Array) -> "_Rows":
        return self._replace(predictor=stored(self.predictor + change))

    def terms(self, change: Array) -> Array:
        return self.target.log_densities(self.values, self.predictor + change)

    def derivatives(self, change: Array) -> tuple[Array, Array, Array]:
        return self.target.derivatives(self.values, self.predictor + change)
