"""The mode of the parameters' posterior, and its gradient anywhere.

No determinant is needed. The gradient is the data's score less its mean over *probes*, which are
data sets drawn from the model with fixed random numbers. With s of them the mode errs by at
least 1 / sqrt(s) sds, and the covariance of their scores is a first guess at the curvature.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._gp.interpolation import CannotFactor
from cnngp_jax._infer.laplace.normal import Normal, Terms
from cnngp_jax._infer.laplace.rows import Parabolas
from cnngp_jax._infer.target import Target
from cnngp_jax._model.packing import Unbounded
from cnngp_jax._model.parameters import Values
from cnngp_jax._runtime.flattening import flatten, unflatten
from cnngp_jax._runtime.types import Array, Bools, Floats
from cnngp_jax._runtime.xla import Static, host_jit, padded

# Up to so many values of u, so many probes: under normal noise, and where they also fit parabolas.
_PROBES = ((1000, 32, 96), (3000, 32, 48), (10_000, 32, 32), (np.inf, 20, 20))
# The error of the mode that will do, in sds; and limits to the time and memory of making it so.
_PRECISE, _MOST_PROBES, _PROBED_VALUES = 0.2, 512, 5_000_000
_DIFFERENCE = 1e-4
# Of conjugate gradients. Six times as much leaves errors in the gradient that pass for skew.
TOLERANCE = 5e-4
# Of the search, on the unbounded scale: the longest step, the most steps, and the sds that will do.
LONGEST_STEP, _MOST_STEPS, _NEAR = 1.0, 60, 0.15
WIDEST_SD = 2.0
# Of the parabolas: the rows' typical change that will do, in their sds, and the most refits.
_SETTLED, _MOST_REFITS = 0.01, 15
_BATCH = 64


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
    def __init__(self, target: Target, seed: int, probes: int | None = None) -> None:
        self.target, self._terms, self._seed = target, Terms(target), seed
        self._unbounded = Unbounded(target.parameters)
        self.names = self._unbounded.names
        size = target.n_latent + sum(
            math.prod(each.imitation.shape[1:]) for each in self._terms.effects
        )
        usual = next(counts for most, *counts in _PROBES if size <= most)
        count = probes or usual[not target.family.quadratic]
        self._most_probes = min(_MOST_PROBES, _PROBED_VALUES // (size + len(target.response)))
        self._offset, rng = np.zeros(len(self.names)), np.random.default_rng([seed, count])
        # Each value's mean square is made exact, which takes the most noise out of the gradient.
        normals = (rng.standard_normal((n, count)) for n in (size, len(target.response)))
        self._of_u, self._of_rows = (
            z / np.sqrt(np.mean(z**2, axis=1, keepdims=True)) for z in normals
        )
        sizes, axes = np.linalg.eigh(np.asarray(target.beta_precision))
        self._of_beta = (
            axes * np.sqrt(np.maximum(sizes, 0)) @ rng.standard_normal((len(sizes), count))
        )

    def of(self, target: Target) -> "Search":
        """With the same probes."""
        return Search(target, self._seed)

    def innovations(self, point: Point, k: int) -> tuple[Floats, Floats]:
        """Of a process: the share of each that the data determine, and the square of its mean."""
        own, root = slice(*np.r_[0, point.normal.edges][k : k + 2]), point.normal.blocks[k].root
        found = self._of_u[own] - root @ point.deviations[own]
        return np.mean(found**2, axis=1), (root @ point.mean[own, 0]) ** 2

    def errors(self, point: Point, name: str) -> tuple[Floats, Floats]:
        """The same of the rows' errors, which have the variance of that name."""
        values = {name: each[0] for name, each in self.values(point.free[None])[0].items()}
        wider = values | {name: values[name] * (1 + _DIFFERENCE)}
        heights, others = (point.rows.heights(self.target, each) for each in (values, wider))
        shares = 1 - point.rows.curvature * point.rows.variance
        return shares, shares + 2 * point.rows.mean_of(heights, (others - heights) / _DIFFERENCE)

    def values(self, free: Floats) -> tuple[dict[str, Floats], Floats]:
        """Of points of shape (count, q): all parameters, and the log prior."""
        covariances = [each.covariance for each in self.target.processes]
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
        target, q = self.target, len(free)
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
        for j, (name, other) in enumerate(zip(self.names, moved, strict=True)):
            if any(name in names for names in self._terms.names):
                scores[j] = normal.score(name, other, slopes, u, whitened) / _DIFFERENCE
            else:
                rises = (rows.heights(target, other) - heights) / _DIFFERENCE
                scores[j, 0], scores[j, 1:] = rows.score(heights, rises, pulls)
        centre = scores[:, 1:].mean(axis=1)
        gradient = scores[:, 0] - centre + (log_prior[1:] - log_prior[0]) / _DIFFERENCE
        gradient += self._offset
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
        target, normal = self.target, Normal(self._terms, values)
        rows = last.rows if last else Parabolas.first(target, values)
        mean = last.mean if last else np.zeros((normal.size + len(target.design), 1))
        imitation = last.normal.imitation if last else None
        alike = last is not None and last.deviations.shape[1] == self._of_u.shape[1]
        deviations = last.deviations if last and alike else None
        rows = rows.refitted(target, values) if last else rows
        for turn in range(_MOST_REFITS):
            normal.prepare(rows.curvature, imitation, 60 * TOLERANCE)
            imitation, before = normal.imitation, rows.mean
            rows, mean = self._centered(normal, values, rows, mean)
            noise = np.sqrt(normal.curvature) * self._of_rows
            pulls = np.vstack([normal.root.T @ self._of_u, self._of_beta]) - normal.pull(noise)
            deviations = normal.solve(pulls, deviations, TOLERANCE)
            errors = normal.eta(deviations)
            left = np.mean((self._of_rows + np.sqrt(normal.curvature) * errors) ** 2, axis=1)
            rows = rows._replace(others=(np.mean(errors**2, axis=1) + 1e-300) / (left + 1e-12))
            change = np.mean((rows.mean - before) ** 2 / rows.variance) ** 0.5
            if target.family.quadratic or (turn and change < _SETTLED) or turn == _MOST_REFITS - 1:
                break
            rows = rows.refitted(target, values)
        assert deviations is not None
        return normal, rows, mean, deviations

    def _centered(
        self, normal: Normal, values: Values, rows: Parabolas, mean: Floats
    ) -> tuple[Parabolas, Floats]:
        """Refits that move only the mean, each of which costs a solve for one column."""
        shift = np.r_[np.zeros(normal.size), self.target.beta_shift][:, None]
        for turn in range(1 if self.target.family.quadratic else _MOST_REFITS):
            rows = rows.refitted(self.target, values) if turn else rows
            before, normal.curvature = rows.mean, rows.curvature[:, None]
            pull = normal.pull(
                rows.moved_to(normal.eta(mean)[:, 0]).slope[:, None]
            ) - normal.prior_times(mean)
            mean = mean + normal.solve(
                pull + shift, None, TOLERANCE if self.target.family.quadratic else 0.03
            )
            rows = rows.moved_to(normal.eta(mean)[:, 0])
            if np.mean((rows.mean - before) ** 2 / rows.variance) < (_SETTLED / 4) ** 2:
                break
        return rows, mean

    def first(self, start: Values) -> Point:
        with jax.enable_x64(True):
            free = np.clip(_packed(*_flattened(self._unbounded), dict(start)), -30, 30)
        return self.at(np.asarray(free), None)

    def sharpened(self, mode: Point, curvature: Floats) -> tuple[Point, Floats]:
        """The probes' error is nearly the same all about the mode, so more of them measure it once.

        It is large for presence, whose parabolas seem to know far more than the data do.
        """
        ratio = np.linalg.eigvals(np.linalg.solve(curvature, mode.information)).real.max(initial=0)
        count = min(int(ratio / _PRECISE**2), self._most_probes)
        if count < 2 * self._of_u.shape[1]:
            return mode, curvature
        gradient = Search(self.target, self._seed, count).at(mode.free, mode).gradient
        self._offset = self._offset + gradient - mode.gradient
        return self.mode(mode._replace(gradient=gradient), curvature)

    def mode(self, point: Point, curvature: Floats | None = None) -> tuple[Point, Floats]:
        """By Fisher scoring, and near the end by BFGS. Also returns the curvature."""
        curvature, reach = self._scoring(point) if curvature is None else curvature, LONGEST_STEP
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
        return point.information + np.diag(diagonal + WIDEST_SD**-2)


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
