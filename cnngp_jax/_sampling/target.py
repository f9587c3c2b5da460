"""The posterior to be sampled, as a pytree of arrays and priors.

Row r has the linear predictor `x_r' beta + sum_k z_rk w_k(s_k(r))`, where s_k(r) is its site in
process k. z is one in the plain model, a covariate for a varying coefficient, and a loading where
there are several responses. A space-time process comes last. Components, such as random
intercepts, change it by an `Effect`.
"""

from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np

from cnngp_jax._approximation.host import host_site_conditionals
from cnngp_jax._approximation.sharing import Factors, Sharing
from cnngp_jax._approximation.whitening import whiten
from cnngp_jax._families.base import Family
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._geometry.graph import Graph
from cnngp_jax._sampling.columns import NO_COLUMNS, Columns
from cnngp_jax._sampling.covariance import Covariance, Prior
from cnngp_jax._sampling.guide import Guide
from cnngp_jax._sampling.nesting import Nesting
from cnngp_jax._types import Array, Floats, Ints, Scalar
from cnngp_jax._xla import stored, take

Fields: TypeAlias = tuple[Array, ...]  # by process, values at its sites
Item = TypeVar("Item")


class RowTerms(NamedTuple):
    """What the components know of each row."""

    levels: Ints  # (rows, groups); negative for a level that the fit has not seen
    noise_matrix: Floats  # (rows, q), less the means of the fitted rows
    known_variance: Floats | None  # (rows,)

    def at(self, rows: Ints | slice) -> "RowTerms":
        known = None if self.known_variance is None else self.known_variance[rows]
        return RowTerms(self.levels[rows], self.noise_matrix[rows], known)


class SortedRows(NamedTuple):
    """In the sampler's order, with the first process's sites."""

    terms: RowTerms
    design: Floats  # (p, rows)
    slot: Ints
    graph: Graph
    metric: Floats | None


class Effect(NamedTuple):
    """What a component does to the rest of the model."""

    shift: Array | None = None  # (rows,) added to the linear predictor
    noise_scale: Array | None = None  # (rows,) multiplies `Family.noise_parameter`
    local_sd: Array | None = None  # (n,) multiplies the first process's conditional sds


class ComponentModel(Protocol):
    """Its values are a few scalars, kept at every draw, and many effects, kept as w is."""

    def start(self) -> tuple[Floats, Floats]: ...

    def effect(self, scalars: Array, effects: Array) -> Effect: ...


class ComponentPrior(Protocol):
    def named(self, scalars: Array) -> dict[str, Array]:
        """Those that the summary shows, in the user's units."""

    def assembled(self, rows: SortedRows) -> ComponentModel: ...


class ModelPriors(NamedTuple):
    """Every prior, in the user's units."""

    covariances: tuple[Covariance, ...]  # by process
    family_priors: tuple[dict[str, Prior], ...]  # by response
    beta_mean: Floats
    beta_precision: Floats
    loading_precision: Floats  # (responses, responses) of centred normals
    runaway: Floats | None = None  # (directions, p) steps of beta that only its prior bounds
    components: tuple[ComponentPrior, ...] = ()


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
    local_sd: Array | None = None  # see `Effect`
    nesting: Nesting | None = None  # of a space-time process

    def whiten(self, factors: Factors, w: Array) -> Array:
        return whiten(self.sites.neighbors, factors, w)

    def host_factors(self, theta: Array, sigma_sq: Scalar) -> tuple[Floats, Floats]:
        """Each site's weights, and its inverse conditional sd."""
        weights, log_sd = host_site_conditionals(
            self.sharing, self.covariance.host_kernel_at(theta)
        )
        scale = np.sqrt(sigma_sq) * (1 if self.local_sd is None else np.asarray(self.local_sd))
        return np.asarray(weights), np.exp(-log_sd) / scale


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
    components: tuple[ComponentModel, ...] = ()
    passes: Array | None = None  # over the components and the rest, in one iteration
    noise_scale: Array | None = None  # see `Effect`
    known_variance: Array | None = None  # (rows,) added to tau_sq

    @property
    def n_latent(self) -> int:
        return sum(len(process.sites.sequence) for process in self.processes)

    @property
    def is_coupled(self) -> bool:
        """Whether it has several lasting processes, all on as many sites."""
        sizes = [len(process.sites.sequence) for process in self.lasting.processes]
        return len(sizes) > 1 and len(set(sizes)) == 1

    @property
    def has_time(self) -> bool:
        return self.processes[-1].nesting is not None

    @property
    def lasting(self) -> "Target":
        """Without any space-time process."""
        return self._replace(processes=self.processes[:-1]) if self.has_time else self

    @property
    def has_conjugate_noise(self) -> bool:
        """Whether it is normal, with a variance in proportion to tau_sq."""
        return self.family.quadratic and self.known_variance is None

    @property
    def noise_weights(self) -> Array | float:
        return 1.0 if self.noise_scale is None else 1 / self.noise_scale

    @property
    def sampled_parameters(self) -> list[str]:
        """Of the family, for the first response."""
        return [name for name, prior in sorted(self.family_priors[0].items()) if prior is not None]

    def with_process(self, k: int, process: Process) -> "Target":
        return self._replace(processes=replaced(self.processes, k, process))

    def given(self, *effects: Effect) -> "Target":
        target = self
        for shift, noise_scale, local_sd in effects:
            if shift is not None and self.family.link is None:
                target = target._replace(response=target.response - shift)
            elif shift is not None:
                trials, offset = target.exposure
                target = target._replace(exposure=Exposure(trials, offset + shift))
            if noise_scale is not None:
                target = target._replace(noise_scale=noise_scale / target.noise_weights)
            if local_sd is not None:
                target = target.with_process(0, target.processes[0]._replace(local_sd=local_sd))
        return target

    def with_room(self, fields: int) -> "Target":
        """See `Sharing.with_room`."""
        roomy = (each._replace(sharing=each.sharing.with_room(fields)) for each in self.processes)
        return self._replace(processes=tuple(roomy))

    def rows_of(self, response: int) -> Array:
        """One in the rows of a response, and zero in the others."""
        if self.coregionalization is None:
            return jnp.ones_like(self.response)
        return (self.coregionalization.response_of_row == response).astype(self.response.dtype)


def localized(factors: Factors, sd: Array | None) -> Factors:
    """With each site's conditional sd multiplied."""
    if sd is None:
        return factors
    weights, inverse_sd, log_determinant = factors
    return Factors(weights, stored(inverse_sd / sd), log_determinant - jnp.sum(jnp.log(sd)))


def replaced(items: tuple[Item, ...], k: int, item: Item) -> tuple[Item, ...]:
    return (*items[:k], item, *items[k + 1 :])
