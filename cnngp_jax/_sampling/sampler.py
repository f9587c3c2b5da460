"""What the chain runner asks of a sampler."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from cnngp_jax._sampling.adaptation import Outcome, Proposal
from cnngp_jax._sampling.guide import Guide
from cnngp_jax._sampling.state import Draws, Position, State
from cnngp_jax._sampling.target import Reference, Target
from cnngp_jax._types import Array, Floats


class Tuning(NamedTuple):
    """What a warm-up has learned for all chains, beside each chain's proposals."""

    reference: Reference | None = None
    site_design: Array | None = None  # of the first process
    guide: Guide | None = None
    passes: int = 1

    def applied(self, target: Target) -> Target:
        if target.components:
            target = target._replace(passes=np.array(self.passes))
        if self.guide is not None:
            return target._replace(guide=self.guide, reference=None)
        if self.site_design is not None:
            target = target.with_process(
                0, target.processes[0]._replace(site_design=self.site_design)
            )
        return target if self.reference is None else target._replace(reference=self.reference)


class Sampler(Protocol):
    """It holds no data, so under jit it is static."""

    def __hash__(self) -> int: ...

    @property
    def failure(self) -> str:
        """ArviZ's name for `Outcome.failed`."""

    def prepare(self, target: Target) -> Target:
        """With whatever this sampler computes once."""

    def padded(self, target: Target) -> Target:
        """In round sizes, so that another number of clusters seldom needs another compilation."""

    def first_proposals(
        self, target: Target, position: Position, plausible: Sequence[Mapping[str, Floats]]
    ) -> tuple[Proposal, ...]:
        """`plausible` holds draws of each process's parameters, by name."""

    def first_tuning(
        self, target: Target, typical: Position, plausible: Callable[[], list[Position]]
    ) -> Tuning:
        """From the pilot alone."""

    def tune(
        self, target: Target, recent: Draws, current: Sequence[Position], checks_left: int
    ) -> Tuning:
        """At a check of the warm-up."""

    def init(self, target: Target, position: Position) -> State: ...

    def step(
        self, key: Array, target: Target, state: State, proposals: tuple[Proposal, ...]
    ) -> tuple[State, tuple[Outcome, ...]]: ...
