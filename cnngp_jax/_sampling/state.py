"""Where a chain stands, and what is kept so that no move has to factor again."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from cnngp_jax._approximation.sharing import Factors, factorize
from cnngp_jax._approximation.whitening import whiten, whiten_each
from cnngp_jax._sampling.columns import column_values, squared_norms
from cnngp_jax._sampling.target import Field, Target, replaced
from cnngp_jax._types import Array
from cnngp_jax._xla import stored, take


class Position(NamedTuple):
    """The tuples have an entry for each field, but `tau_sq` for each Gaussian response."""

    w: tuple[Array, ...]  # (n,) by slot
    beta: Array  # (p,) in the orthonormal basis
    theta: tuple[Array, ...]  # see `Field.sampled`
    sigma_sq: tuple[Array, ...]
    tau_sq: tuple[Array, ...] = ()
    loadings: Any = None  # (responses, responses), unit lower triangular
    dispersion: Any = None


class Operator(NamedTuple):
    """All that depends on a field's theta alone. Rebuilt only when a proposal is accepted."""

    factors: Factors
    column_values: Array
    column_norms: Array  # squared
    whitened_mimics: Array  # (p, n)
    mimic_products: Array  # (p, p) their inner products
    whitened_reference: Array  # (2, n), or (0, n)


class State(NamedTuple):
    position: Position
    operators: tuple[Operator, ...]
    whitened: tuple[Array, ...]  # A w
    # Given its Polya-Gamma variable, a count acts as a normal observation: (value, precision).
    augmented: Any = None

    def moved(self, **changes: Any) -> "State":
        return self._replace(position=self.position._replace(**changes))

    def with_field(self, k: int, **changes: Any) -> "State":
        """Change field k's entries, in the position or beside it."""
        state: Any = self
        for name, value in changes.items():
            if name in State._fields:
                state = state._replace(**{name: replaced(getattr(state, name), k, value)})
            else:
                state = state.moved(**{name: replaced(getattr(state.position, name), k, value)})
        return state

    def shifted(self, k: int, change: Array, whitened_change: Array) -> "State":
        w, whitened = self.position.w[k] + change, self.whitened[k] + whitened_change
        return self.with_field(k, w=w, whitened=whitened)


def build_operator(target: Target, field: Field, factors: Factors) -> Operator:
    vectors, p = field.mimics, len(field.mimics)
    if target.reference is not None:
        vectors = jnp.vstack([vectors, target.reference.fields])
    whitened = whiten_each(target.neighbors, factors, vectors)
    values = column_values(target.columns, factors)
    mimics, norms = whitened[:p], squared_norms(target.columns, values)
    return Operator(factors, values, norms, mimics, mimics @ mimics.T, whitened[p:])


def init_state(target: Target, position: Position) -> State:
    operators, whitened = [], []
    for field, theta, w in zip(target.fields, position.theta, position.w, strict=True):
        factors = stored(factorize(field.sharing, field.kernel_at(theta), differentiable=False))
        operators.append(build_operator(target, field, factors))
        whitened.append(whiten(target.neighbors, factors, w))
    unset = jnp.zeros_like(target.response), jnp.ones_like(target.response)
    return State(position, tuple(operators), tuple(whitened), None if position.tau_sq else unset)


def loading(target: Target, position: Position, k: int) -> Array:
    """What field k is multiplied by in each row."""
    if target.coregionalization is not None:
        return take(position.loadings[:, k], target.coregionalization.response_of_row)
    covariate = target.fields[k].covariate
    return 1.0 if covariate is None else covariate


def unmixing(position: Position) -> Array:
    """Column g says how to move the fields so that response g alone moves, by one."""
    mixing = position.loadings
    inverse = power = jnp.eye(len(mixing))
    for _ in range(1, len(mixing)):
        power = power @ (jnp.eye(len(mixing)) - mixing)
        inverse += power
    return inverse


def linear_predictor(target: Target, position: Position) -> Array:
    spatial = (loading(target, position, k) * target.to_rows(w) for k, w in enumerate(position.w))
    return position.beta @ target.design + sum(spatial)


def residual(target: Target, state: State) -> Array:
    observed = target.response if state.augmented is None else state.augmented[0]
    return observed - linear_predictor(target, state.position)


def row_precision(target: Target, state: State) -> Array:
    """Of each residual; one number where it is the same for all."""
    if state.augmented is not None:
        return state.augmented[1]
    if target.coregionalization is None:
        return 1 / state.position.tau_sq[0]
    return take(1 / jnp.stack(state.position.tau_sq), target.coregionalization.response_of_row)
