"""Make the `Guide`, on the host: the normal that is nearest to w's posterior at typical values."""

from contextlib import suppress
from functools import partial

import jax
import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, cg, splu

from cnngp_jax._approximation.interpolation import CannotFactor
from cnngp_jax._sampling.guide import Correction, Guide, Imitation, Mixture, Normal
from cnngp_jax._sampling.joint.elimination import Triangle, find_levels, incomplete, lumped
from cnngp_jax._sampling.joint.frame import bumps, mean_derivatives
from cnngp_jax._sampling.joint.free import at_free, to_free
from cnngp_jax._sampling.joint.skew import skewed, straightened
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array, Floats, Ints
from cnngp_jax._xla import host_jit

_PROBES = 24
_SMOOTHEST = 3  # steps of beta that move with theta: enough for a plane
# With more sites than this, theta's posterior seldom has parts that lie far off.
_FAR_KNOTS, _MOST_FOR_FAR_KNOTS = 4, 4000
_LONGEST_STEP = 2.0  # of a linear predictor, on a link's scale


class _Process:
    """At typical values."""

    def __init__(self, target: Target, typical: Position, k: int, levels: list[Ints]) -> None:
        process, rows = target.processes[k], len(target.response)
        self.neighbors, self._sequence = map(np.asarray, process.sites[:2])
        self.levels, self.n = levels, len(self.neighbors)
        self.prior = Triangle(*process.host_factors(typical.theta[k], typical.sigma_sq[k]))
        self.root = self._matrix(self.prior)
        slot = np.arange(rows) if process.sites.slot is None else np.asarray(process.sites.slot)
        z = np.ones(rows) if process.covariate is None else np.asarray(process.covariate)
        if several := target.coregionalization:
            z = np.asarray(typical.loadings)[np.asarray(several.response_of_row), k]
        self.to_rows = sparse.csr_array((z, slot, np.arange(rows + 1)), (rows, self.n))

    def factor(self, precision: Floats, well: bool) -> None:
        """Set U, and its `correction` if that is to be done `well`."""
        if not np.isfinite(precision + self.prior.diagonal).all():
            raise CannotFactor(
                "The posterior of w cannot be approximated where the chains stand. Check the "
                "kernel, the priors and any offset."
            )
        given = (self.neighbors, self.levels, self.prior, precision)
        rough = self.posterior = lumped(*given)
        if well:
            self.posterior = incomplete(*given)
        share = (self.prior.diagonal / rough.diagonal) ** 2
        self.correction = Correction(
            self.posterior.weights - rough.weights,
            np.log(self.posterior.diagonal / rough.diagonal),
            share * (1 - share),
        )
        ordered = self._matrix(self.posterior)[self._sequence][:, self._sequence]
        self._solver = splu(ordered.tocsc(), "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)

    def solve(self, vectors: Floats, transposed: bool = False) -> Floats:
        result = np.empty_like(vectors)
        result[self._sequence] = self._solver.solve(vectors[self._sequence], "NT"[transposed])
        return result

    def row_variance(self) -> Floats:
        """From a few draws, in which each site's own noise is integrated out."""
        noise = np.random.default_rng(0).standard_normal((self.n, _PROBES))
        inherited = self.solve(noise) - noise / self.posterior.diagonal[:, None]
        return self.to_rows.power(2) @ (self.posterior.diagonal**-2 + np.mean(inherited**2, axis=1))

    def _matrix(self, triangle: Triangle) -> sparse.csr_array:
        n, m = self.neighbors.shape
        pattern = (triangle.weights.ravel(), self.neighbors.ravel(), np.arange(0, n * m + 1, m))
        unit = sparse.eye_array(n) - sparse.csr_array(pattern, (n, n))
        return sparse.csr_array(sparse.diags_array(triangle.diagonal) @ unit)


class _Posterior:
    """Of all the processes together, at one position."""

    def __init__(self, target: Target, position: Position, levels: list[list[Ints]]) -> None:
        self.processes = [_Process(target, position, k, own) for k, own in enumerate(levels)]
        self._target, self._beta = target, position.beta
        self.edges = np.cumsum([process.n for process in self.processes])[:-1]
        self.to_rows = sparse.hstack([each.to_rows for each in self.processes], format="csr")
        self._root = sparse.block_diag([each.root for each in self.processes], format="csr")
        self._trend, self._exact = (
            np.asarray(position.beta @ target.design),
            target.family.quadratic,
        )
        self._reach = _LONGEST_STEP * (1 if target.family.link else np.sqrt(max(position.sigma_sq)))
        rows = target._replace(processes=(), guide=None, reference=None)
        self.derivatives = partial(
            _derivatives, rows, position._replace(w=(), scalars=(), effects=())
        )

    def nearest(self, w: Floats, sd: Floats, rounds: int, steps: int) -> tuple[Floats, Floats]:
        """Alternate between the mean, by so many of Newton's steps, and each row's sd."""
        for _ in range(1 if self._exact else rounds):
            self.factor(self.derivatives(self._trend + self.to_rows @ w, sd)[1])
            if not self._exact:
                sd = (sd + 2 * np.sqrt(sum(each.row_variance() for each in self.processes))) / 3
            for _ in range(steps):
                w, gain = self._newton(w, sd)
                if self._exact or gain < 1:
                    break
        return w, sd

    def _newton(self, w: Floats, sd: Floats) -> tuple[Floats, float]:
        """The next w, and about twice the gain in log density that a whole step promised."""
        pull, curvature = self._pull(w, sd)
        step = self.solve(curvature, pull, 1e-5 if self._exact else 0.03)
        gain = float(step @ pull)
        if not self._exact:
            step /= max(1, np.abs(self.to_rows @ step).max() / self._reach)
            # Under heavy tails whole steps can overshoot to and fro for ever.
            here, beyond = float(step @ pull), float(step @ self._pull(w + step, sd)[0])
            step *= max(0.1, here / (here - beyond)) if beyond < 0 < here else 1
        return w + step, gain

    def _pull(self, w: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The gradient in w, and each row's curvature."""
        slope, curvature = self.derivatives(predictor := self._trend + self.to_rows @ w, sd)
        family, y = self._target.family, np.asarray(self._target.response)
        curvature = np.maximum(curvature, family.least_curvature(y, predictor, sd, slope))
        return self.to_rows.T @ slope - self._root.T @ (self._root @ w), curvature

    def factor(self, curvature: Floats, well: bool = False) -> None:
        for process in self.processes:
            process.factor(process.to_rows.power(2).T @ curvature, well)

    def imitation(self, w: Floats, sd: Floats) -> Imitation:
        design, prior = np.asarray(self._target.design), self._target.beta_precision
        curvature = self.derivatives(self._trend + self.to_rows @ w, sd)[1]
        fields, left, _ = self._along(np.eye(len(design)), w, sd)
        alone = (curvature * design) @ design.T + prior
        ridge = (1e-12 * np.trace(alone) + 1e-300) * np.eye(len(design))
        steps = eigh(left + ridge, alone + ridge)[1].T[
            : _SMOOTHEST * len(self._target.family_priors)
        ]
        reading = np.linalg.solve(steps @ (left + ridge) @ steps.T, steps @ (left + ridge))
        return Imitation(tuple(np.split(fields, self.edges, axis=1)), steps, reading)

    def normal(self, w: Floats, sd: Floats, steps: Floats) -> Normal:
        _, precision, pull = self._along(steps, w, sd)
        precision += 1e-12 * np.eye(len(steps))
        trend = np.linalg.solve(precision, pull), -np.log(np.diag(precision)) / 2
        predictor = self._trend + self.to_rows @ w
        return Normal(tuple(np.split(w, self.edges)), predictor, np.log(sd), *trend)

    def _along(self, steps: Floats, w: Floats, sd: Floats) -> tuple[Floats, Floats, Floats]:
        """How w gives way to steps of beta, and the precision and gradient along them."""
        design, prior = steps @ self._target.design, steps @ self._target.beta_precision
        slope, curvature = self.derivatives(self._trend + self.to_rows @ w, sd)
        fields = [self.solve(curvature, self.to_rows.T @ (curvature * x), 1e-4) for x in design]
        matrix = np.reshape(fields, (len(steps), len(w)))
        whitened, within = matrix @ self._root.T, design - matrix @ self.to_rows.T
        precision = whitened @ whitened.T + (curvature * within) @ within.T + prior @ steps.T
        pull = steps @ self._target.beta_shift - prior @ self._beta
        return matrix, precision, pull + whitened @ (self._root @ w) + within @ slope

    def solve(self, curvature: Floats, vector: Floats, tolerance: float) -> Floats:
        def times(v: Floats) -> Floats:
            return self._root.T @ (self._root @ v) + self.to_rows.T @ (
                curvature * (self.to_rows @ v)
            )

        def precondition(v: Floats) -> Floats:
            parts = zip(self.processes, np.split(v, self.edges), strict=True)
            return np.concatenate([each.solve(each.solve(part, True)) for each, part in parts])

        matrix, inverse = (
            LinearOperator(self._root.shape, f, dtype=float) for f in (times, precondition)
        )
        return cg(matrix, vector, rtol=tolerance, maxiter=50 * len(self.processes) ** 2, M=inverse)[
            0
        ]


def make_guide(target: Target, typical: Position, mixture: Mixture, drifting: bool) -> Guide:
    """The search starts at `typical.w`. `drifting` is worth its cost once the mixture is good."""
    levels = [find_levels(np.asarray(process.sites.neighbors)) for process in target.processes]
    posterior, free = _Posterior(target, typical, levels), to_free(target, typical, np)
    sd = np.full(len(target.response), 0.1 * np.sqrt(min(typical.sigma_sq)))
    found = posterior.nearest(np.concatenate(typical.w), sd, rounds=3, steps=10)
    found = posterior.nearest(*found, rounds=3, steps=2) if drifting else found
    imitation = posterior.imitation(*found)
    normal = posterior.normal(*found, steps := np.asarray(imitation.smoothest))
    point = straightened(mixture.skew, free, np)
    knots = _knots(mixture, point, _FAR_KNOTS * (target.n_latent <= _MOST_FOR_FAR_KNOTS))
    drift = jax.tree.map(lambda leaf: np.zeros((len(knots), *leaf.shape)), normal)
    if drifting:
        for j, step in enumerate(knots[1:] @ np.asarray(mixture.root).T, 1):
            with jax.enable_x64(True):
                knot = skewed(mixture.skew, point + step, np)
                moved = jax.device_get(at_free(target, typical._replace(w=()), knot))
            with suppress(CannotFactor):
                other = _Posterior(target, moved, levels)
                there = other.normal(*other.nearest(*found, rounds=3, steps=2), steps)
                if target.coregionalization is not None:
                    back = np.linalg.solve(typical.loadings, moved.loadings)
                    there = there._replace(w=tuple(back @ np.stack(there.w)))
                for changes, new, old in zip(
                    *map(jax.tree.leaves, (drift, there, normal)), strict=True
                ):
                    changes[j] = new - old
        heights = bumps(knots, knots[:, None], np) + 1e-7 * np.eye(len(knots))
        drift = jax.tree.map(partial(np.matmul, np.linalg.inv(heights)), drift)
    curvature = posterior.derivatives(np.asarray(normal.predictor), np.exp(normal.log_sd))[1]
    corrections: tuple[Correction, ...] = ()
    if not target.is_coupled:
        posterior.factor(curvature, well=True)
        corrections = tuple(process.correction for process in posterior.processes)
    return Guide(
        typical.beta, free, normal, knots, drift, imitation, corrections, mixture, np.array(1)
    )


def _knots(mixture: Mixture, point: Array, far: int) -> Floats:
    """The guide's own point, a step along each axis, and the centres that are farthest off."""
    knots = np.eye(len(point) + 1, len(point), -1)
    centers = np.linalg.solve(mixture.root, np.transpose(mixture.centers - point)).T
    for _ in range(far):
        gaps = np.sum((centers[:, None] - knots) ** 2, axis=2).min(axis=1)
        knots = np.vstack([knots, centers[gaps.argmax()]])
    return knots


_compiled_derivatives = host_jit(mean_derivatives)


def _derivatives(
    rows: Target, typical: Position, mean: Floats, sd: Floats
) -> tuple[Floats, Floats]:
    with jax.enable_x64(True):
        slope, curvature = _compiled_derivatives(rows, typical, mean, sd)
    return np.asarray(slope), np.asarray(curvature)
