"""The pilot of a lasting process and a space-time one together, as one summed kernel."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from cnngp_jax._gp.graph import visit_graph
from cnngp_jax._gp.kernel import Kernel, Lags, Number, without_variance
from cnngp_jax._gp.space_time import Distinctness
from cnngp_jax._infer.pilot import Pilot, run_pilot, unlabelled
from cnngp_jax._model.parameters import Table, guesses, with_guesses
from cnngp_jax._model.terms.space_time import SPACE_TIME
from cnngp_jax._runtime.types import Array, Floats, Ints

_MOST_KEPT = 0.65  # the correlation at the usual lag in time
_STRETCH = 3.0  # a change in the metric past this factor calls for new neighbours
_NEIGHBORS = 15


class _Total(Kernel):
    phi: None = None  # type: ignore[assignment]  # Only the parts have decays.
    share: Number  # of the variance, that passes
    lasting: Kernel
    passing: Kernel

    def correlation(self, lags: Lags) -> Array:
        lasting = self.lasting.correlation(lags[:-1])
        return lasting + self.share * (self.passing.correlation(lags) - lasting)


class KernelPair(NamedTuple):
    """A `KernelForm`, of a lasting process and a space-time one, which only make sense together."""

    lasting: Kernel
    passing: Kernel
    distinctness: Sequence[Distinctness | None]  # by process

    def log_prior(self, values: Mapping[str, Number]) -> Array:
        """A sample of the sites cannot tell whether a broad pattern lasts or changes very slowly.

        Chains that start with it in the wrong process are slow to hand it over, so it starts as
        lasting. If it does change, they follow a ridge there.
        """
        (lasting, passing), first, last = (
            self._kernels(values),
            self.distinctness[0],
            self.distinctness[-1],
        )
        total = jnp.zeros(()) if first is None else first.log_prior(lasting)
        if last is None or last.usual_lag is None:
            return total
        excess = jnp.maximum(passing.correlation(list(last.usual_lag)) - _MOST_KEPT, 0)
        return total + last.log_prior(passing) - (excess / 1e-3) ** 2

    def _kernels(self, values: Mapping[str, Number]) -> tuple[Kernel, Kernel]:
        return self.lasting._with(values), self.passing._with(unlabelled(values, SPACE_TIME))

    def first_steps(self, names: list[str]) -> Floats:
        """Either process may have the longer range, and each has only a part of the variance."""
        in_time = np.array(["phi_time" in name for name in names], dtype=bool)
        in_space = np.array(["phi" in name for name in names], dtype=bool) & ~in_time
        passing = np.array([name.endswith(SPACE_TIME) for name in names], dtype=bool)
        variances = np.array(["sigma_sq" in name for name in names], dtype=bool)
        axes = np.array([in_space & ~passing, in_space & passing, in_time, variances], dtype=float)
        grid = product((-2, -1, 0, 1, 2), (-2, -1, 0, 1, 2), (-1, 1, 2), (-1,))
        return np.vstack([np.zeros(len(names)), np.array(list(grid)) @ axes])

    def at(self, values: Mapping[str, Number]) -> Kernel:
        lasting, passing = self._kernels(values)
        total = lasting.sigma_sq + passing.sigma_sq
        return _Total(
            sigma_sq=total,
            share=passing.sigma_sq / total,
            lasting=without_variance(lasting),
            passing=without_variance(passing),
        )


def run_time_pilot(
    visits: Floats,
    visit_index: Ints,
    response: Floats,
    design: Floats,
    kernels: KernelPair,
    table: Table,
) -> Pilot:
    """Its neighbours depend on how time counts against space, which it has yet to learn."""

    def metric() -> Floats:
        return kernels.passing._with(unlabelled(guesses(table), SPACE_TIME))._neighbor_metric(
            visits
        )

    for _ in range(2):
        graph = visit_graph(visits, _NEIGHBORS, before := metric())
        data = (graph, graph.slot_of_site[visit_index], response, design)
        pilot = run_pilot(*data, kernels, table, effort=2, noiseless=True)
        table = with_guesses(table, pilot.step_from_mode(0.0))
        if np.linalg.cond(np.linalg.solve(before, metric())) < _STRETCH:
            break
    return pilot
