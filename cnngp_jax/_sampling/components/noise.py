"""A log-linear noise variance, or dispersion. Its scalars are the coefficients, standardised."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from cnngp_jax._sampling.adaptation import Outcome, Proposal
from cnngp_jax._sampling.components.base import Change, Context, Move
from cnngp_jax._sampling.components.steps import hamiltonian_step
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Effect, SortedRows, Target
from cnngp_jax._types import Array, Floats

# Of the change in the logarithm for one sd of a covariate.
_PRIOR_SD = 1.5


class NoisePrior(NamedTuple):
    names: tuple[str, ...]
    transform: Floats  # `RowTerms.noise_matrix` times it has uncorrelated columns of variance one

    def named(self, scalars: Array) -> dict[str, Array]:
        return {name: scalars @ row for name, row in zip(self.names, self.transform, strict=True)}

    def assembled(self, rows: SortedRows) -> "Noise":
        return Noise(np.ascontiguousarray((rows.terms.noise_matrix @ self.transform).T))


class Noise(NamedTuple):
    design: Array  # (q, rows)

    def start(self) -> tuple[Floats, Floats]:
        return np.zeros(len(self.design)), np.zeros(1)

    def effect(self, scalars: Array, effects: Array) -> Effect:
        return Effect(noise_scale=jnp.exp(scalars @ self.design))

    def moves(self, target: Target) -> list[Move]:
        changed = Context.rescaling_errors if target.family.quadratic else Context.changing_noise
        return [Move(partial(self._update, changed), (len(self.design),))]

    def _update(
        self,
        way: Callable[[Context], Change],
        key: Array,
        context: Context,
        proposals: tuple[Proposal, ...],
    ) -> tuple[Position, list[Outcome]]:
        (coefficients, effects), (count, rows) = context.values, self.design.shape
        changed = way(context)

        def log_density(step: Array) -> Array:
            return changed(step @ self.design)[1] + _log_prior(coefficients + step)

        scale = jnp.full(count, (2 / rows) ** 0.5)
        step, outcome = hamiltonian_step(key, log_density, scale, 2, proposals[0])
        position = changed(step @ self.design)[0]
        return context.with_values(position, coefficients + step, effects), [outcome]


def _log_prior(coefficients: Array) -> Array:
    return -jnp.sum((coefficients / _PRIOR_SD) ** 2) / 2
