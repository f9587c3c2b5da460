"""The joint moves for lasting processes and space-time ones, whose sum is all that the data see.

A space-time process is standardised given the others, and gives way as they move. They are
standardised with it integrated out, so they feel only what it cannot absorb. Each row belongs to
one space-time process, and those come last. See docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.sharing import Factors
from cnngp_jax._gp.substitution import Sites, solve, solve_transposed, times_transposed
from cnngp_jax._infer.joint.guide import Correction, Guide, Imitation
from cnngp_jax._infer.joint.layout import AFFORDABLE, Kind, Layout
from cnngp_jax._infer.joint.nearest import PROBES, HostProcess, NearestNormal
from cnngp_jax._infer.joint.ridges import ridge_of, walk_ridges
from cnngp_jax._infer.joint.roots import (
    LumpedRoot,
    Processes,
    Root,
    coupled_root,
    lumped_factor,
    lumped_precision,
)
from cnngp_jax._infer.sampler import Jointly
from cnngp_jax._infer.steps import accept, either, follow_ridge, slice_step
from cnngp_jax._infer.target import LAG_SHARES, Fields, Nesting, Position, Process, Target
from cnngp_jax._model.parameters import Values, labelled
from cnngp_jax._runtime.random import standard_normal
from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.xla import host_jit, stored, take

# Chosen so that U'U is nearest the dense precision, over weak and strong data on several designs.
_OWN_VARIANCES, _BAND, _BAND_SHARE, _COARSE_WEIGHT = 2.0, (0.3, 1.0), 0.6, 4.0

_MOST_YEARLY = 40  # steps of beta that move with theta: enough for a mean of each survey
_SHORTEST, _LONGEST = 0.3, 3.0  # leaps, on the log scale
# Tries at rescaling eta, and their size: over the root of the rows, 2.4 sds of the log factor.
_RESCALINGS, _STEP_SIZE = 3, 4.0


class Passing(NamedTuple):
    """A space-time process's part of U."""

    factors: Factors
    ties: Fields  # by lasting process, the posterior precision between it and each visit

    def pushed(self, process: Process, lasting: Fields) -> Array:
        pairs = zip(self.ties, lasting, strict=True)
        push = jnp.asarray(sum(tie * take(w, _nesting(process).parent) for tie, w in pairs))
        return solve_transposed(process.sites, self.factors, push)


class LayeredRoot(NamedTuple):
    lasting: Root
    passing: tuple[Passing, ...]

    @property
    def log_determinant(self) -> Array:
        return sum(
            (each.factors.log_determinant for each in self.passing), self.lasting.log_determinant
        )

    def times(self, processes: Processes, w: Fields) -> Fields:
        k = -len(self.passing)
        parts = zip(self.passing, processes[k:], w[k:], strict=True)
        own = (each.whiten(u.factors, x) + u.pushed(each, w[:k]) for u, each, x in parts)
        return *self.lasting.times(processes[:k], w[:k]), *own

    def solve(self, processes: Processes, xi: Fields) -> Fields:
        k = -len(self.passing)
        lasting = self.lasting.solve(processes[:k], xi[:k])
        parts = zip(self.passing, processes[k:], xi[k:], strict=True)
        own = (solve(each.sites, u.factors, x - u.pushed(each, lasting)) for u, each, x in parts)
        return *lasting, *own

    def solve_transposed(self, processes: Processes, vectors: Fields) -> Fields:
        k, own = -len(self.passing), []
        left = vectors[:k]
        for u, each, vector in zip(self.passing, processes[k:], vectors[k:], strict=True):
            own.append(solve_transposed(each.sites, u.factors, vector))
            back = solve(each.sites, u.factors, own[-1])
            visits = processes[0].sites._replace(slot=_nesting(each).parent)
            left = tuple(
                x - visits.sum_by_site(tie * back) for x, tie in zip(left, u.ties, strict=True)
            )
        return *self.lasting.solve_transposed(processes[:k], left), *own


class LayeredNormal(NearestNormal):
    """On the host, the space-time processes give way as in `LayeredRoot`."""

    def factor(self, curvature: Floats, well: bool = False) -> None:
        k, left = -self._target.n_responses, np.zeros(len(curvature))
        self._lasting, self._passing = self.processes[:k], self.processes[k:]
        for each in self._passing:
            each.factor(data := each.to_rows.T @ curvature, well)
            of_prior = each.root.power(2).sum(axis=0)
            left += curvature * (each.to_rows @ (of_prior / (of_prior + _OWN_VARIANCES * data)))
        for each in self._lasting:
            each.factor(each.to_rows.power(2).T @ left, False, self._shield)
        self._split = self.edges[k]
        self._lasting_rows = self.to_rows[:, : self._split]
        self._passing_rows = self.to_rows[:, self._split :]
        self._ties = self._passing_rows.T @ sparse.diags_array(curvature) @ self._lasting_rows

    @cached_property
    def _shield(self) -> Sequence[Floats]:
        if len(self.processes) > 2:
            return ()
        process = self._target.processes[-1]
        kernel = jax.tree.map(float, process.covariance.kernel_of(self._values))
        with jax.enable_x64(True):
            return list(map(np.asarray, _compiled_variances(_nesting(process), kernel)))

    def corrections(self, curvature: Floats) -> tuple[Correction, ...]:
        self.factor(curvature, well=True)
        return tuple(each.correction for each in self._passing)

    def _n_steps(self) -> int:
        return _MOST_YEARLY

    def _fields_along(self, steps: Floats, curvature: Floats, known: Imitation | None) -> Floats:
        """There are many steps, and an error in their fields counts only in the second order."""
        if known is None:
            return super()._fields_along(steps, curvature, known)
        return steps @ np.hstack(known.fields)

    def precondition(self, vector: Floats) -> Floats:
        own = _solved(self._passing, vector[self._split :])
        lasting = _solved(self._lasting, vector[: self._split] - self._ties.T @ own)
        return np.r_[lasting, own - _solved(self._passing, self._ties @ lasting)]

    def _row_variance(self) -> Floats:
        rng = np.random.default_rng(1)
        draws = np.vstack(
            [each.solve(rng.standard_normal((each.n, PROBES))) for each in self._lasting]
        )
        absorbed = self._passing_rows @ _solved(self._passing, self._ties @ draws)
        shared = np.mean((self._lasting_rows @ draws - absorbed) ** 2, axis=1)
        return sum((each.row_variance() for each in self._passing), shared)


def _solved(processes: Sequence[HostProcess], vectors: Floats) -> Floats:
    """Processes of one layer have as many sites."""
    return np.concatenate(
        list(map(HostProcess.solve_twice, processes, np.split(vectors, len(processes))))
    )


@dataclass(frozen=True)
class Layered(Layout):
    nearest, ridged = LayeredNormal, True

    def root(
        self,
        target: Target,
        values: Values,
        priors: Sequence[Factors],
        curvature: Array,
        corrections: Sequence[Correction],
    ) -> LayeredRoot:
        k, first, passing = -target.n_responses, target.processes[0].sites, []
        loadings, left = [target.weights(each, values) for each in target.processes], jnp.zeros(())
        parts = zip(target.processes[k:], priors[k:], loadings[k:], corrections, strict=True)
        for process, a, z, correction in parts:
            sites, own = process.sites, z * curvature
            data = sites.sum_by_site(own)
            left += own * _unabsorbed(sites, a, data)
            ties = stored(tuple(sites.sum_by_site(each * own) for each in loadings[:k]))
            passing.append(Passing(lumped_factor(sites, a, data, correction), ties))
        if len(priors) > 2:
            return LayeredRoot(coupled_root(first, priors[:k], loadings[:k], left), tuple(passing))
        variances = _scale_variances(_nesting(process), process.covariance.kernel_of(values))
        factor = _shielded_factor(first, priors[0], first.sum_by_site(left), *variances)
        return LayeredRoot(LumpedRoot(factor), tuple(passing))

    def rescaled(
        self,
        target: Target,
        values: Values,
        priors: Sequence[Factors],
        w: Fields,
        pull: Array,
        curvature: Array,
    ) -> Fields:
        """Where a process is weak its parameters range so far that the guess may not suit."""
        k = -target.n_responses
        pull -= curvature * target.to_rows(values, w[:k])

        def best(process: Process, a: Factors, guess: Array) -> Array:
            own = target.weights(process, values) * process.sites.to_rows(guess)
            bend = jnp.sum(process.whiten(a, guess) ** 2) + jnp.sum(curvature * own**2)
            return guess * (own @ pull) / (bend + 1e-300)

        return *w[:k], *map(best, target.processes[k:], priors[k:], w[k:])

    def turns(self, target: Target) -> list[list[Kind]]:
        """A rotation costs as much as two proposals, and of those a quarter are accepted."""
        return [
            [first, Kind.SWING, Kind.SWING] for first in (Kind.MIXTURE, Kind.LEAP, Kind.MIXTURE)
        ]

    def leap(self, key: Array, target: Target) -> Array:
        """Along each process's decays against its variance, or a space-time parameter alone.

        Where a process is weak its parameters range over their whole priors, and a mixture that was
        fitted to a few draws would leave much of that out.
        """
        names, directions = target.packing.names, []
        for process in target.processes:
            covariance = process.covariance
            ridge = dict(zip(covariance.sampled, ridge_of(covariance), strict=True))
            ridge = labelled(
                ridge | {"sigma_sq": -3.0 if covariance.kernel._smooth else -1.0}, covariance.label
            )
            along = [ridge.get(name, 0.0) for name in names]
            alone = [[float(name == other) for other in names] for name in ridge if name in names]
            directions += [along, *([along] if process.nesting is None else alone)]
        uniform_key, normal_key = jax.random.split(key)
        choice, reach = jax.random.uniform(uniform_key, (2,))
        size = standard_normal(normal_key) * _SHORTEST * (_LONGEST / _SHORTEST) ** reach
        return size * jnp.array(directions)[(choice * len(directions)).astype(int)]

    def further_moves(self, key: Array, target: Target, guide: Guide, state: Jointly) -> Jointly:
        keys = jax.random.split(key, 3)
        sampled = [each.covariance.parameters["sigma_sq"].sampled for each in target.processes]
        if all(sampled) and target.family.has_trials:
            state = state._replace(position=rescale_predictor(keys[0], target, state.position))
        if sampled[0] and target.n_responses == 1:
            state = exchange_lasting(keys[1], target, state)
        return walk_ridges(keys[2], target, guide, state)

    def cycles(self, target: Target, rate: float | None) -> int:
        """Each has several turns already."""
        return min(super().cycles(target, rate), 3 if target.n_latent <= AFFORDABLE else 1)


def _nesting(process: Process) -> Nesting:
    assert process.nesting is not None
    return process.nesting


def _unabsorbed(sites: Sites, passing: Factors, precision: Array) -> Array:
    """Of each row's precision, the share left once its visit's own variance counts as noise."""
    squared = Factors(-(passing.weights**2), passing.inverse_sd**2, passing.log_determinant)
    of_prior = times_transposed(sites, squared, jnp.ones_like(precision))
    return sites.to_rows(of_prior / (of_prior + _OWN_VARIANCES * precision))


def _scale_variances(nesting: Nesting, kernel: Kernel) -> Sequence[Array]:
    """Of the space-time process's mean over time: at each lasting site's scale, and above it."""
    near, far = (
        kernel.sigma_sq
        * (LAG_SHARES @ kernel.correlation([*(reach * nesting.gaps), nesting.lags[:, None]]))
        for reach in _BAND
    )
    both = stored([_BAND_SHARE * jnp.maximum(near - far, 0), _COARSE_WEIGHT * jnp.maximum(far, 0)])
    return stored([take(each, nesting.gap_of_site) for each in both])


_compiled_variances = host_jit(_scale_variances)


def _shielded_factor(
    sites: Sites, prior: Factors, precision: Array, band: Array, coarse: Array
) -> Factors:
    """As `lumped_factor`, for a process that is seen only together with another.

    That one's variance at a site's own scale, `band`, is noise. Its `coarse` variance lets it
    follow what the neighbours predict, so that the data hold only the site's innovation.
    """
    known, own = lumped_precision(sites, prior, precision, band), prior.inverse_sd**2
    total = stored(own + (felt := known / (1 + known * band)))
    share = stored(1 - felt / (total * (1 + known * (band + coarse))))
    return stored(
        Factors(share[:, None] * prior.weights, jnp.sqrt(total), jnp.log(total).sum() / 2)
    )


def exchange_lasting(key: Array, target: Target, state: Jointly) -> Jointly:
    """The lasting w and its sigma by one factor, the space-time process making up the difference.

    Where change is slow either process can hold the pattern that stays, and this hands it over. No
    row's eta changes. `state.factored` must be at the position's theta.
    """
    (lasting, *_, passing), position, last = (
        target.processes,
        state.position,
        len(state.factored) - 1,
    )
    own, other = lasting.covariance.variance, passing.covariance.variance
    pattern = take(position.w[0], _nesting(passing).parent)
    whitened, direction = (
        passing.whiten(state.factored[last].factors, each) for each in (position.w[last], pattern)
    )
    start, squares = jnp.log(position.values[own]), whitened @ whitened
    cross, curvature = whitened @ direction, direction @ direction

    def follow(log_sigma_sq: Array) -> tuple[Array, Array]:
        stretch = jnp.expm1((log_sigma_sq - start) / 2)
        new_squares = squares + stretch * (stretch * curvature - 2 * cross)
        variance = target.parameters[other]
        return follow_ridge(variance, position.values[other], whitened.size, squares, new_squares)

    end = slice_step(key, lambda at: follow(at)[1] + target.parameters[own].log_prior(at), start)
    stretch = jnp.expm1((end - start) / 2)
    moved = position.with_w(0, (1 + stretch) * position.w[0])
    moved = moved.with_w(last, position.w[last] - stretch * pattern)
    return state._replace(position=moved.with_values({own: jnp.exp(end), other: follow(end)[0]}))


def rescale_predictor(key: Array, target: Target, position: Position) -> Position:
    """All of eta by one factor, with beta, every w and every sigma.

    In presence and absence they all grow together when a rough pattern takes the place of the
    noise. The prior of each w changes by the inverse of its Jacobian, which leaves that of beta.
    """
    predictor, names = (
        target.predictor(position),
        [each.covariance.variance for each in target.processes],
    )

    def scaled(log_factor: Array) -> Position:
        factor = jnp.exp(log_factor)
        moved = position.with_values({name: factor**2 * position.values[name] for name in names})
        return moved._replace(beta=factor * moved.beta, w=tuple(factor * each for each in moved.w))

    def log_density(log_factor: Array) -> Array:
        _, beta, values, _ = scaled(log_factor)
        total = jnp.sum(target.log_densities(values, jnp.exp(log_factor) * predictor))
        total += target.beta_log_prior(beta) + target.packing.log_prior(values)
        return total + len(beta) * log_factor

    def attempt(number: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        step_key, accept_key = jax.random.split(jax.random.fold_in(key, number))
        end = old[0] + _STEP_SIZE / np.sqrt(len(predictor)) * standard_normal(step_key)
        new = end, log_density(end)
        return either(accept(accept_key, new[1] - old[1])[0], new, old)

    start = jnp.zeros(())
    return scaled(lax.fori_loop(0, _RESCALINGS, attempt, (start, log_density(start)))[0])
