"""How a fit is to be run, as apart from what is fitted."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._fitting.continuation import Progress
from cnngp_jax._fitting.record import Continuation, Timings
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._types import require_count
from cnngp_jax._workers import require_jobs

_USUAL_MAX_DRAWS = 20_000
_FIRST_LOOK, _ENOUGH_ESS, _AGREEMENT = 200, 400, 1.01

CHECKPOINT_FORMAT = 3


class StoppingRule(NamedTuple):
    """How far to sample, and with what help."""

    draws: int
    min_ess: int | None
    max_draws: int
    n_jobs: int
    progress: bool
    max_r_hat: float = math.inf
    settles: bool = False  # whether the warm-up goes on until the chains have

    @classmethod
    def of(
        cls, draws: int, min_ess: int | None, max_draws: int | None, n_jobs: int, progress: bool
    ) -> "StoppingRule":
        if min_ess is not None:
            min_ess = require_count("min_ess", min_ess, 1)
        elif max_draws is not None:
            raise ValueError("max_draws is the cap for min_ess, so it needs min_ess.")
        most = max(draws, _USUAL_MAX_DRAWS) if max_draws is None else max_draws
        most = require_count("max_draws", most, draws) if min_ess else draws
        return cls(draws, min_ess, most, require_jobs(n_jobs), progress)

    @classmethod
    def automatic(
        cls, min_ess: int | None, max_draws: int | None, n_jobs: int, progress: bool
    ) -> "StoppingRule":
        draws = _FIRST_LOOK if max_draws is None else require_count("max_draws", max_draws, 1)
        wanted = _ENOUGH_ESS if min_ess is None else min_ess
        rule = cls.of(min(draws, _FIRST_LOOK), wanted, max_draws, n_jobs, progress)
        return rule._replace(max_r_hat=_AGREEMENT)


class Chains(NamedTuple):
    """How they begin."""

    chains: int
    warmup: int | None  # None until they have settled
    seed: int


class Saved(NamedTuple):
    geometries: tuple[Geometry, ...]
    continuation: Continuation
    timings: Timings


class Checkpoint:
    """Where a run's progress is kept. This one keeps nothing."""

    def began(self) -> int:
        """The format under which the run began, whose default priors and readings it must keep."""
        return CHECKPOINT_FORMAT

    def open(self, observations: Observations, settings: Mapping[str, object]) -> Saved | None:
        """Any progress so far. It refuses that of other data or settings."""
        return None

    def guard(self, steps: Iterator[Progress], timings: Timings) -> Iterator[Progress]:
        """Pass the steps on, saving one now and then, and the last however the run ends."""
        return steps
