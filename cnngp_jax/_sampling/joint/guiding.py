"""Make the `Guide`, on the host: the normal that is nearest to w's posterior at typical values."""

from contextlib import suppress
from functools import partial

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from cnngp_jax._approximation.anchored import CannotFactor
from cnngp_jax._approximation.host import host_site_conditionals
from cnngp_jax._sampling.guide import Correction, Guide, Mixture, Normal
from cnngp_jax._sampling.joint.elimination import Triangle, find_levels, incomplete, lumped
from cnngp_jax._sampling.joint.frame import mean_derivatives
from cnngp_jax._sampling.joint.free import at_free, to_free
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Floats, Ints
from cnngp_jax._xla import host_jit

_PROBES = 24
_LONGEST_STEP = 2.0  # of a linear predictor, on a link's scale


class _Process:
    """At typical values."""

    def __init__(self, target: Target, typical: Position, k: int, levels: list[Ints]) -> None:
        process, rows = target.processes[k], len(target.response)
        self.neighbors, self._sequence = map(np.asarray, process.sites[:2])
        self.levels, self.n = levels, len(self.neighbors)
        kernel = process.covariance.host_kernel_at(typical.theta[k])
        weights, log_sd = host_site_conditionals(process.sharing, kernel)
        self.prior = Triangle(weights, np.exp(-log_sd) / np.sqrt(typical.sigma_sq[k]))
        self.root = self._matrix(self.prior)
        slot = np.arange(rows) if process.sites.slot is None else np.asarray(process.sites.slot)
        z = np.ones(rows) if process.covariate is None else np.asarray(process.covariate)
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
        self.edges = np.cumsum([process.n for process in self.processes])[:-1]
        self.to_rows = sparse.hstack([each.to_rows for each in self.processes], format="csr")
        self._root = sparse.block_diag([each.root for each in self.processes], format="csr")
        self._trend, self._exact = (
            np.asarray(position.beta @ target.design),
            target.family.quadratic,
        )
        self._reach = _LONGEST_STEP * (1 if target.family.link else np.sqrt(max(position.sigma_sq)))
        rows = target._replace(processes=(), guide=None, reference=None)
        self.derivatives = partial(_derivatives, rows, position._replace(w=()))

    def nearest_normal(self, w: Floats, sd: Floats, rounds: int, steps: int) -> Normal:
        """Alternate between the mean, by so many of Newton's steps, and the variances."""
        for _ in range(1 if self._exact else rounds):
            slope, curvature = self.derivatives(self._trend + self.to_rows @ w, sd)
            self.factor(curvature)
            if not self._exact:
                sd = (sd + 2 * np.sqrt(sum(each.row_variance() for each in self.processes))) / 3
            for _ in range(steps):
                slope, curvature = self.derivatives(self._trend + self.to_rows @ w, sd)
                pull = self.to_rows.T @ slope - self._root.T @ (self._root @ w)
                step = self.solve(curvature, pull, 1e-5 if self._exact else 0.03)
                excess = 0 if self._exact else np.abs(self.to_rows @ step).max() / self._reach
                w = w + step / max(1, excess)
                if self._exact or step @ pull < 1:
                    break
        return Normal(tuple(np.split(w, self.edges)), self._trend + self.to_rows @ w, np.log(sd))

    def factor(self, curvature: Floats) -> None:
        for process in self.processes:
            process.factor(process.to_rows.power(2).T @ curvature, well=False)

    def corrections(self, curvature: Floats) -> tuple[Correction, ...]:
        """Each process leaves the earlier ones less of the data, as in `posterior_root`."""
        left = [each.to_rows.power(2).T @ curvature for each in self.processes]
        for k, process in reversed(list(enumerate(self.processes))):
            process.factor(np.maximum(left[k], 0), well=True)
            for j, other in enumerate(self.processes[:k]):
                if other.n == process.n:
                    shared = process.to_rows.T @ (curvature * other.to_rows.data)
                    left[j] -= (shared / process.posterior.diagonal) ** 2
        return tuple(process.correction for process in self.processes)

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
        return cg(matrix, vector, rtol=tolerance, maxiter=50, M=inverse)[0]


def make_guide(
    target: Target, typical: Position, mixture: Mixture, cycles: int, drifting: bool
) -> Guide:
    """The search starts at `typical.w`. `drifting` is worth its cost once the mixture is good."""
    levels = [find_levels(np.asarray(process.sites.neighbors)) for process in target.processes]
    posterior, free = _Posterior(target, typical, levels), to_free(target, typical, np)
    sd = np.full(len(target.response), 0.1 * np.sqrt(min(typical.sigma_sq)))
    normal = posterior.nearest_normal(np.concatenate(typical.w), sd, rounds=3, steps=10)
    drift = jax.tree.map(lambda leaf: np.zeros((len(free), *leaf.shape)), normal)
    if drifting:
        start = (np.concatenate(normal.w), np.exp(normal.log_sd), 3, 2)
        normal = posterior.nearest_normal(*start)
        for j, column in enumerate(np.asarray(mixture.root).T):
            with jax.enable_x64(True):
                moved = jax.device_get(at_free(target, typical._replace(w=()), free + column))
            with suppress(CannotFactor):
                there = _Posterior(target, moved, levels).nearest_normal(*start)
                for slopes, new, old in zip(
                    *map(jax.tree.leaves, (drift, there, normal)), strict=True
                ):
                    slopes[j] = new - old
    curvature = posterior.derivatives(np.asarray(normal.predictor), np.exp(normal.log_sd))[1]
    pulls = (posterior.to_rows.T @ (curvature * column) for column in target.design)
    imitation = np.reshape(
        [posterior.solve(curvature, pull, 1e-3) for pull in pulls],
        (len(target.design), target.n_latent),
    )
    by_process = tuple(np.split(imitation, posterior.edges, axis=1))
    corrections = posterior.corrections(curvature)
    return Guide(
        typical.beta, free, normal, drift, by_process, corrections, mixture, np.array(cycles)
    )


_compiled_derivatives = host_jit(mean_derivatives)


def _derivatives(
    rows: Target, typical: Position, mean: Floats, sd: Floats
) -> tuple[Floats, Floats]:
    with jax.enable_x64(True):
        slope, curvature = _compiled_derivatives(rows, typical, mean, sd)
    return np.asarray(slope), np.asarray(curvature)
