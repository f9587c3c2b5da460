"""The mode of the parameters' posterior, its curvature there, and draws about it.

No determinant is needed. The gradient is the data's score less its mean over *probes*, which are
data sets drawn from the model with fixed random numbers. With s of them the mode errs by about
1 / sqrt(s) posterior sds, and the covariance of their scores is a first guess at the curvature.
"""

import math
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._gp.interpolation import CannotFactor
from cnngp_jax._infer.chain import Moments
from cnngp_jax._infer.laplace.normal import Normal, Terms
from cnngp_jax._infer.laplace.rows import Parabolas
from cnngp_jax._infer.target import Draws, Target
from cnngp_jax._model.packing import Unbounded
from cnngp_jax._model.parameters import Values
from cnngp_jax._runtime.flattening import flatten, unflatten
from cnngp_jax._runtime.types import Array, Bools, Floats
from cnngp_jax._runtime.xla import Static, host_jit, padded

# Up to so many values of u, so many probes.
_PROBES = ((3000, 96), (10_000, 32), (np.inf, 20))
_DIFFERENCE = 1e-4
# Of conjugate gradients. Six times as much leaves errors in the gradient that pass for skew.
_TOLERANCE = 5e-4
# Of the search, on the unbounded scale: the longest step, the most steps, and the sds that will do.
_LONGEST, _MOST_STEPS, _NEAR = 1.0, 60, 0.15
_WIDEST_SD = 2.0
# Of the parabolas: the rows' typical change that will do, in their sds, and the most refits.
_SETTLED, _MOST_REFITS = 0.005, 30
_DRAWS_AT_ONCE, _BATCH = 32, 64


class Point(NamedTuple):
    """All that is known at one value of the parameters."""

    free: Floats
    gradient: Floats
    information: Floats  # from the probes
    normal: Normal
    rows: Parabolas
    mean: Floats  # (values + p, 1)
    deviations: Floats  # (values + p, probes) from it


class Search:
    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self._target, self._terms, self._rng = target, Terms(target), rng
        self._unbounded = Unbounded(target.parameters)
        size = target.n_latent + sum(
            math.prod(each.imitation.shape[1:]) for each in self._terms.effects
        )
        count = next(count for most, count in _PROBES if size <= most)
        # Each value's mean square is made exact, which takes the most noise out of the gradient.
        normals = (rng.standard_normal((n, count)) for n in (size, len(target.response)))
        self._of_u, self._of_rows = (
            z / np.sqrt(np.mean(z**2, axis=1, keepdims=True)) for z in normals
        )
        sizes, axes = np.linalg.eigh(np.asarray(target.beta_precision))
        self._of_beta = (
            axes * np.sqrt(np.maximum(sizes, 0)) @ rng.standard_normal((len(sizes), count))
        )

    def values(self, free: Floats) -> tuple[dict[str, Floats], Floats]:
        """Of points of shape (count, q): all parameters, and the log prior."""
        covariances = [each.covariance for each in self._target.processes]
        with jax.enable_x64(True):
            batches = np.split(whole := padded(free, _BATCH), len(whole) // _BATCH)
            found = [
                jax.device_get(_unpacked(*_flattened((self._unbounded, covariances)), each))
                for each in batches
            ]
        values, log_prior = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(free)], *found)
        return values, log_prior

    def allows(self, values: Mapping[str, Floats]) -> Bools:
        """Which draws are possible. Not every set of correlations has a matrix."""
        allowed = np.ones(len(values[min(values)]), bool)
        for spread in (each.spread for each in self._terms.effects if len(each.spread.names) > 3):
            for j in range(len(allowed)):
                try:
                    spread.whitener({name: values[name][j] for name in spread.names})
                except np.linalg.LinAlgError:
                    allowed[j] = False
        return allowed

    def at(self, free: Floats, last: Point | None) -> Point:
        """It starts from what is known at the `last` point."""
        target, q = self._target, len(free)
        every, log_prior = self.values(free + _DIFFERENCE * np.eye(q + 1, q, -1))
        values, *moved = (
            {name: np.asarray(each[j]) for name, each in every.items()} for j in range(q + 1)
        )
        normal, rows, mean, deviations = self._settled(values, last)
        pulls = np.sqrt(normal.curvature) * self._of_rows + normal.curvature * normal.eta(
            deviations
        )
        slopes = np.column_stack([rows.slope, pulls])
        u = np.column_stack(
            [mean[: normal.size], normal.colored(self._of_u) - deviations[: normal.size]]
        )
        whitened, heights, scores = (
            normal.root @ u,
            rows.heights(target, values),
            np.empty((q, u.shape[1])),
        )
        for j, (name, other) in enumerate(zip(self._unbounded.names, moved, strict=True)):
            if any(name in names for names in self._terms.names):
                scores[j] = normal.score(name, other, slopes, u, whitened) / _DIFFERENCE
            else:
                rises = (rows.heights(target, other) - heights) / _DIFFERENCE
                scores[j, 0], scores[j, 1:] = rows.score(heights, rises, pulls)
        centre = scores[:, 1:].mean(axis=1)
        gradient = scores[:, 0] - centre + (log_prior[1:] - log_prior[0]) / _DIFFERENCE
        if not np.isfinite(gradient).all():
            raise CannotFactor("The posterior has no gradient there.")
        spread = scores[:, 1:] - centre[:, None]
        return Point(
            free, gradient, spread @ spread.T / spread.shape[1], normal, rows, mean, deviations
        )

    def _settled(
        self, values: Values, last: Point | None
    ) -> tuple[Normal, Parabolas, Floats, Floats]:
        """The parabolas and the mean are fitted in turn, and the probes give the variances."""
        target, normal = self._target, Normal(self._terms, values)
        rows = last.rows if last else Parabolas.first(target, values)
        mean = last.mean if last else np.zeros((normal.size + len(target.design), 1))
        imitation, deviations = (last.normal.imitation, last.deviations) if last else (None, None)
        rows = rows.refitted(target, values) if last else rows
        shift = np.r_[np.zeros(normal.size), target.beta_shift][:, None]
        for turn in range(_MOST_REFITS):
            normal.prepare(rows.curvature, imitation, 60 * _TOLERANCE)
            imitation, before = normal.imitation, rows.mean
            rows = rows.moved_to(normal.eta(mean)[:, 0])
            mean = mean + normal.solve(
                normal.pull(rows.slope[:, None]) - normal.prior_times(mean) + shift,
                None,
                _TOLERANCE,
            )
            rows = rows.moved_to(normal.eta(mean)[:, 0])
            noise = np.sqrt(normal.curvature) * self._of_rows
            pulls = np.vstack([normal.root.T @ self._of_u, self._of_beta]) - normal.pull(noise)
            deviations = normal.solve(pulls, deviations, _TOLERANCE)
            errors = normal.eta(deviations)
            left = np.mean((self._of_rows + np.sqrt(normal.curvature) * errors) ** 2, axis=1)
            rows = rows._replace(others=(np.mean(errors**2, axis=1) + 1e-300) / (left + 1e-12))
            change = np.mean((rows.mean - before) ** 2 / rows.variance) ** 0.5
            if target.family.quadratic or (turn and change < _SETTLED) or turn == _MOST_REFITS - 1:
                break
            rows = rows.refitted(target, values)
        assert deviations is not None
        return normal, rows, mean, deviations

    def mode(self, start: Values) -> tuple[Point, Floats]:
        """By Fisher scoring, and near the end by BFGS. Also returns the curvature."""
        with jax.enable_x64(True):
            free = np.clip(_packed(*_flattened(self._unbounded), dict(start)), -30, 30)
        point = self.at(np.asarray(free), None)
        curvature, reach = self._scoring(point), _LONGEST
        for _ in range(_MOST_STEPS):
            step = np.linalg.solve(curvature, point.gradient)
            if step @ point.gradient < _NEAR**2:
                break
            damping = 0.0  # Levenberg's, which leaves the steep directions their whole steps.
            while np.abs(step).max() > reach:
                damping = 1.5 * damping + 0.1
                step = np.linalg.solve(curvature + damping * np.eye(len(step)), point.gradient)
            try:
                new = self.at(point.free + step, point)
            except (CannotFactor, np.linalg.LinAlgError):
                reach /= 3
                continue
            fall, point = point.gradient - new.gradient, new
            if step @ point.gradient < -0.7 * step @ (point.gradient + fall):  # It overshot.
                reach /= 2
            curvature = self._scoring(point) if damping else curvature
            bent = curvature @ step
            # Powell's damping keeps it positive definite.
            weight = 0.8 * (step @ bent) / max(step @ (bent - fall), 0.8 * step @ bent)
            fall = weight * fall + (1 - weight) * bent
            curvature = (
                curvature
                + np.outer(fall, fall) / (step @ fall)
                - np.outer(bent, bent) / (step @ bent)
            )
        return point, curvature

    def _scoring(self, point: Point) -> Floats:
        """The probes' information, with room for its noise and for the prior's."""
        diagonal = np.diag(point.information) / point.deviations.shape[1] / 10
        return point.information + np.diag(diagonal + _WIDEST_SD**-2)


class Approximation(NamedTuple):
    center: Floats
    root: Floats  # of the parameters' covariance
    response: Floats  # (values + p, q) how the mean of u and beta follows them
    mode: Point
    error: float  # in posterior sds: how far the gradient is from that of a normal

    @classmethod
    def of(cls, search: Search, start: Values) -> "Approximation":
        """From the gradient an sd to either side along each axis, which also shows any skew."""
        mode, curvature = search.mode(start)
        sizes, axes = np.linalg.eigh(curvature)
        steps, q = axes * np.minimum(sizes**-0.5, _LONGEST), len(sizes)
        gradients, means = np.empty((2, q, q)), np.empty((2, len(mode.mean), q))
        for j, (side, sign) in product(range(q), enumerate((1, -1))):
            try:
                point = search.at(mode.free + sign * steps[:, j], mode)
                gradients[side, :, j], means[side, :, j] = point.gradient, point.mean[:, 0]
            except (CannotFactor, np.linalg.LinAlgError):  # Beyond what the model allows.
                gradients[side, :, j], means[side, :, j] = (
                    -sign * curvature @ steps[:, j],
                    mode.mean[:, 0],
                )
        inverse = np.linalg.inv(steps)
        found = steps.T @ (gradients[1] - gradients[0]) / 2
        sizes, axes = np.linalg.eigh(inverse.T @ (found + found.T) @ inverse / 2)
        root = axes / np.sqrt(np.maximum(sizes, _WIDEST_SD**-2))
        # The mean lies off the mode by half the third derivatives, summed over the axes.
        thirds = (gradients.sum(axis=0) - 2 * mode.gradient[:, None]) @ np.sum(
            (inverse @ root) ** 2, axis=1
        ).clip(0, 4)
        shift = root.T @ (mode.gradient + thirds / 2)
        error = float(np.abs(shift).max(initial=0)) + float(np.any(sizes <= 0))
        center = mode.free + root @ np.clip(shift, -0.7, 0.7)
        return cls(center, root, (means[0] - means[1]) @ inverse / 2, mode, error)


def draw(
    search: Search,
    found: Approximation,
    shape: tuple[int, int],
    kept: int,
    rng: np.random.Generator,
) -> tuple[Draws, list[Floats], list[Moments]]:
    """Independent draws; and by term, u at the first `kept` of each chain, and its moments."""
    normal, count = found.mode.normal, math.prod(shape)
    normal.prepare(normal.curvature[:, 0], normal.imitation, _TOLERANCE)
    free = found.center + rng.standard_normal((count, len(found.center))) @ found.root.T
    for _ in range(100):
        if (allowed := search.allows(values := search.values(free)[0])).all():
            break
        free[~allowed] = (free[~allowed] + found.mode.free) / 2
    away = free - found.mode.free
    errors = rng.standard_normal((count, len(normal.schur))) @ np.linalg.inv(
        np.linalg.cholesky(normal.schur)
    )
    mean, response = found.mode.mean[:, 0], found.response
    beta = mean[normal.size :] + away @ response[normal.size :].T + errors
    chosen, u = (
        np.arange(count).reshape(shape)[:, :kept].ravel(),
        np.empty((shape[0] * kept, normal.size), np.float32),
    )
    for start in range(0, len(chosen), _DRAWS_AT_ONCE):
        some = chosen[start : start + _DRAWS_AT_ONCE]
        own = (
            normal.draw_given_beta(rng, len(some), 30 * _TOLERANCE)
            - normal.imitation @ errors[some].T
        )
        u[start : start + len(some)] = (
            mean[: normal.size] + away[some] @ response[: normal.size].T + own.T
        )
    centre = (
        mean[: normal.size]
        + response[: normal.size] @ away.mean(axis=0)
        - normal.imitation @ errors.mean(axis=0)
    )
    parts = np.split(u, normal.edges[:-1], axis=1)
    moments = map(
        Moments,
        np.split(centre, normal.edges[:-1]),
        (each.var(axis=0, dtype=float) for each in parts),
    )
    draws = Draws(
        beta.reshape(*shape, -1), {name: each.reshape(shape) for name, each in values.items()}
    )
    return draws, [each.reshape(shape[0], kept, -1) for each in parts], list(moments)


@host_jit
def _unpacked(
    structure: Static, leaves: list[Array], free: Array
) -> tuple[dict[str, Array], Array]:
    unbounded, covariances = unflatten(structure[0], leaves)

    def one(point: Array) -> tuple[dict[str, Array], Array]:
        own, log_prior = unbounded.unpack(point)
        values = {name: jnp.asarray(each.guess) for name, each in unbounded.table.items()} | own
        return values, sum((each.joint_log_prior(values) for each in covariances), log_prior)

    return jax.vmap(one)(free)


@host_jit
def _packed(structure: Static, leaves: list[Array], values: Values) -> Array:
    return cast(Array, unflatten(structure[0], leaves).pack(values))


def _flattened(tree: object) -> tuple[Static, list[Array]]:
    leaves, structure = flatten(tree)
    return Static([structure]), leaves
