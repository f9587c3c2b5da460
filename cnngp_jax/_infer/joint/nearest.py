"""The normal that is nearest to w's posterior at one position, on the host.

It minimises the KL from the posterior: its mean zeroes the gradient averaged over each row's eta,
and its precision is A'A plus the averaged curvature. Newton's steps solve by conjugate gradients,
with U as the preconditioner.
"""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, cg

from cnngp_jax._gp.host import sparse_root
from cnngp_jax._gp.interpolation import CannotFactor
from cnngp_jax._infer.joint.elimination import incomplete, lumped
from cnngp_jax._infer.joint.guide import Correction, Imitation, Normal
from cnngp_jax._infer.joint.pattern import Pattern, diagonal_of
from cnngp_jax._infer.target import Position, Target
from cnngp_jax._model.parameters import Values
from cnngp_jax._runtime.types import Floats
from cnngp_jax._runtime.xla import host_jit

PROBES = 24  # draws, from which each row's variance is estimated
_SMOOTHEST = 3  # steps of beta that move with theta: enough for a plane
_LONGEST_STEP = 2.0  # of a linear predictor, on a link's scale


class HostProcess:
    """At typical values."""

    def __init__(self, target: Target, values: Values, k: int, pattern: Pattern) -> None:
        process, rows = target.processes[k], len(target.response)
        self._pattern, self.n = pattern, len(pattern.neighbors)
        self.prior = pattern.prior(values)
        self.root = sparse_root(pattern.neighbors, *self.prior)
        slot = np.arange(rows) if process.sites.slot is None else np.asarray(process.sites.slot)
        z = np.ones(rows) * np.asarray(target.weights(process, values))
        self.to_rows = sparse.csr_array((z, slot, np.arange(rows + 1)), (rows, self.n))

    def factor(self, precision: Floats, well: bool, shield: Sequence[Floats] = ()) -> None:
        """Set U, and its `correction` if that is to be done `well`."""
        if not np.isfinite(precision + np.log(self.prior.diagonal**2)).all():
            raise CannotFactor(
                "The posterior of w cannot be approximated where the chains stand. Check the "
                "kernel, the priors and any offset."
            )
        given = (self._pattern.neighbors, self._pattern.levels, self.prior, precision)
        rough = self.posterior = lumped(*given, *shield)
        if well:
            with np.errstate(all="ignore"):
                fine = incomplete(*given)
            # It breaks down where neighbours' variances lie far apart, and its weights then soar.
            if np.abs(fine.weights - rough.weights).max() < 1 + np.abs(self.prior.weights).max():
                self.posterior = fine
        share = (self.prior.diagonal / rough.diagonal) ** 2
        self.correction = Correction(
            self.posterior.weights - rough.weights,
            np.log(self.posterior.diagonal / rough.diagonal),
            share * (1 - share),
        )
        self.solve = self._pattern.solver(self.posterior)

    def solve_twice(self, vectors: Floats) -> Floats:
        """With U'U."""
        return self.solve(self.solve(vectors, True))

    def row_variance(self) -> Floats:
        """From a few draws, in which each site's own noise is integrated out."""
        noise = np.random.default_rng(0).standard_normal((self.n, PROBES))
        inherited = self.solve(noise) - noise / self.posterior.diagonal[:, None]
        return self.to_rows.power(2) @ (self.posterior.diagonal**-2 + np.mean(inherited**2, axis=1))


class NearestNormal:
    """Of all the processes together, at one position."""

    def __init__(self, target: Target, position: Position, patterns: list[Pattern]) -> None:
        self.processes = [
            HostProcess(target, position.values, *each) for each in enumerate(patterns)
        ]
        self._target, self._beta, self._values = target, position.beta, position.values
        self.edges = np.cumsum([process.n for process in self.processes])[:-1]
        self.to_rows = sparse.hstack([each.to_rows for each in self.processes], format="csr")
        self._root = diagonal_of([each.root for each in self.processes])
        self._trend, self._exact = (
            np.asarray(position.beta @ target.design),
            target.family.quadratic,
        )
        self._reach = _LONGEST_STEP * (
            max(sigmas(target, position)) if target.family.additive else 1
        )
        rows = target._replace(processes=(), parameters={}, guide=None, reference=None, passes=None)
        self.derivatives = partial(
            _derivatives,
            rows,
            {n: np.asarray(position.values[n], float) for n in target.responses.names},
        )

    def nearest(self, w: Floats, sd: Floats, rounds: int, steps: int) -> tuple[Floats, Floats]:
        """Alternate between the mean, by so many of Newton's steps, and each row's sd."""
        for _ in range(1 if self._exact else rounds):
            self.factor(self.derivatives(self._trend + self.to_rows @ w, sd)[1])
            if not self._exact:
                sd = (sd + 2 * np.sqrt(self._row_variance())) / 3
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
        family, y = self._target.family, np.asarray(self._target.response - self._target.offset)
        curvature = np.maximum(curvature, family.least_curvature(y, predictor, sd, slope))
        return self.to_rows.T @ slope - self._root.T @ (self._root @ w), curvature

    def factor(self, curvature: Floats, well: bool = False) -> None:
        for process in self.processes:
            process.factor(process.to_rows.power(2).T @ curvature, well)

    def corrections(self, curvature: Floats) -> tuple[Correction, ...]:
        if len(self.processes) > 1:
            return ()
        self.factor(curvature, well=True)
        return tuple(process.correction for process in self.processes)

    def _row_variance(self) -> Floats:
        return np.sum([each.row_variance() for each in self.processes], axis=0)

    def _n_steps(self) -> int:
        return _SMOOTHEST * int(self._target.responses.shared[0])

    def imitation(self, w: Floats, sd: Floats) -> Imitation:
        design, prior = np.asarray(self._target.design), self._target.beta_precision
        curvature = self.derivatives(self._trend + self.to_rows @ w, sd)[1]
        fields, left, _ = self._along(np.eye(len(design)), w, sd)
        alone = (curvature * design) @ design.T + prior
        ridge = (1e-12 * np.trace(alone) + 1e-300) * np.eye(len(design))
        steps = eigh(left + ridge, alone + ridge)[1].T[: self._n_steps()]
        reading = np.linalg.solve(steps @ (left + ridge) @ steps.T, steps @ (left + ridge))
        return Imitation(tuple(np.split(fields, self.edges, axis=1)), steps, reading)

    def normal(self, w: Floats, sd: Floats, imitation: Imitation) -> Normal:
        steps = np.asarray(imitation.smoothest)
        _, precision, pull = self._along(steps, w, sd, imitation)
        precision += 1e-12 * np.eye(len(steps))
        trend = np.linalg.solve(precision, pull), -np.log(np.diag(precision)) / 2
        predictor = self._trend + self.to_rows @ w
        return Normal(tuple(np.split(w, self.edges)), predictor, np.log(sd), *trend)

    def _along(
        self, steps: Floats, w: Floats, sd: Floats, known: Imitation | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """How w gives way to steps of beta, and the precision and gradient along them."""
        design, prior = steps @ self._target.design, steps @ self._target.beta_precision
        slope, curvature = self.derivatives(self._trend + self.to_rows @ w, sd)
        matrix = self._fields_along(steps, curvature, known)
        whitened, within = matrix @ self._root.T, design - matrix @ self.to_rows.T
        precision = whitened @ whitened.T + (curvature * within) @ within.T + prior @ steps.T
        pull = steps @ self._target.beta_shift - prior @ self._beta
        return matrix, precision, pull + whitened @ (self._root @ w) + within @ slope

    def _fields_along(self, steps: Floats, curvature: Floats, known: Imitation | None) -> Floats:
        pulls = (self.to_rows.T @ (curvature * x) for x in steps @ self._target.design)
        fields = [self.solve(curvature, pull, 1e-4) for pull in pulls]
        return np.reshape(fields, (len(steps), self.to_rows.shape[1]))

    def precondition(self, vector: Floats) -> Floats:
        parts = np.split(vector, self.edges)
        return np.concatenate(list(map(HostProcess.solve_twice, self.processes, parts)))

    def solve(self, curvature: Floats, vector: Floats, tolerance: float) -> Floats:
        def times(v: Floats) -> Floats:
            return self._root.T @ (self._root @ v) + self.to_rows.T @ (
                curvature * (self.to_rows @ v)
            )

        matrix, inverse = (
            LinearOperator(self._root.shape, f, dtype=float) for f in (times, self.precondition)
        )
        return cg(matrix, vector, rtol=tolerance, maxiter=50 * len(self.processes) ** 2, M=inverse)[
            0
        ]


def sigmas(target: Target, position: Position) -> list[float]:
    return [float(position.values[each.covariance.variance]) ** 0.5 for each in target.processes]


_compiled_derivatives = host_jit(Target.mean_derivatives)


def _derivatives(rows: Target, values: Values, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    with jax.enable_x64(True):
        slope, curvature = _compiled_derivatives(rows, values, mean, sd)
    return np.asarray(slope), np.asarray(curvature)
