"""How a fit is to be run, as apart from what is fitted; and whether the machine can hold it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from cnngp_jax._gp.geometry import BareGeometry
from cnngp_jax._gp.sharing import Exact
from cnngp_jax._infer.progress import Progress
from cnngp_jax._infer.record import Continuation, Timings
from cnngp_jax._infer.runner import kept_draws_limit
from cnngp_jax._model.model_priors import ModelPriors
from cnngp_jax._model.specification import Specification
from cnngp_jax._runtime.machine import memory_limit
from cnngp_jax._runtime.types import require_count
from cnngp_jax._runtime.workers import require_jobs

_PROCESS_BYTES = 5e8

_USUAL_MAX_DRAWS = 20_000
# As Vehtari et al. (2021) advise.
_ENOUGH_ESS, _AGREEMENT = 400, 1.01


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
        cls, first: int, min_ess: int | None, max_draws: int | None, n_jobs: int, progress: bool
    ) -> "StoppingRule":
        draws = first if max_draws is None else require_count("max_draws", max_draws, 1)
        wanted = _ENOUGH_ESS if min_ess is None else min_ess
        rule = cls.of(min(draws, first), wanted, max_draws, n_jobs, progress)
        return rule._replace(max_r_hat=_AGREEMENT)


class Chains(NamedTuple):
    """How they begin."""

    chains: int
    warmup: int | None  # None until they have settled
    seed: int


class Saved(NamedTuple):
    geometries: tuple[BareGeometry, ...]
    priors: ModelPriors
    continuation: Continuation
    timings: Timings


class Checkpoint:
    """Where a run's progress is kept. This one keeps nothing."""

    def open(self, spec: Specification, chains: Chains) -> Saved | None:
        """Any progress so far. It refuses that of other data or settings."""
        return None

    def guard(self, steps: Iterator[Progress], timings: Timings) -> Iterator[Progress]:
        """Pass the steps on, saving one now and then, and the last however the run ends."""
        return steps


def require_room_for(
    spec: Specification, chains: int, iterations: int, threads: int = 1, processes: int = 1
) -> None:
    """Counts every row as a site. The constants are fitted to measured peaks.

    Threads share a model and each run a chain. Each process has a model of its own.
    """
    observations, exact = spec.observations, isinstance(spec.clustering, Exact)
    rows = len(observations.matrix) * len(observations.fields)
    entries = rows * (min(spec.neighbors, rows) + 1)
    coefficients = len(observations.coefficient_names)
    running = entries * (95 if exact else 35) + rows * coefficients * 64
    design = observations.responses.size * coefficients * 8 * 4 * (len(observations.suffixes) > 1)
    process = _PROCESS_BYTES + entries * 55 + design + threads * running
    parts = {
        "fewer n_jobs or neighbors, or a subset of the rows": process
        * (processes + (processes > 1)),
        "fewer draws": chains * iterations * (coefficients + 8) * 8 * 4,
        "fewer chains": rows * (chains * 100 + kept_draws_limit(rows) * 4),
    }
    needed, limit = sum(parts.values()), memory_limit()
    if needed > limit:
        raise MemoryError(
            f"This fit needs about {needed / 1e9:,.1f} GB, and the machine has "
            f"{limit / 1e9:.1f} GB. Use {max(parts, key=parts.__getitem__)}."
        )
