"""Where a chain stands, and what is kept so that no move has to factor again."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._approximation.sharing import Factors, factorize
from cnngp_jax._approximation.whitening import whiten_each
from cnngp_jax._families.base import Parameters
from cnngp_jax._sampling.columns import column_values, squared_norms
from cnngp_jax._sampling.target import ComponentModel, Effect, Process, Target, localized, replaced
from cnngp_jax._types import Array, Scalar
from cnngp_jax._xla import stored, take


class Position(NamedTuple):
    w: tuple[Array, ...]  # by process, (n,) by slot; empty where w is integrated out
    beta: Array  # (p,) in the orthonormal basis
    theta: tuple[Array, ...]  # by process; see `Covariance.sampled`
    sigma_sq: tuple[Scalar, ...]  # by process
    family_parameters: tuple[dict[str, Scalar], ...]  # by response
    loadings: Array  # (responses, responses), unit lower triangular
    scalars: tuple[Array, ...] = ()  # by component
    effects: tuple[Array, ...] = ()  # by component

    @property
    def latent(self) -> tuple[Array, ...]:
        """All that is too large to keep at every draw."""
        return self.w + self.effects

    def tau_sq(self, g: int) -> Scalar:
        return self.family_parameters[g]["tau_sq"]

    def with_parameter(self, g: int, name: str, value: Scalar) -> "Position":
        own = self.family_parameters[g] | {name: value}
        return self._replace(family_parameters=replaced(self.family_parameters, g, own))


class Draws(NamedTuple):
    """Positions less what is latent, each entry with leading axes such as (chains, iterations)."""

    beta: Array
    theta: tuple[Array, ...]
    sigma_sq: tuple[Array, ...]
    family_parameters: tuple[Mapping[str, Array], ...]
    loadings: Array
    scalars: tuple[Array, ...] = ()

    @classmethod
    def of(cls, position: Position) -> "Draws":
        return cls(*position[1:-1])

    def mean(self) -> Position:
        """Over chains and iterations."""
        return Position((), *jax.tree.map(lambda leaf: leaf.mean(axis=(0, 1)), self))

    def median(self) -> Position:
        return Position(
            (), *jax.tree.map(lambda leaf: np.median(np.concatenate(leaf), axis=0), self)
        )


class Operator(NamedTuple):
    """All that depends on a process's theta alone. Rebuilt only when a proposal is accepted."""

    factors: Factors
    column_values: Array
    column_norms: Array  # squared
    whitened_design: Array  # (p, n) A times `Process.site_design`
    design_products: Array  # (p, p) their inner products
    whitened_reference: Array  # (2, n), or (0, n)


class Factored(NamedTuple):
    """The last factors of a process that the joint moves kept."""

    filled: Array  # false until there are any
    theta: Array
    factors: Factors

    @classmethod
    def blank(cls, process: Process, theta: Array) -> "Factored":
        n, m = process.sites.neighbors.shape
        factors = Factors(jnp.zeros((n, m)), jnp.zeros(n), jnp.zeros(()))
        return cls(jnp.array(False), jnp.zeros_like(theta), factors)


class State(NamedTuple):
    position: Position
    operators: tuple[Operator, ...] = ()
    whitened: tuple[Array, ...] = ()  # A w
    augmented: tuple[Array, ...] = ()  # see `Family.augment`
    factored: tuple[Factored, ...] = ()

    def with_beta(self, beta: Array) -> "State":
        return self._replace(position=self.position._replace(beta=beta))

    def with_loadings(self, loadings: Array) -> "State":
        return self._replace(position=self.position._replace(loadings=loadings))

    def with_parameter(self, g: int, name: str, value: Scalar) -> "State":
        return self._replace(position=self.position.with_parameter(g, name, value))

    def with_sigma_sq(self, k: int, sigma_sq: Scalar) -> "State":
        values = replaced(self.position.sigma_sq, k, sigma_sq)
        return self._replace(position=self.position._replace(sigma_sq=values))

    def with_w(self, k: int, w: Array, whitened: Array) -> "State":
        position = self.position._replace(w=replaced(self.position.w, k, w))
        return self._replace(position=position, whitened=replaced(self.whitened, k, whitened))

    def with_theta(self, k: int, theta: Array, operator: Operator) -> "State":
        position = self.position._replace(theta=replaced(self.position.theta, k, theta))
        return self._replace(position=position, operators=replaced(self.operators, k, operator))

    def shifted(self, k: int, change: Array, whitened_change: Array) -> "State":
        return self.with_w(k, self.position.w[k] + change, self.whitened[k] + whitened_change)

    def moved_to(self, target: Target, position: Position, factors: Factors | None) -> "State":
        """Where theta is as it was. The first process has new w, and perhaps new `factors`."""
        state, process = self._replace(position=position), target.processes[0]
        if self.factored:
            first = self.factored[0]._replace(factors=factors or self.factored[0].factors)
            return state._replace(factored=replaced(self.factored, 0, first))
        operator = build_operator(target, process, factors) if factors else self.operators[0]
        state = state.with_theta(0, position.theta[0], operator)
        return state.with_w(0, position.w[0], process.whiten(operator.factors, position.w[0]))


def effects_of(
    components: tuple[ComponentModel, ...], scalars: tuple[Array, ...], effects: tuple[Array, ...]
) -> list[Effect]:
    return [
        each.effect(*values) for each, *values in zip(components, scalars, effects, strict=True)
    ]


def conditioned(target: Target, position: Position) -> Target:
    """The model of the trend and the processes, given the components."""
    effects = effects_of(target.components, position.scalars, position.effects)
    return target._replace(components=()).given(*(stored(effects) if effects else ()))


def build_operator(target: Target, process: Process, factors: Factors) -> Operator:
    vectors, p = process.site_design, len(process.site_design)
    if target.reference is not None:
        vectors = jnp.vstack([vectors, target.reference.fields])
    whitened = whiten_each(process.sites.neighbors, factors, vectors)
    values = column_values(process.sites.columns, factors)
    design, norms = whitened[:p], squared_norms(process.sites.columns, values)
    return Operator(factors, values, norms, design, design @ design.T, whitened[p:])


def factors_at(process: Process, theta: Array) -> Factors:
    kernel = process.covariance.kernel_at(theta)
    return stored(
        localized(factorize(process.sharing, kernel, differentiable=False), process.local_sd)
    )


def loading(target: Target, position: Position, k: int) -> Array | float:
    """What process k is multiplied by in each row."""
    if target.coregionalization is not None:
        return take(position.loadings[:, k], target.coregionalization.response_of_row)
    covariate = target.processes[k].covariate
    return 1.0 if covariate is None else covariate


def effect(target: Target, position: Position, k: int) -> Array:
    """Process k's part of each row's linear predictor."""
    return loading(target, position, k) * target.processes[k].sites.to_rows(position.w[k])


def unmixing(position: Position) -> Array:
    """Column g says how to move the processes so that response g alone moves, by one."""
    mixing = position.loadings
    inverse = power = jnp.eye(len(mixing))
    for _ in range(1, len(mixing)):
        power = power @ (jnp.eye(len(mixing)) - mixing)
        inverse += power
    return inverse


def linear_predictor(target: Target, position: Position) -> Array:
    spatial = (effect(target, position, k) for k in range(len(position.w)))
    return position.beta @ target.design + sum(spatial)


def row_parameters(target: Target, position: Position) -> Parameters:
    """The family's own; one number each where that serves all rows."""
    if target.coregionalization is None:
        own = position.family_parameters[0]
        return target.family.with_noise(own, target.noise_scale, target.known_variance)
    by_response, rows = position.family_parameters, target.coregionalization.response_of_row
    return {
        name: take(jnp.stack([own[name] for own in by_response]), rows) for name in by_response[0]
    }


def log_likelihood(target: Target, position: Position) -> Array:
    """Of each row given w, up to a constant."""
    predictor, parameters = linear_predictor(target, position), row_parameters(target, position)
    family, y = target.family, target.response
    return family.predictor_terms(
        y, predictor, target.exposure, parameters
    ) + family.parameter_terms(y, parameters)


def residual(target: Target, state: State) -> Array:
    """Of each row, taken as a normal observation."""
    return _as_normal(target, state)[0] - linear_predictor(target, state.position)


def row_precision(target: Target, state: State) -> Array:
    """Of each residual; one number where it is the same for all."""
    return _as_normal(target, state)[1]


def _as_normal(target: Target, state: State) -> tuple[Array, Array]:
    parameters = row_parameters(target, state.position)
    return target.family.as_normal(target.response, parameters, state.augmented)
