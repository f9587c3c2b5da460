"""Where a chain stands, and what is kept so that no move has to factor again."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from cnngp_jax._approximation.sharing import Factors, factorize
from cnngp_jax._approximation.whitening import whiten
from cnngp_jax._sampling.columns import column_values, squared_norms
from cnngp_jax._sampling.target import Target, kernel_at, to_rows
from cnngp_jax._types import Array


class Position(NamedTuple):
    w: Array  # (n,) by slot
    beta: Array  # (p,) in the orthonormal basis
    theta: Array  # (q,) see `kernel_at`
    sigma_sq: Array
    tau_sq: Array


class Operator(NamedTuple):
    """All that depends on theta alone. Rebuilt only when a proposal is accepted."""

    factors: Factors
    column_values: Array
    column_norms: Array  # squared
    whitened_design: Array  # (p, n)
    whitened_reference: Array  # (2, n)


class State(NamedTuple):
    position: Position
    operator: Operator
    whitened: Array  # A w

    def moved(self, whitened: Array | None = None, **changes: Array) -> "State":
        whitened = self.whitened if whitened is None else whitened
        return State(self.position._replace(**changes), self.operator, whitened)


def build_operator(target: Target, factors: Factors) -> Operator:
    vectors = jnp.vstack([target.site_design, target.reference.fields])
    whitened = lax.map(partial(whiten, target.neighbors, factors), vectors)
    values = column_values(target.columns, factors)
    norms = squared_norms(target.columns, values)
    return Operator(factors, values, norms, whitened[:-2], whitened[-2:])


def init_state(target: Target, position: Position) -> State:
    factors = factorize(target.sharing, kernel_at(target, position.theta))
    whitened = whiten(target.neighbors, factors, position.w)
    return State(position, build_operator(target, factors), whitened)


def residual(target: Target, position: Position) -> Array:
    """y - X beta - w, by row."""
    return target.response - position.beta @ target.design - to_rows(target, position.w)
