"""The posterior to be sampled, as a pytree of arrays and priors.

Row r has the linear predictor `x_r' beta + sum_k z_rk w_k(s_k(r))`, where s_k(r) is its site in
process k. z is one in the plain model, a covariate for a varying coefficient, and a loading where
there are several responses.
"""

from typing import NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp

from cnngp_jax._approximation.sharing import Factors, Sharing
from cnngp_jax._approximation.whitening import whiten
from cnngp_jax._families.base import Family
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._sampling.columns import NO_COLUMNS, Columns
from cnngp_jax._sampling.covariance import Covariance, Prior
from cnngp_jax._sampling.guide import Guide
from cnngp_jax._types import Array, Floats, Scalar
from cnngp_jax._xla import take

Fields: TypeAlias = tuple[Array, ...]  # by process, values at its sites
Item = TypeVar("Item")


class ModelPriors(NamedTuple):
    """Every prior, in the user's units."""

    covariances: tuple[Covariance, ...]  # by process
    family_priors: tuple[dict[str, Prior], ...]  # by response
    beta_mean: Floats
    beta_precision: Floats
    loading_precision: Floats  # (responses, responses) of centred normals
    runaway: Floats | None = None  # (directions, p) steps of beta that only its prior bounds


class Sites(NamedTuple):
    """A process's graph, and its map from rows to slots. Processes on the same sites share one."""

    neighbors: Array  # (n, m)
    sequence: Array  # (n,)
    slot: Array | None  # (rows,); None where row i is alone in slot i
    columns: Columns = NO_COLUMNS  # filled in by a sampler that sweeps

    def to_rows(self, by_site: Array) -> Array:
        return by_site if self.slot is None else take(by_site, self.slot)

    def sum_by_site(self, by_row: Array | float) -> Array:
        if self.slot is None:
            return jnp.broadcast_to(by_row, self.sequence.shape)
        return jnp.zeros(self.sequence.shape).at[self.slot].add(by_row, mode="promise_in_bounds")


class Process(NamedTuple):
    """One spatial process, with all that is its own."""

    covariance: Covariance
    sites: Sites
    sharing: Sharing
    site_design: Array  # (p, n) the part of each column of the design that w can stand in for
    covariate: Array | None = None  # (rows,) z, of a varying coefficient

    def whiten(self, factors: Factors, w: Array) -> Array:
        return whiten(self.sites.neighbors, factors, w)


class Coregionalization(NamedTuple):
    """Several responses. Response g loads on process k < g freely, on process g with one."""

    response_of_row: Array
    in_response: Array  # (responses, p, p) projects the coefficients onto one response's
    loading_precision: Array  # (responses, responses)
    response_sd: Array  # (responses,) about their trends


class Reference(NamedTuple):
    """A guess at how the signal responds to the variances. It steers moves, not the posterior."""

    fields: Array  # (2, n) the signal where the level is zero, and its slope in the level
    offset: Scalar | float  # in the formula for the level, a function of the variances
    share: Scalar | float  # of the posterior precision of w that comes from its prior


class Target(NamedTuple):
    """Rows are sorted by the first process's slots, and the design is orthonormal."""

    family: Family
    response: Array  # (rows,) under the identity link, less its offset and a rough trend
    design: Array  # (p, rows)
    exposure: Exposure[Array]
    augmentation_plan: tuple[Array, ...]
    processes: tuple[Process, ...]
    family_priors: tuple[dict[str, Prior], ...]  # by response
    beta_precision: Array  # (p, p); zero for a flat prior
    beta_shift: Array  # (p,) the precision times the prior mean
    coregionalization: Coregionalization | None = None
    reference: Reference | None = None  # for the transport moves
    runaway: Array | None = None
    guide: Guide | None = None  # for the joint moves

    @property
    def n_latent(self) -> int:
        return sum(len(process.sites.sequence) for process in self.processes)

    @property
    def is_coupled(self) -> bool:
        """Whether it has several processes, all on as many sites."""
        sizes = [len(process.sites.sequence) for process in self.processes]
        return len(sizes) > 1 and len(set(sizes)) == 1

    @property
    def sampled_parameters(self) -> list[str]:
        """Of the family, for the first response."""
        return [name for name, prior in sorted(self.family_priors[0].items()) if prior is not None]

    def with_process(self, k: int, process: Process) -> "Target":
        return self._replace(processes=replaced(self.processes, k, process))

    def with_room(self, fields: int) -> "Target":
        """See `Sharing.with_room`."""
        roomy = (each._replace(sharing=each.sharing.with_room(fields)) for each in self.processes)
        return self._replace(processes=tuple(roomy))

    def rows_of(self, response: int) -> Array:
        """One in the rows of a response, and zero in the others."""
        if self.coregionalization is None:
            return jnp.ones_like(self.response)
        return (self.coregionalization.response_of_row == response).astype(self.response.dtype)


def replaced(items: tuple[Item, ...], k: int, item: Item) -> tuple[Item, ...]:
    return (*items[:k], item, *items[k + 1 :])
