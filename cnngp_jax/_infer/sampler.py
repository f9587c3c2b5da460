"""What the chain runner asks of a sampler, and what samplers keep between their moves."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from cnngp_jax._gp.sharing import MOST_FIELDS, Factors
from cnngp_jax._infer.joint.guide import Guide
from cnngp_jax._infer.steps import Outcome, Proposal
from cnngp_jax._infer.target import Draws, Position, Process, Reference, Target
from cnngp_jax._model.parameters import Values
from cnngp_jax._runtime.types import Array

# With fewer sites theta's posterior is far from normal, and an iteration costs little.
FEW_SITES = 1000
# Iterations of warm-up: to tune steps in the narrow posterior of many sites, or in any; and to
# learn all of any model.
BRIEF_WARMUP, SHORT_WARMUP, LONG_WARMUP = 60, 100, 500


class Operator(NamedTuple):
    """All that the sweep needs of theta. Rebuilt only when a proposal is accepted."""

    factors: Factors
    column_values: Array
    column_norms: Array  # squared
    whitened_design: Array  # (p, n) A times `Process.site_design`
    design_products: Array  # (p, p) their inner products
    whitened_reference: Array  # (2, n)


class Swept(NamedTuple):
    """The state of the sweep."""

    position: Position
    operator: Operator
    whitened: Array  # A w

    def with_values(self, **values: Array) -> "Swept":
        return self._replace(position=self.position.with_values(values))

    def with_beta(self, beta: Array) -> "Swept":
        return self._replace(position=self.position._replace(beta=beta))

    def shifted(self, change: Array, whitened_change: Array) -> "Swept":
        position = self.position.with_w(0, self.position.w[0] + change)
        return Swept(position, self.operator, self.whitened + whitened_change)


class Factored(NamedTuple):
    """The last factors of a process."""

    filled: Array  # false until there are any
    theta: Array
    factors: Factors

    @classmethod
    def blank(cls, process: Process) -> "Factored":
        n, m = process.sites.neighbors.shape
        factors = Factors(jnp.zeros((n, m)), jnp.zeros(n), jnp.zeros(()))
        return cls(jnp.array(False), jnp.zeros(len(process.covariance.sampled)), factors)


class Jointly(NamedTuple):
    """The state of the other samplers."""

    position: Position
    factored: tuple[Factored, ...] = ()


State: TypeAlias = Swept | Jointly
Stepped: TypeAlias = tuple[State, tuple[Outcome, ...]]


class Tuning(NamedTuple):
    """What a warm-up has learned for all chains. It steers the moves, and never the posterior."""

    reference: Reference | None = None
    guide: Guide | None = None
    passes: int = 1

    def applied(self, target: Target) -> Target:
        target = target._replace(passes=np.array(self.passes) if target.components else None)
        if self.guide is not None:
            return target._replace(guide=self.guide, reference=None)
        return target if self.reference is None else target._replace(reference=self.reference)


@dataclass(frozen=True)
class Sampler(ABC):
    """It holds no data, so under jit it is static."""

    failure: ClassVar[str]  # ArviZ's name for `Outcome.failed`

    def prepare(self, target: Target) -> Target:
        """With whatever this sampler computes once."""
        return target

    def padded(self, target: Target) -> Target:
        """In round sizes, so that another number of clusters seldom needs another compilation."""
        return target.with_room(MOST_FIELDS)

    def shortest_warmup(self, target: Target) -> int:
        return LONG_WARMUP if target.n_latent <= FEW_SITES else SHORT_WARMUP

    def first_tuning(
        self,
        target: Target,
        typical: Position,
        plausible: Callable[[], Values],
        trusted: Values | None = None,
    ) -> Tuning:
        """From a pilot alone: `plausible` gives a rough sample, and there may be a good one."""
        return Tuning()

    def tune(
        self, target: Target, recent: Draws, current: Sequence[Position], checks_left: int
    ) -> Tuning:
        """At a check of the warm-up."""
        return Tuning()

    def refreshes(self, check: int) -> Sequence[int]:
        """The iterations before a check at which `refreshed` is due."""
        return ()

    def refreshed(self, target: Target, tuning: Tuning, recent: Draws) -> Tuning:
        return tuning

    @abstractmethod
    def first_proposals(
        self, target: Target, position: Position, plausible: Values
    ) -> tuple[Proposal, ...]: ...

    @abstractmethod
    def init(self, target: Target, position: Position) -> State: ...

    @abstractmethod
    def step(
        self, key: Array, target: Target, state: State, proposals: tuple[Proposal, ...]
    ) -> Stepped: ...
