"""Fit a `Guide`'s fields to the posterior near some theta: their stand-ins, centres and slopes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.optimize import minimize

from cnngp_jax._gp.anchored import Anchored, kernels_around, snapshot_count
from cnngp_jax._gp.graph import Graph
from cnngp_jax._gp.guard import Guarded
from cnngp_jax._gp.host import divergence
from cnngp_jax._gp.interpolation import CannotFactor
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.sharing import Exact, Factors
from cnngp_jax._gp.substitution import Sites
from cnngp_jax._gp.whitening import neighbor_sum
from cnngp_jax._infer.joint.elimination import by_levels
from cnngp_jax._infer.joint.roots import lumped_precision
from cnngp_jax._numpyro.hamiltonian.frame import (
    FieldGuide,
    Guide,
    Placed,
    Point,
    over_members,
    stand_in_energy,
)
from cnngp_jax._numpyro.hamiltonian.split import Members, Split
from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.xla import host_jit, take

# Of the prior's precision, the least that is taken as known. A mean needs some precision to act.
_LEAST_KNOWN = 0.003
# One would find the curvature where each row sees one site. The others average out what does not.
_PROBES = 4
# In nats, what a stand-in is built for and what it may come to. At the latter a fifth of the moves
# at the edge of the range are lost.
_BUILT_FOR, _KEPT_TO = 0.03, 0.15
# On the way to the posterior a stand-in may be this many times worse, over this spread.
_ROUGHER, _SPREAD = 10, 2.5
# The search for a centre starts near it, in coordinates that suit it.
_SEARCH = {"maxiter": 60, "gtol": 1e-3, "ftol": 1e-11}


class Local(NamedTuple):
    log_known: Array  # (members, n)
    mean: Array


class Guiding:
    """It holds the compiled functions of one model. If `faithful`, it makes no stand-ins."""

    def __init__(self, split: Split, faithful: bool) -> None:
        self.split, self._faithful = split, faithful
        graphs = [group.geometry._graph for group in split.groups]
        self._graphs = graphs if faithful else list(map(by_levels, graphs))
        self.zeros: Members = tuple(np.zeros(group.shape) for group in split.groups)
        self.slope = host_jit(jax.value_and_grad(partial(stand_in_energy, split), 1, has_aux=True))
        self._kernels, self._locals = (
            host_jit(lambda theta: split.kernels(theta)),
            host_jit(self._measured),
        )

    def blank(self, theta: Floats, k: int) -> tuple[FieldGuide, ...]:
        """As if there were no data."""
        fields = []
        for group, graph, kernels in zip(
            self.split.groups, self._graphs, self._listed(theta[None]), strict=True
        ):
            mean = np.zeros((1 + k, *group.shape))
            log_known = mean - 40 * np.eye(1 + k, 1)[..., None]
            own = group.geometry._guarded if self._faithful else _stand_in(graph, kernels, True)
            fields.append(FieldGuide(Sites.of(graph, graph.slot_of_site), own, log_known, mean))
        return tuple(fields)

    def anchored(self, guide: Guide, thetas: Floats) -> Guide:
        """With stand-ins that serve at all those points, or roughly about a single one."""
        if self._faithful:
            return guide
        rough, fields = len(thetas) == 1, []
        for graph, own, kernels in zip(
            self._graphs, guide.fields, self._listed(thetas), strict=True
        ):
            error = max(divergence(graph, sharing := own.stand_in.sharing, kernels))
            serves = sharing.cluster is not None and error <= _KEPT_TO * _ROUGHER**rough
            fields.append(
                own if serves else own._replace(stand_in=_stand_in(graph, kernels, rough))
            )
        return guide._replace(fields=tuple(fields))

    def centered(self, guide: Guide, theta: Floats, root: Floats | None) -> Guide:
        """At theta, with slopes from secants along the columns of a `root` of its covariance."""
        k = len(guide.center)
        for _ in range(2):  # The curvature depends on the centre, and the search on the curvature.
            here = self._local(guide, theta)
            guide = _with(
                guide._replace(center=theta[:k]), [here] + [jax.tree.map(np.zeros_like, here)] * k
            )
        if root is None:
            return guide
        slopes = []
        for step in np.pad(root, [(0, len(theta) - k), (0, 0)]).T:
            above, below = (self._local(guide, theta + sign * step) for sign in (1, -1))
            slopes.append(
                jax.tree.map(
                    lambda a, b: np.nan_to_num((a - b) / 2, posinf=0, neginf=0), above, below
                )
            )
        return _with(guide._replace(reading=np.linalg.inv(root)), [here, *slopes])

    def _local(self, guide: Guide, theta: Floats) -> tuple[Local, ...]:
        """At the fields' mode given theta."""
        guide, ends = jax.device_put(guide), np.cumsum([each.size for each in self.zeros])

        def point(flat: Floats) -> Point:
            pairs = zip(np.split(flat, ends), self.zeros, strict=False)
            return Point(theta, tuple(part.reshape(like.shape) for part, like in pairs))

        def objective(flat: Floats) -> tuple[float, Floats]:
            (energy, _), slope = self.slope(guide, point(flat))
            gradient = np.concatenate([np.ravel(each) for each in slope.xi], dtype=float)
            finite = np.isfinite(energy) and np.isfinite(gradient).all()
            return (float(energy), gradient) if finite else (1e30, 0 * flat)

        found = minimize(
            objective, np.zeros(ends[-1]), jac=True, method="L-BFGS-B", options=_SEARCH
        )
        placed = self.slope(guide, point(found.x))[0][1]
        bare = tuple((own.sites, own.log_known[0]) for own in guide.fields)
        return jax.device_get(self._locals(theta, placed, bare))

    def _measured(
        self, theta: Array, placed: Placed, fields: tuple[tuple[Sites, Array], ...]
    ) -> tuple[Local, ...]:
        found = []
        for g, (sites, log_known) in enumerate(fields):
            order, factors = self._graphs[g].site_of_slot, placed.factors[g]
            sigma_sq = jnp.asarray(placed.kernels[g].sigma_sq)
            sd = lax.rsqrt(factors.inverse_sd**2 / sigma_sq[:, None] + jnp.exp(log_known))
            curvature = self._curvature(theta, placed.deviations, g, sd[:, sites.slot])
            members = sigma_sq, curvature[:, order], placed.deviations[g][:, order]
            found.append(over_members(partial(_as_measurements, sites), factors, *members))
        return tuple(found)

    def _curvature(self, theta: Array, deviations: Members, g: int, sd: Array) -> Array:
        """The diagonal of the rest's Hessian in a group. Unlike derivatives, secants see a kink."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, sd.shape[1]))

        def energy(own: Array) -> Array:
            return self.split.rest(theta, (*deviations[:g], own, *deviations[g + 1 :]))[0]

        def of_member(j: Array) -> Array:
            def along(sign: Array) -> Array:
                moved = jnp.asarray(deviations[g]).at[j].add(sign * take(sd, j))
                return sign * jax.grad(energy)(moved)[j] / take(sd, j)

            return lax.map(along, np.vstack([signs, -signs])).mean(axis=0)

        return jnp.maximum(jnp.nan_to_num(lax.map(of_member, jnp.arange(len(sd))), posinf=0), 0)

    def _listed(self, thetas: Floats) -> list[list[Kernel]]:
        """By group, the kernels of its members at those points, thinned to what anchoring needs."""
        by_point, found = [jax.device_get(self._kernels(theta)) for theta in thetas], []
        for group, *kernels in zip(self.split.groups, *by_point, strict=True):
            members = range(1 if group.alike else group.shape[0])
            listed = [jax.tree.map(float, each._draw(j)) for j in members for each in kernels]
            table = np.array([jax.tree.leaves(each)[1:] for each in listed])
            spaced = np.linspace(0, len(listed) - 1, snapshot_count(table.shape[1]), dtype=int)
            found.append(
                [listed[i] for i in np.unique([*spaced, *table.argmin(0), *table.argmax(0)])]
            )
        return found


def _as_measurements(
    sites: Sites, factors: Factors, sigma_sq: Array, curvature: Array, v: Array
) -> Local:
    """Those under which xi = 0 stands for v."""
    prior = factors._replace(inverse_sd=factors.inverse_sd * lax.rsqrt(sigma_sq))
    known = lumped_precision(sites, prior, curvature) + _LEAST_KNOWN * prior.inverse_sd**2
    innovation = v - neighbor_sum(sites.neighbors, prior.weights, v)
    return Local(jnp.log(known), v + innovation * prior.inverse_sd**2 / known)


def _with(guide: Guide, rows: list[tuple[Local, ...]]) -> Guide:
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    pairs = zip(guide.fields, stacked, strict=True)
    return guide._replace(fields=tuple(own._replace(**new._asdict()) for own, new in pairs))


def _stand_in(graph: Graph, kernels: list[Kernel], rough: bool) -> Guarded:
    anchor = jax.tree.map(lambda *leaves: float(np.median(leaves)), *kernels)
    clustering = Anchored(anchor, tolerance=_BUILT_FOR * _ROUGHER**rough)
    plausible = kernels + kernels_around(anchor, _SPREAD if rough else 1.05)
    try:
        return Guarded(clustering._share(graph, plausible, thrifty=rough)[0])
    except CannotFactor:
        return Guarded(Exact()._share(graph)[0])
