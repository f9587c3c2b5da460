"""The move of a noise formula's coefficients, in coordinates in which they do not correlate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from cnngp_jax._gp.kernel import library_for
from cnngp_jax._infer.components.context import (
    ComponentMove,
    Context,
    SortedRows,
    can_rescale_errors,
)
from cnngp_jax._infer.steps import Outcome, Proposal, hamiltonian_step
from cnngp_jax._infer.target import Effect, Position, Target
from cnngp_jax._model.packing import Packing
from cnngp_jax._model.parameters import Values
from cnngp_jax._model.terms.noise import Noise
from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.xla import Static


class NoiseMove(NamedTuple):
    names: Static
    design: Array  # (q, rows)
    whitening: Array  # (q, q)

    @classmethod
    def of(cls, term: Noise, rows: SortedRows) -> "NoiseMove":
        return cls(
            Static(term.coefficients), np.ascontiguousarray(rows.term.weight.T), term.whitening
        )

    def start(self) -> tuple[dict[str, Floats], Floats]:
        return {}, np.zeros(1)

    def effect(self, values: Values, effects: Array) -> Effect:
        xp = library_for(*values.values(), self.design)
        coefficients = xp.stack([values[name] for name in self.names])
        return Effect(noise_scale=xp.exp(coefficients @ self.design))

    def moves(self, target: Target) -> list[ComponentMove]:
        return [ComponentMove(self._update, (len(self.names),))]

    def _update(
        self, key: Array, context: Context, proposals: tuple[Proposal, ...]
    ) -> tuple[Position, list[Outcome]]:
        table = {name: context.target.parameters[name] for name in self.names}
        carried = can_rescale_errors(context.target)
        changed = context.rescaling_errors() if carried else context.changing_noise()

        def moved(step: Array) -> tuple[Position, Array]:
            change = self.whitening @ step * np.array([each.sampled for each in table.values()])
            position, density = changed(change @ self.design)
            values = {name: position.values[name] + change[j] for j, name in enumerate(table)}
            return position.with_values(values), density + Packing((), table).log_prior(values)

        scale = jnp.full(len(table), (2 / self.design.shape[1]) ** 0.5)
        step, outcome = hamiltonian_step(key, lambda x: moved(x)[1], scale, 2, proposals[0])
        return moved(step)[0], [outcome]
