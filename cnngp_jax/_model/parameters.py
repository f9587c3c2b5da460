"""The table of parameters: every number that is sampled or held, but for beta and the terms' u.

A row of the table is a `Parameter`, under its name in the summary. Values travel under the same
names, in the user's units. Samplers move them on a *free* scale, which is the whole line, and
`log_prior` is the density there, so that no move has a Jacobian of its own.
"""

import re
from collections.abc import Callable, Mapping
from enum import Enum
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, biject_to, constraints
from numpyro.distributions.transforms import Transform

from cnngp_jax._gp.kernel import library_for
from cnngp_jax._runtime.types import Array, Floats, Item

Prior: TypeAlias = Distribution | None
Values: TypeAlias = Mapping[str, Array]


@jax.tree_util.register_static
class Scale(Enum):
    POSITIVE = "positive"  # free as its logarithm
    REAL = "real"  # free as it stands, in multiples of a unit
    CORRELATION = "correlation"  # free as Fisher's z
    DERIVED = "derived"  # a summary of a term's effects, with no prior of its own

    @property
    def ends(self) -> tuple[float, float]:
        ends = {Scale.REAL: (-np.inf, np.inf), Scale.CORRELATION: (-1.0, 1.0)}
        return ends.get(self, (0.0, np.inf))


class Parameter(NamedTuple):
    prior: Prior  # None if it is held at the guess
    guess: float  # a value that the prior allows
    scale: Scale = Scale.POSITIVE
    unit: float = 1.0

    @property
    def sampled(self) -> bool:
        return self.prior is not None

    def to_free(self, value: Any) -> Any:
        if self.scale is Scale.REAL:
            return value / self.unit
        xp = library_for(value)
        return xp.arctanh(value) if self.scale is Scale.CORRELATION else xp.log(value)

    def from_free(self, free: Any) -> Any:
        if self.scale is Scale.REAL:
            return free * self.unit
        xp = library_for(free)
        return xp.tanh(free) if self.scale is Scale.CORRELATION else xp.exp(free)

    def log_prior(self, free: Array) -> Array:
        """On the free scale, up to a constant. A held parameter has none."""
        if self.prior is None:
            return jnp.zeros_like(free)
        value = self.from_free(jnp.asarray(free))
        density = self.prior.log_prob(value)
        if self.scale is not Scale.REAL:
            density += jnp.log1p(-(value**2)) if self.scale is Scale.CORRELATION else free
        return jnp.where(self.prior.support(value), density, -jnp.inf)

    def ends(self) -> Floats:
        """Of what the prior allows, on the free scale."""
        support, widest = getattr(self.prior, "support", None), self.scale.ends
        low, high = map(partial(getattr, support), ("lower_bound", "upper_bound"), widest)
        with np.errstate(divide="ignore"):
            return self.to_free(np.clip(np.array([low, high], float), *widest))

    def allows(self, value: float) -> bool:
        low, high = self.ends()
        with np.errstate(all="ignore"):
            return bool(low < self.to_free(value) < high)

    def bijection(self) -> Transform:
        """From the whole line onto just what the prior allows, for gradient samplers."""
        assert self.prior is not None
        low, high = (
            getattr(self.prior.support, f"{end}_bound", None) for end in ("lower", "upper")
        )
        if self.scale is Scale.POSITIVE:
            low = 0.0 if low is None else jnp.maximum(low, 0.0)
        if high is None:
            return biject_to(constraints.real if low is None else constraints.greater_than(low))
        return biject_to(
            constraints.less_than(high) if low is None else constraints.interval(low, high)
        )


Table: TypeAlias = dict[str, Parameter]


def prior(kind: Callable[..., Distribution], *arguments: float) -> Distribution:
    """In double precision, whatever JAX's mode."""
    with jax.enable_x64(True):
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), kind(*arguments))


def variance_parameter(variance: float) -> Parameter:
    """With a penalised-complexity prior: the sd is exponential, so its square is Weibull."""
    return Parameter(prior(dist.Weibull, variance, 0.5), 0.8 * variance)


def kind_of(name: str) -> str:
    """`phi` for `part2_phi_1[zinc]`, and so on."""
    return re.sub(r"^part\d+_|_\d+$", "", name.partition("[")[0])


def labelled(table: Mapping[str, Item], label: str) -> dict[str, Item]:
    return {name + label: item for name, item in table.items()}


def guesses(table: Table) -> dict[str, float]:
    return {name: each.guess for name, each in table.items()}


def with_guesses(table: Table, values: Mapping[str, Any]) -> Table:
    return {
        name: each._replace(guess=float(values.get(name, each.guess)))
        for name, each in table.items()
    }
