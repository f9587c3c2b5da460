"""Refuse, before any long work, a fit that cannot be held in memory."""

from cnngp_jax._approximation.exact import Exact
from cnngp_jax._fitting.specification import Specification
from cnngp_jax._machine import memory_limit
from cnngp_jax._sampling.runner import kept_draws_limit

_PROCESS_BYTES = 5e8


def require_room_for(
    spec: Specification, chains: int, iterations: int, threads: int = 1, processes: int = 1
) -> None:
    """Counts every row as a site. The constants are fitted to measured peaks.

    Threads share a model and each run a chain. Each process has a model of its own.
    """
    observations, exact = spec.observations, isinstance(spec.clustering, Exact)
    rows = len(observations.matrix) * len(observations.labels)
    entries = rows * (min(spec.neighbors, rows) + 1)
    coefficients = len(observations.coefficient_names)
    running = entries * (95 if exact else 35) + rows * coefficients * 64
    process = _PROCESS_BYTES + entries * 55 + threads * running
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
