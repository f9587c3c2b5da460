"""The latent method's sampler: trend and processes given the components, and then each of those."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._sampling.adaptation import Outcome, Proposal
from cnngp_jax._sampling.automatic import Automatic, least_rate
from cnngp_jax._sampling.components.base import Component, Context, Move
from cnngp_jax._sampling.components.steps import hamiltonian_proposal
from cnngp_jax._sampling.joint.free import to_free
from cnngp_jax._sampling.sampler import Tuning
from cnngp_jax._sampling.state import Draws, Position, State, conditioned, effects_of
from cnngp_jax._sampling.target import Target, localized
from cnngp_jax._types import Array, Floats
from cnngp_jax._xla import host_jit

Stepped: TypeAlias = tuple[State, tuple[Outcome, ...]]

# Effective draws an iteration that further passes aim at, and the sites up to which four are made.
_WANTED_RATE, _CHEAP = 0.08, 15_000
# A component's first scalars are judged. Those of the surfaces' single layers are not shown.
_SHOWN = 2


@dataclass(frozen=True)
class Componentwise(Automatic):
    def first_tuning(
        self, target: Target, typical: Position, plausible: Callable[[], list[Position]]
    ) -> Tuning:
        return super().first_tuning(_at_average(target, [typical]), typical, plausible)

    def tune(
        self, target: Target, recent: Draws, current: Sequence[Position], checks_left: int
    ) -> Tuning:
        tuning = super().tune(_at_average(target, current), recent, current, checks_left)
        if checks_left or not target.components:
            return tuning
        shown = (each[..., :_SHOWN] for each in recent.scalars)
        rate = least_rate(np.dstack([to_free(target, recent, np), *shown]))
        passes = int(min(np.ceil(_WANTED_RATE / rate), 4 if target.n_latent <= _CHEAP else 2))
        guide = tuning.guide and tuning.guide._replace(
            cycles=np.array(-(-tuning.guide.cycles // passes))
        )
        return tuning._replace(guide=guide, passes=passes)

    def first_proposals(
        self, target: Target, position: Position, plausible: Sequence[Mapping[str, Floats]]
    ) -> tuple[Proposal, ...]:
        own = tuple(hamiltonian_proposal(size) for _, move in _moves(target) for size in move.sizes)
        return super().first_proposals(target, position, plausible) + own

    def init(self, target: Target, position: Position) -> State:
        return super().init(conditioned(target, position), position)

    def step(
        self, key: Array, target: Target, state: State, proposals: tuple[Proposal, ...]
    ) -> tuple[State, tuple[Outcome, ...]]:
        if not target.components:
            return super().step(key, target, state, proposals)

        def once(number: Array, carry: Stepped) -> Stepped:
            state, outcomes = self._pass(
                jax.random.fold_in(key, number), target, carry[0], proposals
            )
            return state, tuple(
                each._replace(wanted=jnp.asarray(each.wanted, float)) for each in outcomes
            )

        blank = tuple(
            Outcome(each.mean, jnp.ones(()), jnp.array(False), jnp.ones(())) for each in proposals
        )
        return lax.fori_loop(0, 1 if target.passes is None else target.passes, once, (state, blank))

    def _pass(
        self, key: Array, target: Target, state: State, proposals: tuple[Proposal, ...]
    ) -> Stepped:
        moves = _moves(target)
        key, *keys = jax.random.split(key, 1 + len(moves))
        first = len(proposals) - sum(len(move.sizes) for _, move in moves)
        given = conditioned(target, state.position)
        state, outcomes = super().step(key, given, state, proposals[:first])
        position, sd = state.position, given.processes[0].local_sd
        start = factors = (state.operators or state.factored)[0].factors
        for own_key, (number, move) in zip(keys, moves, strict=True):
            context = Context(given, position, number, factors)
            position, own = move.update(own_key, context, proposals[len(outcomes) :])
            given, outcomes = conditioned(target, position), (*outcomes, *own)
            if sd is not None and (new := given.processes[0].local_sd) is not None:
                factors = localized(start, new / sd)
        return state.moved_to(given, position, None if sd is None else factors), outcomes


def _moves(target: Target) -> list[tuple[int, Move]]:
    """With the number of their component."""
    components = enumerate(cast(tuple[Component, ...], target.components))
    return [(number, move) for number, each in components for move in each.moves(target)]


_effects = host_jit(effects_of)


def _at_average(target: Target, positions: Sequence[Position]) -> Target:
    """On the host."""
    if not target.components:
        return target
    values = ((each.scalars, each.effects) for each in positions)
    average = jax.tree.map(lambda *each: np.mean(each, axis=0), *values)
    with jax.enable_x64(True):
        effects = jax.device_get(_effects(target.components, *average))
    return target._replace(components=()).given(*effects)
