"""The sampler with latent w: the moves that a model needs, in their order."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._approximation.fields import BLOCK, MOST_FIELDS
from cnngp_jax._families.base import Family
from cnngp_jax._families.shared.logistic import LogisticFamily
from cnngp_jax._sampling.adaptation import Outcome, Proposal
from cnngp_jax._sampling.columns import column_pattern
from cnngp_jax._sampling.moves.augmentation import update_augmentation
from cnngp_jax._sampling.moves.coefficient_exchange import exchange_coefficients
from cnngp_jax._sampling.moves.coefficients import update_coefficients
from cnngp_jax._sampling.moves.correlation import update_correlation
from cnngp_jax._sampling.moves.family_parameter import update_family_parameter
from cnngp_jax._sampling.moves.loading import update_loading
from cnngp_jax._sampling.moves.loading_exchange import exchange_loading
from cnngp_jax._sampling.moves.noise import update_noise
from cnngp_jax._sampling.moves.noise_rescaling import rescale_noise
from cnngp_jax._sampling.moves.process_rescaling import rescale_process
from cnngp_jax._sampling.moves.ratio_transport import transport_ratio
from cnngp_jax._sampling.moves.recoloring import recolor_process
from cnngp_jax._sampling.moves.runaway import update_runaway
from cnngp_jax._sampling.moves.sweep import update_w
from cnngp_jax._sampling.moves.variance import update_variance
from cnngp_jax._sampling.moves.variance_transport import transport_variance
from cnngp_jax._sampling.reference import tune_for_augmented, tune_for_noise
from cnngp_jax._sampling.sampler import Tuning
from cnngp_jax._sampling.state import Draws, Position, State, build_operator, factors_at
from cnngp_jax._sampling.target import Reference, Target
from cnngp_jax._types import Array, Floats

Move: TypeAlias = Callable[[Array, Target, State], State]
TunedMove: TypeAlias = Callable[[Array, Target, State, Proposal], tuple[State, Outcome]]


class Schedule(NamedTuple):
    """One iteration. Each tuned move has a proposal of its own."""

    untuned: list[Move]
    of_theta: list[tuple[TunedMove, int]]  # with the number of their process
    of_one_number: list[TunedMove]

    @property
    def tuned(self) -> list[TunedMove]:
        return [move for move, _ in self.of_theta] + self.of_one_number


def has_gibbs_moves(family: Family) -> bool:
    return family.quadratic or isinstance(family, LogisticFamily)


def schedule(target: Target) -> Schedule:
    """A row is normal either as it stands, or given auxiliary variables."""
    return (
        _for_augmented(target) if isinstance(target.family, LogisticFamily) else _for_noise(target)
    )


def _for_noise(target: Target) -> Schedule:
    responses = range(len(target.family_priors))
    pairs = [(g, k) for g in responses for k in range(g)]
    repeats = any(process.sites.slot is not None for process in target.processes)
    untuned: list[Move] = [
        *_of_signal(target, leaves_residual=repeats),
        *(partial(move, g=g, k=k) for g, k in pairs for move in (update_loading, exchange_loading)),
        *(partial(move, g=g) for g in responses for move in (update_noise, rescale_noise)),
        *([transport_ratio] if target.reference else []),
        *_of_variances(target),
    ]
    # With one process the transport move does the job of recolouring, for far less.
    return Schedule(untuned, _of_theta(target, recolor=len(target.processes) > 1), [])


def _for_augmented(target: Target) -> Schedule:
    untuned: list[Move] = [
        *([] if target.runaway is None else [update_runaway]),
        update_augmentation,
        *_of_signal(target, leaves_residual=True),
        *_of_variances(target),
    ]
    transported = target.reference and target.processes[0].covariance.variance_prior is not None
    single: list[TunedMove] = [transport_variance] if transported else []
    single += [partial(update_family_parameter, name=name) for name in target.sampled_parameters]
    return Schedule(untuned, _of_theta(target, recolor=True), single)


def _of_signal(target: Target, leaves_residual: bool) -> list[Move]:
    return [
        *(partial(update_w, k=k) for k in range(len(target.processes))),
        update_coefficients,
        partial(exchange_coefficients, leaves_residual=leaves_residual),
    ]


def _of_variances(target: Target) -> list[Move]:
    numbers = range(len(target.processes))
    return [partial(move, k=k) for move in (rescale_process, update_variance) for k in numbers]


def _of_theta(target: Target, recolor: bool) -> list[tuple[TunedMove, int]]:
    numbers = range(len(target.processes))
    recolored = [k for k in numbers if recolor and target.processes[k].covariance.priors]
    moves: list[tuple[TunedMove, int]] = [(partial(update_correlation, k=k), k) for k in numbers]
    return moves + [(partial(recolor_process, k=k), k) for k in recolored]


@dataclass(frozen=True)
class Gibbs:
    """A `Sampler`."""

    failure = "failed_factorization"

    def prepare(self, target: Target) -> Target:
        distinct = {id(process.sites): process.sites for process in target.processes}
        swept = {
            key: s._replace(columns=column_pattern(np.asarray(s.neighbors)))
            for key, s in distinct.items()
        }
        processes = tuple(each._replace(sites=swept[id(each.sites)]) for each in target.processes)
        blank = Reference(np.zeros((2, target.n_latent)), np.float64(0), np.float64(0))
        return target._replace(
            processes=processes, reference=blank if len(processes) == 1 else None
        )

    def padded(self, target: Target) -> Target:
        simple = target.guide is None and len(target.processes[0].covariance.priors) == 1
        return target.with_room(BLOCK if simple else MOST_FIELDS)

    def first_proposals(
        self, target: Target, position: Position, plausible: Sequence[Mapping[str, Floats]]
    ) -> tuple[Proposal, ...]:
        moves = schedule(target)
        samples = [
            p.covariance.theta(own) for p, own in zip(target.processes, plausible, strict=True)
        ]
        of_theta = [
            Proposal.of(0.3, position.theta[k], np.asarray(samples[k])) for _, k in moves.of_theta
        ]
        return (*of_theta, *[Proposal.of(0.1, np.zeros(1), np.zeros(1))] * len(moves.of_one_number))

    def first_tuning(
        self, target: Target, typical: Position, plausible: Callable[[], list[Position]]
    ) -> Tuning:
        return Tuning()

    def tune(
        self, target: Target, recent: Draws, current: Sequence[Position], checks_left: int
    ) -> Tuning:
        return self.tune_at(target, recent.mean(), current)

    def tune_at(self, target: Target, typical: Position, current: Sequence[Position]) -> Tuning:
        if target.reference is None:
            return Tuning()
        if isinstance(target.family, LogisticFamily):
            return tune_for_augmented(target, target.family, typical, current)
        return tune_for_noise(target, typical)

    def init(self, target: Target, position: Position) -> State:
        operators, whitened = [], []
        for process, theta, w in zip(target.processes, position.theta, position.w, strict=True):
            factors = factors_at(process, theta)
            operators.append(build_operator(target, process, factors))
            whitened.append(process.whiten(factors, w))
        unset = jnp.zeros_like(target.response), jnp.ones_like(target.response)
        augmented = unset if update_augmentation in schedule(target).untuned else ()
        return State(position, tuple(operators), tuple(whitened), augmented)

    def step(
        self, key: Array, target: Target, state: State, proposals: tuple[Proposal, ...]
    ) -> tuple[State, tuple[Outcome, ...]]:
        moves, outcomes = schedule(target), []
        keys = iter(jax.random.split(key, len(moves.untuned) + len(moves.tuned)))
        for move in moves.untuned:
            state = move(next(keys), target, state)
        for tuned_move, proposal in zip(moves.tuned, proposals, strict=True):
            state, outcome = tuned_move(next(keys), target, state, proposal)
            outcomes.append(outcome)
        return state, tuple(outcomes)
