"""The parameters' posterior about its mode, and independent draws of everything.

Data fix a process's variance times its decay far better than either, and that ridge has a long tail
towards ranges beyond the map, where the intercept is vague. A normal would halve the intercept's
sd. So the density is traced along the first process's ridge, and is normal only across it.
"""

import math
from collections.abc import Iterator
from itertools import product
from operator import attrgetter
from typing import NamedTuple, cast

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import softmax

from cnngp_jax._gp.interpolation import CannotFactor
from cnngp_jax._infer.chain import Moments
from cnngp_jax._infer.laplace.search import LONGEST_STEP, TOLERANCE, WIDEST_SD, Point, Search
from cnngp_jax._infer.target import Draws
from cnngp_jax._model.parameters import Values, kind_of
from cnngp_jax._runtime.types import Floats, Ints

# Between the points along the ridge, in sds. The walk ends once the log density has fallen so far.
_STRIDES, _FALL = (1.4, 1.5, 2.0, 3.0, 4.0), 3.0
_MOST_SHIFT = 0.7  # sds, for skew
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
    def of(cls, search: Search, start: Values) -> "Approximation":
        mode, curvature = search.mode(start)
        root, thirds, response, convex = _about(search, mode, curvature)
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
        for sign in (-1, 1) if decay is not None else ():
            ridge += _walk(search, ridge[0], sign, root @ along, across, cast(int, decay))
        # The mean lies off the mode by half the third derivatives, summed over the axes.
        skew = across.T @ thirds / 2
        error = (
            float(np.abs(skew).max(initial=0) + np.abs(root.T @ mode.gradient).max(initial=0))
            + convex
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
    gradients, means = np.empty((2, q, q)), np.empty((2, len(mode.mean), q))
    for j, (side, sign) in product(range(q), enumerate((1, -1))):
        try:
            point = search.at(mode.free + sign * steps[:, j], mode)
            gradients[side, :, j], means[side, :, j] = point.gradient, point.mean[:, 0]
        except _FAILURES:  # It lies beyond what the model allows.
            gradients[side, :, j], means[side, :, j] = (
                -sign * curvature @ steps[:, j],
                mode.mean[:, 0],
            )
    inverse, found = np.linalg.inv(steps), steps.T @ (gradients[1] - gradients[0]) / 2
    sizes, axes = np.linalg.eigh(inverse.T @ (found + found.T) @ inverse / 2)
    root = axes / np.sqrt(np.maximum(sizes, WIDEST_SD**-2))
    variances = np.sum((inverse @ root) ** 2, axis=1).clip(0, 4)
    thirds = (gradients.sum(axis=0) - 2 * mode.gradient[:, None]) @ variances
    return root, thirds, (means[0] - means[1]) @ inverse / 2, bool(np.any(sizes <= 0))


def _walk(
    search: Search, first: Stop, sign: int, along: Floats, across: Floats, decay: int
) -> Iterator[Stop]:
    """The ridge is straight in the decay's logarithm, though not on its unbounded scale."""

    def logarithms(*free: Floats) -> Floats:
        return np.log(search.values(np.array(free))[0][search.names[decay]])

    last, fallen = first, 0.0
    heading = along * 1e-3 / np.diff(logarithms(first.center, first.center + 1e-3 * along))
    for stride in _STRIDES:
        free = last.center + sign * stride * along
        here, there = logarithms(last.center, free)
        free = np.where(np.arange(len(free)) == decay, free, last.center + heading * (there - here))
        try:
            point = search.at(free, last.point)
        except _FAILURES:
            return
        correction = across @ across.T @ point.gradient
        center = free + correction / max(1, np.abs(correction).max() / LONGEST_STEP)
        stop = Stop(center, last.distance + sign * stride, float(point.gradient @ along), point)
        yield stop
        if (fallen := fallen - sign * stride * (last.slope + stop.slope) / 2) > _FALL:
            return
        heading, last = (center - last.center) / (there - here), stop


def draw(
    search: Search,
    found: Approximation,
    shape: tuple[int, int],
    kept: int,
    rng: np.random.Generator,
) -> tuple[Draws, list[Floats], list[Moments]]:
    """Independent draws; and by term, u at the first `kept` of each chain, and its moments."""
    free, nearest = found.draw_parameters(count := math.prod(shape), rng)
    origins, first = (
        np.array([each.point.free for each in found.ridge])[nearest],
        found.ridge[0].point.normal,
    )
    least = search.values(origins)[1] - _WALL
    while True:
        values, log_prior = search.values(free)
        if (allowed := search.allows(values) & (log_prior > least)).all():
            break
        free[~allowed] = (free[~allowed] + origins[~allowed]) / 2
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
