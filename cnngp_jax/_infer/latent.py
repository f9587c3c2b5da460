"""The sampler with latent w: the sweep where the data pin w down, and the joint moves elsewhere.

The choice reads the model and the draws, never the clock, so a seed fixes the result. An iteration
moves the trend and the processes given the components, and then each of those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.diagnostics import effective_sample_size

from cnngp_jax._gp.interpolation import CannotFactor
from cnngp_jax._gp.sharing import BLOCK, MOST_FIELDS, Factors, localized
from cnngp_jax._gp.sweep import column_pattern
from cnngp_jax._gp.whitening import Residuals
from cnngp_jax._infer.components.context import ComponentMove, Context, Movable
from cnngp_jax._infer.gibbs import gibbs_step, swept
from cnngp_jax._infer.joint.guiding import make_guide
from cnngp_jax._infer.joint.layered import Layered
from cnngp_jax._infer.joint.layout import AFFORDABLE, Layout
from cnngp_jax._infer.joint.mixture import Mixture, fit_mixture
from cnngp_jax._infer.joint.moves import joint_proposals, joint_step
from cnngp_jax._infer.sampler import (
    BRIEF_WARMUP,
    FEW_SITES,
    LONG_WARMUP,
    SHORT_WARMUP,
    Factored,
    Jointly,
    Sampler,
    State,
    Stepped,
    Swept,
    Tuning,
)
from cnngp_jax._infer.steps import Outcome, Proposal, hamiltonian_proposal
from cnngp_jax._infer.target import Draws, Position, Process, Reference, Target, effects_of
from cnngp_jax._infer.transport import learn_reference, prior_share
from cnngp_jax._model.parameters import Values
from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.xla import host_jit

# Of w's precision, the share from its prior: below the first Gibbs wins, and above the second not.
_LEAST_PRIOR_SHARE, _MOST_PRIOR_SHARE = 0.4, 0.96

# Effective draws an iteration below which Gibbs is given up. On few sites it is given up
# sooner for a sum of kernels, which can have a second mode, and above a prior share that is weak.
_TOO_SLOW, _TOO_SLOW_FOR_SUMS, _TOO_SLOW_IF_WEAK = 0.04, 0.08, 0.15

_WEAK_SHARE = 0.88
_MOST_RESIDUALS = 6_000_000  # values of the vectors: with four fields, a quarter of a gigabyte
_LEAST_SD = 0.005  # of a proposal, on the free scale
# Iterations between new proposals, where the checks alone are too few to learn theta's ridges.
_REFRESH = 25

# Effective draws an iteration that further passes aim at, and the sites up to which four are made.
_WANTED_RATE, _CHEAP = 0.08, 15_000


@dataclass(frozen=True)
class LatentSampler(Sampler):
    """It makes the joint moves once the target has a guide."""

    layout: Layout
    failure = "failed_factorization"

    @classmethod
    def of(cls, target: Target) -> "LatentSampler":
        return cls(Layout() if target.processes[-1].nesting is None else Layered())

    def prepare(self, target: Target) -> Target:
        if not _can_sweep(target):
            return target
        (process,), blank = target.processes, np.float64(0)
        sites = process.sites._replace(columns=column_pattern(np.asarray(process.sites.neighbors)))
        reference = Reference(np.zeros((2, target.n_latent)), blank, blank)
        return target.with_process(0, process._replace(sites=sites))._replace(reference=reference)

    def padded(self, target: Target) -> Target:
        simple = target.guide is None and len(target.processes[0].covariance.sampled) == 1
        target = target.with_room(BLOCK if simple else MOST_FIELDS)
        anchoring, (_, sites, _, design, *_) = (
            target.processes[0].sharing.anchoring,
            target.processes[0],
        )
        if target.reference is None or anchoring is None or len(anchoring.fields.log_sd) > 1:
            return target
        vectors = np.vstack([design, target.reference.fields])
        if vectors.size > _MOST_RESIDUALS:
            return target
        return target._replace(residuals=Residuals.of(anchoring, sites.neighbors, vectors))

    def shortest_warmup(self, target: Target) -> int:
        """The more there is to learn, the longer. Few sites leave long tails, and cost little."""
        informed = target.guide is None or target.guide.pilot is not None
        if target.components or (self.layout.ridged and not informed):
            return LONG_WARMUP
        if informed and target.n_latent > AFFORDABLE:
            return BRIEF_WARMUP
        if informed and target.guide is not None:
            return SHORT_WARMUP
        return max(super().shortest_warmup(target), 200 * (target.guide is not None))

    def first_tuning(
        self,
        target: Target,
        typical: Position,
        plausible: Callable[[], Values],
        trusted: Values | None = None,
    ) -> Tuning:
        target = _at_average(target, [typical])
        many = _can_sweep(target) and target.n_latent > FEW_SITES
        if many and prior_share(target, typical) <= _MOST_PRIOR_SHARE:
            return Tuning()
        sample = np.asarray(target.packing.pack(trusted or plausible()))
        mixture = fit_mixture(sample, target.packing.theta_bounds(), _LEAST_SD if trusted else 0.1)
        guide = make_guide(self.layout, target, typical, mixture, bool(trusted))
        return Tuning(guide=guide._replace(pilot=sample) if trusted else guide)

    def tune(
        self, target: Target, recent: Draws, current: Sequence[Position], checks_left: int
    ) -> Tuning:
        tuning = self._tune_processes(_at_average(target, current), recent, current, checks_left)
        if checks_left or not target.components:
            return tuning
        rate = least_rate(np.dstack(list(recent.values.values())))
        passes = int(min(np.ceil(_WANTED_RATE / rate), 4 if target.n_latent <= _CHEAP else 2))
        guide = tuning.guide and tuning.guide._replace(
            cycles=np.array(-(-tuning.guide.cycles // passes))
        )
        return tuning._replace(guide=guide, passes=passes)

    def _tune_processes(
        self, target: Target, recent: Draws, current: Sequence[Position], checks_left: int
    ) -> Tuning:
        free, typical = np.asarray(target.packing.pack(recent.values)), recent.typical(np.median)
        rate = least_rate(np.dstack([free, recent.beta]))
        # A shorter stretch is still on its way to the posterior.
        may_change = free.shape[1] > 100 and checks_left > 0
        if target.guide is None and not (may_change and _gives_up(target, typical, rate)):
            return Tuning(learn_reference(target, recent.typical(np.mean)))
        w = jax.tree.map(lambda *each: np.mean(each, axis=0), *(each.w for each in current))
        mixture, guide_at = _mixture(target, recent), partial(make_guide, self.layout, target)
        pilot = target.guide and target.guide.pilot
        try:
            guide = guide_at(
                typical._replace(w=w), mixture, pilot is not None or free.shape[1] > 40
            )
        except CannotFactor:  # The medians need not be a point that any chain has been at.
            guide = guide_at(current[0], mixture, False)
        cycles = self.layout.cycles(target, None if checks_left else rate)
        return Tuning(guide=guide._replace(cycles=np.array(cycles), pilot=pilot))

    def refreshes(self, check: int) -> Sequence[int]:
        return range(2 * _REFRESH, check, _REFRESH) if self.layout.ridged else ()

    def refreshed(self, target: Target, tuning: Tuning, recent: Draws) -> Tuning:
        """A new proposal costs far less than a new guide."""
        guide = tuning.guide and tuning.guide._replace(proposal=_mixture(target, recent))
        return tuning._replace(guide=guide)

    def first_proposals(
        self, target: Target, position: Position, plausible: Values
    ) -> tuple[Proposal, ...]:
        own = tuple(hamiltonian_proposal(size) for _, move in _moves(target) for size in move.sizes)
        if target.guide is not None:
            return joint_proposals(target) + own
        theta_of = target.processes[0].covariance.theta_of
        return Proposal.of(0.3, theta_of(position.values), np.asarray(theta_of(plausible))), *own

    def init(self, target: Target, position: Position) -> State:
        if target.guide is not None:
            return Jointly(position, tuple(map(Factored.blank, target.processes)))
        target = target.given_components(position)
        return swept(target, position, target.processes[0].factors(position.values))

    def step(
        self, key: Array, target: Target, state: State, proposals: tuple[Proposal, ...]
    ) -> Stepped:
        if not target.components:
            return self._of_processes(key, target, state, proposals)

        def once(number: Array, carry: Stepped) -> Stepped:
            state, outcomes = self._pass(
                jax.random.fold_in(key, number), target, carry[0], proposals
            )
            return state, tuple(
                each._replace(wanted=jnp.asarray(each.wanted, float)) for each in outcomes
            )

        blank = tuple(
            Outcome(each.mean, jnp.ones(()), jnp.array(False), jnp.ones(())) for each in proposals
        )
        return lax.fori_loop(0, 1 if target.passes is None else target.passes, once, (state, blank))

    def _of_processes(
        self, key: Array, target: Target, state: State, proposals: tuple[Proposal, ...]
    ) -> Stepped:
        if isinstance(state, Swept):
            state, outcome = gibbs_step(key, target, state, proposals[0])
            return state, (outcome,)
        assert target.guide is not None
        return joint_step(key, self.layout, target, target.guide, state, proposals)

    def _pass(
        self, key: Array, target: Target, state: State, proposals: tuple[Proposal, ...]
    ) -> Stepped:
        moves = _moves(target)
        key, *keys = jax.random.split(key, 1 + len(moves))
        first = len(proposals) - sum(len(move.sizes) for _, move in moves)
        given = before = target.given_components(state.position)
        state, outcomes = self._of_processes(key, given, state, proposals[:first])
        position, caches = (
            state.position,
            [state.operator] if isinstance(state, Swept) else state.factored,
        )
        start = factors = tuple(each.factors for each in caches)
        for own_key, (number, move) in zip(keys, moves, strict=True):
            context = Context(given, position, number, factors)
            position, own = move.update(own_key, context, proposals[len(outcomes) :])
            given, outcomes = target.given_components(position), (*outcomes, *own)
            factors = tuple(map(_relocalized, start, before.processes, given.processes))
        if isinstance(state, Jointly):
            pairs = zip(state.factored, factors, strict=True)
            return Jointly(position, tuple(each._replace(factors=a) for each, a in pairs)), outcomes
        if factors[0] is not start[0]:
            return swept(given, position, factors[0]), outcomes
        whitened = given.processes[0].whiten(factors[0], position.w[0])
        return Swept(position, state.operator, whitened), outcomes


def _relocalized(factors: Factors, old: Process, new: Process) -> Factors:
    if old.local_sd is None or new.local_sd is None:
        return factors
    return localized(factors, new.local_sd / old.local_sd)


def _moves(target: Target) -> list[tuple[int, ComponentMove]]:
    """With the number of their component."""
    components = enumerate(cast(tuple[Movable, ...], target.components))
    return [(number, move) for number, each in components for move in each.moves(target)]


_effects = host_jit(effects_of)


def _at_average(target: Target, positions: Sequence[Position]) -> Target:
    """Given the components, on the host."""
    if not target.components:
        return target
    average = jax.tree.map(lambda *each: np.mean(each, axis=0), *(each[2:] for each in positions))
    with jax.enable_x64(True):
        return target.with_effects(jax.device_get(_effects(target.components, *average)))


def _mixture(target: Target, recent: Draws) -> Mixture:
    free = np.asarray(target.packing.pack(recent.values))
    last = target.guide and target.guide.mixture
    effective = least_rate(free) * len(sample := np.concatenate(free))
    if target.guide is not None and target.guide.pilot is not None:
        sample, effective = np.vstack([sample, target.guide.pilot]), np.inf
    return fit_mixture(sample, target.packing.theta_bounds(), _LEAST_SD, last, effective)


def _can_sweep(target: Target) -> bool:
    return target.has_conjugate_noise and len(target.processes) == 1


def _gives_up(target: Target, typical: Position, rate: float) -> bool:
    """Where the data pin w down, slow chains are not its fault and the joint moves cannot help."""
    affordable = target.n_latent <= AFFORDABLE
    if rate >= (_TOO_SLOW_IF_WEAK if affordable else _TOO_SLOW):
        return False
    share, summed = (
        prior_share(target, typical),
        len(target.processes[0].covariance.kernel._terms()) > 1,
    )
    slow = rate < (_TOO_SLOW_FOR_SUMS if summed and affordable else _TOO_SLOW)
    return share > (_LEAST_PRIOR_SHARE if slow else _WEAK_SHARE)


def least_rate(draws: Floats) -> float:
    """Effective draws an iteration of the slowest parameter. `draws` is (chains, draws, count)."""
    if not (draws := draws[..., np.ptp(draws, axis=(0, 1)) > 0]).size:
        return 1.0
    ranks = (
        draws.reshape(draws.shape[0] * draws.shape[1], -1)
        .argsort(axis=0, kind="stable")
        .argsort(axis=0)
    )
    with np.errstate(all="ignore"):
        sizes = effective_sample_size(ranks.reshape(draws.shape).astype(float))
    return float(np.min(np.where(sizes > 0, sizes, len(ranks)), initial=len(ranks)) / len(ranks))
