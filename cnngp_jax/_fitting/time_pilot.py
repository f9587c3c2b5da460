"""The pilot of the lasting process and the space-time one, which only make sense together."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from cnngp_jax._fitting.priors import ProcessPriors
from cnngp_jax._geometry.visits import visit_graph
from cnngp_jax._kernels.base import Kernel, Lags, Parameter, without_variance
from cnngp_jax._kernels.distinctness import Distinctness
from cnngp_jax._sampling.pilot import Pilot, run_pilot
from cnngp_jax._types import Array, Floats, Ints

Value = TypeVar("Value")

_PASSING = "passing_"  # starts the names of the space-time process's parameters
_NEIGHBORS = 15
_MOST_KEPT = 0.65  # the correlation at the usual lag in time
_STRETCH = 3.0  # a change in the metric past this factor calls for new neighbours


class _Total(Kernel):
    phi: None = None  # type: ignore[assignment]  # Only the parts have decays.
    share: Parameter  # of the variance, that passes
    lasting: Kernel
    passing: Kernel

    def correlation(self, lags: Lags) -> Array:
        lasting = self.lasting.correlation(lags[:-1])
        return lasting + self.share * (self.passing.correlation(lags) - lasting)


class KernelPair(NamedTuple):
    """A `KernelForm`."""

    lasting: Kernel
    passing: Kernel
    distinctness: Sequence[Distinctness | None]  # by process

    def log_prior(self, values: Mapping[str, Parameter]) -> Array:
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

    def _kernels(self, values: Mapping[str, Parameter]) -> tuple[Kernel, Kernel]:
        return self.lasting._with(values), self.passing._with(_unmarked(values))

    def first_steps(self, names: list[str]) -> Floats:
        """Either process may have the longer range, and each has only a part of the variance."""
        in_time = np.array([name.endswith("phi_time") for name in names], dtype=bool)
        in_space = np.array(["phi" in name for name in names], dtype=bool) & ~in_time
        passing = np.array([name.startswith(_PASSING) for name in names], dtype=bool)
        variances = np.array([name.endswith("sigma_sq") for name in names], dtype=bool)
        axes = np.array([in_space & ~passing, in_space & passing, in_time, variances], dtype=float)
        grid = product((-2, -1, 0, 1, 2), (-2, -1, 0, 1, 2), (-1, 1, 2), (-1,))
        return np.vstack([np.zeros(len(names)), np.array(list(grid)) @ axes])

    def at(self, values: Mapping[str, Parameter]) -> Kernel:
        lasting, passing = self._kernels(values)
        total = lasting.sigma_sq + passing.sigma_sq
        return _Total(
            sigma_sq=total,
            share=passing.sigma_sq / total,
            lasting=without_variance(lasting),
            passing=without_variance(passing),
        )


def run_time_pilot(
    sites: Floats,
    site_index: Ints,
    response: Floats,
    design: Floats,
    kernels: KernelPair,
    lasting: ProcessPriors,
    passing: ProcessPriors,
) -> tuple[Pilot, Pilot]:
    """`sites` end with the time. `lasting` holds the prior of the noise too."""
    priors, guess = lasting.priors | _marked(passing.priors), lasting.guess | _marked(passing.guess)

    def metric() -> Floats:
        return kernels.passing._with(_unmarked(guess))._neighbor_metric(sites)

    for _ in range(2):
        graph = visit_graph(sites, _NEIGHBORS, before := metric())
        data = (graph, graph.slot_of_site[site_index], response, design)
        pilot = run_pilot(*data, kernels, priors, guess, effort=2, noiseless=True)
        guess |= {name: float(value) for name, value in pilot.step_from_mode(0.0).items()}
        if np.linalg.cond(np.linalg.solve(before, metric())) < _STRETCH:
            break
    marked = np.array([name.startswith(_PASSING) for name in pilot.names], dtype=bool)
    own = pilot.part(marked)
    return pilot.part(~marked), own._replace(names=list(_unmarked(dict.fromkeys(own.names))))


def _marked(values: Mapping[str, Value]) -> dict[str, Value]:
    return {_PASSING + name: value for name, value in values.items()}


def _unmarked(values: Mapping[str, Value]) -> dict[str, Value]:
    return {name.removeprefix(_PASSING): values[name] for name in values if _PASSING in name}
