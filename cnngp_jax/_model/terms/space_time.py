"""The process that changes with time. Its sites are *visits*: a place, and then a time.

It stands beside the lasting process, on a graph of its own. One process with their summed kernel
would be 7 to 114 nats from the dense GP, where the two are 0.1 to 0.5.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints

from cnngp_jax._data.columns.cells import same_name
from cnngp_jax._gp.geometry import Clustering
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.leader import Leader
from cnngp_jax._gp.profiles import Spherical
from cnngp_jax._gp.space_time import Distinctness, SpaceTime, time_step
from cnngp_jax._model.parameters import Parameter, Table, labelled, prior, variance_parameter
from cnngp_jax._model.rows import FittedRows
from cnngp_jax._model.terms.base import Scales
from cnngp_jax._model.terms.fields import Field, kernel_defaults
from cnngp_jax._runtime.types import Array, Floats, Ints

SPACE_TIME = "[space-time]"
_LOGISTIC_VARIANCE = np.pi**2 / 3


@dataclass(frozen=True, kw_only=True, eq=False)
class SpaceTimeField(Field):
    description = "time"

    @classmethod
    def learn(cls, rows: FittedRows) -> Iterator[Field]:
        if not rows.timeline:
            return
        if any(same_name(rows.timeline.name, name) for name in rows.space.coords):
            raise ValueError(f"{rows.model.time!r} cannot be both the time and one of coords.")
        if not np.ptp(rows.timeline.fitted):
            raise ValueError(
                f"{rows.model.time!r} has only one value, so nothing can change with time."
            )
        for g, suffix in enumerate(rows.suffixes):
            yield cls(rows=rows, name=SPACE_TIME, response=g, suffix=suffix)

    @property
    def sites(self) -> tuple[Floats, Ints]:
        return self.rows.visits

    @property
    def nested(self) -> bool:
        return True

    def kernel(self, chosen: Kernel) -> Kernel:
        if isinstance(chosen._terms()[0], Spherical) and self.rows.points.shape[1] > 2:
            raise ValueError(
                "The spherical kernel is a covariance in at most three dimensions, and time would "
                "be a fourth. Project the coordinates, or use another kernel."
            )
        return SpaceTime.like(chosen)

    def distinctness(self, of: Field) -> Distinctness | None:
        """It and its response's own w must not imitate each other, nor the noise."""
        if of.label not in (self.label, self.suffix):
            return None
        own = Distinctness.of(self.sites[0])
        return own if of.nested else own.lasting()

    def require_possible(self, clustering: Clustering) -> None:
        if isinstance(clustering, Leader):
            raise ValueError(
                "time with leader clustering is not supported, because its clusters cannot tell "
                "time from space. Use anchored or exact."
            )

    def parameters(self, scales: Scales) -> Table:
        """phi_time runs from a pattern that hardly changes to one that is new at every step."""
        variance, times = scales.variances[self.response], self.sites[0][:, -1]
        sigma_sq, trials = variance_parameter(variance), self.rows.known.columns.get("trials")
        if trials is not None and trials.sum() < 2 * len(times) and scales.flat_beta:
            count = float(self.rows.matrix.shape[1])
            sigma_sq = sigma_sq._replace(prior=BinaryVariance(np.sqrt(variance), count))
        span, step = float(np.ptp(times)), time_step(times)
        decay = Parameter(prior(dist.LogUniform, 0.3 / span, 10 / step), (span * step) ** -0.5)
        own = kernel_defaults(scales.kernel._terms()[0], self.rows.sites, scales.sample_nu)
        return labelled({"sigma_sq": sigma_sq, **own, "phi_time": decay}, self.label)


class BinaryVariance(Distribution):
    """For single trials: sigma is exponential with mean `scale`, times a factor that falls.

    A rough process can stand in for the logistic noise, and all else then grows in proportion at
    little cost in likelihood. Under a flat prior that growth gains volume for each of the `count`
    coefficients, which would carry the chains off. The factor takes that gain back.
    """

    arg_constraints: ClassVar = {"scale": constraints.positive, "count": constraints.nonnegative}
    support = constraints.positive

    def __init__(self, scale: float, count: float) -> None:
        self.scale, self.count = scale, count
        super().__init__()

    def log_prob(self, value: Array) -> Array:
        """Up to a constant."""
        plain = -jnp.sqrt(value) / self.scale - jnp.log(value) / 2
        return plain - self.count * jnp.log1p(value / _LOGISTIC_VARIANCE) / 2
