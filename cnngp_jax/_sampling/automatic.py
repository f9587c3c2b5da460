"""The trend and the processes: Gibbs where the data pin w down, and joint moves elsewhere.

The choice reads the model and the draws, never the clock, so a seed fixes the result.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size

from cnngp_jax._approximation.interpolation import CannotFactor
from cnngp_jax._sampling.adaptation import Outcome, Proposal
from cnngp_jax._sampling.gibbs import Gibbs
from cnngp_jax._sampling.guide import Guide
from cnngp_jax._sampling.joint.free import theta_bounds, to_free
from cnngp_jax._sampling.joint.guiding import make_guide
from cnngp_jax._sampling.joint.mixture import fit_mixture
from cnngp_jax._sampling.joint.sampler import FEW_SITES, joint_proposals, joint_step
from cnngp_jax._sampling.reference import prior_share
from cnngp_jax._sampling.sampler import Tuning
from cnngp_jax._sampling.state import Draws, Factored, Position, State
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array, Floats

# Of w's precision, the share from its prior: below the first Gibbs wins, and above the second not.
_LEAST_PRIOR_SHARE, _MOST_PRIOR_SHARE = 0.4, 0.96
# Effective draws an iteration below which Gibbs is given up. Up to so many sites it is given up
# sooner for a sum of kernels, which can have a second mode, and above a prior share that is weak.
_TOO_SLOW, _TOO_SLOW_FOR_SUMS, _TOO_SLOW_IF_WEAK = 0.04, 0.08, 0.15
_AFFORDABLE, _WEAK_SHARE = 20_000, 0.88
# Up to so many values of w: the rate that the cycles aim at, and the most of them. Few sites are
# cheap, and have tails that a warm-up may not have met.
_CYCLES = ((FEW_SITES, 0.35, 6), (4000, 0.2, 6), (np.inf, 0.11, 3))
_LEAST_SD = 0.005


@dataclass(frozen=True)
class Automatic(Gibbs):
    """It makes the joint moves once the target has a guide."""

    def prepare(self, target: Target) -> Target:
        return target if target.has_time else super().prepare(target)  # It is never swept.

    def first_tuning(
        self, target: Target, typical: Position, plausible: Callable[[], list[Position]]
    ) -> Tuning:
        if _suits_gibbs(target, typical):
            return Tuning()
        sample = np.array([to_free(target, each, np) for each in plausible()])
        return Tuning(
            guide=make_guide(target, typical, fit_mixture(sample, theta_bounds(target), 0.1), False)
        )

    def tune(
        self, target: Target, recent: Draws, current: Sequence[Position], checks_left: int
    ) -> Tuning:
        free = np.asarray(to_free(target, recent, np))
        rate = least_rate(np.dstack([free, recent.beta]))
        # A shorter stretch is still on its way to the posterior.
        may_change = free.shape[1] > 100 and checks_left > 0
        if target.guide is None and not (may_change and _gives_up(target, recent.median(), rate)):
            return super().tune(target, recent, current, checks_left)
        w = jax.tree.map(lambda *each: np.mean(each, axis=0), *(each.w for each in current))
        sample = free.reshape(free.shape[0] * free.shape[1], -1)
        typical = recent.median()._replace(w=w)
        mixture = fit_mixture(
            sample, theta_bounds(target), _LEAST_SD, target.guide and target.guide.mixture
        )
        try:
            guide = make_guide(target, typical, mixture, free.shape[1] > 40)
        except CannotFactor:  # The medians need not be a point that any chain has been at.
            guide = make_guide(target, current[0], mixture, False)
        cycles = _warmup_cycles(target)
        if checks_left == 0:
            wanted, most = next(aim for size, *aim in _CYCLES if target.n_latent <= size)
            least = 1
            if target.has_time:  # It often has small modes that a warm-up has not met.
                least, most = (4, 6) if target.n_latent <= _AFFORDABLE else (2, most)
            cycles = int(np.clip(np.ceil(cycles * wanted / rate), least, most))
        return Tuning(guide=guide._replace(cycles=np.array(cycles)))

    def first_proposals(
        self, target: Target, position: Position, plausible: Sequence[Mapping[str, Floats]]
    ) -> tuple[Proposal, ...]:
        if target.guide is None:
            return super().first_proposals(target, position, plausible)
        return joint_proposals(target, target.guide)

    def init(self, target: Target, position: Position) -> State:
        if target.guide is None:
            return super().init(target, position)
        return State(
            position, factored=tuple(map(Factored.blank, target.processes, position.theta))
        )

    def step(
        self, key: Array, target: Target, state: State, proposals: tuple[Proposal, ...]
    ) -> tuple[State, tuple[Outcome, ...]]:
        if target.guide is None:
            return super().step(key, target, state, proposals)
        return joint_step(key, target, target.guide, state, proposals)


def with_new_proposal(target: Target, guide: Guide, recent: Draws) -> Guide:
    """It costs far less than a new guide."""
    sample = np.concatenate(np.asarray(to_free(target, recent, np)))
    return guide._replace(
        proposal=fit_mixture(sample, theta_bounds(target), _LEAST_SD, guide.mixture)
    )


def _warmup_cycles(target: Target) -> int:
    """With time there are twice the parameters to learn the shape of."""
    return 2 if target.has_time and target.n_latent <= _CYCLES[1][0] else 1


def _suits_gibbs(target: Target, typical: Position) -> bool:
    plain = (
        target.has_conjugate_noise and len(target.processes) == 1 and target.n_latent > FEW_SITES
    )
    return plain and prior_share(target, typical) <= _MOST_PRIOR_SHARE


def _gives_up(target: Target, typical: Position, rate: float) -> bool:
    """Where the data pin w down, slow chains are not its fault and the joint moves cannot help."""
    if not target.has_conjugate_noise or len(target.processes) > 1:
        return rate < _TOO_SLOW
    affordable = target.n_latent <= _AFFORDABLE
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
    ranks = (
        draws.reshape(draws.shape[0] * draws.shape[1], -1)
        .argsort(axis=0, kind="stable")
        .argsort(axis=0)
    )
    with np.errstate(all="ignore"):
        sizes = effective_sample_size(ranks.reshape(draws.shape).astype(float))
    return float(np.min(np.where(sizes > 0, sizes, len(ranks)), initial=len(ranks)) / len(ranks))
