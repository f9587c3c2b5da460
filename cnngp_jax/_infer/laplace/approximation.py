"""The parameters' posterior about its mode, and independent draws of everything.

Data fix a process's variance times its decay far better than either, and that ridge has a long tail
towards ranges beyond the map, where the intercept is vague. A normal would halve the intercept's
sd. So the density is traced along the first process's ridge, and is normal only across it.
"""

import math
from functools import partial
from itertools import chain
from operator import attrgetter, call
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import softmax

from cnngp_jax._gp.interpolation import CannotFactor
from cnngp_jax._infer.chain import Moments
from cnngp_jax._infer.laplace.search import LONGEST_STEP, TOLERANCE, WIDEST_SD, Point, Search
from cnngp_jax._infer.target import Draws
from cnngp_jax._model.parameters import kind_of
from cnngp_jax._runtime.types import Floats, Ints
from cnngp_jax._runtime.workers import shared_out

# Between the points along the ridge, in sds. The walk ends once the log density has fallen so far.
_STRIDES, _FALL = (1.4, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0), 3.0
_MOST_CORRECTIONS = 3
_MOST_SHIFT = 0.7  # sds, for skew
_VAGUENESS = 0.6  # so that the check fails where a decay that is not traced has an sd above one
# A draw whose log prior is so far below its ridge's has crossed a soft wall, and is drawn back.
_WALL = 15.0
_DRAWS_AT_ONCE = 32
_FAILURES = (CannotFactor, np.linalg.LinAlgError)


class Stop(NamedTuple):
    """On the ridge."""

    center: Floats  # the parameters' mode, given how far along it is
    distance: float  # in sds
    slope: float  # of the log density
    point: Point  # near the centre


class Approximation(NamedTuple):
    ridge: list[Stop]  # by distance; just the mode if there is no decay
    across: Floats  # (q, q) the root of the parameters' covariance, given the distance
    shift: Floats  # of their mean from the ridge
    response: Floats  # (values + p, q) how the mean of u and beta follows them
    error: float  # in posterior sds: how far the gradient is from that of a normal

    @classmethod
    def of(cls, search: Search, start: Point) -> "Approximation":
        mode, curvature = search.sharpened(*search.mode(start))
        root, thirds, response, doubtful = _about(search, mode, curvature)
        own = ["phi" + search.target.processes[0].covariance.label]
        own += [name for name in search.names if kind_of(name) == "phi"]
        decay = next((search.names.index(name) for name in own if name in search.names), None)
        along = np.zeros(len(root)) if decay is None else root[decay] / np.linalg.norm(root[decay])
        across = root - np.outer(root @ along, along)
        ridge = [
            Stop(
                mode.free + across @ across.T @ mode.gradient,
                0.0,
                float(mode.gradient @ root @ along),
                mode,
            )
        ]
        if decay is not None:
            walks = [
                partial(_walk, search, ridge[0], sign, root @ along, across, decay)
                for sign in (-1, 1)
            ]
            found = list(shared_out(call, walks))
            ridge += chain(*(stops for stops, _ in found))
            doubtful |= not all(whole for _, whole in found)
        # The mean lies off the mode by half the third derivatives, summed over the axes.
        skew = across.T @ thirds / 2
        error = (
            float(np.abs(skew).max(initial=0) + np.abs(root.T @ mode.gradient).max(initial=0))
            + doubtful
        )
        # A decay that the data hardly tell spreads over its whole prior, which no normal follows.
        decays = [kind_of(name).startswith("phi") for name in search.names]
        error = max(
            error,
            _VAGUENESS * np.linalg.norm(across[np.flatnonzero(decays)], axis=1).max(initial=0),
        )
        shift = across @ np.clip(skew, -_MOST_SHIFT, _MOST_SHIFT)
        return cls(sorted(ridge, key=attrgetter("distance")), across, shift, response, error)

    def draw_parameters(self, count: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """And the nearest stop of each."""
        stops, slopes = (
            np.array([getattr(each, name) for each in self.ridge]) for name in ("distance", "slope")
        )
        grid = np.linspace(stops[0], stops[-1], 1000)
        density = softmax(cumulative_trapezoid(np.interp(grid, stops, slopes), grid, initial=0))
        distances = rng.choice(grid, count, p=density)
        shares = np.transpose([np.interp(distances, stops, unit) for unit in np.eye(len(stops))])
        centers = shares @ np.array([each.center for each in self.ridge]) + self.shift
        return centers + rng.standard_normal(centers.shape) @ self.across.T, shares.argmax(axis=1)


def _about(search: Search, mode: Point, curvature: Floats) -> tuple[Floats, Floats, Floats, bool]:
    """From an sd to either side along each axis.

    Returns the covariance's root, the summed third derivatives, the response of the mean, and
    whether the log density curves upwards anywhere.
    """
    sizes, axes = np.linalg.eigh(curvature)
    steps, q = axes * np.minimum(sizes**-0.5, LONGEST_STEP), len(sizes)

    def beside(step: Floats) -> Floats:
        try:
            point = search.at(mode.free + step, mode)
        except _FAILURES:  # It lies beyond what the model allows.
            return np.r_[-curvature @ step, mode.mean[:, 0]]
        return np.r_[point.gradient, point.mean[:, 0]]

    sides = np.reshape(list(shared_out(beside, [*steps.T, *-steps.T])), (2, q, q + len(mode.mean)))
    gradients, means = np.split(sides.swapaxes(1, 2), [q], axis=1)
    inverse, found = np.linalg.inv(steps), steps.T @ (gradients[1] - gradients[0]) / 2
    sizes, axes = np.linalg.eigh(inverse.T @ (found + found.T) @ inverse / 2)
    root = axes / np.sqrt(np.maximum(sizes, WIDEST_SD**-2))
    variances = np.sum((inverse @ root) ** 2, axis=1).clip(0, 4)
    thirds = (gradients.sum(axis=0) - 2 * mode.gradient[:, None]) @ variances
    return root, thirds, (means[0] - means[1]) @ inverse / 2, bool(np.any(sizes <= 0))


def _on_ridge(search: Search, free: Floats, point: Point, across: Floats) -> tuple[Point, Floats]:
    """A point within an sd of the ridge, and the centre beside it. Farther off, slopes mislead."""
    for _ in range(_MOST_CORRECTIONS):
        point = search.at(free, point)
        correction = across @ (off := across.T @ point.gradient)
        free = free + correction / max(1, np.abs(correction).max() / LONGEST_STEP)
        if off @ off < 1:
            return point, free
    raise CannotFactor("The ridge is lost.")


def _walk(
    search: Search, first: Stop, sign: int, along: Floats, across: Floats, decay: int
) -> tuple[list[Stop], bool]:
    """Also whether they reach the end of the tail.

    The ridge is straight in the decay's logarithm, though not on its unbounded scale.
    """

    def logarithms(*free: Floats) -> Floats:
        return np.log(search.values(np.array(free))[0][search.names[decay]])

    def pace(free: Floats) -> float:
        """Of that logarithm, in an sd."""
        return float(np.diff(logarithms(free, free + 1e-3 * along))[0]) / 1e-3

    stops, fallen, own = [first], 0.0, np.arange(len(along)) == decay
    heading, variance = along / pace(first.center), search.target.processes[0].covariance.variance
    for stride in _STRIDES:
        free = (last := stops[-1]).center + sign * stride * along
        here, there = logarithms(last.center, free)
        free = np.where(own, free, last.center + heading * (there - here))
        try:
            point, center = _on_ridge(search, free, last.point, across)
        except _FAILURES:
            break
        before, heading = heading, (center - last.center) / (there - here + sign * 1e-12)
        # Only along the ridge's own tangent is the slope the same a little to one side of it.
        tangent = np.where(own, along, (heading + (heading - before) / 2) * pace(center))
        stops.append(
            Stop(center, last.distance + sign * stride, float(point.gradient @ tangent), point)
        )
        # A larger variance counts for more, since the intercept's grows in step with it.
        growth = np.diff(np.log(search.values(np.array([last.center, center]))[0][variance]))[0]
        fallen -= sign * stride * (last.slope + stops[-1].slope) / 2 + max(0, growth)
        if fallen > _FALL:
            break
    return stops[1:], fallen > _FALL / 2


def draw_allowed(
    search: Search, found: Approximation, count: int, rng: np.random.Generator
) -> tuple[Floats, Ints, dict[str, Floats]]:
    """Of the parameters: on the unbounded scale, their nearest stops, and by name."""
    free, nearest = found.draw_parameters(count, rng)
    origins = np.array([each.point.free for each in found.ridge])[nearest]
    least = search.values(origins)[1] - _WALL
    while True:
        values, log_prior = search.values(free)
        if (allowed := search.allows(values) & (log_prior > least)).all():
            return free, nearest, values
        free[~allowed] = (free[~allowed] + origins[~allowed]) / 2


def draw(
    search: Search,
    found: Approximation,
    shape: tuple[int, int],
    kept: int,
    rng: np.random.Generator,
) -> tuple[Draws, list[Floats], list[Moments]]:
    """Independent draws; and by term, u at the first `kept` of each chain, and its moments."""
    free, nearest, values = draw_allowed(search, found, count := math.prod(shape), rng)
    origins = np.array([each.point.free for each in found.ridge])[nearest]
    first = found.ridge[0].point.normal
    (of_u, of_beta), away = np.split(found.response, [first.size]), free - origins
    beta, centre = away @ of_beta.T, of_u @ away.mean(axis=0)
    chosen, u = (
        np.arange(count).reshape(shape)[:, :kept].ravel(),
        np.empty((shape[0] * kept, first.size), np.float32),
    )
    for number in np.unique(nearest):
        own, point = nearest == number, found.ridge[number].point
        (normal, mean), errors = (point.normal, point.mean[:, 0]), np.zeros_like(beta)
        normal.prepare(normal.curvature[:, 0], normal.imitation, TOLERANCE)
        errors[own] = rng.standard_normal(beta[own].shape) @ np.linalg.inv(
            np.linalg.cholesky(normal.schur)
        )
        beta[own] += mean[normal.size :] + errors[own]
        centre += own.mean() * mean[: normal.size] - normal.imitation @ errors.mean(axis=0)
        places = np.flatnonzero(own[chosen])
        for some in (places[k : k + _DRAWS_AT_ONCE] for k in range(0, len(places), _DRAWS_AT_ONCE)):
            noise = (
                normal.draw_given_beta(rng, len(some), 30 * TOLERANCE)
                - normal.imitation @ errors[chosen[some]].T
            )
            u[some] = mean[: normal.size] + away[chosen[some]] @ of_u.T + noise.T
    parts = np.split(u, first.edges[:-1], axis=1)
    moments = map(
        Moments,
        np.split(centre, first.edges[:-1]),
        (each.var(axis=0, dtype=float) for each in parts),
    )
    draws = Draws(
        beta.reshape(*shape, -1), {name: each.reshape(shape) for name, each in values.items()}
    )
    return draws, [each.reshape(shape[0], kept, -1) for each in parts], list(moments)
