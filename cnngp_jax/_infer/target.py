"""The posterior to be sampled, as a pytree of arrays and priors; and where a chain stands in it.

Row r has eta = offset_r + x_r' beta + sum over k of z_rk w_k[s_k(r)], where s_k(r) is its site in
process k and z its `weights`. The other terms are *components*. Each changes that model by an
`Effect`, so given them the moves of beta and w need know nothing of them.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._gp.graph import Graph
from cnngp_jax._gp.host import host_site_conditionals
from cnngp_jax._gp.kernel import library_for
from cnngp_jax._gp.sharing import Factors, Sharing, factorize, localized
from cnngp_jax._gp.substitution import Sites
from cnngp_jax._gp.whitening import Residuals, whiten
from cnngp_jax._infer.joint.guide import Guide
from cnngp_jax._model.families.base import Given, Likelihood
from cnngp_jax._model.packing import Covariance, Packing
from cnngp_jax._model.parameters import Table, Values
from cnngp_jax._runtime.types import Array, Floats, Ints, Item
from cnngp_jax._runtime.xla import Static, stored, take

Fields: TypeAlias = tuple[Array, ...]  # by process, values at its sites

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(4)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class Position(NamedTuple):
    w: tuple[Array, ...]  # by process, (n,) by slot; empty where w is integrated out
    beta: Array  # (p,) in the orthonormal basis
    values: dict[str, Array]  # of the table, and any arrays that a component keeps for itself
    effects: tuple[Array, ...] = ()  # by component

    @property
    def latent(self) -> tuple[Array, ...]:
        """All that is too large to keep at every draw."""
        return self.w + self.effects

    def with_values(self, values: Values) -> "Position":
        return self._replace(values={**self.values, **values})

    def with_w(self, k: int, w: Array) -> "Position":
        return self._replace(w=replaced(self.w, k, w))


class Draws(NamedTuple):
    """beta and the table's values, each with leading axes such as (chains, iterations)."""

    beta: Array
    values: dict[str, Array]

    def typical(self, average: Callable[..., Array]) -> Position:
        """Over chains and iterations."""
        return Position((), *jax.tree.map(lambda leaf: average(np.concatenate(leaf), axis=0), self))


class Effect(NamedTuple):
    """What a component does to the rest of the model."""

    shift: Array | None = None  # (rows,) added to eta
    noise_scale: Array | None = None  # (rows,) multiplies `Likelihood.noise_parameter`
    local_sd: Mapping[int, Array] = {}  # by process, (n,) multiplies its conditional sds


class HasEffect(Protocol):
    def start(self) -> tuple[dict[str, Floats], Floats]:
        """Any values beyond the table's, and the effects."""

    def effect(self, values: Values, effects: Array) -> Effect: ...


# Bins of the lags in time, by the share of them that is shorter. The shortest matter most.
_EDGES = np.r_[0, 2.0 ** np.arange(-6, 1)]

LAG_SHARES = np.diff(_EDGES)
_PAIRS = 20_000
_GAPS = 256  # bins, each a few percent wide


class Nesting(NamedTuple):
    """How a process's visits lie among the first one's sites. It only steers the joint moves."""

    parent: Array  # (n,) each site's slot in the lasting process
    gaps: Array  # (dimensions, bins) from a lasting site to its nearest neighbour
    gap_of_site: Array  # (lasting sites,) its bin, by length
    lags: Array  # (bins,) in time, between the visits to near sites

    @classmethod
    def of(cls, lasting: Graph, parent: Ints, times: Floats) -> "Nesting":
        gaps = lasting.points - lasting.points[lasting.neighbors[:, 0]]
        gaps[lasting.sequence[0]] = np.ptp(lasting.points, axis=0)
        rng, counts = np.random.default_rng(0), np.bincount(parent)
        first = rng.integers(len(parent), size=_PAIRS)
        near = lasting.neighbors[parent[first], rng.integers(lasting.m, size=_PAIRS)]
        second = np.argsort(parent)[np.cumsum(counts)[near] - 1 - rng.integers(counts[near])]
        lags = np.quantile(np.abs(times[first] - times[second]), _EDGES[1:] - LAG_SHARES / 2)
        lengths = np.linalg.norm(gaps, axis=1)
        bins = np.searchsorted(np.geomspace(lengths.min(), lengths.max(), _GAPS)[:-1], lengths)
        typical = np.zeros((gaps.shape[1], _GAPS))
        typical[:, bins] = gaps.T
        return cls(parent, typical, bins.astype(np.uint32), lags)


class Process(NamedTuple):
    """One spatial process, with all that is its own."""

    covariance: Covariance
    sites: Sites
    sharing: Sharing
    site_design: Array  # (p, n) the part of each column of the design that w can stand in for
    loadings: Static  # by response: a number, or the name of a parameter
    covariate: Array | None = None  # (rows,)
    local_sd: Array | None = None  # see `Effect`
    nesting: Nesting | None = None

    def whiten(self, factors: Factors, w: Array) -> Array:
        return whiten(self.sites.neighbors, factors, w)

    def loadings_at(self, values: Values) -> Array:
        own = [values[each] if isinstance(each, str) else each for each in self.loadings]
        result: Array = library_for(*own).asarray(own)
        return result

    def factors(self, values: Values) -> Factors:
        """A, at unit sigma_sq."""
        found = factorize(self.sharing, self.covariance.kernel_of(values), differentiable=False)
        return stored(localized(found, self.local_sd))

    def host_factors(self, values: Values) -> tuple[Floats, Floats]:
        """Each site's weights, and its inverse conditional sd with sigma."""
        kernel = jax.tree.map(float, self.covariance.kernel_of(values))
        weights, log_sd = host_site_conditionals(self.sharing, kernel)
        scale = np.sqrt(kernel.sigma_sq) * (
            1 if self.local_sd is None else np.asarray(self.local_sd)
        )
        return np.asarray(weights), np.exp(-log_sd) / scale


class Responses(NamedTuple):
    """They share the first processes."""

    suffixes: Static
    parameters: Static  # the family's, without those
    shared: Static = Static([1])  # the number of those processes
    of_row: Array | None = None  # None for one response
    selectors: Array | None = None  # (responses, p) one at the coefficients of each
    # Where each response's parameters move apart from the others': the design without its zeros,
    # (p / responses, rows), and by response the matrix from the first one's basis to its own.
    own_design: Array | None = None
    from_first: Array | None = None

    @property
    def apart(self) -> bool:
        return self.own_design is not None

    @property
    def names(self) -> list[str]:
        return [name + suffix for suffix in self.suffixes for name in self.parameters]


class Reference(NamedTuple):
    """A guess at how the signal responds to the variances. It steers moves, not the posterior."""

    fields: Array  # (2, n) the signal where the level is zero, and its slope in the level
    offset: Array | float  # in the formula for the level, a function of the variances
    share: Array | float  # of the posterior precision of w that comes from its prior


class Target(NamedTuple):
    """Rows are sorted by the first process's slots, and the design is orthonormal."""

    family: Likelihood
    response: Array  # (rows,); an additive family's is less its offset and a rough trend
    design: Array  # (p, rows)
    offset: Array  # (rows,), or one number
    known: dict[str, Array]  # see `Known`
    responses: Responses
    processes: tuple[Process, ...]
    parameters: Table
    beta_precision: Array  # (p, p); zero for a flat prior
    beta_shift: Array  # (p,) the precision times the prior mean
    runaway: Array | None = None  # see `BetaPrior`
    components: tuple[HasEffect, ...] = ()
    noise_scale: Array | None = None  # see `Effect`
    # What warm-up has learned.
    reference: Reference | None = None  # for the sweep
    residuals: Residuals | None = None  # of `site_design` and the reference, to speed the sweep
    guide: Guide | None = None  # for the joint moves
    passes: Array | None = None  # over the components and the rest, in one iteration

    @property
    def n_latent(self) -> int:
        return sum(len(process.sites.sequence) for process in self.processes)

    @property
    def n_responses(self) -> int:
        return len(self.responses.suffixes)

    @property
    def has_conjugate_noise(self) -> bool:
        """Whether it is normal, with a variance in proportion to tau_sq."""
        return self.family.quadratic and not self.known

    @property
    def noise_weights(self) -> Array | float:
        return 1.0 if self.noise_scale is None else 1 / self.noise_scale

    @property
    def family_parameters(self) -> list[str]:
        """Those that are sampled together with the processes'."""
        names = () if self.responses.apart else self.responses.names
        return [name for name in names if self.parameters[name].sampled]

    @property
    def packing(self) -> Packing:
        """Of the processes and the family. The components move their own parameters."""
        loaded = () if self.responses.apart else self.processes
        loadings = (name for each in loaded for name in each.loadings if isinstance(name, str))
        others = {name: self.parameters[name] for name in (*self.family_parameters, *loadings)}
        return Packing([each.covariance for each in self.processes], others)

    def with_process(self, k: int, process: Process) -> "Target":
        return self._replace(processes=replaced(self.processes, k, process))

    def with_room(self, fields: int) -> "Target":
        """See `Sharing.with_room`."""
        roomy = (each._replace(sharing=each.sharing.with_room(fields)) for each in self.processes)
        return self._replace(processes=tuple(roomy))

    def with_effects(self, effects: Iterable[Effect]) -> "Target":
        target = self._replace(components=())
        for shift, noise_scale, local_sd in effects:
            if shift is not None:
                target = target._replace(offset=target.offset + shift)
            if noise_scale is not None:
                target = target._replace(noise_scale=noise_scale / target.noise_weights)
            for k, sd in local_sd.items():
                target = target.with_process(k, target.processes[k]._replace(local_sd=sd))
        return target

    def given_components(self, position: Position) -> "Target":
        """The model of the trend and the processes."""
        effects = effects_of(self.components, position.values, position.effects)
        return self.with_effects(stored(effects) if effects else ())

    def by_response(self, values: Array) -> Array:
        """From one value a response to one a row; or one for all."""
        rows = self.responses.of_row
        return (
            values[0]
            if rows is None
            else take(values, rows)
            if library_for(values, rows) is jnp
            else values[rows]
        )

    def weights(self, process: Process, values: Values) -> Array | float:
        """What a process is multiplied by in each row."""
        loading = self.by_response(process.loadings_at(values)) if self.n_responses > 1 else 1.0
        return loading if process.covariate is None else loading * process.covariate

    def mixing(self, values: Values) -> Array:
        """Each response's loadings on the shared processes."""
        columns = [each.loadings_at(values) for each in self.processes[: self.responses.shared[0]]]
        result: Array = library_for(*columns).stack(columns, 1)
        return result

    def to_rows(self, values: Values, w: Fields) -> Array:
        """The processes' part of eta."""
        parts = zip(self.processes, w, strict=False)
        return jnp.asarray(
            sum(self.weights(each, values) * each.sites.to_rows(own) for each, own in parts)
        )

    def trend(self, beta: Array) -> Array:
        if (own := self.responses.own_design) is None:
            return beta @ self.design
        columns = beta.reshape(self.n_responses, -1).T
        return jnp.asarray(sum(x * self.by_response(b) for x, b in zip(own, columns, strict=True)))

    def predictor(self, position: Position) -> Array:
        """eta, less the offset."""
        return self.trend(position.beta) + self.to_rows(position.values, position.w)

    def residual(self, position: Position) -> Array:
        return self.response - self.offset - self.predictor(position)

    def given(self, values: Values) -> Given:
        """For the family; one number each where that serves all rows."""
        (suffixes, names, *_), xp = self.responses, library_for(*values.values())
        own = {
            name: self.by_response(xp.stack([values[name + s] for s in suffixes])) for name in names
        }
        return self.family.with_noise(own, self.noise_scale, self.known)

    def log_densities(self, values: Values, predictor: Array) -> Array:
        """Of each row, up to a constant."""
        return self.family.sampled_log_density(
            self.response, predictor + self.offset, self.given(values)
        )

    def log_likelihood(self, position: Position) -> Array:
        return jnp.sum(self.log_densities(position.values, self.predictor(position)))

    def slopes(self, values: Values, predictor: Array) -> Array:
        """Of each row's log density, in eta."""
        return stored(jax.grad(lambda at: jnp.sum(self.log_densities(values, at)))(predictor))

    def derivatives(self, values: Values, predictor: Array) -> tuple[Array, Array, Array]:
        """Each row's log density, its slope, and a curvature that suits a Newton step."""
        slopes = jax.grad(lambda at: jnp.sum(self.log_densities(values, at)))
        slope, bend = jax.jvp(slopes, (predictor,), (jnp.ones_like(predictor),))
        flat = (
            1 / self.family.moments(predictor, self.given(values))[1] if self.family.additive else 0
        )
        return stored(
            (self.log_densities(values, predictor), slope, jnp.where(bend < 0, -bend, flat))
        )

    def mean_derivatives(self, values: Values, mean: Array, sd: Array) -> tuple[Array, Array]:
        """Each row's slope and curvature over a normal eta; the second by Stein's identity."""
        sd = jnp.minimum(sd, self.family.widest_smoothing(self.given(values)))
        at_nodes = self.slopes(values, mean + _NODES[:, None] * sd)
        slope = jnp.sum(_WEIGHTS[:, None] * at_nodes, axis=0)
        curvature = -jnp.sum((_WEIGHTS * _NODES)[:, None] * at_nodes, axis=0) / sd
        return stored((slope, jnp.maximum(curvature, 0)))

    def beta_log_prior(self, beta: Array) -> Array:
        return beta @ (self.beta_shift - self.beta_precision @ beta / 2)


def effects_of(
    components: Sequence[HasEffect], values: Values, effects: Sequence[Array]
) -> list[Effect]:
    return [each.effect(values, own) for each, own in zip(components, effects, strict=True)]


def replaced(items: tuple[Item, ...], k: int, item: Item) -> tuple[Item, ...]:
    return (*items[:k], item, *items[k + 1 :])
