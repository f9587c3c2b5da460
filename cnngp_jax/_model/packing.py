"""The one place where parameters are packed into a vector, and unpacked.

theta is the part of that vector which belongs to a process's correlation. It has an entry for each
sampled parameter on its free scale, with one exception. For each of `Covariance.turns`, an angle
and its two decays give way to the matrix logarithm of their metric, which is smooth at isotropy.
Its traceless part is divided by the root of its size. Every such change has a constant Jacobian,
so the prior density of the vector is that of the table.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._gp.kernel import Kernel, library_for
from cnngp_jax._gp.space_time import Distinctness
from cnngp_jax._model.parameters import Parameter, Table, Values, kind_of
from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.xla import Label

# The log of the factor by which the decays of a sum's parts are kept apart, and how softly.
_LEAST_GAP, _SOFTNESS = 0.4, 0.04


class Covariance(NamedTuple):
    """A process's kernel. Its methods take names with the `label`, unless they say bare ones."""

    kernel: Kernel  # the form, at a first guess
    label: Label = Label()
    turns: Mapping[str, float] = {}  # by angle, the middle of the quarter turn it is sampled in
    gaps: tuple[dict[str, float], ...] = ()  # weights of log decays, whose sum is kept positive
    distinctness: Distinctness | None = None
    parameters: Mapping[str, Parameter] = {}  # its rows of the table, by bare name

    def under(self, table: Table) -> "Covariance":
        """A kernel that holds the noise has its ratio to sigma_sq too, which has no row."""
        own = {
            name: Parameter(None, 1.0) if name == "noise_ratio" else table[name + self.label]
            for name in self.kernel._parameters()
        }
        return self._replace(parameters=own)

    @property
    def sampled(self) -> list[str]:
        """The bare names of theta's entries."""
        own = sorted(self.parameters.keys() - {"sigma_sq"})
        return [name for name in own if self.parameters[name].sampled or name == "noise_ratio"]

    @property
    def variance(self) -> str:
        return "sigma_sq" + self.label

    def kernel_of(self, values: Mapping[str, Any]) -> Kernel:
        return self.kernel._with(self._own(values))

    def theta_of(self, values: Values) -> Array:
        """Of shape (..., q)."""
        own = self._own(values)
        free = {name: self.parameters[name].to_free(own[name]) for name in self.sampled}
        xp = library_for(*own.values())
        for angle, middle in self.turns.items():
            first, second = decays_of(angle)
            half, turn = (free[second] - free[first]) / 2, 2 * (free[angle] - middle)
            size, mean = xp.sign(half) * xp.sqrt(abs(half)), free[first] + half
            free |= {angle: size * xp.sin(turn), first: mean, second: size * xp.cos(turn)}
        return stacked(list(free.values()), own["sigma_sq"])

    def values_at(self, theta: Array) -> dict[str, Array]:
        """The inverse of `theta_of`."""
        free = self.free_at(theta).items()
        return {name + self.label: self.parameters[name].from_free(each) for name, each in free}

    def free_at(self, theta: Array) -> dict[str, Array]:
        """Each parameter on its free scale, by bare name."""
        free, xp = {name: theta[..., i] for i, name in enumerate(self.sampled)}, library_for(theta)
        for angle, middle in self.turns.items():
            first, second = decays_of(angle)
            across, mean, along = free[angle], free[first], free[second]
            sign = xp.where(along < 0, -1, 1)
            half = sign * (along**2 + across**2)
            turn = xp.arctan2(sign * across, sign * along) / 2
            free |= {angle: middle + turn, first: mean - half, second: mean + half}
        return free

    def allowed_kernel_near(self, theta: Array) -> Kernel:
        """With plain numbers for parameters, each held to what its prior allows."""
        values = {
            name: self.parameters[name].from_free(np.clip(free, *self.ends(name)))
            for name, free in self.free_at(np.asarray(theta)).items()
        }
        return jax.tree.map(float, self.kernel._with(values))

    def ends(self, name: str) -> Floats:
        return self.parameters[name].ends()

    def bounds(self) -> Floats:
        """Of theta, roughly. Shape (q, 2)."""
        ends = {name: self.ends(name) for name in self.sampled}
        for angle in self.turns:
            ends[angle] = ends[decays_of(angle)[1]] = np.array([-1.5, 1.5])
        return np.reshape(list(ends.values()), (-1, 2))

    def first_share(self, values: Values) -> Array | float:
        """Of `sigma_sq`, that of a sum's first part, as far as the ratios are sampled."""
        ratios = (name for name in self.sampled if kind_of(name) == "ratio")
        return 1 / (1 + sum(values[name + self.label] for name in ratios))

    def log_prior(self, values: Values) -> Array:
        """Of theta."""
        own = ((self.parameters[name], value) for name, value in self._own(values).items())
        terms = (each.log_prior(each.to_free(value)) for each, value in list(own)[1:])
        return sum(terms, self.joint_log_prior(values))

    def joint_log_prior(self, values: Values) -> Array:
        """Beyond each parameter's own. It keeps the parts of a sum from swapping, but softly."""
        total = jnp.zeros(())
        if self.distinctness is not None:
            total += self.distinctness.log_prior(self.kernel_of(values))
        for weights in self.gaps:
            gap = sum(size * jnp.log(values[name + self.label]) for name, size in weights.items())
            total += jax.nn.log_sigmoid((gap - _LEAST_GAP) / _SOFTNESS)
        return total

    def _own(self, values: Values) -> dict[str, Array]:
        return {
            name: values["tau_sq"] / values["sigma_sq"]
            if name == "noise_ratio"
            else values[name + self.label]
            for name in self.kernel._parameters()
        }


def decays_of(angle: str) -> tuple[str, str]:
    return angle.replace("angle", "phi_1"), angle.replace("angle", "phi_2")


class Packing(NamedTuple):
    """Each process's theta, then their sampled variances, and then the `others` that are sampled.

    A sum of kernels has its first part's variance there, since the ridges are then straight.
    """

    covariances: Sequence[Covariance]
    others: Table

    @property
    def names(self) -> list[str]:
        thetas = (name + each.label for each in self.covariances for name in each.sampled)
        return [*thetas, *self._scalars]

    def pack(self, values: Mapping[str, Any]) -> Array:
        """Of shape (..., entries)."""
        firsts = {
            each.variance: values[each.variance] * each.first_share(values)
            for each in self.covariances
        }
        own = {**values, **firsts}
        scalars = [each.to_free(own[name]) for name, each in self._scalars.items()]
        parts = [each.theta_of(values) for each in self.covariances]
        parts.append(stacked(scalars, own[min(self.others or firsts)]))
        packed: Array = library_for(*parts).concatenate(parts, -1)
        return packed

    def unpack(self, free: Array) -> dict[str, Array]:
        values: dict[str, Array] = {}
        for each in self.covariances:
            values |= each.values_at(free[..., len(values) : len(values) + len(each.sampled)])
        for name, parameter in self._scalars.items():
            values[name] = parameter.from_free(free[..., len(values)])
        for each in (each for each in self.covariances if each.variance in values):
            values[each.variance] = values[each.variance] / each.first_share(values)
        return values

    def log_prior(self, values: Values) -> Array:
        scalars = (each.log_prior(each.to_free(values[n])) for n, each in self._scalars.items())
        return sum(
            [*scalars, *(each.log_prior(values) for each in self.covariances)], jnp.zeros(())
        )

    def theta_bounds(self) -> Floats:
        """What the priors allow of the first entries. Shape (entries, 2)."""
        return np.vstack([each.bounds() for each in self.covariances])

    @property
    def _scalars(self) -> Table:
        variances = [(each.variance, each.parameters["sigma_sq"]) for each in self.covariances]
        pairs = (*variances, *sorted(self.others.items()))
        return {name: each for name, each in pairs if each.sampled}


def stacked(entries: Sequence[Array], like: Array) -> Array:
    """Along a last axis. If there are none, the other axes are those of `like`."""
    xp = library_for(like, *entries)
    result: Array = xp.stack(xp.broadcast_arrays(like, *entries), -1)[..., 1:]
    return result


class Unbounded(NamedTuple):
    """The sampled parameters, each mapped from what its prior allows onto the whole line.

    It serves the methods that follow a gradient, which a wall would stop.
    """

    table: Table

    @property
    def names(self) -> list[str]:
        return sorted(name for name, each in self.table.items() if each.sampled)

    def pack(self, values: Values) -> Array:
        own = [self.table[name].bijection().inv(values[name]) for name in self.names]
        return stacked(own, values[min(self.table)])

    def unpack(self, point: Array) -> tuple[dict[str, Array], Array]:
        """Also their log prior density, on this scale."""
        values, total = {}, jnp.zeros(())
        for free, name in zip(point, self.names, strict=True):
            prior, transform = self.table[name].prior, self.table[name].bijection()
            assert prior is not None
            values[name] = value = transform(free)
            total += prior.log_prob(value) + transform.log_abs_det_jacobian(free, value)
        return values, total
