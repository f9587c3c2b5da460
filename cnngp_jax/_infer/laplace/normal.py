"""The normal posterior of beta and of all the terms' u, given the parameters and the parabolas.

With eta = X beta + Z u and A u standard normal, u's precision is H = A'A + Z'DZ, beside beta's.
D holds the curvatures. Nothing large is factored: all is by conjugate gradients on many columns at
once, with the joint moves' U as the preconditioner. Arrays of u have the shape (values, columns).
"""

from collections.abc import Callable
from functools import partial
from operator import call
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from cnngp_jax._gp.host import sparse_root
from cnngp_jax._gp.interpolation import CannotFactor
from cnngp_jax._infer.components.blocks import Blocks
from cnngp_jax._infer.joint.pattern import Pattern, diagonal_of
from cnngp_jax._infer.latent import LatentSampler
from cnngp_jax._infer.target import Position, Target
from cnngp_jax._model.parameters import Values
from cnngp_jax._model.terms.base import TermRows, incidence
from cnngp_jax._runtime.types import Floats

# With no more values of u, H is cheap to factor, and is then its own preconditioner.
_FACTORED = 1500
_MOST_STEPS = 400
# For SuperLU: a symmetric matrix needs no pivoting.
_SYMMETRIC: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}


class Block(NamedTuple):
    """One term's part of A and of Z."""

    root: sparse.csr_array
    to_rows: sparse.csr_array


class Terms:
    """The blocks at any values of the parameters: the fields, and then any `Effects`."""

    def __init__(self, target: Target) -> None:
        self.target, self.layout = target, LatentSampler.of(target).layout
        self.effects = [each for each in target.components if isinstance(each, Blocks)]
        self.names = [
            {*(name + each.covariance.label for name in each.covariance.parameters), *each.loadings}
            for each in target.processes
        ] + [set(each.spread.names) for each in self.effects]
        self.patterns = list(map(Pattern, target.processes))

    def block(self, k: int, values: Values) -> Block:
        target, rows = self.target, len(self.target.response)
        if k >= len(target.processes):
            own = self.effects[k - len(target.processes)]
            count, whitener = own.imitation.shape[1], np.tril(own.spread.whitener(values))
            root = sparse.kron(sparse.eye_array(count), whitener, format="csr")
            level_rows = TermRows(np.asarray(own.level, int), np.asarray(own.weight))
            return Block(root, incidence(level_rows, count))
        process, prior = target.processes[k], self.patterns[k].prior(values)
        if not np.isfinite(prior.diagonal).all():
            raise CannotFactor("Some neighbourhoods cannot be factored.")
        root = sparse_root(process.sites.neighbors, *prior)
        slot = (
            np.arange(rows) if process.sites.slot is None else np.asarray(process.sites.slot, int)
        )
        weights = np.ones((rows, 1)) * np.reshape(target.weights(process, values), (-1, 1))
        return Block(root, incidence(TermRows(slot, weights), root.shape[0]))


class Normal:
    """At one value of the parameters. A vector x holds u, and then beta."""

    def __init__(self, terms: Terms, values: Values) -> None:
        self._terms, self._values, target = terms, values, terms.target
        self.blocks = [terms.block(k, values) for k in range(len(terms.names))]
        self.edges = np.cumsum([each.root.shape[0] for each in self.blocks])
        self.size, self._design = int(self.edges[-1]), np.asarray(target.design)
        self.root = diagonal_of([each.root for each in self.blocks])
        self.to_rows = sparse.hstack([each.to_rows for each in self.blocks], "csr")
        self._fields = None
        if self.size > _FACTORED:
            self._fields = terms.layout.nearest(
                target, Position((), np.zeros(len(self._design)), dict(values)), terms.patterns
            )

    def prepare(self, curvature: Floats, imitation: Floats | None, tolerance: float) -> None:
        """Set D. `imitation` is how far u falls as beta rises, and `schur` beta's precision."""
        self.curvature, self._of_u = curvature[:, None], self._preconditioner(curvature)
        pulls = self.to_rows.T @ (self.curvature * self._design.T)
        self.imitation = _conjugate_gradients(
            self._times_u, self._of_u, pulls, imitation, tolerance
        )
        self._steps = np.vstack([-self.imitation, np.eye(len(self._design))])
        self.schur = self._steps.T @ self.times(self._steps)
        self._back = self._steps @ np.linalg.pinv(self.schur, 1e-14, hermitian=True)

    def eta(self, x: Floats) -> Floats:
        return self.to_rows @ x[: self.size] + self._design.T @ x[self.size :]

    def pull(self, by_row: Floats) -> Floats:
        return np.concatenate([self.to_rows.T @ by_row, self._design @ by_row])

    def prior_times(self, x: Floats) -> Floats:
        of_beta = np.asarray(self._terms.target.beta_precision) @ x[self.size :]
        return np.concatenate([self.root.T @ (self.root @ x[: self.size]), of_beta])

    def times(self, x: Floats) -> Floats:
        return self.prior_times(x) + self.pull(self.curvature * self.eta(x))

    def solve(self, pulls: Floats, start: Floats | None, tolerance: float) -> Floats:
        def precondition(left: Floats) -> Floats:
            step = self._back @ (self._steps.T @ left)
            step[: self.size] += self._of_u(left[: self.size])
            return step

        return _conjugate_gradients(self.times, precondition, pulls, start, tolerance)

    def draw_given_beta(self, rng: np.random.Generator, count: int, tolerance: float) -> Floats:
        """Deviations of u from its mean."""
        pulls = self.root.T @ rng.standard_normal((self.size, count))
        pulls += self.to_rows.T @ (
            np.sqrt(self.curvature) * rng.standard_normal((len(self.curvature), count))
        )
        return _conjugate_gradients(self._times_u, self._of_u, pulls, None, tolerance)

    def colored(self, noise: Floats) -> Floats:
        """A's inverse times it."""
        solvers = [each.solver(each.prior(self._values)) for each in self._terms.patterns]
        others = (partial(spsolve_triangular, each.root) for each in self.blocks[len(solvers) :])
        return np.concatenate(
            list(map(call, (*solvers, *others), np.split(noise, self.edges[:-1])))
        )

    def score(
        self, name: str, moved: Values, slopes: Floats, u: Floats, whitened: Floats
    ) -> Floats:
        """Half of s' dV s for each column, where V = Z (A'A)^-1 Z' and d is the change to `moved`.

        A column holds the rows' slopes s at a posterior mean u, and A u. For the data that is the
        change in log likelihood, less the same on average over data drawn from the model.
        """
        total = np.zeros(u.shape[1])
        for k, (old, end) in enumerate(zip(self.blocks, self.edges, strict=True)):
            if name in self._terms.names[k]:
                new, own = self._terms.block(k, moved), slice(end - old.root.shape[0], end)
                total += np.einsum("ij,ij->j", slopes, (new.to_rows - old.to_rows) @ u[own])
                total -= np.einsum("ij,ij->j", whitened[own], new.root @ u[own] - whitened[own])
        return total

    def _times_u(self, u: Floats) -> Floats:
        return self.root.T @ (self.root @ u) + self.to_rows.T @ (
            self.curvature * (self.to_rows @ u)
        )

    def _preconditioner(self, curvature: Floats) -> Callable[[Floats], Floats]:
        def exactly(
            root: sparse.csr_array, to_rows: sparse.csr_array
        ) -> Callable[[Floats], Floats]:
            precision = root.T @ root + (to_rows.T * curvature) @ to_rows
            return cast(Callable[[Floats], Floats], splu(precision.tocsc(), **_SYMMETRIC).solve)

        if self._fields is None:
            return exactly(self.root, self.to_rows)
        self._fields.factor(curvature)
        count = len(self._fields.processes)
        parts = [self._fields.precondition, *(exactly(*each[:2]) for each in self.blocks[count:])]
        return lambda u: np.concatenate(
            list(map(call, parts, np.split(u, self.edges[count - 1 : -1])))
        )


def _conjugate_gradients(
    times: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    pulls: Floats,
    start: Floats | None,
    tolerance: float,
) -> Floats:
    """For all columns at once, which SciPy's cannot. Errors are relative, in the matrix's norm."""
    dot = partial(np.einsum, "ij,ij->j")
    x = np.zeros_like(pulls) if start is None else start.copy()
    left = pulls.copy() if start is None else pulls - times(x)
    direction = precondition(left)
    squares = dot(left, direction)
    wanted = tolerance**2 * np.maximum(squares, np.abs(dot(pulls, x)))
    for _ in range(_MOST_STEPS):
        if np.all(squares <= wanted):
            return x
        image = times(direction)
        length = squares / (dot(direction, image) + 1e-300)
        x += length * direction
        left -= length * image
        better, before = precondition(left), squares
        squares = dot(left, better)
        direction *= squares / (before + 1e-300)
        direction += better
    raise CannotFactor("The posterior of w is too ill-conditioned to solve for.")
