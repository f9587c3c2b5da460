"""Coordinates xi in which each field's posterior is nearly standard normal, whatever theta is.

With p the prior's conditional precision, and as if the data had measured each deviation v as
`mean` with the precision `known`:

    v_i = s_i B_i v_N(i) + (1 - s_i) mean_i + xi_i / sqrt(p_i + known_i),
    s_i = p_i / (p_i + known_i).

B and p come from a cheap anchored stand-in, which also gives the force. Moves are accepted under
the user's own density, so nothing in a `Guide` can bias the draws.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from cnngp_jax._gp.guard import Guarded
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.sharing import Factors
from cnngp_jax._gp.substitution import Sites, inherited
from cnngp_jax._infer.steps import accept, either, leapfrog, rotated, zeros_like_result
from cnngp_jax._numpyro.distribution import Operator
from cnngp_jax._numpyro.hamiltonian.split import Group, Members, Split
from cnngp_jax._numpyro.tracing import Named
from cnngp_jax._runtime.types import Array

Result = TypeVar("Result")

# Far from where it was learned, a slope must not carry log `known` further than this.
_MOST_CHANGE = 4.0
# As NUTS allows at a depth of eight. A model that needs more is better served by NUTS.
MOST_STEPS = 256
_DIVERGENT = 1000.0  # an error in the energy, as in NumPyro


class FieldGuide(NamedTuple):
    sites: Sites  # whose rows are the user's sites
    stand_in: Guarded
    log_known: Array  # (1 + k, members, n): at the centre, and then its slopes
    mean: Array  # the same


class Guide(NamedTuple):
    """The first k entries of theta have slopes and a dense mass."""

    fields: tuple[FieldGuide, ...]
    center: Array  # (k,)
    reading: Array  # (k, k) from theta less the centre to the steps that the slopes are for
    root: Array  # (k, k) of the inverse mass
    scales: Array  # the same for the rest of theta
    duration: Array  # of a trajectory; in a quarter turn a standard normal forgets its start

    def velocity(self, momentum: Array) -> Array:
        first, rest = jnp.split(momentum, [len(self.center)])
        return jnp.concatenate([self.root @ first, self.scales * rest])


class Point(NamedTuple):
    theta: Array
    xi: Members  # by slot


class Placed(NamedTuple):
    """What a point stands for."""

    kernels: tuple[Kernel, ...]
    factors: tuple[Factors, ...]  # of the stand-ins; one for members that are alike
    deviations: Members  # by site
    values: Named
    without_priors: Array  # the energy, less that of the fields' priors


def over_members(function: Callable[..., Result], factors: Factors, *others: Array) -> Result:
    if len(factors.weights) > 1:
        return lax.map(lambda own: function(*own), (factors, *others))
    common = jax.tree.map(lambda leaf: leaf[0], factors)
    return lax.map(lambda own: function(common, *own), others)


def stand_in_energy(split: Split, guide: Guide, point: Point) -> tuple[Array, Placed]:
    steps = guide.reading @ (point.theta[: len(guide.center)] - guide.center)
    kernels, found = split.kernels(point.theta), []
    for group, own, kernel, xi in zip(split.groups, guide.fields, kernels, point.xi, strict=True):
        distinct = jax.tree.map(lambda leaf: leaf[:1], kernel) if group.alike else kernel
        factors = lax.map(own.stand_in.factors, distinct)
        change = _MOST_CHANGE * jnp.tanh(jnp.tensordot(steps, own.log_known[1:], 1) / _MOST_CHANGE)
        known, mean = (
            jnp.exp(own.log_known[0] + change),
            own.mean[0] + jnp.tensordot(steps, own.mean[1:], 1),
        )
        members = jnp.asarray(kernel.sigma_sq), known, mean, xi
        found.append((factors, *over_members(partial(_deviation, own.sites), factors, *members)))
    stacks, deviations, priors, jacobians = zip(*found, strict=True)
    rest, values = split.rest(point.theta, deviations)
    rest += sum(map(jnp.sum, jacobians))
    return rest + sum(map(jnp.sum, priors)), Placed(kernels, stacks, deviations, values, rest)


def _deviation(
    sites: Sites, factors: Factors, sigma_sq: Array, known: Array, mean: Array, xi: Array
) -> tuple[Array, Array, Array]:
    """And the energies of its prior and of the change of coordinates."""
    precision = factors.inverse_sd**2 / sigma_sq
    share = precision / (total := precision + known)
    start = known * mean / total + xi * lax.rsqrt(total)
    v = inherited(sites, share[:, None] * factors.weights, start)
    innovation = v - (v - start) / share
    prior = (precision @ innovation**2 + len(v) * jnp.log(sigma_sq)) / 2 - factors.log_determinant
    return sites.to_rows(v), prior, jnp.sum(jnp.log(total)) / 2


def _true_log_prior(group: Group, kernels: Kernel, deviations: Array) -> Array:
    """A member is factored unless its correlation is the very same as the last one's."""
    operator, table = Operator.of(group.geometry), jnp.array(jax.tree.leaves(kernels))[1:].T
    fresh = jnp.append(True, jnp.any(table[1:] != table[:-1], axis=1))

    def one(last: Factors, member: tuple[Array, Kernel, Array]) -> tuple[Factors, Array]:
        fresh, kernel, v = member
        factors = lax.cond(fresh, lambda: operator.guarded.factors(kernel, False), lambda: last)
        return factors, operator.log_density(factors, jnp.asarray(kernel.sigma_sq), v)

    blank = zeros_like_result(lambda: operator.guarded.factors(kernels._draw(0), False))
    return jnp.sum(lax.scan(one, blank, (fresh, kernels, deviations))[1])


class Visit(NamedTuple):
    point: Point
    values: Named
    energy: Array
    stand_in: Array  # the stand-in's energy


def visit(split: Split, guide: Guide, point: Point, exact: bool) -> Visit:
    stand_in, placed = stand_in_energy(split, guide, point)
    priors = map(_true_log_prior, split.groups, placed.kernels, placed.deviations)
    return Visit(
        point, placed.values, placed.without_priors - sum(priors) if exact else stand_in, stand_in
    )


class Report(NamedTuple):
    accept_prob: Array
    diverging: Array
    num_steps: Array
    # Under the stand-in. The step is tuned by it, since no step could mend the stand-in's error.
    integrated: Array


def trajectory(
    key: Array, split: Split, guide: Guide, old: Visit, step: Array, most: Array | int, exact: bool
) -> tuple[Visit, Report]:
    """One Hamiltonian move. The standard normal part of xi's motion is solved exactly."""
    momentum_key, length_key, accept_key = jax.random.split(key, 3)
    first = normal_like(momentum_key, old.point)
    # A fixed length could bring some coordinate back to where it began.
    jitter, luck = jax.random.uniform(length_key, (2,))
    count = jnp.clip(jnp.round(guide.duration * (0.6 + 0.8 * jitter) / step), 1, most).astype(int)
    # A short step now and then gets a chain out of where the frame is poor.
    step *= jnp.where(luck < 0.1, 0.25, 1)

    def drift(point: Point, momentum: Point, share: Array) -> tuple[Point, Point]:
        xi, turned = rotated(point.xi, momentum.xi, share * step)
        theta = point.theta + share * step * guide.velocity(momentum.theta)
        return Point(theta, xi), Point(momentum.theta, turned)

    def force(point: Point) -> tuple[Point, None]:
        slope = jax.grad(partial(stand_in_energy, split, guide), has_aux=True)(point)[0]
        beyond = jax.tree.map(lambda pull, xi: step * (xi - pull), slope.xi, point.xi)
        return Point(-step * guide._replace(root=guide.root.T).velocity(slope.theta), beyond), None

    point, last, _, _ = leapfrog(drift, force, (old.point, first), count, False)
    new = visit(split, guide, point, exact)
    lost = sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a**2 - b**2) / 2, first, last)))
    gains = lost + jnp.array([old.energy - new.energy, old.stand_in - new.stand_in])
    accepted, chances = accept(accept_key, jnp.where(jnp.isfinite(new.energy), gains, -jnp.inf))
    report = Report(chances[0], ~(gains[0] > -_DIVERGENT), count, chances[1])
    return either(accepted[0], new, old), report


def normal_like(key: Array, like: Result) -> Result:
    leaves, structure = jax.tree.flatten(like)
    pairs = zip(jax.random.split(key, len(leaves)), leaves, strict=True)
    return jax.tree.unflatten(structure, [jax.random.normal(own, x.shape) for own, x in pairs])
