"""The normal that is nearest to w's posterior at one position, on the host."""

from functools import partial

import jax
import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, cg, splu

from cnngp_jax._approximation.interpolation import CannotFactor
from cnngp_jax._sampling.guide import Correction, Imitation, Normal
from cnngp_jax._sampling.joint.elimination import Triangle, incomplete, lumped
from cnngp_jax._sampling.joint.frame import mean_derivatives
from cnngp_jax._sampling.joint.layered import OWN_VARIANCES
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Floats, Ints
from cnngp_jax._xla import host_jit

_PROBES = 24
_SMOOTHEST = 3  # steps of beta that move with theta: enough for a plane
_MOST_YEARLY = 40  # and with time, enough for a mean of each survey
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
        if not np.isfinite(precision + np.log(self.prior.diagonal**2)).all():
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

    def solve_twice(self, vectors: Floats) -> Floats:
        """With U'U."""
        return self.solve(self.solve(vectors, True))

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


class NearestNormal:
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
        family, y = self._target.family, np.asarray(self._target.response)
        curvature = np.maximum(curvature, family.least_curvature(y, predictor, sd, slope))
        return self.to_rows.T @ slope - self._root.T @ (self._root @ w), curvature

    def factor(self, curvature: Floats, well: bool = False) -> None:
        for process in self.processes:
            process.factor(process.to_rows.power(2).T @ curvature, well)

    def corrections(self, curvature: Floats) -> tuple[Correction, ...]:
        if self._target.is_coupled:
            return ()
        self.factor(curvature, well=True)
        return tuple(process.correction for process in self.processes)

    def _row_variance(self) -> Floats:
        return np.sum([each.row_variance() for each in self.processes], axis=0)

    def _n_steps(self) -> int:
        return _SMOOTHEST * len(self._target.family_priors)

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

    def _precondition(self, vector: Floats) -> Floats:
        parts = np.split(vector, self.edges)
        return np.concatenate(list(map(_Process.solve_twice, self.processes, parts)))

    def solve(self, curvature: Floats, vector: Floats, tolerance: float) -> Floats:
        def times(v: Floats) -> Floats:
            return self._root.T @ (self._root @ v) + self.to_rows.T @ (
                curvature * (self.to_rows @ v)
            )

        matrix, inverse = (
            LinearOperator(self._root.shape, f, dtype=float) for f in (times, self._precondition)
        )
        return cg(matrix, vector, rtol=tolerance, maxiter=50 * len(self.processes) ** 2, M=inverse)[
            0
        ]


class LayeredNormal(NearestNormal):
    """With a space-time process, which gives way to the others as in `LayeredRoot`."""

    def factor(self, curvature: Floats, well: bool = False) -> None:
        *lasting, passing = self.processes
        passing.factor(data := passing.to_rows.T @ curvature, well)
        of_prior = passing.root.power(2).sum(axis=0)
        left = curvature * (passing.to_rows @ (of_prior / (of_prior + OWN_VARIANCES * data)))
        for process in lasting:
            process.factor(process.to_rows.power(2).T @ left, False)
        self._lasting_rows = self.to_rows[:, : self.edges[-1]]
        self._ties = passing.to_rows.T @ sparse.diags_array(curvature) @ self._lasting_rows

    def corrections(self, curvature: Floats) -> tuple[Correction, ...]:
        self.factor(curvature, well=True)
        return (self.processes[-1].correction,)

    def _n_steps(self) -> int:
        return _MOST_YEARLY

    def _fields_along(self, steps: Floats, curvature: Floats, known: Imitation | None) -> Floats:
        """There are many steps, and an error in their fields counts only in the second order."""
        if known is None:
            return super()._fields_along(steps, curvature, known)
        return steps @ np.hstack(known.fields)

    def _precondition(self, vector: Floats) -> Floats:
        own = self.processes[-1].solve_twice(vector[self.edges[-1] :])
        parts = np.split(vector[: self.edges[-1]] - self._ties.T @ own, self.edges[:-1])
        lasting = np.concatenate(list(map(_Process.solve_twice, self.processes, parts)))
        return np.r_[lasting, own - self.processes[-1].solve_twice(self._ties @ lasting)]

    def _row_variance(self) -> Floats:
        (*lasting, passing), rng = self.processes, np.random.default_rng(1)
        draws = np.vstack([each.solve(rng.standard_normal((each.n, _PROBES))) for each in lasting])
        absorbed = passing.to_rows @ passing.solve_twice(self._ties @ draws)
        return passing.row_variance() + np.mean(
            (self._lasting_rows @ draws - absorbed) ** 2, axis=1
        )


_compiled_derivatives = host_jit(mean_derivatives)


def _derivatives(
    rows: Target, typical: Position, mean: Floats, sd: Floats
) -> tuple[Floats, Floats]:
    with jax.enable_x64(True):
        slope, curvature = _compiled_derivatives(rows, typical, mean, sd)
    return np.asarray(slope), np.asarray(curvature)
