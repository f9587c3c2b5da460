"""The posterior to be sampled, as a pytree of arrays and priors.

Row r, at site s, has the linear predictor `x_r' beta + sum_k z_rk w_k(s)`. z is one in the plain
model, a covariate for a varying coefficient, and a loading where there are several responses.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cnngp_jax._kernels.base import Kernel, from_free
from cnngp_jax._types import Array
from cnngp_jax._xla import take

# A NumPyro distribution, or None for a parameter that is held at its starting value.
Prior = Any


class Field(NamedTuple):
    """One spatial process."""

    sharing: Any  # a `Sharing`, set once the pilot has said where to anchor it
    kernel: Kernel  # holds the values of the correlation parameters that are not sampled
    priors: dict[str, Prior]  # of those that are
    variance_prior: Prior
    mimics: Array  # (p, n) the part of each column of the design that this process can imitate
    covariate: Array | None = None  # (rows,)

    @property
    def sampled(self) -> list[str]:
        """The names of the entries of theta: the sampled correlation parameters, unconstrained."""
        return sorted(self.priors)

    def values_at(self, theta: Array) -> dict[str, Array]:
        return {name: from_free(name, theta[..., i]) for i, name in enumerate(self.sampled)}

    def kernel_at(self, theta: Array) -> Kernel:
        return self.kernel._with(self.values_at(theta))

    def host_kernel_at(self, theta: Array) -> Kernel:
        """With plain numbers for parameters."""
        return jax.tree.map(float, self.kernel_at(theta))


class Gaussian(NamedTuple):
    noise_priors: tuple[Prior, ...]  # one for each response


class Binomial(NamedTuple):
    trials: Array  # (rows,)
    single_trials: Array  # (most, rows) true where a row has few trials, and at least that many
    many_trials: Array  # the other rows


class NegativeBinomial(NamedTuple):
    offset: Array  # (rows,)
    dispersion_prior: Prior


class Coregionalization(NamedTuple):
    """Several responses. Response g loads on field k < g freely, on field g with one."""

    response_of_row: Array
    in_response: Array  # (responses, p, p) projects the coefficients onto one response's
    loading_precision: Array  # (responses, responses) of the centred normal priors


class Reference(NamedTuple):
    """A guess at how the signal responds to the variances. It steers moves, not the posterior."""

    fields: Array  # (2, n) the signal where the level is zero, and its slope in the level
    offset: Array  # in the formula for the level, a function of the variances
    share: Array  # of the posterior precision of w that comes from its prior


class Target(NamedTuple):
    """Rows are sorted by slot. The design is orthonormal; a Gaussian response is centred on it."""

    response: Array  # (rows,)
    design: Array  # (p, rows)
    slot: Array | None  # (rows,); None where row i is alone in slot i
    neighbors: Array
    sequence: Array
    columns: Any  # `Columns`; None where w is integrated out
    fields: tuple[Field, ...]
    likelihood: Any  # Gaussian, Binomial or NegativeBinomial
    beta_precision: Array  # (p, p); zero for a flat prior
    beta_shift: Array  # (p,) the precision times the prior mean
    coregionalization: Coregionalization | None = None
    reference: Reference | None = None  # for a model with one field
    runaway: Array | None = None  # (directions, p) steps of beta that separated counts do not bound

    @property
    def latent(self) -> bool:
        """Whether w is sampled. Otherwise it is integrated out, and the process is y itself."""
        return self.columns is not None

    def with_field(self, k: int, **changes: Any) -> "Target":
        return self._replace(fields=replaced(self.fields, k, self.fields[k]._replace(**changes)))

    def with_room(self) -> "Target":
        """See `Sharing.with_room`. Only the Gibbs sampler can skip the padding."""
        if not self.latent:
            return self
        fields = (field._replace(sharing=field.sharing.with_room()) for field in self.fields)
        return self._replace(fields=tuple(fields))

    def to_rows(self, by_site: Array) -> Array:
        return by_site if self.slot is None else take(by_site, self.slot)

    def sum_by_site(self, by_row: Array) -> Array:
        by_row = jnp.broadcast_to(by_row, self.response.shape)
        if self.slot is None:
            return by_row
        totals = jnp.zeros(len(self.neighbors))
        return totals.at[self.slot].add(by_row, indices_are_sorted=True, mode="promise_in_bounds")

    def rows_of(self, response: int) -> Array:
        """One in the rows of a response, and zero in the others."""
        if self.coregionalization is None:
            return jnp.ones_like(self.response)
        return (self.coregionalization.response_of_row == response).astype(self.response.dtype)


def replaced(items: tuple[Any, ...], k: int, item: Any) -> tuple[Any, ...]:
    return (*items[:k], item, *items[k + 1 :])
